"""All the evidence on one series' health. Its size depends only on the number of horizons."""

from typing import Any, Final

import msgspec

from eci_stream.engine.health.corrections import CorrectionWatch
from eci_stream.engine.health.errors import ErrorWatch
from eci_stream.engine.health.rhythm import NOT_BEGUN, Rhythm
from eci_stream.machine.records import Shared, record
from eci_stream.machine.tables import Table

ENOUGH_LABELS: Final = 30
_JOINS_BETWEEN_LATE_LABELS: Final = 3
_LATE_LABELS: Final = 10


@record
class Vitals(Shared):
    forecasts: Rhythm
    labels: Rhythm
    errors: Table[ErrorWatch]  # by horizon index
    is_warm: bool
    unused_labels: int  # while warming, those since the last forecast
    late_labels: int  # in a row, whose forecasts had been given up on
    joined_before_late: int
    fresh_starts: int  # since it was loaded

    def __init__(self) -> None:
        super().__init__()
        self.forecasts.second_gap = self.labels.second_gap = NOT_BEGUN
        self.errors = Table(ErrorWatch)
        self.failures: tuple[str | None, ...] = ()  # by horizon index
        self.corrections: CorrectionWatch | None = None

    @property
    def joined(self) -> int:
        """How many labels have met a forecast, on the horizon that has most."""
        return max(self.errors.array()["labels"].tolist(), default=0)

    @property
    def labels_are_late(self) -> bool:
        return self.late_labels >= _LATE_LABELS and self.joined - self.joined_before_late < _JOINS_BETWEEN_LATE_LABELS

    def add_horizon(self) -> ErrorWatch:
        self.failures += (None,)
        return self.errors.add()

    def note_failure(self, horizon_index: int, failure: str | None) -> None:
        self.failures = (*self.failures[:horizon_index], failure, *self.failures[horizon_index + 1 :])

    def start_afresh(self) -> None:
        """For a series whose calibration starts again."""
        self.errors.array()[:] = 0
        self.failures, self.corrections, self.is_warm = (None,) * len(self.failures), None, False
        self.unused_labels = self.late_labels = self.joined_before_late = 0
        self.fresh_starts += 1

    def note_correction(self, change: float, after_ms: int, wait_ms: int) -> None:
        if self.corrections is None or self.corrections.wait_ms != wait_ms:
            self.corrections = CorrectionWatch(wait_ms)
        self.corrections.note(change, min(self.errors.array()["typical"].tolist(), default=0.0), after_ms, self.joined)

    def note_late_label(self) -> None:
        if self.joined - self.joined_before_late >= _JOINS_BETWEEN_LATE_LABELS:
            self.late_labels = 0
        self.late_labels += 1
        self.joined_before_late = self.joined

    def dump(self) -> tuple[Any, ...]:
        """As JSON values. Each horizon's last is its failure."""
        rows = zip(self.errors.array().tolist(), self.failures, strict=True)
        errors = [(*row[:-1], failure) for row, failure in rows]
        corrections = self.corrections and msgspec.structs.astuple(self.corrections)
        counts = (self.is_warm, self.unused_labels, corrections, self.late_labels, self.joined_before_late)
        return self.forecasts.dump(), self.labels.dump(), errors, *counts

    def load(self, stored: list[Any]) -> None:
        forecasts, labels, errors, *counts = stored
        self.is_warm, self.unused_labels, corrections, self.late_labels, self.joined_before_late = counts
        self.forecasts, self.labels = Rhythm.load(forecasts), Rhythm.load(labels)
        self.errors.add_all([(*row[:-1], row[-1] is not None) for row in errors])
        self.failures = tuple(row[-1] for row in errors)
        self.corrections = corrections and msgspec.convert(corrections, CorrectionWatch)
