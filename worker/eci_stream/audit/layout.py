"""Reads intervals and outcomes into columns, in the one layout that the worker writes: see `engine/published.py`.

Any other record is left for msgspec, which says what is wrong with it or has it written again in this layout.
"""

from binascii import a2b_hex
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Final

import msgspec

from eci_stream.audit.columns import Columns, Event
from eci_stream.audit.records import Issue
from eci_stream.audit.scanner import NULL, Scanner
from eci_stream.audit.track_keys import NO_KEY
from eci_stream.engine.published import Outcome
from eci_stream.kafka.spans import OFFSET, VALUE, VALUE_SIZE, WIDTH, Spans
from eci_stream.machine.byte_ranges import put_big_endian
from eci_stream.machine.marks import native
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints, Text, bytes_at, put

_FIRST_YEAR: Final = 2
_LAST_YEAR: Final = 9998
_encode: Final = msgspec.json.Encoder().encode


def read_records(columns: Columns, records: Spans, *, are_outcomes: bool) -> None:
    """Those that are in the layout."""
    columns.sources.append(records)
    read_events(columns, records.flat, are_outcomes, False)


def read_parsed(columns: Columns, parsed: Mapping[int, Outcome] | Mapping[int, Issue]) -> None:
    """Fill the places that are still unread. Raises ValueError for an id or a time that cannot be stored."""
    if not parsed:
        return
    records = Spans.of_values(list(parsed), list(map(_in_layout, parsed.values())))
    columns.sources.append(records)
    if read_events(columns, records.flat, isinstance(next(iter(parsed.values())), Outcome), True) < len(records):
        raise RuntimeError("audit/layout.py does not read all that engine/published.py defines.")


@lru_cache(maxsize=20_000)
def time_in_layout(text: str) -> str:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None or not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
        raise ValueError("a time has no zone or is out of range")
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _in_layout(event: Outcome | Issue) -> bytes:
    """The event is changed to how the layout spells it."""
    a2b_hex(event.id)
    event.time, event.issued_at = time_in_layout(event.time), time_in_layout(event.issued_at)
    if isinstance(event, Outcome):
        event.observed_at = None if event.observed_at is None else time_in_layout(event.observed_at)
        event.quantiles = event.quantiles or None
    return _encode(event)


@routine
def read_events(columns: Columns, spans: Ints, are_outcomes: int, are_parsed: int) -> int:
    """Returns how many it read. Records that msgspec has parsed have their places as their offsets."""
    count, scanner = 0, columns.scanner
    for row in range(0, len(spans), WIDTH):
        event = columns.events[spans[row + OFFSET] if are_parsed else row // WIDTH]
        event.levels_start, event.quantiles_start = columns.levels.size, columns.quantiles.size
        scanner.start(spans[row + VALUE], spans[row + VALUE_SIZE])
        _read_event(columns, event, are_outcomes, are_parsed)
        event.is_read = not scanner.has_failed
        if event.is_read:
            event.key = columns.levels[event.levels_start].key
            count += 1
        else:
            columns.levels.size, columns.quantiles.size = event.levels_start, event.quantiles_start
            columns.probabilities.size = 8 * event.quantiles_start
        event.levels_end, event.quantiles_end = columns.levels.size, columns.quantiles.size
    return count


@native
def _read_event(columns: Columns, event: Event, is_outcome: int, is_parsed: int) -> None:
    scanner = columns.scanner
    first_year, last_year = _FIRST_YEAR - is_parsed, _LAST_YEAR + is_parsed  # the limits are in a time's own zone
    if not is_outcome:
        scanner.expect(b'{"v":1,"id":"')
    elif not scanner.accept(b'{"v":1,"kind":"settled","id":"'):
        scanner.expect(b'{"v":1,"kind":"unlabelled","id":"')
    if scanner.has_failed:
        return
    _read_forecast(scanner, event, columns.keys.name, first_year, last_year)
    if is_outcome:
        _read_label(scanner, event, first_year, last_year)
    elif scanner.accept(b',"labels_seen":'):
        scanner.skip_scalar()
    scanner.expect(b',"intervals":')
    event.bounds_text = scanner.at
    _read_levels(columns, is_outcome)
    event.bounds_size, event.quantiles_size = scanner.at - event.bounds_text, 0
    if scanner.accept(b',"quantiles":'):
        event.quantiles_text = scanner.at
        if is_parsed and not is_outcome:  # an `Issue` ends with them, as they were written
            scanner.at = scanner.end - 1
        else:
            _read_quantiles(columns)
        event.quantiles_size = scanner.at - event.quantiles_text
    if not is_outcome and scanner.accept(b',"extra":'):
        scanner.skip_value()
    scanner.expect(b"}")
    scanner.require(scanner.at == scanner.end)


@native
def _read_forecast(scanner: Scanner, event: Event, name: Text, first_year: int, last_year: int) -> None:
    """The fields that an interval and its outcome begin with."""
    event.id_high = scanner.hex_word()
    event.id_low = scanner.hex_word()
    scanner.expect(b'","series":')
    name.size = 0
    _add_to_name(scanner, name, b"[")
    scanner.expect(b',"time":')
    event.time = scanner.time(first_year, last_year)
    scanner.expect(b',"horizon":')
    _add_to_name(scanner, name, b",")
    scanner.expect(b',"issued_at":')
    event.issued_at = scanner.time(first_year, last_year)
    scanner.expect(b',"forecast":')
    event.forecast = scanner.float_bits()
    scanner.expect(b',"method":')
    _add_to_name(scanner, name, b",")
    put(name, b"]")
    event.is_calibrated = scanner.accept(b',"status":"calibrated"')
    if not event.is_calibrated:
        scanner.expect(b',"status":"warming"')


@native
def _add_to_name(scanner: Scanner, name: Text, before: bytes) -> None:
    start = scanner.at
    scanner.skip_scalar()
    name.append(before[0])
    put(name, bytes_at(start, scanner.at - start))


@native
def _read_label(scanner: Scanner, event: Event, first_year: int, last_year: int) -> None:
    scanner.expect(b',"actual":')
    event.actual = scanner.float_bits_or_null()
    scanner.expect(b',"observed_at":')
    event.observed_at = NULL if scanner.accept(b"null") else scanner.time(first_year, last_year)
    scanner.expect(b',"issued_after_label":')
    event.issued_after_label = scanner.boolean()
    scanner.expect(b',"superseded":')
    event.superseded = scanner.boolean()


@native
def _read_levels(columns: Columns, are_judged: int) -> None:
    scanner = columns.scanner
    scanner.expect(b"[")
    while True:
        row = columns.levels.add()
        scanner.expect(b'{"level":')
        level = scanner.float_bits()
        scanner.expect(b',"lower":')
        row.lower = scanner.float_bits_or_null()
        scanner.expect(b',"upper":')
        row.upper = scanner.float_bits_or_null()
        if are_judged and not scanner.accept(b',"covered":true,"missed":null') and scanner.accept(b',"covered":'):
            if not scanner.accept(b"null"):
                scanner.boolean()
            scanner.expect(b',"missed":')
            scanner.require(scanner.accept(b'"below"') or scanner.accept(b'"above"') or scanner.accept(b"null"))
        scanner.expect(b"}")
        row.key = NO_KEY if scanner.has_failed else columns.keys.find(level)
        scanner.require(row.key != NO_KEY)
        if not scanner.accept(b","):
            break
    scanner.expect(b"]")


@native
def _read_quantiles(columns: Columns) -> None:
    scanner = columns.scanner
    scanner.expect(b"[")
    while True:
        scanner.expect(b'{"p":')
        put_big_endian(columns.probabilities, scanner.float_bits(), 8)
        scanner.expect(b',"value":')
        columns.quantiles.append(scanner.float_bits_or_null())
        scanner.expect(b"}")
        if not scanner.accept(b","):
            break
    scanner.expect(b"]")
