"""Labels that change after they first come. An outcome is judged by the first value, but the last is the truth."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.engine.checks import Refused, check_event
from eci_stream.engine.events import LABEL, Event
from eci_stream.engine.policy import Limits
from eci_stream.engine.published import LabelOutcome, Outcome
from eci_stream.engine.times import format_time, parse_time
from eci_stream.errors import FeedWarning


class _Corrected(NamedTuple):
    first: Event
    final: float


_ByTime: TypeAlias = dict[str, _Corrected]  # a time is spelled as in a published event


class Corrections:
    """Every corrected label of a whole history, however long after its time the correction comes."""

    def __init__(self, events: Iterable[Event], limits: Limits) -> None:
        self._series: dict[str, _ByTime] = {}
        firsts: dict[str, dict[int, Event]] = defaultdict(dict)
        for event in events:
            if event.kind == LABEL:
                first = firsts[event.series].setdefault(event.time, event)
                if first is not event and _is_usable(event, limits):
                    by_time = self._series.setdefault(event.series, {})
                    by_time[format_time(event.time)] = _Corrected(first, event.value)
        self._watches = {name: FeedWatch(name) for name in self._series}

    def final_value(self, outcome: Outcome | None) -> float | None:
        """None if the interval was not judged."""
        if outcome is None or outcome.actual is None:
            return None
        by_time = self._series.get(outcome.series)
        return by_time[outcome.time].final if by_time and outcome.time in by_time else outcome.actual

    def watch(self, outcomes: Iterable[Outcome | LabelOutcome]) -> list[FeedWarning]:
        """Warn as the engine would, of corrections to times that it has forgotten and so takes for late labels."""
        noted: dict[FeedWatch, None] = {}
        for outcome in outcomes if self._series else ():
            if (watch := self._watches.get(outcome.series)) is None or outcome.actual is None:
                continue
            if isinstance(outcome, Outcome):
                if not outcome.superseded:
                    watch.note_label(outcome.actual - outcome.forecast)
            elif outcome.kind == "late_label" and (corrected := self._series[outcome.series].get(outcome.time)):
                first = corrected.first
                if outcome.actual != first.value:
                    watch.note_correction(
                        outcome.actual - first.value, parse_time(outcome.observed_at) - first.known_at
                    )
                    noted[watch] = None
        return [warning for watch in noted for warning in watch.take_warnings()]


def _is_usable(label: Event, limits: Limits) -> bool:
    try:
        check_event(label, limits)
    except Refused:
        return False
    return True
