"""The rows under `eci.latest`: each interval adds one and its outcome removes it, whichever is read first."""

from binascii import a2b_hex
from collections.abc import Sequence
from struct import Struct
from typing import Any, Final, Literal, TypeAlias

import msgspec
from psycopg import Cursor

from eci_stream.audit import rows
from eci_stream.audit.records import Instant
from eci_stream.audit.tracks import Tracks
from eci_stream.engine.events import Horizon
from eci_stream.engine.published import Bounds, Status
from eci_stream.formats.published import in_json
from eci_stream.kafka.records import Record


class Issue(msgspec.Struct, gc=False):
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


Read: TypeAlias = tuple[Record, Issue]

_parse_issue: Final = msgspec.json.Decoder(Issue).decode

_COPY: Final = """
    COPY eci_private.waiting (
        track, method, time, issued_at, tally, place, id, forecast, calibrated, bounds, quantiles
    ) FROM STDIN (FORMAT binary)
"""
_FIELDS: Final = (11).to_bytes(2)
_NULL: Final = rows.nullable(None)
# An outcome that finds no row is kept, and tried again whenever intervals have been added.
_REMOVE: Final = """
    WITH kept AS (
        DELETE FROM eci_private.unmatched WHERE tally = %(tally)s AND %(added)s
        RETURNING place, track, time, id, published_ms
    ), ended AS (
        SELECT * FROM kept WHERE published_ms >= %(oldest_ms)s
        UNION ALL
        SELECT *, %(published_ms)s
        FROM unnest(%(places)s::bigint[], %(tracks)s::integer[], %(times)s::timestamptz[], %(ids)s::uuid[])
    ), met AS MATERIALIZED (
        SELECT *, (
            SELECT ctid FROM eci_private.waiting w WHERE (w.track, w.time, w.id) = (e.track, e.time, e.id)
            ORDER BY w.place OFFSET earlier LIMIT 1
        ) AS found
        FROM (SELECT *, row_number() OVER (PARTITION BY track, time, id) - 1 AS earlier FROM ended) e
    ), removed AS (
        DELETE FROM eci_private.waiting WHERE ctid = ANY(ARRAY(SELECT found FROM met WHERE found IS NOT NULL))
    )
    INSERT INTO eci_private.unmatched (tally, place, track, time, id, published_ms)
    SELECT %(tally)s, place, track, time, id, published_ms FROM met WHERE found IS NULL
"""
# No interval is published after its outcome, so a kept outcome that the intervals have passed will never meet one.
_CLOCKS_DIFFER_MS: Final = 3_600_000

_pack_middle: Final = Struct(">ii iq i16s id i? i").pack
_encode: Final = msgspec.json.Encoder().encode


def apply(cursor: Cursor[Any], tracks: Tracks, tally: int, added: Sequence[Read], ended: Sequence[Read]) -> None:
    """Store the next intervals and outcomes of one partition."""
    if added:
        insert(cursor, tracks, tally, [(record.offset, issue) for record, issue in added])
    if added or ended:
        issues = [issue for _, issue in ended]
        values = {
            "tally": tally,
            "added": bool(added),
            "oldest_ms": added[0][0].timestamp - _CLOCKS_DIFFER_MS if added else 0,
            "published_ms": ended[-1][0].timestamp if ended else 0,
            "places": _array([str(record.offset) for record, _ in ended]),
            "tracks": _array([str(rows.track_in(head)) for head in _heads(tracks, issues)]),
            "times": _array([issue.time for issue in issues]),
            "ids": _array([issue.id for issue in issues]),
        }
        cursor.execute(_REMOVE, values)


def insert(cursor: Cursor[Any], tracks: Tracks, tally: int, placed: Sequence[tuple[int, Issue]]) -> None:
    """Of two issues with the same `issued_at`, the one in the later place is the newer."""
    pieces: list[bytes | msgspec.Raw] = [rows.HEADER]
    time_field = rows.time_field
    for head, (place, i) in zip(_heads(tracks, [issue for _, issue in placed]), placed, strict=True):
        bounds = _encode(i.intervals)
        middle = _pack_middle(
            4, tally, 8, place, 16, a2b_hex(i.id), 8, i.forecast, 1, i.status == "calibrated", len(bounds)
        )
        pieces += (_FIELDS, head[2:], time_field(i.time), time_field(i.issued_at), middle, bounds)
        pieces += (size.to_bytes(4), i.quantiles) if (size := len(i.quantiles)) else (_NULL,)
    pieces.append(rows.TRAILER)
    with cursor.copy(_COPY) as copy:
        copy.write(b"".join(pieces))


def parse_issue(value: bytes) -> Issue:
    return _parse_issue(in_json(value, "interval") if value and not value[0] else value)


def parse_storable_issue(value: bytes) -> Issue:
    """Slower than `parse_issue`. It also refuses what Postgres would."""
    issue = parse_issue(value)
    for time in (issue.time, issue.issued_at):
        msgspec.convert(time, Instant)
        rows.time_field(time)
    is_named = len(a2b_hex(issue.id)) == 16 and "\0" not in f"{issue.series}{issue.horizon}{issue.method}"
    if not (is_named and issue.intervals and 0 < issue.intervals[0].level < 1):
        raise ValueError("the worker cannot have written it")
    return issue


def _heads(tracks: Tracks, issues: Sequence[Issue]) -> list[bytes]:
    """Those of each issue's first level."""
    keys = [(issue.series, issue.horizon, issue.intervals[0].level, issue.method) for issue in issues]
    try:
        return list(map(tracks.heads.__getitem__, keys))
    except KeyError:
        tracks.register(keys)
        return list(map(tracks.heads.__getitem__, keys))


def _array(texts: list[str]) -> str:
    """Far quicker than the driver's own way with a list."""
    return "{" + ",".join(texts) + "}"
