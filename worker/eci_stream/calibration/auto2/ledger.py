"""The ledger that guarantees coverage.

Each side keeps a debt: its misses so far, less the number its level allows. A side is unbounded while its debt is at
the ceiling. So the debt is bounded whatever the rest of the method does, and with it the number of misses. Two rules
keep that true: every issue's miss is booked, and no issue pays back more than the miss rate.
"""

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import follow
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.compiler import Floats, compiled

_CEILING, _CEILING_PER_DELAY, _CEILING_PER_WAIT = 200.0, 10.0, 2.0
_ISSUES_SPAN, _WAIT_SPAN = 20.0, 200.0  # In labels.
_MOST_ISSUES = 4.0  # In mean issues per time.
_LONGEST_WAIT = 10.0  # In mean waits.


@compiled
def side_at(level: int, side: int) -> int:
    return layout.LEVELS + level * layout.LEVEL_SIZE + layout.SIDES + side * layout.SIDE_SIZE


@compiled
def ceiling(state: Floats) -> float:
    # It never falls, or the debt from a backlog of late labels could leave a side unbounded once they had caught up.
    lateness = max(_CEILING_PER_DELAY * state[shared.PEAK_DELAY], _CEILING_PER_WAIT * state[layout.PEAK_WAIT])
    return float(max(state[layout.PEAK_ISSUES], 1.0) * (_CEILING + lateness))


@compiled
def note_issue(state: Floats, ticket: Floats, superseded: bool) -> float:
    """Count an issue whose label has come, and return how many issues share that label's weight."""
    count, mean = state[layout.ISSUES_SO_FAR] + 1, state[layout.ISSUES]
    issues = max(count, mean)
    wait = max(state[shared.LABELS] - ticket[shared.T_LABELS], 0.0)
    wait = min(wait, _WAIT_SPAN + _LONGEST_WAIT * state[layout.WAIT])
    follow(state, layout.WAIT, wait, issues * min(state[shared.LABELS] + 1, _WAIT_SPAN))
    state[layout.PEAK_WAIT] = max(state[layout.PEAK_WAIT], state[layout.WAIT])
    state[layout.ISSUES_SO_FAR] = count if superseded else 0.0
    if not superseded:
        state[layout.ISSUES] = mean + (min(count, _MOST_ISSUES * mean) - mean) / _ISSUES_SPAN if mean else count
        state[layout.PEAK_ISSUES] = max(state[layout.PEAK_ISSUES], state[layout.ISSUES])
    return float(issues)


@compiled
def overshoot(ticket: Floats, level: int, side: int, actual: float) -> float:
    """How far the actual lies outside a bound as it was issued. Positive for a miss."""
    beyond = actual - ticket[layout.T_BOUNDS + 2 * level + side]
    return float(beyond if side == shared.UPPER else -beyond)


@compiled
def book(state: Floats, own: int, rate: float, missed: bool, foregone: bool) -> float:
    """Enter one side of one interval, and return the change in its debt."""
    # A label that could hardly miss earns no credit, or the nights would pay for misses at noon.
    most_credit = 0.0 if foregone else ceiling(state) / 4
    change = 1 - rate if missed else -max(0.0, min(rate, state[own + layout.DEBT] + most_credit))
    state[own + layout.DEBT] += change
    return float(change)
