"""Quantiles: how they are stored, and how they are scored."""

import json

import numpy as np
import pytest

from eci_stream import Publisher
from eci_stream.kafka.topics import ensure_topics
from eci_stream.scores import pinball_loss
from tests.audit.filling import HOUR, START, outcome, quantiles, revision, sql
from tests.audit.reporting import audit, audit_csv, audit_json
from tests.support.commands import Worker, eci

LEVELS = [{"level": level, "lower": -2.0, "upper": 2.0} for level in (0.8, 0.9)]
PERCENTILES = np.arange(1, 100) / 100


def test_an_outcome_has_one_row_whatever_its_levels_and_none_without_quantiles(filler):
    fan = quantiles({0.1: None, 0.5: 0.25, 0.9: 3.0})
    filler.put("outcomes", [outcome(0, 1.0, intervals=LEVELS, quantiles=fan), outcome(1, 1.0), revision(0, 4.0)])
    filler.put("outcomes", [outcome(2, None, quantiles=fan), outcome(3, 1.0, quantiles=[])])
    stored = "SELECT (SELECT count(*) FROM eci_private.quantiles) AS q, count(*) AS p FROM eci_private.probabilities"
    assert filler.sql(stored) == [{"q": 2, "p": 1}]
    rows = filler.sql(
        "SELECT p, value, actual, pinball, revised_actual, revised_pinball FROM eci.quantiles ORDER BY time, p"
    )
    assert [tuple(row.values()) for row in rows] == [
        (0.1, None, 1, None, 4, None),
        (0.5, 0.25, 1, 0.375, 4, 1.875),
        (0.9, 3, 1, pytest.approx(0.2), 4, 0.9),
        *((each["p"], each["value"], None, None, None, None) for each in fan),
    ]


def test_a_record_with_an_impossible_probability_is_set_aside(filler):
    filler.put("outcomes", [outcome(hour, 0.0, quantiles=quantiles({p: 0.0})) for hour, p in enumerate([0.5, 50, 0.5])])
    assert filler.sql("SELECT p, n FROM eci.quantile_scores") == [{"p": 0.5, "n": 2}]
    assert filler.sql("SELECT reason FROM eci.rejected") == [{"reason": "unreadable_audit_record"}]


def test_the_scores_of_99_quantiles_against_a_plain_calculation(filler):
    noise = np.random.default_rng(5)
    actual, values = noise.normal(size=200), np.sort(noise.normal(size=(200, 99)))
    actual[0] = values[0, 40]
    fans = [quantiles(dict(zip(PERCENTILES.tolist(), row, strict=True))) for row in values.tolist()]
    made = [outcome(hour, y, intervals=LEVELS, quantiles=fans[hour]) for hour, y in enumerate(actual.tolist())]
    left_out = [outcome(200, 9.0, status="warming", quantiles=fans[0]), outcome(201, None, quantiles=fans[0])]
    filler.put("outcomes", [*made, *left_out, outcome(0, 0.0, series="plain")])

    def expected(hours):
        error = actual[hours, None] - values[hours]
        losses = np.maximum(PERCENTILES * error, (PERCENTILES - 1) * error).mean(axis=0)
        figures = zip(PERCENTILES, (error <= 0).mean(axis=0), losses, strict=True)
        return [pytest.approx((p, len(error), share, loss)) for p, share, loss in figures]

    def scores(rows):
        return [tuple(float(row[name]) for name in ("p", "n", "at_or_below", "pinball")) for row in rows]

    whole = expected(slice(None))
    assert scores(filler.sql("SELECT * FROM eci.quantile_scores ORDER BY p")) == whole
    assert scores(audit_csv(filler, "--by-quantile")) == whole
    assert scores(audit_json(filler, "--by-quantile", "--until", "2026-01-03", "--level", "0.9")) == expected(slice(48))
    lines = audit_json(filler)
    assert [scores(line["quantiles"]) for line in lines if line["series"] == "s"] == [whole, whole]
    assert [line["series"] for line in lines if "quantiles" not in line] == ["plain"]

    title, names, shares, _, worst = audit(filler).stdout.partition("Quantiles: ")[2].splitlines()[:5]
    assert title == f"s, mean pinball loss {np.mean([score.expected[3] for score in whole]):.4g}"
    assert names.split()[1:] == ["P5", *(f"P{tenth}0" for tenth in range(1, 10)), "P95"]
    assert shares.split()[8] == f"{whole[49].expected[2]:.1%}"
    assert worst.startswith("Of all 99, the furthest off is P")
    assert audit(filler, "--by-quantile").stdout.count("\ns  ") == 99


def test_quantiles_are_scored_by_the_first_and_the_latest_values(filler):
    filler.put("outcomes", [outcome(hour, [0.0, None][hour], quantiles=quantiles({0.25: 8.0})) for hour in range(2)])
    filler.put("outcomes", [revision(0, 12.0), revision(1, 4.0, "late_label")])
    expected = {"series": "s", "horizon": None, "p": 0.25, "n": 1, "at_or_below": 1, "pinball": 6}
    expected |= {"revised_n": 2, "revised_at_or_below": 0.5, "revised_pinball": 2}
    assert audit_json(filler, "--by-quantile") == [expected]
    assert filler.sql("SELECT * FROM eci.quantile_scores") == [expected | {"app": "eci"}]
    assert "Quantiles, by revised labels: s, mean pinball loss 2\n" in audit(filler).stdout


def test_a_workers_quantiles_on_a_rolling_series_reach_the_audit_and_verify(settings):
    actual = np.random.default_rng(1).normal(100, 5, 400)
    ensure_topics(settings)
    with Worker(settings, env={"ECI_QUANTILES": "0.1,0.5,0.9", "ECI_LEVELS": "0.8,0.9"}) as worker:
        with Publisher(brokers=settings.brokers, app=settings.app) as publisher:
            for hour, value in enumerate(actual.tolist()):
                now = START + hour * HOUR
                for lead in (1, 4):
                    publisher.forecast("s", now + lead * HOUR, 100.0, issued_at=now)
                publisher.label("s", now + HOUR, value, observed_at=now + HOUR)
        url = settings.require_database_url()
        worker.wait_until(
            lambda: "Verified: all 1,594 rows" in eci("verify", settings=settings, check=False).stdout, 180
        )
    rows = sql(url, "SELECT p, value, actual, pinball FROM eci.quantiles WHERE status = 'calibrated'")
    p, value, actual, loss = np.array([tuple(row.values()) for row in rows]).T
    assert loss == pytest.approx(pinball_loss(value, actual, p))
    for line in json.loads(eci("audit", "--json", "--check", settings=settings).stdout):
        assert [(score["n"], score["at_or_below"]) for score in line["quantiles"]] == [
            (line["n"], pytest.approx(p, abs=0.06)) for p in (0.1, 0.5, 0.9)
        ]
