"""Whether a compacted input is keyed so that compaction removes events, and not only their earlier versions."""

from collections.abc import Iterable
from typing import Final

from eci_stream.engine.events import Event
from eci_stream.stream.origins import Element

_MOST_KEYS: Final = 20_000


class KeyWatch:
    """Looks in one partition for a key that is used for two different series, times or horizons."""

    def __init__(self) -> None:
        self.has_reuse = False
        self._subjects: dict[int, int] = {}

    def note(self, events: Iterable[Event]) -> None:
        for event in () if self.has_reuse else events:
            origin = event.origin
            if isinstance(origin, Element):
                if origin.place:
                    continue
                origin = origin.record
            key, subject = hash(origin.key), hash((event.series, event.time, event.horizon))
            if self._subjects.get(key, subject) != subject:
                self.has_reuse, self._subjects = True, {}
                return
            if len(self._subjects) < _MOST_KEYS:
                self._subjects[key] = subject
