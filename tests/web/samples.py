"""Outcomes whose figures can be worked out by hand. Unless told, the interval is -1 to 1 at 90%, and hourly."""

from tests.audit.filling import outcome, quantiles, revision, rolling_outcomes

MARKUP = [
    "<script>",
    "<img src=x onerror=alert(1)>",
    "a&b=c#d?e+f %2F/../'\"`; DROP TABLE x --",
    "glob[1]*",
    "Zürich 東京 " + "long" * 50,
]
METERS = 120
LONG = 6000
WILD_HOUR = 7900 * 8766


def missing_every(period, hours, first=0, **changes):
    return [outcome(hour, 0.0 if hour % period else 2.0, **changes) for hour in range(first, first + hours)]


def awkward_outcomes():
    """A rolling series whose longest lead fails, one with 99 quantiles, and one whose labels were placeholders."""
    fan = quantiles({hundredth / 100: (hundredth - 50) / 25 for hundredth in range(1, 100)})
    return [
        *(
            row | {"quantiles": quantiles({0.9: row["intervals"][0]["upper"]})}
            for row in rolling_outcomes(600, series="rolling")
        ),
        *(outcome(hour, 2.5, -3.0, 3.0, series="fan", quantiles=fan if hour >= 50 else None) for hour in range(100)),
        *(outcome(hour, 0.0, series="provisional") for hour in range(100)),
        *(revision(hour, 5.0, series="provisional") for hour in range(75)),
    ]


def sample_outcomes():
    both_levels = [{"level": 0.5, "lower": -0.25, "upper": 0.25}, {"level": 0.9, "lower": -1.0, "upper": 1.0}]
    groups = [
        missing_every(10, 480, series="healthy"),
        missing_every(7, 480, series="doubtful"),
        [outcome(hour, -3.0 if 10 <= hour % 24 < 16 else 0.0, series="bad-noon") for hour in range(480)],
        [outcome(hour, 5.0, None, None, series="warming", status="warming") for hour in range(9)],
        missing_every(10, 100, series="one-sided", lower=None, upper=1.5),
        missing_every(10, 100, series="unbounded", lower=None, upper=None),
        [outcome(hour, 16_600.0 if hour == 50 else hour % 3 - 1.0, series="spike") for hour in range(100)],
        [outcome(hour, None if hour == 5 else 0.0, series="gap") for hour in range(100) if not 40 <= hour < 60],
        [outcome(0, 0.5, 2.0, 3.0, series="reissued", superseded=True), outcome(0, 0.5, series="reissued")],
        [outcome(0, 1e100, -1e100, 1e100, series="huge")],
        [outcome(hour, 5e-324 * (hour == 0), 0.0, 5e-324, series="tiny") for hour in range(1600)],
        [outcome(hour, 5.0, 5.0, 5.0, series="constant", forecast=5.0) for hour in range(50)],
        [outcome(hour, 0.0, series="wild") for hour in (*range(50), WILD_HOUR)],
        [outcome(hour, {777: -50.0}.get(hour, 0.0 if hour % 10 else 2.0), series="long") for hour in range(LONG)],
        *(missing_every(10, 40, series="horizons", horizon=h, intervals=both_levels) for h in (2, 10)),
        missing_every(20, 40, series="horizons", horizon="<b>day</b>"),
        *(missing_every(10, 20, series=name) for name in MARKUP),
        [outcome(0, 0.0, series=f"meter/{number:03}") for number in range(METERS)],
    ]
    return [row for group in groups for row in group]
