"""One input partition's events between the fetch and the engine."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat
from operator import attrgetter, countOf, itemgetter
from typing import Any, Final

from aiokafka import TopicPartition

from eci_stream.engine.checks import Refused, Skipped, check_event
from eci_stream.engine.decode import Decoder, SchemaPending, too_large
from eci_stream.engine.events import FORECAST, LABEL, REPAIRS, Event
from eci_stream.engine.policy import Limits
from eci_stream.kafka.fetch import Cursor
from eci_stream.kafka.records import Oversized, Record, Unreadable
from eci_stream.stream.compaction import KeyWatch
from eci_stream.stream.forwarding import decode_forwarded, is_forwarded
from eci_stream.stream.origins import (
    LONGEST_ORIGINAL,
    Element,
    Origin,
    Position,
    decode_reroute,
    describe_source,
    encode_rejection,
    key_of,
    original_of,
    position_of,
)
from eci_stream.stream.progress import Start

# While a topic has more to read, this many of its events stay queued, so the merge can see what is coming.
LOOKAHEAD: Final = 2048
_MOST_BYTES: Final = 32 << 20
_MOST_REJECTED_BYTES: Final = 4 << 20  # a rejection can be six times the size of what it quotes
_RUN_RECORDS: Final = 512
_RUN_BYTES: Final = 256 << 10
_WORTH_COLUMNS: Final = 8
_OF_FOREIGN_RECORDS: Final = ("missing_field", "wrong_type", "malformed_json")

_key_of: Final = attrgetter("key")
_value_of: Final = attrgetter("value")
_timestamp_of: Final = attrgetter("timestamp")


class InputQueue:
    """The fetched records of one partition of one topic, and the events and rejections decoded from them so far.

    Everything before `position` has been taken; what follows it is queued here, or not fetched yet.
    """

    def __init__(
        self,
        partition: TopicPartition,
        start: Start,
        decoder: Decoder | None,
        limits: Limits,
        share: int,
        decoders_by_kind: Sequence[Decoder] = (),
    ) -> None:
        """`share` is the most events that one batch takes from here.

        The rerouted topic has no `decoder`, but needs `decoders_by_kind` for the events that are redriven.
        """
        self.position, lineage = start
        self.cursor = Cursor(partition, self.position[0], lineage)
        if decoder is not None:
            self.cursor.longest_value = max(limits.record_bytes, LONGEST_ORIGINAL)
        self.events: list[Event] = []
        self.orders = 0  # how many of them are an operator's
        self.unkeyed = 0  # since it was last counted
        self.has_unkeyed = False
        self.pending: SchemaPending | None = None  # what its next record waits for
        self._rejections: list[tuple[Position, str, bytes]] = []
        self._skipped: list[tuple[Position, str]] = []
        self._decoder = decoder
        self._decoders_by_kind = decoders_by_kind
        self._limits = limits
        self.share = share
        self.lookahead = LOOKAHEAD
        self.key_watch: KeyWatch | None = None  # if its topic is known to be compacted
        self._sizes: deque[tuple[int, int]] = deque()  # (last offset, bytes) of each run of decoded records
        self._bytes = 0
        self._rejected_bytes = 0
        self._confirmed = 0
        self._complete = False

    @property
    def full(self) -> bool:
        queued = len(self.events) + len(self._rejections) + len(self._skipped)
        # A batch takes all the rejections that are behind it, so they too must be fewer when batches have shrunk.
        most_rejected = min(max(self.share << 10, _RUN_BYTES), _MOST_REJECTED_BYTES)
        return (
            queued >= self.share + self.lookahead or self._bytes >= _MOST_BYTES or self._rejected_bytes >= most_rejected
        )

    @property
    def drained(self) -> bool:
        """Nothing to do. Even a transaction marker must be moved past, or retention could delete our position."""
        return self.cursor.at_end and self.position[0] == self.cursor.offset

    @property
    def caught_up(self) -> bool:
        """Nothing is left but what the last fetch brought."""
        return self.cursor.at_end and not self.cursor.records and not self._confirmed and not self.full

    def before_fetch(self) -> bool:
        """Whether to fetch. Whatever was produced before a queued event will be visible to the coming fetch."""
        self.decode()
        self._confirmed = len(self.events)
        self._complete = not self.full and self.pending is None
        return self._complete

    def usable(self) -> int | None:
        """How many queued events may be taken, or None if other queues must wait for this one."""
        self.decode()
        if self._complete and self.cursor.at_end and not self.cursor.records:
            return min(self._confirmed, self.share)
        held_back = min(len(self.events) // 2, self.lookahead) if self.full else self.lookahead
        if len(self.events) <= held_back:
            return None
        return min(self._confirmed, self.share, len(self.events) - held_back)

    def has_rejections_before(self, offset: int) -> bool:
        return bool(self._rejections) and self._rejections[0][0][0] < offset

    def take(self, count: int) -> list[tuple[str, bytes]]:
        """Move past `count` events. Returns the (reason, record) of each rejection that is now behind."""
        if self.orders:
            self.orders -= sum(event.origin.after is not None for event in self.events[:count])
        del self.events[:count]
        self._confirmed -= count
        if self.events:
            self.position = position_of(self.events[0].origin)
        else:
            records = self.cursor.records
            self.position = max(self.position, (records[0].offset if records else self.cursor.offset, 0))
        while self._sizes and self._sizes[0][0] < self.position[0]:
            self._bytes -= self._sizes.popleft()[1]
        behind = bisect_left(self._rejections, self.position, key=itemgetter(0))
        rejections = [(reason, record) for _, reason, record in self._rejections[:behind]]
        del self._rejections[:behind]
        self._rejected_bytes -= sum(len(record) for _, record in rejections)
        return rejections

    def take_skipped(self) -> list[str]:
        """The reason of each skipped record that is now behind."""
        behind = bisect_left(self._skipped, self.position, key=itemgetter(0))
        reasons = [reason for _, reason in self._skipped[:behind]]
        del self._skipped[:behind]
        return reasons

    def decode(self) -> None:
        records, self.pending = self.cursor.records, None
        while records and not self.full:
            # A few at a time, so that small compressed records cannot fill the memory with events.
            raws = list(map(_value_of, records[:_RUN_RECORDS]))
            while (size := sum(map(len, filter(None, raws)))) > _RUN_BYTES and len(raws) > 1:
                del raws[len(raws) // 2 :]
            run = records[: len(raws)]
            try:
                self._require_schemas(run, raws)
            except SchemaPending as pending:
                self.pending = pending
                return
            del records[: len(raws)]
            self._sizes.append((run[-1].offset, size))
            self._bytes += size
            if self._decoder is None:
                self._decode_rerouted(run)
                continue
            before = len(self.events)
            self._decode_run(self._decoder, run, raws)
            if self.key_watch is not None:
                self.key_watch.note(self.events[before:])

    def _require_schemas(self, records: list[Record], raws: list[bytes | None]) -> None:
        if self._decoder is not None:
            self._decoder.require_schemas(raws, map(_key_of, records))
            return
        for record in records:
            if b'"after":' in (record.value or b""):  # only an order is decoded again
                with suppress(Refused):
                    event = decode_reroute(record, self._limits)
                    if event.kind in (LABEL, FORECAST) and event.origin.after is not None:
                        raw, key = original_of(event.origin.source)[0], key_of(event.origin.source)
                        self._decoders_by_kind[event.kind].require_schemas([raw], [key])

    def _decode_rerouted(self, records: list[Record]) -> None:
        for record in records:
            origin: Origin = record
            try:
                if is_forwarded(record):
                    self._decode_forwarded(record)
                    continue
                event = decode_reroute(record, self._limits)
                is_order = event.origin.after is not None
                if is_order and event.kind not in REPAIRS:
                    origin, decoder = event.origin, self._decoders_by_kind[event.kind]
                    raw, timestamp = original_of(event.origin.source)
                    event = decoder.event(decoder.parse(raw), timestamp, origin, key_of(event.origin.source))
                self.events.append(event)
                self.orders += is_order
            except (Refused, Skipped) as refusal:
                self._reject(origin, refusal)

    def _decode_forwarded(self, record: Record) -> None:
        start = self.position[1] if record.offset == self.position[0] else 0
        for event in decode_forwarded(record)[start:]:
            try:
                check_event(event, self._limits)
                self.events.append(event)
            except Refused as refusal:
                self._reject(event.origin, refusal)

    def _decode_run(self, decoder: Decoder, records: list[Record], raws: list[bytes | None]) -> None:
        if unkeyed := countOf(map(_key_of, records), None):
            self.unkeyed += unkeyed
            self.has_unkeyed = True
        if len(raws) >= _WORTH_COLUMNS and (
            events := decoder.alike_records(raws, map(_timestamp_of, records), records)
        ):
            self.events += events
            return
        for record, raw in zip(records, raws, strict=True):
            try:
                body = decoder.parse(raw)
                if type(body) is list:
                    self._decode_array(decoder, record, body)
                else:
                    self.events.append(decoder.event(body, record.timestamp, record, record.key))
            except (Refused, Skipped) as refusal:
                self._reject(record, refusal)

    def _decode_array(self, decoder: Decoder, record: Record, bodies: list[Any]) -> None:
        start = self.position[1] if record.offset == self.position[0] else 0  # a batch may have ended inside it
        elements = [Element(record, place, bodies[place]) for place in range(start, len(bodies))]
        timestamps = repeat(record.timestamp, len(elements))
        if len(elements) >= _WORTH_COLUMNS and (events := decoder.alike_events(bodies[start:], timestamps, elements)):
            self.events += events
            return
        for element in elements:
            try:
                self.events.append(decoder.event(element.body, record.timestamp, element, record.key))
            except (Refused, Skipped) as refusal:
                self._reject(element, refusal)

    def _reject(self, origin: Origin, refusal: Refused | Skipped) -> None:
        if refusal.reason == "null_record" and self.key_watch is not None:
            refusal = Skipped("tombstone")
        if isinstance(refusal, Skipped):
            self._skipped.append((position_of(origin), refusal.reason))
            return
        if isinstance(origin, Oversized):
            refusal = too_large(origin.size, self._limits)
        elif isinstance(origin, Unreadable):
            message = f"The batch that ends with this record cannot be unpacked ({origin.why}); send it again."
            refusal = Refused("malformed_json", message)
        # A mapping that is still to be written may read the key, and a redrive would then need it.
        with_key = self._decoder is not None and (self._decoder.is_mapped or refusal.reason in _OF_FOREIGN_RECORDS)
        source = describe_source(origin, self.cursor.partition, with_key=with_key)
        record = encode_rejection(source, refusal.reason, str(refusal))
        self._rejections.append((position_of(origin), refusal.reason, record))
        self._rejected_bytes += len(record)
