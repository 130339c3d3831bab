"""Publishes a file's events."""

from collections.abc import Callable, Sequence
from contextlib import closing
from time import monotonic, sleep

from eci_stream.client.sender import Sender, require_our_fields
from eci_stream.engine.events import Event
from eci_stream.kafka.topics import ensure_topics
from eci_stream.settings import Settings

_REPORT_EVERY = 100


def feed(
    settings: Settings,
    events: Sequence[Event],
    speed: float | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """Publishes events, which are in event-time order, and returns once the brokers hold them all.

    `speed` is seconds of event time per second; None is as fast as possible. `progress` is told the count so far.
    """
    for kind in sorted({event.kind for event in events}):
        require_our_fields(settings, kind)
    ensure_topics(settings)
    with closing(Sender(settings)) as sender:
        started = monotonic()
        for sent, event in enumerate(events):
            due = started + (event.known_at - events[0].known_at) / 1000 / speed if speed else started
            early = due > monotonic()
            if progress and (early or sent % _REPORT_EVERY == 0):
                progress(sent)
            if early:
                sender.flush()
                while (wait := due - monotonic()) > 0:
                    sleep(min(wait, 60))
            sender.send(event)
        sender.flush()
    if progress:
        progress(len(events))
