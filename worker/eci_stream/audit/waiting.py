"""The rows under `eci.latest`: each interval adds one and its outcome removes it, whichever is read first."""

from binascii import a2b_hex
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from psycopg import Cursor

from eci_stream.audit import binary_arrays, copying, layout
from eci_stream.audit.columns import Columns
from eci_stream.audit.following import readable
from eci_stream.audit.records import Instant
from eci_stream.audit.records import Issue as Issue
from eci_stream.audit.store import Slice
from eci_stream.audit.tracks import Tracks
from eci_stream.formats.published import in_json
from eci_stream.machine.byte_ranges import put_big_endian
from eci_stream.machine.records import Byte
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints, Table, Text, put


class Read(NamedTuple):
    """One partition's next intervals, or its next outcomes."""

    columns: Columns
    offsets: Ints  # of each event, read or not
    timestamps: Ints  # of those that are read


_parse_issue: Final = msgspec.json.Decoder(Issue).decode

_COPY: Final = """
    COPY eci_private.waiting (
        track, method, time, issued_at, tally, place, id, forecast, calibrated, bounds, quantiles
    ) FROM STDIN (FORMAT binary)
"""
_FIELDS: Final = 11
_ROW_BYTES: Final = 200  # about
# An outcome that finds no row is kept, and tried again whenever intervals have been added.
_REMOVE: Final = """
    WITH kept AS (
        DELETE FROM eci_private.unmatched WHERE tally = %(tally)s AND %(added)s
        RETURNING place, track, time, id, published_ms
    ), ended AS (
        SELECT * FROM kept WHERE published_ms >= %(oldest_ms)s
        UNION ALL
        SELECT *, %(published_ms)s
        FROM unnest(%(places)b::bigint[], %(tracks)b::integer[], %(times)b::timestamptz[], %(ids)b::uuid[])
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


def read(tracks: Tracks, part: Slice, *, checks_all: bool = False) -> Read:
    """`checks_all` is slower. It also passes over a name or a level that Postgres would refuse."""
    records, columns = part.records, tracks.new_columns(len(part.records))
    if not checks_all:
        layout.read_records(columns, records, are_outcomes=part.source.stream != "intervals")
    layout.read_parsed(columns, readable(part, columns.unread(records), _parse_storable))
    timestamps = records.timestamps[_register(tracks, columns)]
    return Read(columns, records.offsets.copy(), timestamps)


def apply(cursor: Cursor[Any], tally: int, added: Read, ended: Read) -> None:
    """Store the next intervals and outcomes of one partition."""
    has_added, has_ended = len(added.timestamps) > 0, len(ended.timestamps) > 0
    if has_added:
        _copy(cursor, tally, added.offsets, added.columns)
    if has_added or has_ended:
        events = ended.columns.events.array()
        is_read = events["is_read"]
        values = {
            "tally": tally,
            "added": has_added,
            "oldest_ms": int(added.timestamps[0]) - _CLOCKS_DIFFER_MS if has_added else 0,
            "published_ms": int(ended.timestamps[-1]) if has_ended else 0,
            "places": binary_arrays.of_bigints(ended.offsets[is_read]),
            "tracks": binary_arrays.of_integers(ended.columns.keys.rows.array()["track"][events["key"][is_read]]),
            "times": binary_arrays.of_times(events["time"][is_read]),
            "ids": binary_arrays.of_uuids(events["id_high"][is_read], events["id_low"][is_read]),
        }
        binary_arrays.allow_in(cursor)
        cursor.execute(_REMOVE, values)


def insert(cursor: Cursor[Any], tracks: Tracks, tally: int, placed: Sequence[tuple[int, Issue]]) -> None:
    """Of two issues with the same `issued_at`, the one in the later place is the newer."""
    columns = tracks.new_columns(len(placed))
    layout.read_parsed(columns, {at: issue for at, (_, issue) in enumerate(placed)})
    _register(tracks, columns)
    _copy(cursor, tally, np.array([place for place, _ in placed], np.int64), columns)


def parse_issue(value: bytes) -> Issue:
    return _parse_issue(in_json(value, "interval") if value and not value[0] else value)


def _parse_storable(value: bytes) -> Issue:
    """Slower than `parse_issue`. It also refuses what Postgres would."""
    issue = parse_issue(value)
    for time in (issue.time, issue.issued_at):
        msgspec.convert(time, Instant)
        layout.time_in_layout(time)
    is_named = len(a2b_hex(issue.id)) == 16 and "\0" not in f"{issue.series}{issue.horizon}{issue.method}"
    if not (is_named and issue.intervals and 0 < issue.intervals[0].level < 1):
        raise ValueError("the worker cannot have written it")
    return issue


def _register(tracks: Tracks, columns: Columns) -> NDArray[np.bool_]:
    """The track of each event's first level. Returns which events are read."""
    events = columns.events.array()
    is_read: NDArray[np.bool_] = events["is_read"]
    tracks.register(columns.keys, events["key"][is_read])
    return is_read


def _copy(cursor: Cursor[Any], tally: int, places: Ints, columns: Columns) -> None:
    out: Text = Table(Byte)
    out.reserve(_ROW_BYTES * len(places))
    put(out, copying.HEADER)
    write_waiting(out, tally, places, columns)
    put(out, copying.TRAILER)
    with cursor.copy(_COPY) as copy:
        copy.write(out.content())


@routine
def write_waiting(out: Text, tally: int, places: Ints, columns: Columns) -> int:
    for at in range(columns.events.size):
        event = columns.events[at]
        if not event.is_read:
            continue
        put_big_endian(out, _FIELDS, 2)
        copying.put_track_and_method(out, columns.keys, event.key)
        copying.put_word(out, event.time)
        copying.put_word(out, event.issued_at)
        copying.put_integer(out, tally)
        copying.put_word(out, places[at])
        copying.put_uuid(out, event.id_high, event.id_low)
        copying.put_word(out, event.forecast)
        copying.put_boolean(out, event.is_calibrated)
        copying.put_json(out, event.bounds_text, event.bounds_size)
        copying.put_json(out, event.quantiles_text, event.quantiles_size)
    return 0
