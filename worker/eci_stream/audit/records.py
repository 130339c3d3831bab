"""The records of the outcomes and rejected topics, checked as they are parsed."""

import base64
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import msgspec

from eci_stream.kafka.raw import Record

Instant = Annotated[datetime, msgspec.Meta(tz=True)]
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
UNREADABLE = (ValueError, TypeError, RecursionError)
"""What parsing raises for bad JSON or UTF-8, a null record and deep nesting."""

_FORMAT = 1
_KEPT_BYTES = 16_384


class Bounds(msgspec.Struct, gc=False):
    level: float
    lower: float | None
    upper: float | None


class Judged(msgspec.Struct, tag_field="kind", gc=False):
    v: Literal[1]
    id: Annotated[str, msgspec.Meta(min_length=32, max_length=32)]
    series: str
    time: str
    horizon: str | int | None
    issued_at: str
    forecast: float
    method: str
    status: Literal["calibrated", "warming"]
    actual: float | None
    observed_at: str | None
    issued_after_label: bool
    superseded: bool
    intervals: Annotated[list[Bounds], msgspec.Meta(min_length=1)]


class Settled(Judged, tag="settled"):
    pass


class Unlabelled(Judged, tag="unlabelled"):
    pass


class Revision(msgspec.Struct, tag_field="kind", tag="revision", gc=False):
    v: Literal[1]
    series: str
    time: Instant
    actual: float
    observed_at: Instant


class LateLabel(Revision, tag="late_label"):
    pass


Outcome = Settled | Unlabelled | Revision | LateLabel


class Rejection(msgspec.Struct, gc=False):
    v: Literal[1]
    topic: str
    partition: int
    offset: int
    index: int | None
    timestamp: Instant | None
    reason: str
    message: str
    original: str | None
    encoding: Literal["utf-8", "base64"]
    truncated: bool

    def storable(self) -> "Rejection":
        """Postgres text cannot hold a NUL."""
        self.message = self.message.replace("\0", "\\0")
        if self.original and "\0" in self.original:
            self.original, self.encoding = base64.b64encode(self.original.encode()).decode(), "base64"
        return self


class _Envelope(msgspec.Struct):
    v: int
    kind: str | None = None
    series: str | None = None
    reason: str | None = None


parse_outcome = msgspec.json.Decoder(Outcome).decode
parse_rejection = msgspec.json.Decoder(Rejection).decode


def is_newer_format(record: Record) -> bool:
    """Whether a later release wrote this record, which must then wait for that release and not be set aside."""
    try:
        envelope = msgspec.json.decode(record.value or b"", type=_Envelope)
    except UNREADABLE:
        return False
    return envelope.v > _FORMAT and bool((envelope.kind and envelope.series) or envelope.reason)


def set_aside(topic: str, partition: int, record: Record, why: str) -> Rejection:
    """The row in `eci.rejected` for a record that the worker cannot have written."""
    value = record.value or b""
    encoding: Literal["utf-8", "base64"]
    try:
        original, encoding = value[:_KEPT_BYTES].decode(), "utf-8"
    except UnicodeDecodeError:
        original, encoding = base64.b64encode(value[:_KEPT_BYTES]).decode(), "base64"
    try:
        timestamp = EPOCH + timedelta(milliseconds=record.timestamp)
    except OverflowError:
        timestamp = None
    return Rejection(
        v=1,
        topic=topic,
        partition=partition,
        offset=record.offset,
        index=None,
        timestamp=timestamp,
        reason="unreadable_audit_record",
        message=f"The audit cannot store this record ({why[:200]!a}). Only the worker should write to {topic}.",
        original=None if record.value is None else original,
        encoding=encoding,
        truncated=len(value) > _KEPT_BYTES,
    ).storable()
