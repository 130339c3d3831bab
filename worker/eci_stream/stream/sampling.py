"""What the worker would make of an input topic's first records. It joins no group, and writes nothing."""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from typing import Any, Literal

from aiokafka import TopicPartition

from eci_stream.engine.checks import Refused, Skipped
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.engine.times import format_time
from eci_stream.errors import EciError
from eci_stream.formats.decoders import decoder_for, wait_for_schemas
from eci_stream.instants import TimeError, check_not_seconds
from eci_stream.kafka.groups import held_offsets
from eci_stream.kafka.reading import read_stretches
from eci_stream.kafka.records import Record
from eci_stream.kafka.topics import admin_client
from eci_stream.settings import Settings


def sample(settings: Settings, role: Literal["forecasts", "labels"], count: int) -> Iterator[dict[str, Any]]:
    """Each has its place, and one of `event`, `skipped` and `rejected`."""
    topic = getattr(settings.topics, role)
    decoder = decoder_for(settings, FORECAST if role == "forecasts" else LABEL, settings.policy().limits)
    for partition, record in _first_records(settings, topic, count):
        for index, result in _results(decoder, record):
            yield {"topic": topic, "partition": partition, "offset": record.offset, "index": index} | result


def _first_records(settings: Settings, topic: str, count: int) -> list[tuple[int, Record]]:
    """From each partition in turn."""
    with admin_client(settings) as admin:
        if topic not in admin.list_topics():
            raise EciError(f"There is no topic {topic}. Check forecasts_topic, labels_topic and --brokers.")
        held = held_offsets(admin, [topic])
    found: dict[int, list[tuple[int, Record]]] = {number: [] for _, number in sorted(held)}

    def take(partition: TopicPartition, records: Sequence[Record]) -> bool:
        taken = found[partition.partition]
        taken += [(partition.partition, record) for record in records[: count - len(taken)]]
        return len(taken) < count

    read_stretches(settings, held, take)
    return list(filter(None, chain.from_iterable(zip_longest(*found.values()))))[:count]


def _results(decoder: Decoder, record: Record) -> Iterator[tuple[int | None, dict[str, Any]]]:
    wait_for_schemas(decoder, [record.value], [record.key])
    try:
        parsed = decoder.parse(record.value)
    except (Refused, Skipped) as error:
        yield None, _failure(error)
        return
    for index, body in enumerate(parsed) if type(parsed) is list else [(None, parsed)]:
        try:
            yield index, {"event": _fields(decoder.event(body, record.timestamp, None, record.key))}
        except (Refused, Skipped) as error:
            yield index, _failure(error)


def _failure(error: Refused | Skipped) -> dict[str, Any]:
    if isinstance(error, Skipped):
        return {"skipped": error.reason}
    return {"rejected": {"reason": error.reason, "message": str(error)}}


def _fields(event: Event) -> dict[str, Any]:
    try:
        check_not_seconds(event.time, event.known_at)
    except TimeError as error:
        raise Refused(error.reason, f'"time" {error}.') from None
    fields = {"series": event.series, "time": format_time(event.time), "value": event.value, "horizon": event.horizon}
    fields["issued_at" if event.kind == FORECAST else "observed_at"] = format_time(event.known_at)
    if event.lower == event.lower:
        fields |= {"lower": event.lower, "upper": event.upper}
    return {name: value for name, value in (fields | {"extra": event.extra}).items() if value is not None}
