"""Moves a calibrator on from revision 1, and to other levels. It runs once, so it is not compiled."""

import math

import numpy as np

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import soft_log
from eci_stream.calibration.auto1.threshold import SMALLEST_REACH, logistic_quantile
from eci_stream.calibration.auto2 import distribution, far, layout, limits, model, near, novelty, threshold
from eci_stream.calibration.auto2.ledger import side_at
from eci_stream.calibration.auto2.model import Model
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, arithmetic_of

_LARGEST_ERROR = 20.0  # In mean errors. Revision 1 kept no record, and a cap that is too loose does little harm.
_FADED = (shared.C_LAST_RESIDUAL, shared.C_SECOND_LAST_RESIDUAL, shared.C_LAST_UNUSUAL_RESIDUAL)


def carry_over(old: Calibration, new: Calibration, state: Floats, tickets: Floats) -> tuple[Floats, Floats]:
    if arithmetic_of(old) != arithmetic_of(new):
        state, tickets = _upgraded_state(state, len(old.levels)), _upgraded_tickets(tickets)
    blocks = [state[: layout.LEVELS]]
    columns = [tickets[:, : layout.T_BOUNDS]]
    for level in new.levels:
        _, source = min((abs(known - level), place) for place, known in enumerate(old.levels))
        block = state[layout.LEVELS + source * layout.LEVEL_SIZE :][: layout.LEVEL_SIZE]
        if level in old.levels:
            blocks.append(block)
            columns.append(tickets[:, layout.T_BOUNDS + 2 * source :][:, :2])
        else:
            blocks.append(_new_level(state, block, new, old.levels[source], level))
            # No interval was issued at this level, so its ledger has nothing to book.
            columns.append(np.tile([-math.inf, math.inf], (len(tickets), 1)))
    return np.concatenate(blocks), np.hstack(columns)


def _miss(calibration: Calibration, level: float) -> float:
    return (1 - level) / 2 if calibration.sides == "both" else 1 - level


def _score(calibration: Calibration, level: float) -> float:
    return logistic_quantile(_miss(calibration, level))


def _tracked_shift(state: Floats, side: int, miss: float) -> float:
    """How far the tracked distribution lies from the logistic one, in the unit of the trackers."""
    score = distribution.score_at(state, 1 - miss) if side == shared.UPPER else -distribution.score_at(state, miss)
    quantile = logistic_quantile(miss)
    return (score - quantile) / max(abs(quantile), SMALLEST_REACH)


def _new_level(state: Floats, source: Floats, calibration: Calibration, known: float, level: float) -> Floats:
    """The nearest level's trackers, moved by what the tracked distribution says of the difference between the two."""
    share = max(0.0, min(_score(calibration, level) / SMALLEST_REACH, 1.0))
    share = min(share / max(min(_score(calibration, known) / SMALLEST_REACH, 1.0), 1e-9), 1.0)
    block = source * share
    moves = [
        _tracked_shift(state, side, _miss(calibration, level))
        - share * _tracked_shift(state, side, _miss(calibration, known))
        for side in (shared.LOWER, shared.UPPER)
    ]
    coupling = threshold.OTHER_SIDE if calibration.sides == "both" else 0.0
    for side, name in enumerate(("lower", "upper")):
        own = layout.SIDES + side * layout.SIDE_SIZE
        block[own + layout.DEBT], block[own + layout.PULL] = 0.0, source[own + layout.PULL]
        if calibration.sides in ("both", name):
            block[own + layout.TRACKER] += (moves[side] - coupling * moves[1 - side]) / (1 - coupling * coupling)
    return block


def _upgraded_state(old: Floats, levels: int) -> Floats:
    state = np.zeros(layout.LEVELS + levels * layout.LEVEL_SIZE)
    for kept in (slice(shared.CENTRE_MODEL), slice(shared.ERROR_AGE, shared.SCALE_MODEL)):
        state[kept] = old[kept]
    for level in range(levels):
        old_level = shared.LEVELS + level * shared.LEVEL_SIZE
        hours = layout.LEVELS + level * layout.LEVEL_SIZE + layout.HOURLY_TRACKER
        state[hours:][: shared.HOURS] = old[old_level + shared.HOURLY_TRACKER :][: shared.HOURS]
        for side in range(2):
            # A side starts with the same numbers in both revisions.
            old_side = old[old_level + shared.SIDES + side * shared.SIDE_SIZE :][: shared.SIDE_SIZE]
            state[side_at(level, side) :][: shared.SIDE_SIZE] = old_side
    state[layout.WAIT], state[layout.PEAK_WAIT] = old[shared.DELAY], old[shared.DELAY]
    state[layout.INHERITED] = old[shared.SPACING] > 0
    if old[shared.BASE_ERROR] == 0:
        return state

    _grow(state, near.CENTRE, old[shared.CENTRE_MODEL :], shared.CENTRE_FEATURES)
    _grow(state, near.SCALE, old[shared.SCALE_MODEL :], shared.SCALE_FEATURES)
    far.start(state)
    novelty.restart(state, 0.0)
    usual_actual = old[shared.USUAL_FORECAST :][: shared.HOURS] + old[shared.LONG_RESIDUAL]
    state[layout.SAME_HOUR_ACTUAL :][: shared.HOURS] = usual_actual
    errors = (shared.FAST_ERROR, shared.BASE_ERROR, shared.SLOW_ERROR, shared.LONG_RESIDUAL)
    state[layout.LARGEST_ERROR] = _LARGEST_ERROR * max(abs(old[error]) for error in errors)
    if old[shared.DELAY] >= 0.5 and old[shared.LEAD] > 0:
        _rebase_distance(state, levels, max(near.NEAREST, min(near.mean_distance(state) / old[shared.LEAD], 1.0)))
    return state


def _grow(state: Floats, grown: Model, old: Floats, size: int) -> None:
    """New features start with no weight. The covariance is stored row by row, so the old one is its beginning."""
    model.start(state, grown)
    cells = shared.regression_size(size) - size
    state[grown.weights :][:size] = old[:size]
    state[grown.weights + grown.size :][:cells] = old[size:][:cells]


def _rebase_distance(state: Floats, levels: int, distance: float) -> None:
    """Revision 1 measured distances against the mean of all issues, so those it learned from lay at `distance`."""
    for feature in _FADED:
        state[layout.CENTRE_MODEL + feature] *= 2 / (1 + distance)
    tilts = (side_at(level, side) + layout.TILT for level in range(levels) for side in range(2))
    for weights in (layout.SCALE_MODEL, *tilts):
        state[weights + shared.S_CONSTANT] += state[weights + shared.S_LEAD] * soft_log(distance, 1.0)


def _upgraded_tickets(old: Floats) -> Floats:
    tickets = np.zeros((len(old), layout.T_BOUNDS + old.shape[1] - shared.T_BOUNDS))
    tickets[:, : shared.T_SCALE_FEATURES] = old[:, : shared.T_SCALE_FEATURES]
    features = old[:, shared.T_SCALE_FEATURES : shared.T_BOUNDS]
    tickets[:, layout.T_SCALE_FEATURES :][:, : shared.SCALE_FEATURES] = features
    tickets[:, layout.T_LEAD], tickets[:, layout.T_REVISIONS] = layout.ISSUED_BY_REVISION_1, layout.FIRST_ISSUE
    tickets[:, layout.T_SHIFT], tickets[:, layout.T_SPREAD] = old[:, shared.T_CORRECTION], old[:, shared.T_SCALE]
    tickets[:, layout.T_EARLIER_FORECASTS] = old[:, shared.T_FORECAST]
    tickets[:, layout.T_ROOM : layout.T_BOUNDS] = limits.MOST_ROOM
    tickets[:, layout.T_BOUNDS :] = old[:, shared.T_BOUNDS :]
    return tickets
