"""What the engine keeps for one series."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Final

import msgspec
import orjson
from xxhash import xxh3_128_digest

from eci_stream.calibration.columns import NO_TICKET
from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.calibration.held_labels import HeldLabels
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.engine.health.vitals import Vitals
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.time_set import TimeSet
from eci_stream.engine.waiting import Digest, ForecastTable, IssuedForecast, Waiting
from eci_stream.machine.marks import native
from eci_stream.machine.records import Byte, Int32, Row, Shared, Uint16, Uint32, record
from eci_stream.machine.tables import Table, Text

NEVER: Final = 2**62

_LEADS: Final = dict(zip(LEAD_NAMES, zip((-NEVER, *LEAD_EDGES_MS), (*LEAD_EDGES_MS, NEVER), strict=True), strict=True))


class Lesson(msgspec.Struct, gc=False):
    """A settled forecast's ticket, which is about to learn its label."""

    horizon_index: int
    ticket: int
    superseded: bool


@dataclass(slots=True)
class EarlyLabel:
    """A label with no forecast yet, and the revisions that followed it."""

    arrived: int
    observed_at: int
    values: dict[tuple[float, int | None], int]  # (value, observed_at if dated) -> observed_at, in order of arrival


@record
class Track(Row):
    """One horizon."""

    key: Digest  # of its name
    leads_above: int  # the range that its name stands for, if it is one
    leads_up_to: int
    state_row: Int32  # of pool.states
    name_start: Int32  # in the series' `names`
    name_end: Int32
    latest: Int32  # while a time is being settled, the place of its last issue


@record
class SettledRow(Row):
    """A settled forecast, or a revised label. Snapshots hold these bytes."""

    _pack_, _layout_ = 1, "ms"

    time: int
    actual: float
    observed_at: int
    digest: Uint32  # its first four bytes
    horizon_index: Uint16


@record
class Series(Shared):
    """A calibrator for each horizon, the events that wait for their other half, and the times settled lately."""

    policy_id: int
    active_at: int
    pool: CalibratorPool
    tracks: Table[Track]
    vitals: Vitals
    waiting: Waiting
    early_count: int  # of values
    has_held: bool
    is_watched: bool

    names: Text  # its name in UTF-8, then as JSON, then each horizon's as JSON
    key_end: Int32
    name_end: Int32

    # See forgetting.py.
    settled: Table[SettledRow]
    settled_room: int  # the rows that it may reach before it is grown or trimmed
    newest_settled: int

    # How far the last label had come, and a lower bound on when a forecast's wait began: see expiry.py.
    scattered: bool
    label_clock: int
    resumed_at: int  # where the labels went on after their last long gap
    label_delay: int  # of the last label, from its time
    waiting_due: int

    def __init__(self, name: str, pool: CalibratorPool, table: ForecastTable, now: int) -> None:
        super().__init__()
        self.name, self.pool, self.active_at = name, pool, now
        self._table = table  # which `waiting` does not keep alive
        self.waiting.begin(table)
        self.names, self.key_end = Table(Byte, name.encode() + orjson.dumps(name)), len(name.encode())
        self.name_end = self.names.size
        self.horizons: dict[str, int] = {}  # horizon -> index into `tracks`
        self.tracks, self.vitals = Table(Track), Vitals()
        self.early: dict[int, EarlyLabel] = {}
        self.counts_from_zero = False  # so its times in January 1970 are not epoch seconds
        self._policy: Policy | None = None
        self._held: HeldLabels[Lesson] | None = None
        self._watch: FeedWatch | None = None

        self.settled, self.newest_settled = Table(SettledRow), -NEVER
        self.trim_at = 0  # in bytes, like the mark
        self.marked_at = self.marked_bytes = 0  # how much of `settled` was there at a past moment
        self.forgotten = TimeSet()  # settled times that have left `settled`
        self.fingerprints: dict[int, bytes] = {}  # of their forecasts, by day

        self.label_clock = self.resumed_at = -NEVER
        self.forecast_clock = self.last_early_time = -NEVER
        self.waiting_due = self.early_due = NEVER
        self.wall_due = now

    @property
    @native
    def waiting_count(self) -> int:
        """Forecasts and labels."""
        return self.waiting.count + self.early_count

    @property
    def policy(self) -> Policy | None:
        """The one that `pool` was last checked against."""
        return self._policy

    @policy.setter
    def policy(self, policy: Policy | None) -> None:
        self._policy, self.policy_id = policy, id(policy)

    @property
    def held(self) -> HeldLabels[Lesson] | None:
        return self._held

    @held.setter
    def held(self, held: HeldLabels[Lesson] | None) -> None:
        self._held, self.has_held = held, held is not None

    @property
    def state_rows(self) -> list[int]:
        return self.tracks.array()["state_row"].tolist()  # type: ignore[no-any-return]

    def add_track(self, key: str, state_row: int) -> int:
        """Returns its index."""
        track, start = self.tracks.add(), self.names.size
        self.names.add_all(list(orjson.dumps(key)))
        track.key, track.state_row = Digest.from_buffer_copy(digest_of_horizon(key)), state_row
        track.name_start, track.name_end = start, self.names.size
        track.leads_above, track.leads_up_to = _LEADS.get(key, (0, 0))
        return self.horizons.setdefault(key, len(self.horizons))

    def ticket_holders(self) -> Iterator[IssuedForecast | Lesson]:
        yield from (forecast for forecast in self.waiting.forecasts() if forecast.ticket != NO_TICKET)
        for label in (self.held or {}).values():
            yield from label.lessons

    def watched(self) -> FeedWatch:
        if self._watch is None:
            self._watch, self.is_watched = FeedWatch(self.name), True
        return self._watch

    def stop_watching(self) -> None:
        self._watch, self.is_watched = None, False


@lru_cache(maxsize=4096)
def digest_of_horizon(key: str) -> bytes:
    return xxh3_128_digest(key.encode())
