"""Publishes a file's events."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from time import monotonic, sleep

from eci_stream.client.sender import Sender, require_our_fields
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.files.schedule import Schedule
from eci_stream.kafka.topics import ensure_topics
from eci_stream.settings import Settings

_REPORT_EVERY = 100


def feed(
    settings: Settings,
    events: Sequence[Event] | Schedule,
    speed: float | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """Publishes events, which are in event-time order, and returns once the brokers hold them all.

    `speed` is seconds of event time per second; None is as fast as possible. `progress` is told the count so far.
    """
    if isinstance(events, Schedule):
        kinds = {kind for kind, rows in ((LABEL, events.labels), (FORECAST, events.forecasts)) if len(rows)}
    else:
        kinds = {event.kind for event in events}
    for kind in sorted(kinds):
        require_our_fields(settings, kind)
    ensure_topics(settings)
    with closing(Sender(settings)) as sender:
        sender.send_all(_paced(events, speed, progress, sender.flush))
        sender.flush()
    if progress:
        progress(len(events))


def _paced(
    events: Iterable[Event], speed: float | None, progress: Callable[[int], None] | None, flush: Callable[[], None]
) -> Iterator[Event]:
    started, first = monotonic(), 0
    for sent, event in enumerate(events):
        first = first if sent else event.known_at
        due = started + (event.known_at - first) / 1000 / speed if speed else started
        early = due > started and due > monotonic()
        if progress and (early or sent % _REPORT_EVERY == 0):
            progress(sent)
        if early:
            flush()
            while (wait := due - monotonic()) > 0:
                sleep(min(wait, 60))
        yield event
