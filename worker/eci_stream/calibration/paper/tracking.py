"""What ECI and PID share: a tracker whose step follows the range of recent scores, on top of a scorecast.

State: thresholds | each side's scorecasts | trackers | one more value per cell | each side's range and errors.
"""

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.paper import Tuning, score_range, scorecaster
from eci_stream.calibration.paper.levels import Block, Start

RATES = (1.0, 0.5, 0.1, 0.05, 0.01, 0.005, 0.001)


@compiled
def trackers_at(cells: int, tuning: Tuning) -> int:
    return cells + 2 * scorecaster.SNAPSHOT_SIZE * tuning.scorecaster


@compiled
def _side_size(tuning: Tuning) -> int:
    return score_range.size(tuning.window) + scorecaster.PRIVATE_SIZE * tuning.scorecaster


def sizes(cells: int, tuning: Tuning) -> tuple[int, int]:
    snapshot_size = trackers_at(cells, tuning)
    return snapshot_size, snapshot_size + 2 * cells + 2 * _side_size(tuning)


def blocks(cells: int, tuning: Tuning) -> list[Block]:
    return [
        Block(2, Start.WIDENED, shared=trackers_at(cells, tuning) - cells),
        Block(2, Start.WIDENED),
        Block(2, Start.ZERO, shared=2 * _side_size(tuning)),
    ]


@compiled
def observe(
    state: Floats, issued: Floats, cells: int, tuning: Tuning, labels: float, side: int, score: float
) -> tuple[float, float, float]:
    """Take in a side's score. Return the range of the scores before it, the step, and the next scorecast."""
    memory = state[trackers_at(cells, tuning) + 2 * cells + side * _side_size(tuning) :]
    scorecast = 0.0
    if tuning.scorecaster:
        at = cells + side * scorecaster.SNAPSHOT_SIZE
        scorecaster.update(state[at:], issued[at:], memory[score_range.size(tuning.window) :], score)
        scorecast = state[at + scorecaster.PREDICTION]
        score -= issued[at + scorecaster.PREDICTION]
    spread = score_range.push(memory, tuning.window, labels, score)
    step = tuning.rate if labels == 0 or tuning.fixed_step else tuning.rate * spread
    return spread, step, scorecast
