"""The intervals or the outcomes among some records, as tables of numbers with no object for each."""

from collections.abc import Iterable
from ctypes import sizeof

from eci_stream.audit.scanner import Scanner
from eci_stream.audit.track_keys import TrackKeys
from eci_stream.kafka.records import Record
from eci_stream.kafka.spans import Spans
from eci_stream.machine.records import Byte, Row, Shared, record
from eci_stream.machine.tables import Table, Text


@record
class Event(Row):
    """Floats are their bits, and times are microseconds from 2000. Either may be `NULL`."""

    is_read: bool
    is_calibrated: bool
    issued_after_label: bool
    superseded: bool
    id_high: int
    id_low: int
    time: int
    issued_at: int
    observed_at: int
    forecast: int
    actual: int
    key: int  # that of its first level
    levels_start: int
    levels_end: int
    quantiles_start: int
    quantiles_end: int
    # The address and size of two of its fields, as JSON.
    bounds_text: int
    bounds_size: int
    quantiles_text: int
    quantiles_size: int


@record
class Level(Row):
    key: int  # its place in `TrackKeys.rows`
    lower: int
    upper: int


@record
class Columns(Shared):
    """An event for each record, in order. One that is not read has no meaning."""

    events: Table[Event]
    levels: Table[Level]
    probabilities: Text  # eight bytes for each quantile, big-endian
    quantiles: Table[int]
    keys: TrackKeys
    scanner: Scanner

    def __init__(self, keys: TrackKeys, count: int) -> None:
        super().__init__()
        self.events, self.levels = Table(Event), Table(Level)
        self.probabilities, self.quantiles, self.keys = Table(Byte), Table(int), keys
        self.events.hold(bytearray(count * sizeof(Event)))
        self.levels.reserve(count)
        self.sources: list[Spans] = []  # what the events' addresses point into

    def unread(self, records: Spans) -> Iterable[tuple[int, Record]]:
        """Each with its place."""
        is_unread = ~self.events.array()["is_read"]
        places = is_unread.nonzero()[0].tolist()
        return zip(places, records.where(is_unread), strict=True) if places else ()
