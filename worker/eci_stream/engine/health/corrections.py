"""Whether corrections to labels that were learned from are large and common enough to matter."""

from typing import Final

import msgspec

from eci_stream.calibration.feed_watch import MATERIAL_SHARE_OF_ERROR

_MEMORY: Final = 96  # labels
_LARGEST_WEIGHT: Final = 2.0  # so that one mended glitch is not material
_LEAST_WEIGHT: Final = 10.0


class CorrectionWatch(msgspec.Struct, gc=False, array_like=True):
    """The test of the `corrections` warning, over a fading memory, so that it can also be seen to pass again."""

    wait_ms: int  # the correction wait that these came too late for
    weight: float = 0.0  # their sizes in typical errors, fading with each label
    at_label: int = 0
    material_until: int = 0  # a count of labels
    longest_ms: int = 0

    def note(self, change: float, typical_error: float, after_ms: int, labels: int) -> None:
        since, self.at_label = labels - self.at_label, labels
        if since > _MEMORY:
            self.longest_ms = 0
        self.longest_ms = max(self.longest_ms, after_ms)
        size = abs(change) / typical_error if abs(change) < _LARGEST_WEIGHT * typical_error else _LARGEST_WEIGHT
        self.weight = self.weight * _MEMORY / (_MEMORY + since) + size
        enough = max(MATERIAL_SHARE_OF_ERROR * min(labels, _MEMORY), _LEAST_WEIGHT)
        if self.weight > (enough / 2 if self.is_material(labels) else enough):
            # Corrections that come in lots stay material from one lot to the next.
            lasts = max(_MEMORY, 2 * since if self.material_until else 0)
            self.material_until = max(self.material_until, labels + lasts)

    def is_material(self, labels: int) -> bool:
        return labels < self.material_until
