"""What the health and rejected topics say now. It needs no database."""

import time
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Final

import msgspec
from kafka import KafkaAdminClient

from eci_stream.audit.health_rows import likeness
from eci_stream.audit.records import UNREADABLE, parse_health, refuse_newer_format
from eci_stream.engine.published import Rejected
from eci_stream.kafka.groups import held_offsets
from eci_stream.kafka.reading import read_stretches
from eci_stream.kafka.records import Record
from eci_stream.settings import Settings

REJECTION_HOURS: Final = 24

_MOST_REJECTIONS: Final = 100_000
_MAY_HAVE_A_TWIN: Final = ("unjoined", "warming", "silent")


@dataclass(frozen=True, slots=True)
class SeriesHealth:
    """As a row of `eci.health`."""

    series: str
    state: str
    since: datetime
    detail: str


@dataclass(frozen=True)
class Reason:
    reason: str
    count: int
    latest_message: str


@dataclass(frozen=True)
class Rejections:
    hours: int
    count: int
    complete: bool
    """If not, there were too many to read, and only the newest are counted."""
    reasons: list[Reason]


def read_health(admin: KafkaAdminClient, settings: Settings) -> dict[str, SeriesHealth | None]:
    """Each series' last change. None is a series that was forgotten."""
    found: dict[str, SeriesHealth | None] = {}
    origins: dict[str, tuple[Any, datetime]] = {}  # a series that has moved has older changes on another partition

    def note(partition: Any, records: Sequence[Record]) -> bool:
        for record in records:
            try:
                last = parse_health(record.value or b"")
            except UNREADABLE:
                refuse_newer_format(partition.topic, partition.partition, record)
                continue
            read_on, since = origins.get(last.series, (partition, last.since))
            if read_on != partition and since > last.since:
                continue
            origins[last.series] = partition, last.since
            found[last.series] = last.state and SeriesHealth(last.series, last.state, last.since, last.detail)
        return True

    read_stretches(settings, held_offsets(admin, [settings.topics.health]), note)
    return found | _naming_twins([one for one in found.values() if one])


def _naming_twins(series: Collection[SeriesHealth]) -> dict[str, SeriesHealth]:
    """With the sentence that the view `eci.health` adds."""
    alike = defaultdict(list)
    for one in series:
        alike[likeness(one.series)].append(one.series)
    named = {}
    for one in series:
        is_said = "differs only in case" in one.detail  # by a worker that holds both
        if one.state in _MAY_HAVE_A_TWIN and not is_said and len(names := alike[likeness(one.series)]) > 1:
            twin = min(name for name in names if name != one.series)
            hint = f'The series "{twin}" differs only in case or spacing: send both under one name.'
            named[one.series] = replace(one, detail=f"{one.detail} {hint}")
    return named


def read_rejections(admin: KafkaAdminClient, settings: Settings) -> Rejections:
    held = held_offsets(admin, [settings.topics.rejected])
    starts = admin.list_partition_offsets(dict.fromkeys(held, int((time.time() - REJECTION_HOURS * 3600) * 1000)))
    recent = {place: range(at.offset, held[place].stop) for place, at in starts.items() if at and at.offset >= 0}
    most = _MOST_REJECTIONS // max(len(recent), 1)
    counts: Counter[str] = Counter()
    latest: dict[str, tuple[int, str]] = {}
    decode = msgspec.json.Decoder(Rejected).decode

    def note(_: object, records: Sequence[Record]) -> bool:
        for record in records:
            with suppress(*UNREADABLE):
                rejected = decode(record.value or b"")
                counts[rejected.reason] += 1
                if record.timestamp >= latest.get(rejected.reason, (0, ""))[0]:
                    latest[rejected.reason] = record.timestamp, rejected.message
        return True

    read_stretches(settings, {place: offsets[-most:] for place, offsets in recent.items()}, note)
    reasons = [Reason(reason, count, latest[reason][1]) for reason, count in counts.most_common()]
    return Rejections(REJECTION_HOURS, counts.total(), all(len(one) <= most for one in recent.values()), reasons)
