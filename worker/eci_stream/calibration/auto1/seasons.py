"""Tables over the day or the week, in UTC, interpolated between their slots."""

from typing import NamedTuple

from eci_stream.calibration.auto1 import layout
from eci_stream.calibration.compiler import Floats, compiled

MINUTE = 60_000
DAY = 1440 * MINUTE
WEEK = 7 * DAY


class Place(NamedTuple):
    """An instant between two neighbouring slots of a table."""

    before: int
    after: int
    share_after: float
    visit: float  # How much of a slot one label fills, so that tables forget by the calendar at any resolution.


class When(NamedTuple):
    """An instant's place in each kind of table."""

    hour: Place
    half_hour: Place
    half_day: Place


@compiled
def locate(state: Floats, time: float) -> When:
    spacing = max(state[layout.SPACING], MINUTE)
    return When(
        _place(time, spacing, DAY, layout.HOURS),
        _place(time, spacing, DAY, layout.HALF_HOURS),
        _place(time, spacing, WEEK, layout.HALF_DAYS),
    )


@compiled
def _place(time: float, spacing: float, period: int, slots: int) -> Place:
    width = period // slots
    phase = int(time) % period
    slot = phase // width
    return Place(slot, (slot + 1) % slots, phase % width / width, min(spacing / width, 1.0))


@compiled
def read(state: Floats, table: int, place: Place) -> float:
    return float(state[table + place.before] * (1 - place.share_after) + state[table + place.after] * place.share_after)


@compiled
def blend(state: Floats, table: int, place: Place, value: float, span: float) -> None:
    """Update a table of means that remember about `span` days, or weeks."""
    rate = place.visit / span
    state[table + place.before] += rate * (1 - place.share_after) * (value - state[table + place.before])
    state[table + place.after] += rate * place.share_after * (value - state[table + place.after])


@compiled
def add(state: Floats, table: int, place: Place, amount: float) -> None:
    state[table + place.before] += place.visit * (1 - place.share_after) * amount
    state[table + place.after] += place.visit * place.share_after * amount
