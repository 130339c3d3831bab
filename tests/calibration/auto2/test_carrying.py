"""A change of levels, and the move from revision 1."""

import numpy as np
import pytest

from eci_stream import Calibration, Calibrator
from eci_stream.calibration.kernel import Kernel
from tests.calibration.auto2.feeds import DAY, HOUR, MONDAY, day_ahead, drive, judged, rolling
from tests.calibration.driving import fresh_rows, noise, steps_for

CHANGE = MONDAY + 60 * DAY + 3 * HOUR
FIRST_REVISION = Calibration("eci-auto-1")


def after(rows, days=1000):
    return rows[rows.issued_at.between(CHANGE, CHANGE + days * DAY)]


@pytest.mark.parametrize(("before", "then"), [([0.9], [0.9, 0.99]), ([0.9, 0.99], [0.9])])
@pytest.mark.parametrize("make", [day_ahead, lambda: rolling(every=24)], ids=["day ahead", "rolling"])
def test_a_level_that_stays_goes_on_with_the_same_bits(make, before, then):
    feed = make()
    rows = drive(Calibrator(Calibration(levels=before)), feed, CHANGE, Calibration(levels=then), 0.9)
    columns = ["lower", "upper", "calibrated"]
    assert rows[columns].equals(judged(feed)[columns])


@pytest.mark.parametrize(
    ("sides", "level"), [("both", 0.5), ("both", 0.8), ("both", 0.98), ("upper", 0.6), ("lower", 0.97)]
)
def test_a_new_level_starts_from_the_distribution_that_was_learned(sides, level):
    """The errors are uniform, so far from the logistic ones that a fresh level assumes."""
    old, new = Kernel(Calibration(sides=sides)), Kernel(Calibration(sides=sides, levels=[0.9, level]))
    actual, covered = np.random.default_rng(0).uniform(-1, 1, 5000), []
    steps = steps_for(0.0, actual, delay=5)
    states, tickets = fresh_rows(old, tickets=6)
    old.run(states, tickets, steps[:3995])
    for start in range(2000, 4900, 100):
        state, waiting = new.carry_over(old.calibration, states[0], tickets)
        results = new.run(state[None].copy(), waiting.copy(), steps[2 * start - 5 :][:200])
        lower, upper = results[:, 2 + 2 * (level > 0.9) :][:, :2].T
        covered.append((np.minimum(upper, 1) - np.maximum(lower, -1)) / 2)
        assert results[:, 1].all()
        old.run(states, tickets, steps[2 * start - 5 :][:200])
    assert np.mean(covered) == pytest.approx(level, abs=0.025)


@pytest.mark.parametrize("lag", [HOUR, 30 * DAY])
def test_a_plain_series_moves_on_from_revision_1_unharmed(lag):
    feed = day_ahead()
    feed = feed.assign(actual=feed.actual + 60 * np.cos(np.arange(len(feed)) * np.pi / 12), observed_at=feed.time + lag)
    rows, pinned = drive(Calibrator(FIRST_REVISION), feed, CHANGE, Calibration()), judged(feed, FIRST_REVISION)
    assert after(rows).calibrated.all()
    for bound in ("lower", "upper"):
        assert (abs(after(rows, 2)[bound] - after(pinned, 2)[bound]) / after(pinned, 2).width).mean() < 0.05
    assert after(rows).covered.mean() == pytest.approx(after(pinned).covered.mean(), abs=0.02)
    assert after(rows).width.mean() == pytest.approx(after(pinned).width.mean(), rel=0.08)


def test_a_rolling_series_keeps_its_short_leads_and_soon_gains_the_long_ones():
    feed = rolling(times=2400)
    rows = drive(Calibrator(FIRST_REVISION), feed, CHANGE, Calibration())
    short, long = rows[rows.steps <= 6], rows[rows.steps > 24]
    assert after(short).calibrated.all() and after(short, 5).to_best.mean() == pytest.approx(1, abs=0.25)
    assert not after(long, 2).calibrated.any() and long.calibrated[long.issued_at > CHANGE + 8 * DAY].all()
    assert long.covered[long.issued_at < CHANGE].mean() < 0.6
    assert after(long, 5).covered.mean() > 0.8
    assert after(long).covered.mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("labels", [0, 3, 20, 200])
def test_revision_1_can_be_left_at_any_age_and_with_new_levels(labels):
    old, new = Kernel(FIRST_REVISION), Kernel(Calibration(levels=[0.5, 0.9]))
    actual = noise(1500)
    steps, cut = steps_for(0.0, actual, delay=4), 4 + 2 * labels
    states, tickets = fresh_rows(old, tickets=5)
    old.run(states, tickets, steps[:cut])
    state, tickets = new.carry_over(FIRST_REVISION, states[0], tickets)
    results = new.run(state[None], tickets, steps[cut:])
    assert (results[:, 1] == (results[:, 0] >= 30)).all() and results[0, 0] == labels
    covered = (results[-1200:, 2::2] <= actual[-1200:, None]) & (actual[-1200:, None] <= results[-1200:, 3::2])
    assert covered.mean(axis=0) == pytest.approx([0.5, 0.9], abs=0.025)


def test_forecasts_that_waited_through_the_move_are_learned_from():
    widths = []
    for size in (1, 5):
        calibrator = Calibrator(FIRST_REVISION)
        for row, actual in enumerate(noise(300)):
            calibrator.issue(MONDAY + row * HOUR, 0.0)
            calibrator.learn(MONDAY + (row - 24) * HOUR, actual)
        calibrator.reconfigure(Calibration())
        assert all(calibrator.learn(MONDAY + row * HOUR, size * (-1) ** row) for row in range(276, 300))
        widths.append(np.diff(calibrator.issue(MONDAY + 300 * HOUR, 0.0).bounds())[0])
    assert widths[1] > 1.3 * widths[0]
