"""From a rejection to the events that can be sent through again, or to the reason why there are none."""

from collections.abc import Iterator
from datetime import UTC
from enum import StrEnum
from typing import Any, Final, NamedTuple

from aiokafka import TopicPartition
from msgspec import to_builtins

from eci_stream.engine.checks import Refused, Skipped
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.policy import Limits
from eci_stream.engine.published import Rejected
from eci_stream.engine.times import EARLIEST, LATEST
from eci_stream.formats.decoders import decoder_for, wait_for_schemas
from eci_stream.formats.framed import is_framed
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.records import Bare
from eci_stream.settings import Settings
from eci_stream.stream.origins import LONGEST_ORIGINAL, Element, describe_source, key_of, original_of

# The command may not have the worker's settings, so it passes on whatever some settings would accept.
_ANY_LIMITS: Final = Limits(
    events_per_record=LONGEST_ORIGINAL, json_depth=LONGEST_ORIGINAL, name_length=LONGEST_ORIGINAL, magnitude=1e300
)
_NOT_OF_THE_SOURCE: Final = ("v", "reason", "message")


class Obstacle(StrEnum):
    CUT_SHORT = "Only the first 128 KiB of the record were kept. Send it again."
    FAULTY = "The fault is in the event, and no setting mends it. Send a corrected one."
    UNMAPPED = "It cannot be read with this command's settings. Give it the workers' mapping, or send a corrected one."
    NO_SCHEMA = "Its schema was not found. Give this command and the workers the producer's schema_registry_url."
    NO_EVENT = "It is a tombstone or a delete, which holds no event."
    NOT_INPUT = "It did not come on this app's forecasts or labels topic. Send it there."


class Hopeless(Exception):
    def __init__(self, obstacle: Obstacle) -> None:
        self.obstacle = obstacle


class Redrivable(NamedTuple):
    """One event, for the worker to decode again from `source`."""

    known_at: int
    kind: int
    home: int
    source: dict[str, Any]


class RejectionReader:
    def __init__(self, settings: Settings, partitions: int) -> None:
        self._partitions = partitions
        self._kinds = {settings.topics.labels: LABEL, settings.topics.forecasts: FORECAST}
        # UTC has no clock changes, so it reads a time that another zone than the worker's might refuse.
        self._decoders = {
            kind: [decoder_for(settings, kind, _ANY_LIMITS, zone) for zone in (None, UTC)] for kind in (LABEL, FORECAST)
        }

    def events_of(self, rejection: Rejected) -> list[Redrivable]:
        """Raises `Hopeless`."""
        if (kind := self._kinds.get(rejection.topic)) is None:
            raise Hopeless(Obstacle.NOT_INPUT)
        if rejection.truncated:
            raise Hopeless(Obstacle.CUT_SHORT)
        if rejection.reason == "epoch_seconds":  # it decodes, and the join refuses it under any settings
            raise Hopeless(Obstacle.FAULTY)
        source = {name: value for name, value in to_builtins(rejection).items() if name not in _NOT_OF_THE_SOURCE}
        decoder = self._decoders[kind][0]
        try:
            raw, timestamp = original_of(source)
            key = key_of(source)
            wait_for_schemas(decoder, [raw], [key])
            body = decoder.parse(raw)
            if type(body) is list and rejection.index is None:
                return list(self._elements(kind, rejection, body, Bare(rejection.offset, timestamp, key, None)))
            if event := self._read(kind, body, timestamp, source):
                return [event]
        except Skipped:
            raise Hopeless(Obstacle.NO_EVENT) from None
        except Refused as refusal:
            needs_registry = refusal.reason == "unknown_schema" or (is_framed(raw or b"") and not decoder.is_mapped)
            raise Hopeless(Obstacle.NO_SCHEMA if needs_registry else Obstacle.FAULTY) from None
        except ValueError:
            raise Hopeless(Obstacle.FAULTY) from None
        is_foreign = decoder.is_mapped or (type(body) is dict and not body.keys() >= {"series", "time", "value"})
        raise Hopeless(Obstacle.UNMAPPED if is_foreign else Obstacle.FAULTY)

    def _elements(self, kind: int, rejection: Rejected, bodies: list[Any], record: Bare) -> Iterator[Redrivable]:
        """Of an array that was rejected whole. A faulty one goes too, to get a rejection of its own."""
        timestamp, partition = record.timestamp, TopicPartition(rejection.topic, rejection.partition)
        for place, body in enumerate(bodies):
            source = describe_source(Element(record, place, body), partition, with_key=True)
            faulty = Redrivable(timestamp, kind, rejection.partition % self._partitions, source)
            try:
                yield self._read(kind, body, timestamp, source) or faulty
            except Skipped:
                yield faulty

    def _read(self, kind: int, body: Any, timestamp: int, source: dict[str, Any]) -> Redrivable | None:
        for decoder in self._decoders[kind]:
            try:
                event = decoder.event(body, timestamp, None, key_of(source))
            except Refused:
                continue
            # A rejection gives a record time that is out of range as the nearest that is not.
            if event.dated or EARLIEST < timestamp < LATEST:
                return Redrivable(event.known_at, kind, home_partition(event.series, self._partitions), source)
        return None
