"""The engine: events in, intervals and outcomes out.

What a series publishes depends only on its own events in order, on the policy and on each batch's `now`. It does
not depend on other series or on where batches are cut. Recovery and `eci verify` both rest on that.
"""

from collections.abc import Callable, Iterable

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.checks import Refused, check_event
from eci_stream.engine.events import DROP, FORECAST, LABEL, REPAIRS, SWEEP, Event, forecast_event, upkeep_event
from eci_stream.engine.join import Join
from eci_stream.engine.journal import Entry
from eci_stream.engine.learning import move_to
from eci_stream.engine.output import Output, add_outcomes, describe_intervals
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.repairs import repair
from eci_stream.engine.series import Series


class Engine:
    """The series of one partition, and the policy that they are under."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.series: dict[str, Series] = {}
        self._pools: dict[Calibration, CalibratorPool] = {}

    def apply(self, events: Iterable[Event], now: int = 0, *, decoded: bool = False) -> Output:
        """Apply events in the order given. `decoded` says that the decoder has checked them already."""
        join = Join(self.policy, now)
        if not decoded:
            events = self._checked(events, join.output)
        return _describe(self._run(events, join, self.policy.limits.series_per_partition))

    def replay(self, entry: Entry, only: Callable[[str], bool] | None = None) -> Output:
        """Apply a journal entry again, for every series or for some."""
        if entry.fresh:
            self.series, self._pools = {}, {}
        events = entry.events if only is None else [event for event in entry.events if only(event.series)]
        return _describe(self.catch_up(events, entry.now, entry.policy))

    def catch_up(self, events: list[Event], now: int, policy: Policy | None) -> Join:
        """Apply journaled events for the sake of the state alone."""
        self.policy = policy or self.policy
        return self._run(events, Join(self.policy, now), most_series=None)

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
            scratch = Engine(Policy(default=calibration))
            scratch.apply([forecast_event("warm-up", 0, 1.0, 0)])

    def pool_for(self, calibration: Calibration) -> CalibratorPool:
        if calibration not in self._pools:
            self._pools[calibration] = CalibratorPool(calibration)
        return self._pools[calibration]

    def _checked(self, events: Iterable[Event], output: Output) -> Iterable[Event]:
        for event in events:
            try:
                check_event(event, self.policy.limits)
            except Refused as refusal:
                output.refusals.append((event, refusal.reason, str(refusal)))
                output.unjournaled.append(event)
            else:
                yield event

    def _run(self, events: Iterable[Event], join: Join, most_series: int | None) -> Join:
        output, policy, now = join.output, self.policy, join.now
        find, on_forecast, on_label = self.series.get, join.forecast, join.label
        for event in events:
            try:
                series = find(event.series)
                if series is None or series.policy is not policy:
                    series = self._prepare(event, join, most_series)
                kind = event.kind
                if kind == FORECAST:
                    series.active_at = now
                    on_forecast(series, event)
                elif kind == LABEL:
                    series.active_at = now
                    on_label(series, event)
                elif kind == SWEEP:
                    join.sweep(series)
                    output.changed.add(series.name)
                elif kind == DROP:
                    join.drop(self.series.pop(series.name))
                elif kind in REPAIRS:
                    repair(self.series, event, join)
                    output.changed.add(series.name)
                else:
                    series.scattered = True
            except Refused as refusal:
                output.refusals.append((event, refusal.reason, str(refusal)))
        for pool in self._pools.values():
            pool.run()
        join.note_warm_series()
        return join

    def _prepare(self, event: Event, join: Join, most_series: int | None) -> Series:
        """Create the event's series, or bring it under the current policy."""
        name = event.series
        series = self.series.get(name)
        is_full = most_series is not None and len(self.series) >= most_series
        if series is None and is_full and event.kind not in REPAIRS:
            join.output.unjournaled.append(event)
            raise Refused(
                "too_many_series",
                f'"series" is new, and its partition holds {len(self.series)} already; '
                "set idle_expiry_days or raise limits.series_per_partition.",
            )
        pool = self.pool_for(self.policy.calibration_for(name))
        if series is None:
            series = self.series[name] = Series(name, pool, join.now)
        elif series.pool is not pool:
            move_to(series, pool, self.policy)
        series.policy = self.policy
        series.settled_room = 0
        join.output.changed.add(name)
        return series


def _describe(join: Join) -> Output:
    join.output.interval_structs = describe_intervals(join.issued)
    for place, extra in join.extras.items():
        join.output.interval_structs[place].extra = extra
    add_outcomes(join.output, join.settlements)
    join.output.warnings = [warning for watch in join.watches for warning in watch.take_warnings(join.now)]
    return join.output
