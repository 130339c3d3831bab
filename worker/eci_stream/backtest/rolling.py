"""Which series forecast the same time again and again as it draws nearer."""

from collections import Counter
from collections.abc import Iterable
from typing import Final

from eci_stream.engine.events import FORECAST, Event

_LEAD_RATIO: Final = 1.5
_ENOUGH_TIMES: Final = 20


def rolling_tracks(events: Iterable[Event]) -> set[tuple[str, str | None]]:
    """The series and horizons that reissue forecasts at far shorter leads. The events are in event-time order."""
    longest: dict[tuple[str, str | None, int], int] = {}
    reissued = set()
    for event in events:
        if event.kind == FORECAST:
            key = (event.series, None if event.horizon is None else str(event.horizon), event.time)
            lead = event.time - event.known_at
            if longest.setdefault(key, lead) > _LEAD_RATIO * max(lead, 0) and longest[key] != lead:
                reissued.add(key)
    times = Counter(key[:2] for key in longest)
    counts = Counter(key[:2] for key in reissued)
    return {track for track, count in counts.items() if count >= min(_ENOUGH_TIMES, times[track] / 2)}
