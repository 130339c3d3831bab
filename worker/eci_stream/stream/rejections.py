"""Which series a batch's rejections belong to, and where they stand among its accepted events."""

from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from typing import Any

import orjson

from eci_stream.engine.checks import Refused, check_name
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.engine.health.rejections import WINDOW, Marks
from eci_stream.engine.policy import Limits
from eci_stream.settings.model import Topics
from eci_stream.stream.origins import Forwarded, Position, Rerouted, key_of, original_of, position_of


class BatchRejections:
    """The rejected events of one batch whose series can be told."""

    def __init__(self, topics: Topics, limits: Limits, decoders: Sequence[Decoder]) -> None:
        self._decoders = decoders
        self._kinds = {topics.labels: LABEL, topics.forecasts: FORECAST}
        self._limits = limits
        self._found: dict[tuple[str, int], dict[Position, tuple[str, str]]] = defaultdict(dict)

    def add(self, record: bytes, event: Event | None = None) -> None:
        """`record` is for the rejected topic. There is no event if it could not be decoded."""
        rejection = orjson.loads(record)
        kind = self._kinds.get(rejection["topic"])
        if kind is not None and (name := event.series if event else self._series_in(rejection, kind)):
            place = (rejection["offset"], rejection["index"] or 0)
            self._found[name, kind][place] = (rejection["reason"], rejection["message"])

    def marks(self, events: Sequence[Event], tallied: Set[str]) -> Iterator[Marks]:
        """For each series that had a rejection, in this batch or lately."""
        names = {name for name, _ in self._found} | tallied
        if not names:
            return
        places: dict[tuple[str, int], set[Position]] = defaultdict(set)
        for event in [event for event in events if event.series in names and event.kind in (LABEL, FORECAST)]:
            places[event.series, event.kind].add(_place_of(event))
        for key in {*places, *self._found}:
            causes = self._found.get(key, {})
            latest = sorted(places[key].union(causes))[-WINDOW:]
            marks = "".join("x" if place in causes else "." for place in latest)
            yield Marks(*key, marks, causes[max(causes)] if "x" in marks else None)

    def _series_in(self, rejection: dict[str, Any], kind: int) -> str | None:
        try:
            name = self._decoders[kind].series_in(original_of(rejection)[0], key_of(rejection))
            check_name("series", name or "", self._limits)
        except (ValueError, Refused):
            return None
        return name


def _place_of(event: Event) -> Position:
    """Where it first stood, as a rejection says."""
    if isinstance(origin := event.origin, Rerouted):
        return origin.source["offset"], origin.source["index"] or 0
    if isinstance(origin, Forwarded):
        return origin.original.offset, origin.original.index or 0
    return position_of(origin)
