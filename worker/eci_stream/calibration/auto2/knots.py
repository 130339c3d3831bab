"""What is known of each lead: a short table whose knots sit where the feed's leads do, seconds or months.

A knot's position is the fourth root of its lead, so an even table is finer at short leads than a linear one, and finer
at long leads than a logarithmic one. Its ratio is the size of its errors as a multiple of the latest issue's.
"""

import math
from typing import NamedTuple

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import soft_exp, soft_log
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.auto2.layout import KNOT_SIZE, KNOTS
from eci_stream.calibration.compiler import Floats, compiled

_CLOSEST = 0.04  # Of a position, or a sixth of a lead.
_BETTER = 1.2  # A knot moves only to a clearly emptier place, or the table would never settle.
_GROWTH = 0.4  # A little less than a random walk's power of the lead.
_SMALLEST_RATIO, _LARGEST_RATIO = 0.01, 1e4
_MEMORY, _MEMORY_PER_STEP = 600.0, 40.0  # In labels.
# Evidence is counted in independent errors: stretches of labels as long as the lead.
_SHORTEST_STRETCH = 10.0
_MOST_PER_VISIT = 0.5
_PRIOR_EVIDENCE = 0.6
TRUSTED = 3.0
_TOLERANCE = 1.3  # A trusted knot speaks for leads this much longer.


class Between(NamedTuple):
    """A lead's place between two knots, given as offsets in the state. Beyond the table, both are the same."""

    before: int
    after: int
    share_after: float


@compiled
def _position(lead: float) -> float:
    return math.sqrt(math.sqrt(lead))


@compiled
def _lead(state: Floats, knot: int) -> float:
    square = state[knot + layout.POSITION] * state[knot + layout.POSITION]
    return float(square * square)


@compiled
def _last(state: Floats) -> int:
    return KNOTS + (int(state[layout.KNOT_COUNT]) - 1) * KNOT_SIZE


@compiled
def steps(state: Floats, lead: float) -> float:
    """A lead in labels."""
    return float(lead / max(state[shared.SPACING], 1.0))


@compiled
def growth(state: Floats, lead: float, known_lead: float) -> float:
    """How much larger to expect errors at a lead than at a shorter one."""
    cushion = state[shared.SPACING] + 1
    return soft_exp(_GROWTH * soft_log(max(lead, known_lead) + cushion, known_lead + cushion))


@compiled
def growth_beyond(state: Floats, lead: float) -> float:
    longest = _lead(state, _last(state)) if state[layout.KNOT_COUNT] else state[shared.SPACING]
    return growth(state, lead, longest) if lead > longest else 1.0


@compiled
def locate(state: Floats, lead: float) -> Between:
    position, knot, last = _position(lead), KNOTS, _last(state)
    while knot < last and state[knot + KNOT_SIZE + layout.POSITION] <= position:
        knot += KNOT_SIZE
    start = state[knot + layout.POSITION]
    if knot >= last or position <= start:
        return Between(knot, knot, 0.0)
    return Between(knot, knot + KNOT_SIZE, (position - start) / (state[knot + KNOT_SIZE + layout.POSITION] - start))


@compiled
def read(state: Floats, field: int, place: Between) -> float:
    return float(state[place.before + field] * (1 - place.share_after) + state[place.after + field] * place.share_after)


@compiled
def ratio(state: Floats, place: Between) -> float:
    return read(state, layout.RATIO, place) if state[layout.KNOT_COUNT] else 1.0


@compiled
def plant(state: Floats, lead: float, evidence: float) -> None:
    """Make the first knot."""
    state[layout.KNOT_COUNT] = 1.0
    state[KNOTS + layout.POSITION], state[KNOTS + layout.EVIDENCE] = _position(lead), evidence
    state[KNOTS + layout.LAST_VISIT] = state[shared.LABELS]
    state[KNOTS + layout.WEIGHT] = evidence * max(steps(state, lead), _SHORTEST_STRETCH)
    state[KNOTS + layout.MEAN_RATIO] = state[KNOTS + layout.RATIO] = 1.0
    refresh(state)


@compiled
def admit(state: Floats, lead: float) -> Between:
    """Locate a lead whose label has come, and give it a knot if none is near."""
    if not state[layout.KNOT_COUNT]:
        plant(state, lead, 0.0)
    place, position = locate(state, lead), _position(lead)
    gap = min(abs(position - state[place.before]), abs(position - state[place.after]))
    if gap < _CLOSEST * position:
        return place
    if state[layout.KNOT_COUNT] == layout.MOST_KNOTS:
        crowded, room = _most_crowded(state)
        if gap < _BETTER * room and position < state[_last(state)]:
            return place
        for cell in range(crowded, _last(state)):
            state[cell] = state[cell + KNOT_SIZE]
        state[layout.KNOT_COUNT] -= 1
    _insert(state, lead)
    return locate(state, lead)


@compiled
def _most_crowded(state: Floats) -> tuple[int, float]:
    """The inner knot that is closest to a neighbour, and how close."""
    crowded, least = KNOTS + KNOT_SIZE, math.inf
    for knot in range(KNOTS + KNOT_SIZE, _last(state), KNOT_SIZE):
        room = min(state[knot + KNOT_SIZE] - state[knot], state[knot] - state[knot - KNOT_SIZE])
        if room < least:
            crowded, least = knot, room
    return crowded, least


@compiled
def _insert(state: Floats, lead: float) -> None:
    """A new knot starts from its neighbours."""
    place, position, last = locate(state, lead), _position(lead), _last(state)
    new = KNOTS if position < state[KNOTS] else place.before + KNOT_SIZE
    beyond = growth_beyond(state, lead)
    for field in range(KNOT_SIZE):
        value = read(state, field, place)
        if field == layout.EVIDENCE:
            value = min(state[place.before + field], state[place.after + field])
        for knot in range(last, new - 1, -KNOT_SIZE):
            state[knot + KNOT_SIZE + field] = state[knot + field]
        state[new + field] = value
    state[layout.KNOT_COUNT] += 1
    state[new + layout.POSITION], state[new + layout.LAST_VISIT] = position, state[shared.LABELS]
    state[new + layout.WEIGHT] /= 2
    if new > last:
        state[new + layout.WEIGHT] = state[new + layout.EVIDENCE] = 0.0
        state[new + layout.RATIO] = state[new + layout.MEAN_RATIO] = state[new + layout.RATIO] * beyond


@compiled
def remember(state: Floats, place: Between, error_ratio: float, bias: float, weight: float) -> None:
    _remember_at(state, place.before, 1 - place.share_after, error_ratio, bias, weight)
    _remember_at(state, place.after, place.share_after, error_ratio, bias, weight)


@compiled
def _remember_at(state: Floats, knot: int, share: float, error_ratio: float, bias: float, weight: float) -> None:
    if share * weight < 1e-9:
        return
    state[knot + layout.WEIGHT] += share * weight
    rate = share * weight / state[knot + layout.WEIGHT]
    state[knot + layout.MEAN_RATIO] += rate * (error_ratio - state[knot + layout.MEAN_RATIO])
    state[knot + layout.BIAS] += rate * (bias - state[knot + layout.BIAS])


@compiled
def visit(state: Floats, place: Between) -> None:
    """Add to the nearer knot's evidence. A thousand issues in one day are no more than that day."""
    knot = place.after if place.share_after > 0.5 else place.before
    elapsed = state[shared.LABELS] - state[knot + layout.LAST_VISIT]
    if elapsed > 0:
        stretch = max(steps(state, _lead(state, knot)), _SHORTEST_STRETCH)
        state[knot + layout.EVIDENCE] += min(elapsed / stretch, _MOST_PER_VISIT)
        state[knot + layout.LAST_VISIT] = state[shared.LABELS]


@compiled
def refresh(state: Floats) -> None:
    """After a label: age the knots, and draw each ratio towards what the next shorter lead suggests."""
    expected, shorter = 1.0, 0.0
    for knot in range(KNOTS, _last(state) + 1, KNOT_SIZE):
        lead, evidence = _lead(state, knot), state[knot + layout.EVIDENCE]
        state[knot + layout.WEIGHT] *= 1 - 1 / (_MEMORY + _MEMORY_PER_STEP * steps(state, lead))
        if knot > KNOTS:
            expected *= growth(state, lead, shorter)
        expected += (state[knot + layout.MEAN_RATIO] - expected) * evidence / (evidence + _PRIOR_EVIDENCE)
        expected = state[knot + layout.RATIO] = max(_SMALLEST_RATIO, min(expected, _LARGEST_RATIO))
        shorter = lead
        if evidence >= TRUSTED:
            state[layout.REACH] = max(state[layout.REACH], _TOLERANCE * lead)
