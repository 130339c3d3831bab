"""What an operator's repair does to a series."""

from eci_stream.engine.events import DELETE, Event
from eci_stream.engine.join import Join
from eci_stream.engine.series import Series


def repair(known: dict[str, Series], event: Event, join: Join) -> None:
    if event.kind == DELETE:
        join.drop(known.pop(event.series))
