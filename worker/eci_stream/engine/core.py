"""The engine: events in, intervals and outcomes out.

What a series publishes depends only on its own events in order, on the policy and on each batch's `now`. It does
not depend on other series or on where batches are cut. Recovery and `eci verify` both rest on that.
"""

from collections.abc import Callable, Iterable, Sequence

from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.checks import Refused, check_event
from eci_stream.engine.drafts import Draft
from eci_stream.engine.events import DROP, SWEEP, Event, upkeep_event
from eci_stream.engine.join import close_batch, join_events
from eci_stream.engine.journal import Entry
from eci_stream.engine.ledger import Ledger
from eci_stream.engine.output import Output
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.series import Series
from eci_stream.engine.stored_forecasts import Dumping
from eci_stream.engine.waiting import ForecastTable
from eci_stream.engine.writing import Score, draft_intervals, draft_outcomes
from eci_stream.machine.routines import load_routines


class Engine:
    """The series of one partition, and the policy that they are under."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._draft = Draft()
        self.dumping = Dumping(self._draft)
        self._start_empty()

    def apply(self, events: Iterable[Event], now: int = 0, *, decoded: bool = False) -> Output:
        """Apply events in the order given. `decoded` says that the decoder has checked them already."""
        output = Output()
        accepted = list(events if decoded else self._checked(events, output))
        return self._describe(self._run(accepted, now, output, self.policy.limits.series_per_partition))

    def replay(self, entry: Entry, only: Callable[[str], bool] | None = None) -> Output:
        """Apply a journal entry again, for every series or for some."""
        if entry.fresh:
            self._start_empty()
        events = entry.events if only is None else [event for event in entry.events if only(event.series)]
        return self._describe(self.catch_up(events, entry.now, entry.policy))

    def catch_up(self, events: list[Event], now: int, policy: Policy | None) -> Ledger:
        """Apply journaled events for the sake of the state alone."""
        self.policy = policy or self.policy
        return self._run(events, now, Output(), most_series=None)

    def waiting_intervals(self) -> Output:
        """The interval of each forecast that is waiting, without its extra fields."""
        ledger = self._run([], 0, Output(), most_series=None)
        for series in self.series.values():
            for place in series.waiting.places().tolist():
                issue = ledger.issues.add()
                issue.series, issue.forecast = series, place
        return self._describe(ledger)

    def upkeep(self, now: int, most: int) -> list[Event]:
        """Up to `most` events that expire what has waited or idled too long by the wall clock."""
        cutoff = now - self.policy.wait_ms
        idle_ms = self.policy.idle_expiry_ms
        events = []
        for name, series in self.series.items():
            if idle_ms is not None and series.active_at < now - idle_ms and not series.waiting_count:
                events.append(upkeep_event(DROP, name, now))
            elif series.wall_due < cutoff and series.waiting_count:
                events.append(upkeep_event(SWEEP, name, now))
            if len(events) >= most:
                break
        return events

    def warm_up(self) -> None:
        """Load the compiled code now, so that no batch has to wait for it."""
        for calibration in {self.policy.default, *(calibration for _, calibration in self.policy.rules)}:
            Kernel(calibration)
        load_routines("eci_stream.engine")

    def pool_for(self, calibration: Calibration) -> CalibratorPool:
        if calibration not in self._pools:
            self.pools.append(self._pools.setdefault(calibration, CalibratorPool(calibration, len(self.pools))))
        return self._pools[calibration]

    def _start_empty(self) -> None:
        self.series: dict[str, Series] = {}
        self.forecasts = ForecastTable()
        self.pools: list[CalibratorPool] = []
        self._pools: dict[Calibration, CalibratorPool] = {}

    def _checked(self, events: Iterable[Event], output: Output) -> Iterable[Event]:
        for event in events:
            try:
                check_event(event, self.policy.limits)
            except Refused as refusal:
                output.refusals.append((event, refusal.reason, str(refusal)))
                output.unjournaled.append(event)
            else:
                yield event

    def _run(self, events: Sequence[Event], now: int, output: Output, most_series: int | None) -> Ledger:
        ledger = Ledger(events, now, self.policy, self.series, self.forecasts, self.pool_for, most_series, output)
        while ledger.place < len(events):
            try:
                join_events(ledger)
            except Refused as refusal:
                output.refusals.append((ledger.event, refusal.reason, str(refusal)))
                ledger.place += 1
        for pool in self.pools:
            pool.run()
        close_batch(ledger)
        return ledger

    def _describe(self, ledger: Ledger) -> Output:
        output, score = ledger.output, Score()
        if ledger.issues:
            draft_intervals(ledger, self._draft)
            output.interval_records = self._draft.take()
        if ledger.settlements:
            draft_outcomes(ledger, self._draft, score)
            output.outcome_records = self._draft.take()
        output.judged, output.misses = score.judged, score.misses
        output.duplicates, output.expired_forecasts = ledger.duplicates, ledger.expired_forecasts
        output.warnings = [warning for watch in ledger.watches for warning in watch.take_warnings(ledger.now)]
        return output
