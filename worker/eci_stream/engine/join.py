"""The join rules, for one batch. Calibration steps are queued on the pools, and run when the batch ends."""

from math import nan
from struct import Struct
from typing import Any, Final

from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from eci_stream.calibration.columns import CALIBRATED, ISSUE, LEARN, NO_TICKET
from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.calibration.leads import lead_name
from eci_stream.engine import expiry, learning
from eci_stream.engine.checks import Refused, check_positive
from eci_stream.engine.events import Event
from eci_stream.engine.forgetting import REVISION, remember, settled_at, was_forgotten
from eci_stream.engine.health.errors import ErrorWatch
from eci_stream.engine.health.evidence import examine_label
from eci_stream.engine.health.vitals import ENOUGH_LABELS, Vitals
from eci_stream.engine.output import Output, Settlement, describe_label
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import pack_step
from eci_stream.engine.published import LabelKind, LabelOutcome
from eci_stream.engine.seconds import refuse_seconds
from eci_stream.engine.series import NEVER, EarlyLabel, IssuedForecast, Lesson, Series, Waiting
from eci_stream.engine.times import format_time
from eci_stream.instants import SECONDS_UNTIL

# A forecast's id is the hash of these bytes, so they can never change.
_pack_with_band: Final = Struct("<qqd?dd").pack
_pack_without_band: Final = Struct("<qqd17x").pack


class Join:
    """What one batch has issued and settled so far."""

    def __init__(self, policy: Policy, now: int) -> None:
        self.now = now
        self.output = Output()
        self.issued: list[IssuedForecast] = []
        self.extras: dict[int, dict[str, Any]] = {}  # by place in `issued`
        self.settlements: list[Settlement | LabelOutcome] = []
        self.watches: dict[FeedWatch, None] = {}  # that may have a warning
        self._warming: list[tuple[Vitals, IssuedForecast]] = []
        self._policy = policy
        self._rules_1 = policy.join_rules == 1
        self._limits = policy.limits
        self._most_waiting = policy.limits.waiting_per_series
        self._wait = policy.wait_ms
        self._gap = self._wait // expiry.GAPS_PER_WAIT

    def forecast(self, series: Series, event: Event) -> None:
        at, time, value, horizon = event.known_at, event.time, event.value, event.horizon
        lower, upper = event.lower, event.upper
        if (time < SECONDS_UNTIL or at < SECONDS_UNTIL) and not self._rules_1:
            refuse_seconds(series, event)
        pool = series.pool
        calibration = pool.calibration
        stamp = at if event.dated else NEVER
        if lower == lower:
            identity = _pack_with_band(time, stamp, value + 0.0, True, lower + 0.0, upper + 0.0)
        else:
            identity = _pack_without_band(time, stamp, value + 0.0)
        if horizon is None:
            key = ""
            digest = xxh3_128_digest(identity + series.name_tag)
            if calibration.lead_horizons:
                key = horizon = lead_name(time - at)
        else:
            key = str(horizon)
            digest = xxh3_128_digest(identity + series.name_tag + key.encode())

        waiting = series.waiting.get(time)
        settled = None
        if waiting is not None and digest in waiting:
            self.output.duplicates += 1
            return
        if time <= series.newest_settled:
            if waiting is None and time not in series.early and time in series.forgotten:
                if not self._is_resent(series, time, digest):
                    raise _too_late(time)
                self.output.duplicates += 1
                return
            settled = settled_at(series, time)
            if settled is not None:
                if _holds(settled, digest):
                    self.output.duplicates += 1
                    return
                settled = _labelled(settled)
        if series.waiting_count >= self._most_waiting and settled is None and time not in series.early:
            raise self._too_many_waiting()
        if calibration.log:
            check_positive(event, calibration)
        horizon_index = series.horizons.get(key)
        if horizon_index is None:
            horizon_index = self._add_horizon(series, key)
        if series.held:
            learning.release(series, at, self._most_waiting)

        free = pool.tickets.free
        ticket = free.pop() if free else pool.tickets.take()
        forecast = IssuedForecast(
            digest, series.name, time, horizon, at, value, self.now, horizon_index, ticket, calibration
        )
        previous = NO_TICKET
        if waiting is not None and pool.learns_every_issue:
            previous = learning.previous_ticket(waiting, horizon_index)
        pool.steps.append(pack_step(ISSUE, series.rows[horizon_index], ticket, time, value, lower, upper, at, previous))
        pool.issuing.append(forecast)
        if event.extra is not None:
            self.extras[len(self.issued)] = event.extra
        self.issued.append(forecast)
        vitals = series.vitals
        vitals.forecasts.beat(at if at < time else time, self.now)
        if not vitals.is_warm:
            vitals.unused_labels = 0
            self._warming.append((vitals, forecast))

        if waiting is not None:
            waiting[digest] = forecast
            series.waiting_count += 1
        elif settled is not None:
            self._settle_again(series, forecast, settled)
        elif time in series.early:
            self._settle_early(series, forecast)
        else:
            series.waiting[time] = {digest: forecast}
            series.waiting_count += 1
            if time < series.waiting_due:
                series.waiting_due = time
        if series.early and not series.scattered:
            self.output.expired_labels += expiry.labels_passed_by(series, time, at, self._wait)

    def label(self, series: Series, event: Event) -> None:
        at, time, actual, dated = event.known_at, event.time, event.value, event.dated
        if (time < SECONDS_UNTIL or at < SECONDS_UNTIL) and not self._rules_1:
            refuse_seconds(series, event)
        if series.held:
            learning.release(series, at - 1, self._most_waiting)  # a correction on the very deadline still counts
        waiting = series.waiting.pop(time, None)
        if waiting is not None:
            if (at - time > self._wait or series.label_delay) and not self._rules_1:
                self._note_delay(series, event, max(forecast.issued_at for forecast in waiting.values()))
            series.waiting_count -= len(waiting)
            if len(waiting) == 1:
                self._settle(series, waiting.popitem()[1], actual, at, False)
            else:
                self._settle_several(series, time, waiting, actual, at)
        elif time in series.early:
            self._hold(series, time, actual, at, dated)
            return
        elif time <= series.newest_settled and time in series.forgotten:
            if time > series.label_clock and not self._rules_1:  # so it is no repeat
                self._note_delay(series, event, None)
            self.settlements.append(describe_label("late_label", series.name, time, actual, at))
            return
        elif time <= series.newest_settled and (settled := settled_at(series, time)) is not None:
            self._revise(series, settled, event)
            return
        else:
            self._hold(series, time, actual, at, dated)

        vitals = series.vitals
        vitals.labels.beat(at, self.now)
        if not vitals.is_warm and waiting is not None:
            vitals.unused_labels += 1
            if vitals.unused_labels >= ENOUGH_LABELS and not series.waiting:  # no interval could have shown it
                self._warm(vitals, series.name)

        # The earlier of two labels is the clock, so one wild timestamp moves nothing.
        reached = time if time < at else at
        previous, series.label_clock = series.label_clock, reached
        if not self._rules_1 and (
            reached < series.resumed_at or (reached - previous > self._gap and len(series.waiting) > expiry.FEW_TIMES)
        ):
            series.resumed_at = reached
        cutoff = (reached if reached < previous else previous) - self._wait
        if cutoff > series.waiting_due and not series.scattered:
            is_steady = reached >= previous and cutoff >= series.resumed_at
            if is_steady or self._rules_1 or expiry.is_crowded(series, self._policy):
                self.give_up(series, expiry.forecasts_passed_by(series, cutoff, self._wait))

    def note_warm_series(self) -> None:
        """Once the pools have run."""
        for vitals, forecast in self._warming:
            if forecast.result[CALIBRATED]:
                self._warm(vitals, forecast.series)

    def sweep(self, series: Series) -> None:
        overdue, labels = expiry.overdue_by_wall_clock(series, self.now, self._policy)
        self.output.expired_labels += labels
        self.give_up(series, overdue)

    def drop(self, series: Series) -> None:
        self.output.expired_labels += sum(len(label.values) for label in series.early.values())
        self.give_up(series, list(series.waiting))
        series.pool.tickets.free += [lesson.ticket for lesson in series.ticket_holders()]
        series.pool.retired += series.rows
        self.output.changed.add(series.name)
        self.output.forgotten.append(series.name)

    def give_up(self, series: Series, times: list[int]) -> None:
        for time in times:
            waiting = series.waiting.pop(time)
            series.waiting_count -= len(waiting)
            self.output.expired_forecasts += len(waiting)
            latest = _latest_per_horizon(waiting)
            for forecast in waiting.values():
                if forecast.ticket != NO_TICKET:
                    series.pool.tickets.free.append(forecast.ticket)
                self.settlements.append((forecast, None, 0, False, latest[forecast.horizon_index] is not forecast))
                remember(series, time, nan, 0, forecast.digest, forecast.horizon_index)

    def _settle(
        self, series: Series, forecast: IssuedForecast, actual: float, observed_at: int, issued_after_label: bool
    ) -> None:
        """A time's only forecast."""
        pool, ticket, time, horizon_index = series.pool, forecast.ticket, forecast.time, forecast.horizon_index
        if ticket == NO_TICKET:
            pass
        elif actual > 0 and not pool.correction_wait_ms:  # what `learn` does, with no calls, for the usual case
            row = series.rows[horizon_index]
            pool.steps.append(pack_step(LEARN, row, ticket, time, actual, nan, nan, nan, NO_TICKET))
            pool.tickets.free.append(ticket)
        else:
            learning.learn(
                series,
                time,
                actual,
                observed_at,
                [Lesson(horizon_index, ticket, False)],
                just_came=not issued_after_label,
            )
        if series.watch is not None:
            series.watch.note_label(actual - forecast.value)
        if not series.vitals.errors[horizon_index].is_ordinary(actual, forecast.value):
            self._examine(series, forecast, actual)
        self.settlements.append((forecast, actual, observed_at, issued_after_label, False))
        remember(series, time, actual, observed_at, forecast.digest, horizon_index)

    def _settle_several(self, series: Series, time: int, waiting: Waiting, actual: float, observed_at: int) -> None:
        pool, latest = series.pool, _latest_per_horizon(waiting)
        learning.learn(series, time, actual, observed_at, learning.lessons_of(pool, waiting, latest), just_came=True)
        if len(latest) < len(waiting):
            self._note_issues(series, waiting, actual)
        if series.watch is not None:
            series.watch.note_label(actual - next(iter(latest.values())).value)
        for horizon_index, forecast in latest.items():
            if not series.vitals.errors[horizon_index].is_ordinary(actual, forecast.value):
                self._examine(series, forecast, actual)
        for forecast in waiting.values():
            superseded = latest[forecast.horizon_index] is not forecast
            self.settlements.append((forecast, actual, observed_at, False, superseded))
            remember(series, time, actual, observed_at, forecast.digest, forecast.horizon_index)

    def _settle_again(self, series: Series, forecast: IssuedForecast, settled: NDArray[Any]) -> None:
        """Another horizon, or a new forecast, for a time whose label has been used."""
        time, horizon_index = forecast.time, forecast.horizon_index
        actual, observed_at = float(settled[0]["actual"]), int(settled[0]["observed_at"])
        if horizon_index in settled["horizon_index"]:
            series.pool.tickets.free.append(forecast.ticket)
        else:
            latest = actual if self._rules_1 else _current_value(settled)
            learning.learn(
                series, time, latest, observed_at, [Lesson(horizon_index, forecast.ticket, False)], just_came=False
            )
            if not series.vitals.errors[horizon_index].is_ordinary(latest, forecast.value):
                self._examine(series, forecast, latest)
        self.settlements.append((forecast, actual, observed_at, True, False))
        remember(series, time, actual, observed_at, forecast.digest, horizon_index)

    def _settle_early(self, series: Series, forecast: IssuedForecast) -> None:
        time = forecast.time
        values = series.early.pop(time).values
        series.waiting_count -= len(values)
        ((actual, _), observed_at), *revisions = values.items()
        self._settle(series, forecast, actual, observed_at, True)
        for (revised, _), revised_at in revisions:
            if revised != actual:
                self._correct(series, time, revised, revised_at, revised - actual, observed_at)
                actual = revised

    def _hold(self, series: Series, time: int, actual: float, at: int, dated: bool) -> None:
        label = series.early.get(time)
        key = (actual, at if dated else None)
        if label is not None and key in label.values:
            self.output.duplicates += 1
            return
        if series.waiting_count >= self._most_waiting:
            raise self._too_many_waiting()
        if label is None:
            label = series.early[time] = EarlyLabel(self.now, at, {})
            series.early_due = min(series.early_due, time)
        label.values[key] = at
        series.waiting_count += 1

    def _revise(self, series: Series, settled: NDArray[Any], event: Event) -> None:
        at, time, actual = event.known_at, event.time, event.value
        if (labelled := _labelled(settled)) is None:
            if not self._rules_1:
                self._note_delay(series, event, None)
            self._add_revision(series, time, actual, at, "late_label")
            return
        current, same_value = _current_value(settled), settled[settled["actual"] == actual]
        # Going back to an earlier value takes a new observed_at; without one it is a redelivery.
        if actual == current or (len(same_value) and (not event.dated or at in same_value["observed_at"])):
            self.output.duplicates += 1
        else:
            self._correct(series, time, actual, at, actual - current, int(labelled[0]["observed_at"]))

    def _correct(self, series: Series, time: int, actual: float, at: int, change: float, first_at: int) -> None:
        if series.held and time in series.held:
            series.held[time].actual = actual
        elif change == change:
            self._watch(series).note_correction(change, at - first_at)
            series.vitals.note_correction(change, at - first_at, series.pool.correction_wait_ms)
            self.output.changed.add(series.name)
        self._add_revision(series, time, actual, at)

    def _add_revision(self, series: Series, time: int, actual: float, at: int, kind: LabelKind = "revision") -> None:
        self.settlements.append(describe_label(kind, series.name, time, actual, at))
        remember(series, time, actual, at, b"", REVISION)

    def _note_issues(self, series: Series, waiting: Waiting, actual: float) -> None:
        issues: dict[int, list[tuple[float, float]]] = {}
        for one in waiting.values():
            issues.setdefault(one.horizon_index, []).append((one.time - one.issued_at, actual - one.value))
        calibration = series.pool.calibration
        only_last = not (series.pool.learns_every_issue or calibration.lead_horizons)
        for leads_and_errors in issues.values():
            if len(leads_and_errors) > 1:
                self._watch(series).note_issues(leads_and_errors, calibration.method if only_last else None)

    def _note_delay(self, series: Series, label: Event, issued_at: int | None) -> None:
        """`issued_at` is that of the label's last forecast, or None if its forecasts have been given up on."""
        delay = label.known_at - label.time
        # In a backlog nothing has been given up on, but the same feed would fail live.
        if issued_at is None or (
            label.dated and label.known_at - max(label.time, issued_at) > expiry.patience(series, self._policy)
        ):
            self._watch(series).note_late_label(delay)
        if issued_at is None:
            series.vitals.labels.beat(label.known_at, self.now)
            series.vitals.note_late_label()
            self.output.changed.add(series.name)
        series.label_delay = delay if delay > self._wait else 0

    def _examine(self, series: Series, forecast: IssuedForecast, actual: float) -> None:
        # Under join rules 1, when a pool runs could change a result: see `move_to`.
        if forecast.result is None and not self._rules_1:
            series.pool.run()
        if examine_label(series, forecast, actual):
            self.output.changed.add(series.name)

    def _warm(self, vitals: Vitals, name: str) -> None:
        vitals.is_warm, vitals.unused_labels = True, 0
        self.output.changed.add(name)

    def _is_resent(self, series: Series, time: int, digest: bytes) -> bool:
        """For a forgotten time, some of whose rows may still be there."""
        if self._rules_1:
            return False
        if was_forgotten(series, time, digest):
            return True
        settled = settled_at(series, time)
        return settled is not None and _holds(settled, digest)

    def _watch(self, series: Series) -> FeedWatch:
        watch = series.watched()
        self.watches[watch] = None
        return watch

    def _add_horizon(self, series: Series, key: str) -> int:
        if len(series.horizons) >= self._limits.horizons_per_series:
            raise Refused(
                "too_many_horizons",
                f'"horizon" is new, and the series has {len(series.horizons)} already; '
                "reuse one or raise limits.horizons_per_series.",
            )
        horizon_index = series.horizons[key] = len(series.rows)
        series.rows.append(series.pool.states.take_filled(0.0))
        series.vitals.errors.append(ErrorWatch())
        return horizon_index

    def _too_many_waiting(self) -> Refused:
        return Refused(
            "too_many_waiting",
            f'"series" has {self._most_waiting} events waiting for their other half; '
            "check that its forecasts and labels name the same times, or raise limits.waiting_per_series.",
        )


def _latest_per_horizon(waiting: Waiting) -> dict[int, IssuedForecast]:
    latest: dict[int, IssuedForecast] = {}
    for forecast in waiting.values():
        rival = latest.get(forecast.horizon_index)
        if rival is None or forecast.issued_at >= rival.issued_at:
            latest[forecast.horizon_index] = forecast
    return latest


def _labelled(settled: NDArray[Any]) -> NDArray[Any] | None:
    """The rows that have a label. A forecast that was given up on is remembered with NaN."""
    rows: NDArray[Any] = settled[settled["actual"] == settled["actual"]]
    return rows if len(rows) else None


def _holds(settled: NDArray[Any], digest: bytes) -> bool:
    return int.from_bytes(digest[:4], "little") in settled["digest"]


def _current_value(settled: NDArray[Any]) -> float:
    revisions = settled[settled["horizon_index"] == REVISION]
    return float((revisions if len(revisions) else settled)[-1]["actual"])


def _too_late(time: int) -> Refused:
    return Refused(
        "too_late",
        f'"time" is {format_time(time)}, which was settled too long ago to tell a new forecast from a repeat; '
        "send forecasts before their labels, or raise remembered_times.",
    )
