"""One batch on its way through the join: its events, and what it has issued and settled so far."""

from collections.abc import Callable, Sequence
from typing import Final

from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.event_rows import EventRow, rows_of
from eci_stream.engine.events import Event
from eci_stream.engine.expiry import GAPS_PER_WAIT
from eci_stream.engine.output import Output
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.waiting import ForecastTable
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Int32, Row, Shared, record
from eci_stream.machine.tables import Table, Text

SETTLED, UNLABELLED, REVISION, LATE_LABEL = range(4)  # the kinds of outcome
WARM: Final = -1


@record
class Issue(Row):
    """An interval to publish."""

    series: Series
    forecast: Int32
    extra_size: Int32
    extra_start: int
    warming_in: int  # which of its series' fresh starts it may show to be warm, or WARM


@record
class Settlement(Row):
    """An outcome to publish."""

    series: Series
    time: int
    actual: float
    observed_at: int
    forecast: Int32  # 0 for a revision or a late label
    kind: Byte
    issued_after_label: bool
    superseded: bool


@record
class DueLesson(Row):
    """A ticket, and the label that it is to learn."""

    time: int
    actual: float
    horizon_index: int
    ticket: int
    superseded: bool


@record
class Reissue(Row):
    horizon_index: int
    lead: int
    error: float


@record
class FoundLabel(Row):
    """One that came before its forecast."""

    actual: float  # its first value
    observed_at: int
    latest: float


@record
class Ledger(Shared):
    """Machine code hands the interpreter only numbers, so what else a rule needs is here."""

    now: int
    policy_id: int
    rules_1: bool
    most_waiting: int
    wait: int
    gap: int

    table: ForecastTable
    rows: Table[EventRow]
    extras: Text
    place: int  # of the event in hand

    issues: Table[Issue]
    settlements: Table[Settlement]
    duplicates: int
    expired_forecasts: int

    # For the time that is being settled.
    lessons: Table[DueLesson]
    horizons: Table[int]
    reissues: Table[Reissue]
    found: FoundLabel

    def __init__(
        self,
        events: Sequence[Event],
        now: int,
        policy: Policy,
        known: dict[str, Series],
        table: ForecastTable,
        pool_for: Callable[[Calibration], CalibratorPool],
        most_series: int | None,
        output: Output,
    ) -> None:
        super().__init__()
        self.events, self.now, self.policy, self.policy_id = events, now, policy, id(policy)
        self.known, self.table, self.pool_for, self.most_series = known, table, pool_for, most_series
        self.rules_1 = policy.join_rules == 1
        self.most_waiting, self.wait = min(policy.limits.waiting_per_series, NEVER), min(policy.wait_ms, NEVER)
        self.gap = self.wait // GAPS_PER_WAIT
        self.rows, self.extras = rows_of(events, known)
        self.issues, self.settlements = Table(Issue), Table(Settlement)
        self.issues.reserve(len(events))
        self.settlements.reserve(len(events))
        self.lessons, self.horizons, self.reissues = Table(DueLesson), Table(int), Table(Reissue)
        self.output = output
        self.watches: dict[FeedWatch, None] = {}  # that may have a warning
        self.departed: list[Series] = []  # rows still link to them

    @property
    def event(self) -> Event:
        return self.events[self.place]

    def watch(self, series: Series) -> FeedWatch:
        watch = series.watched()
        self.watches[watch] = None
        return watch

    @native
    def add_outcome(self, kind: int, series: Series, time: int, actual: float, observed_at: int) -> Settlement:
        outcome = self.settlements.add()
        outcome.kind, outcome.series, outcome.time = kind, series, time
        outcome.actual, outcome.observed_at = actual, observed_at
        outcome.forecast, outcome.issued_after_label, outcome.superseded = 0, False, False
        return outcome

    @interpreted
    def note_change(self, series: Series) -> None:
        self.output.changed.add(series.name)
