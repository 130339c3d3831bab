"""The range of the last `window` scores, which sets the step of ECI and PID."""

from eci_stream.calibration.compiler import Floats, compiled

_LOWEST, _HIGHEST, _RING = range(3)


@compiled
def size(window: int) -> int:
    return _RING + window


@compiled
def push(memory: Floats, window: int, labels: float, score: float) -> float:
    """Take in a score, and return the range of the window before it."""
    lowest, highest = memory[_LOWEST], memory[_HIGHEST]
    before: float = highest - lowest
    slot = _RING + int(labels) % window
    evicted = memory[slot]
    memory[slot] = score
    if labels == 0:
        lowest = highest = score
    elif labels >= window and (evicted == lowest < score or evicted == highest > score):
        # An extreme leaves about twice per window, so the scan averages two reads a label. A queue of
        # candidates would avoid it, but would double the state that goes to the changelog.
        lowest = highest = score
        for i in range(_RING, _RING + window):
            lowest = memory[i] if memory[i] < lowest else lowest
            highest = memory[i] if memory[i] > highest else highest
    memory[_LOWEST] = score if score < lowest else lowest
    memory[_HIGHEST] = score if score > highest else highest
    return before
