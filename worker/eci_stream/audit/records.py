"""The records of the topics that the audit stores, checked as they are parsed."""

import base64
from datetime import datetime
from typing import Annotated, Literal, get_args

import msgspec

from eci_stream.engine.events import Horizon
from eci_stream.engine.published import (
    VERSION,
    Bounds,
    Encoding,
    HealthChange,
    LabelKind,
    LabelOutcome,
    Outcome,
    Rejected,
    Status,
)
from eci_stream.errors import EciError
from eci_stream.formats.published import in_json
from eci_stream.instants import datetime_of
from eci_stream.kafka.records import Record

Instant = Annotated[datetime, msgspec.Meta(tz=True)]
UNREADABLE = (ValueError, TypeError, RecursionError)
"""What parsing raises for bad JSON or UTF-8, a null record and deep nesting."""

_KEPT_BYTES = 16_384


class Revision(LabelOutcome, gc=False):
    """A row of `eci.revisions`: a label outcome, with its times parsed."""

    time: Instant  # type: ignore[assignment]
    observed_at: Instant  # type: ignore[assignment]


class Rejection(Rejected, gc=False):
    """A row of `eci.rejected`. A record that the audit itself sets aside may have no usable timestamp."""

    timestamp: Instant | None  # type: ignore[assignment]

    def storable(self) -> "Rejection":
        """Postgres text cannot hold a NUL."""
        self.message = self.message.replace("\0", "\\0")
        if self.original and "\0" in self.original:
            self.original, self.encoding = base64.b64encode(self.original.encode()).decode(), "base64"
        return self


class Health(HealthChange, gc=False):
    """A row of `eci.health`: a change of state, with its time parsed."""

    since: Instant  # type: ignore[assignment]


class Issue(msgspec.Struct, gc=False, omit_defaults=True):
    """What an interval and its outcome have in common."""

    v: Literal[1]
    id: str
    series: str
    time: str
    horizon: Horizon
    issued_at: str
    forecast: float
    method: str
    status: Status
    intervals: list[Bounds]
    quantiles: msgspec.Raw = msgspec.Raw()


class _Envelope(msgspec.Struct):
    v: int
    id: str | None = None
    kind: str | None = None
    series: str | None = None
    reason: str | None = None


_parse_envelope = msgspec.json.Decoder(_Envelope).decode
_parse_interval_outcome = msgspec.json.Decoder(Outcome).decode
_parse_revision = msgspec.json.Decoder(Revision).decode
parse_rejection = msgspec.json.Decoder(Rejection).decode
parse_health = msgspec.json.Decoder(Health).decode


def parse_outcome(value: bytes) -> Outcome | Revision:
    if value and not value[0]:
        value = in_json(value, "outcome")
    # Not a tagged union, for which msgspec would write `kind` ahead of `v`.
    try:
        return _parse_interval_outcome(value)
    except msgspec.ValidationError:
        if _parse_envelope(value).kind not in get_args(LabelKind):
            raise
    return _parse_revision(value)


def refuse_newer_format(topic: str, partition: int, record: Record) -> None:
    """A record that a later release wrote must wait for that release, and not be set aside."""
    try:
        envelope = _parse_envelope(in_json(record.value or b"", "outcome"))
    except UNREADABLE:
        return
    if envelope.v > VERSION and (((envelope.kind or envelope.id) and envelope.series) or envelope.reason):
        raise EciError(
            f"Topic {topic}, partition {partition}, offset {record.offset} was written by a newer release of "
            "eci-stream. Upgrade this audit writer."
        ) from None


def set_aside(topic: str, partition: int, record: Record, why: str) -> Rejection:
    """The row in `eci.rejected` for a record that the worker cannot have written."""
    value = record.value or b""
    encoding: Encoding
    try:
        original, encoding = value[:_KEPT_BYTES].decode(), "utf-8"
    except UnicodeDecodeError:
        original, encoding = base64.b64encode(value[:_KEPT_BYTES]).decode(), "base64"
    try:
        timestamp = datetime_of(record.timestamp)
    except OverflowError:
        timestamp = None
    return Rejection(
        v=VERSION,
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
