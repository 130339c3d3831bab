"""The simulated events of the pinned installation. Each has its own stamp, so the clock plays no part."""

import math
import random

START = 1_767_225_600_000
HOUR = 3_600_000
LAST_HOUR = 104

AUTO_SERIES = ("load/north", "load/south", "wind/rolling", "solar/roof")
_OTHER_METHODS = ("eci-cutoff", "eci-integral", "eci-printed", "sf-ogd", "decay-ogd", "aci", "pid", "spci")
_SPARSE = tuple(f"paper/{method}" for method in _OTHER_METHODS)
UNSTAMPED = "meter/unstamped"
PAPER_SERIES = ("price/spot", "price/gas", "price/rolling", UNSTAMPED, *_SPARSE)

# Each forecast of a time, as (hours ahead, horizon). A rolling series reissues with no horizon.
_ISSUES = {
    "load/south": ((1, 1), (6, "6h")),
    "wind/rolling": ((1, None), (2, None), (3, None)),
    "price/rolling": ((1, None), (3, None)),
    **dict.fromkeys(_SPARSE, ((4, None),)),
}
_BANDED = ("load/north", "price/spot")
NEVER_LABELLED = ("load/north", 20)
LABELLED_EARLY = ("load/north", 90)


def at(hour):
    return START + round(hour * HOUR)


def _value(series, hour, noise):
    usual = 100 + 30 * math.sin(hour * math.tau / 24)
    return round(usual + random.Random(f"{series} {hour} {noise}").gauss(0, 4), 1)


def forecast(series, hour, ahead=1, horizon=None):
    value = _value(series, hour, ahead)
    event = {"series": series, "time": at(hour), "value": value, "issued_at": at(hour - ahead)}
    if horizon is not None:
        event["horizon"] = horizon
    if series in _BANDED:
        event |= {"lower": value - 5, "upper": value + 6}
    return event


def label(series, hour, observed=None, change=0):
    value = _value(series, hour, "actual") + change
    return {"series": series, "time": at(hour), "value": value, "observed_at": at(observed or hour)}


def unstamped(event):
    return {name: event[name] for name in ("series", "time", "value")}


def stamp(event):
    return event.get("issued_at", event.get("observed_at"))


def _all_events():
    for series in (*AUTO_SERIES, *PAPER_SERIES):
        for hour in range(0, LAST_HOUR + 1, 3 if series in _SPARSE else 1) if series != UNSTAMPED else ():
            yield from (forecast(series, hour, *issue) for issue in _ISSUES.get(series, ((1, None),)))
            if (series, hour) not in (NEVER_LABELLED, LABELLED_EARLY):
                yield label(series, hour)
    yield label(*LABELLED_EARLY, observed=70)
    yield label("price/spot", 62, observed=66, change=9)  # a revision
    yield label("price/spot", 75, observed=92, change=-9)  # and one of a label that the old release settled
    yield label("price/spot", 25, observed=93, change=3)  # too old to be remembered
    yield from (label(UNSTAMPED, hour, observed=94) for hour in range(4, 8))
    yield from (forecast(UNSTAMPED, hour) for hour in range(96, 98))
    yield from (label(UNSTAMPED, hour) for hour in range(96, 98))


def events_between(first_hour, end_hour):
    """In order of their stamps, the label first on a tie."""
    chosen = [event for event in _all_events() if at(first_hour) <= stamp(event) < at(end_hour)]
    return sorted(chosen, key=lambda event: (stamp(event), "issued_at" in event))
