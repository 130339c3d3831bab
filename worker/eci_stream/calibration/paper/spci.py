"""Sequential predictive conformal inference (Xu and Xie, 2023), with an online linear quantile regression.

Each side's quantile is regressed on the last few scores and their recent size, by gradient descent on the quantile
loss. As in the original, the miss rate is split between the sides in several ways, and the narrowest split is
published. Picking the narrowest loses coverage, so widths are averaged over the window first, and the published
threshold has an intercept of its own.

State: thresholds | each split's thresholds | each side's features | each side's scale and recent scores |
each level's mean width per split | each cell's intercept | weights.
"""

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Label, Setup
from eci_stream.calibration.paper import SNAPSHOT, Tuning, define, unpack
from eci_stream.calibration.paper.levels import Block, Start

# The lower side's share of a two-sided miss rate, as a multiple of an even share. The first wins a tie.
_TILTS = (1.0, 0.5, 1.5)
_SPLITS = len(_TILTS)
_LAGS = 3
_FEATURES = 2 + _LAGS  # A constant, the recent size, and the lags.
_SCALE, _LAST_SIZE, _RECENT_SIZE, _RECENT_SCORES = range(4)
_MEMORY = _RECENT_SCORES + _LAGS
_RECENT_WEIGHT = 0.2
# In units of the scale. One glitch must not throw the weights far.
_CLIP = 5.0


@compiled
def _layout(cells: int) -> tuple[int, int, int, int, int, int]:
    features = cells + _SPLITS * cells
    memories = features + 2 * _FEATURES
    widths = memories + 2 * _MEMORY
    intercepts = widths + _SPLITS * cells // 2
    weights = intercepts + cells
    return features, memories, widths, intercepts, weights, weights + _SPLITS * cells * _FEATURES


def sizes(cells: int, tuning: Tuning) -> tuple[int, int]:
    _, memories, _, _, _, end = _layout(cells)
    return memories, end


def blocks(cells: int, tuning: Tuning) -> list[Block]:
    memories = _layout(cells)[1]
    return [
        Block(2, Start.WIDENED),
        *[Block(2)] * _SPLITS,
        Block(0, shared=2 * _FEATURES),
        Block(0, shared=2 * _MEMORY),
        Block(_SPLITS),
        Block(2, Start.WIDENED, unit=lambda state: state[memories + _SCALE :: _MEMORY][:2]),
        *[Block(2 * _FEATURES)] * _SPLITS,
    ]


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    tuning, scores = unpack(ticket, setup, label)
    issued, miss, labels = ticket[SNAPSHOT:], setup.miss, label.labels_seen
    cells = miss.size
    features, memories, widths, intercepts, weights, _ = _layout(cells)
    averaging = 1 / (labels + 1 if labels < tuning.window else tuning.window)
    two_sided = miss[0, 0] > 0 and miss[0, 1] > 0
    for side in range(2):
        if miss[0, side] == 0:
            continue
        now, then = state[features + side * _FEATURES :], issued[features + side * _FEATURES :]
        scale = _describe(state[memories + side * _MEMORY :], now, scores[side], averaging)
        for level in range(len(miss)):
            for split in range(_SPLITS):
                tilt = (2 - _TILTS[split] if side else _TILTS[split]) if two_sided else 1.0
                model = split * cells + 2 * level + side
                feedback = (1.0 if scores[side] > issued[cells + model] else 0.0) - tilt * miss[level, side]
                quantile = 0.0
                for i in range(_FEATURES):
                    at = weights + model * _FEATURES + i
                    state[at] += tuning.rate * feedback * then[i]
                    quantile += state[at] * now[i]
                state[cells + model] = scale * quantile
    for level in range(len(miss)):
        mean_widths = state[widths + level * _SPLITS :]
        best = 0
        for split in range(_SPLITS):
            at = cells + split * cells + 2 * level
            mean_widths[split] += averaging * (state[at] + state[at + 1] - mean_widths[split])
            if mean_widths[split] < mean_widths[best]:
                best = split
        for side in range(2):
            cell, scale = 2 * level + side, state[memories + side * _MEMORY + _SCALE]
            state[intercepts + cell] += tuning.rate * (
                (1.0 if scores[side] > issued[cell] else 0.0) - miss[level, side]
            )
            state[cell] = state[cells + best * cells + cell] + scale * state[intercepts + cell]


@compiled
def _describe(memory: Floats, features: Floats, score: float, averaging: float) -> float:
    """Take in a score, refresh the features, and return the scale that they are measured in."""
    # A second large score in a row is no glitch, and passes.
    limit = _CLIP * (memory[_SCALE] if memory[_SCALE] > memory[_LAST_SIZE] else memory[_LAST_SIZE])
    memory[_LAST_SIZE] = abs(score)
    if 0 < limit < abs(score):
        score = limit if score > 0 else -limit
    memory[_SCALE] += averaging * (abs(score) - memory[_SCALE])
    memory[_RECENT_SIZE] += _RECENT_WEIGHT * (abs(score) - memory[_RECENT_SIZE])
    for lag in range(_LAGS - 1, 0, -1):
        memory[_RECENT_SCORES + lag] = memory[_RECENT_SCORES + lag - 1]
    memory[_RECENT_SCORES] = score
    scale: float = memory[_SCALE]
    features[0] = 1.0
    for i in range(1, _FEATURES):
        ratio = memory[_RECENT_SIZE + i - 1] / scale if scale > 0 else 0.0
        features[i] = _CLIP if ratio > _CLIP else -_CLIP if ratio < -_CLIP else ratio
    return scale


SPCI = define(sizes, blocks, learn, {"rate": 0.05, "window": 100}, (0.2, 0.1, 0.05, 0.01, 0.005, 0.001))
