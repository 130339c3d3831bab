"""Notices a feed whose intervals will be wrong until someone changes a setting or the feed.

Nothing here is stored or changes a result, so after a restart the evidence is gathered afresh.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Final

from eci_stream.errors import FeedWarning

_LABELS_FOR_ROLLING: Final = 20
_ROLLING_LEAD_RATIO: Final = 1.5
_PAIRS_FOR_TWO_MODELS: Final = 200
_CLOSE_SHARE_OF_LEAD: Final = 0.1
_TWO_MODELS_ERROR_RATIO: Final = 1.5
_CORRECTIONS: Final = 20
_LABELS_FOR_AN_ERROR: Final = 10
MATERIAL_SHARE_OF_ERROR: Final = 0.25
_LATE_LABELS: Final = 5
_REPEAT_MS: Final = 86_400_000

MESSAGES: Final = {
    "rolling": (
        "Forecasts are reissued at shorter and shorter leads, and method {method} learns only from the last, so "
        "intervals at longer leads are too narrow. Set lead_horizons = true, or use eci-auto."
    ),
    "two_models": (
        "Forecasts for the same time come close together, and one stream's errors are {ratio:.1f} times the other's. "
        "If they are from different models, give each model its own horizon."
    ),
    "corrections": (
        "Labels are corrected after they have been learned from, so the intervals fit values that were not final. "
        "Set correction_wait_hours to more than the corrections take, which has been up to {hours:,.5g} hours."
    ),
    "late_labels": (
        "Labels come up to {days:,.5g} days after their time. A live worker has given up on their forecasts by then, "
        "and learns nothing from them. Set label_wait_days to more than that."
    ),
}

REASONS: Final = tuple(MESSAGES)


class FeedWatch:
    """The evidence on one series. It is made when the series first does something unusual."""

    def __init__(self, series: str | None) -> None:
        self._series = series
        self._found: dict[str, str] = {}
        self._warned_at: dict[str, int] = {}
        self._labels = self._rolling = self._pairs = self._corrections = self._late = 0
        self._earlier_error = self._later_error = self._error = self._change = 0.0
        self._longest_correction = self._longest_delay = 0

    def note_label(self, error: float) -> None:
        self._labels += 1
        self._error += abs(error)

    def note_issues(self, issues: Sequence[tuple[float, float]], only_last_by: str | None) -> None:
        """A label met several forecasts of one horizon, given as (lead, error).

        `only_last_by` names the method, if it learns from the last of them alone.
        """
        issues = sorted(issues, key=lambda issue: -issue[0])
        if only_last_by and issues[0][0] > _ROLLING_LEAD_RATIO * issues[-1][0]:
            self._rolling += 1
            if self._rolling >= _LABELS_FOR_ROLLING:
                self._rolling = 0
                self._find("rolling", method=only_last_by)

        # One model errs alike at leads that are nearly the same.
        earlier, later = min(pairwise(issues), key=lambda pair: pair[0][0] - pair[1][0])
        if earlier[0] - later[0] > _CLOSE_SHARE_OF_LEAD * abs(later[0]):
            return
        self._pairs += 1
        self._earlier_error += abs(earlier[1])
        self._later_error += abs(later[1])
        if self._pairs >= _PAIRS_FOR_TWO_MODELS:
            better, worse = sorted((self._earlier_error, self._later_error))
            if worse > _TWO_MODELS_ERROR_RATIO * better:
                self._find("two_models", ratio=worse / max(better, worse / 1000))
            self._pairs, self._earlier_error, self._later_error = 0, 0.0, 0.0

    def note_correction(self, change: float, after_ms: int) -> None:
        """A label changed, so long after it first came, and had been learned from already."""
        self._corrections += 1
        self._change += abs(change)
        self._longest_correction = max(self._longest_correction, after_ms)
        if self._corrections >= _CORRECTIONS and self._labels >= _LABELS_FOR_AN_ERROR:
            # Corrections can come in a lot, for more labels than have come meanwhile.
            change_per_label = self._change / max(self._labels, self._corrections)
            if change_per_label > MATERIAL_SHARE_OF_ERROR * self._error / self._labels:
                self._find("corrections", hours=round(self._longest_correction / 3_600_000, 2))
            self._labels = self._corrections = self._longest_correction = 0
            self._change = self._error = 0.0

    def note_late_label(self, delay_ms: int) -> None:
        self._late += 1
        self._longest_delay = max(self._longest_delay, delay_ms)
        if self._late >= _LATE_LABELS:
            self._find("late_labels", days=round(self._longest_delay / 86_400_000, 4))
            self._late = self._longest_delay = 0

    def take_warnings(self, now: int = 0) -> list[FeedWarning]:
        """What has been found since the last call. Each reason is given at most once a day."""
        warnings = []
        while self._found:
            reason, message = self._found.popitem()
            if now - self._warned_at.get(reason, -_REPEAT_MS) >= _REPEAT_MS:
                self._warned_at[reason] = now
                warnings.append(FeedWarning(self._series, reason, message))
        return warnings

    def _find(self, reason: str, **facts: object) -> None:
        self._found.setdefault(reason, MESSAGES[reason].format(**facts))
