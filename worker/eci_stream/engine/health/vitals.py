"""All the evidence on one series' health. Its size depends only on the number of horizons."""

from typing import Final, Self

import msgspec

from eci_stream.engine.health.corrections import CorrectionWatch
from eci_stream.engine.health.errors import ErrorWatch
from eci_stream.engine.health.rhythm import Rhythm

ENOUGH_LABELS: Final = 30
_JOINS_BETWEEN_LATE_LABELS: Final = 3
_LATE_LABELS: Final = 10


class Vitals(msgspec.Struct, gc=False, array_like=True):
    forecasts: Rhythm = msgspec.field(default_factory=Rhythm)
    labels: Rhythm = msgspec.field(default_factory=Rhythm)
    errors: list[ErrorWatch] = []  # by horizon index
    is_warm: bool = False
    unused_labels: int = 0  # while warming, those since the last forecast
    corrections: CorrectionWatch | None = None
    late_labels: int = 0  # in a row, whose forecasts had been given up on
    joined_before_late: int = 0

    @property
    def joined(self) -> int:
        """How many labels have met a forecast, on the horizon that has most."""
        return max([watch.labels for watch in self.errors], default=0)

    @property
    def labels_are_late(self) -> bool:
        return self.late_labels >= _LATE_LABELS and self.joined - self.joined_before_late < _JOINS_BETWEEN_LATE_LABELS

    def afresh(self) -> Self:
        """For a series whose calibration starts again."""
        return type(self)(self.forecasts, self.labels, [ErrorWatch() for _ in self.errors])

    def note_correction(self, change: float, after_ms: int, wait_ms: int) -> None:
        if self.corrections is None or self.corrections.wait_ms != wait_ms:
            self.corrections = CorrectionWatch(wait_ms)
        self.corrections.note(change, min([watch.typical for watch in self.errors], default=0.0), after_ms, self.joined)

    def note_late_label(self) -> None:
        if self.joined - self.joined_before_late >= _JOINS_BETWEEN_LATE_LABELS:
            self.late_labels = 0
        self.late_labels += 1
        self.joined_before_late = self.joined
