"""The join rules, for one batch. Calibration steps are queued on the pools, and run when the batch ends."""

from math import nan
from struct import Struct
from typing import Any, Final

from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from eci_stream.calibration.kernel import ISSUE, LEARN
from eci_stream.engine import expiry
from eci_stream.engine.checks import Refused
from eci_stream.engine.events import Event
from eci_stream.engine.output import Output, Settlement, describe_label
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import pack_step
from eci_stream.engine.published import LabelKind, LabelOutcome
from eci_stream.engine.series import NEVER, NO_TICKET, REVISION, EarlyLabel, IssuedForecast, Series, Waiting
from eci_stream.engine.times import format_time

# A forecast's id is the hash of these bytes, so they can never change.
_pack_with_band: Final = Struct("<qqd?dd").pack
_pack_without_band: Final = Struct("<qqd17x").pack


class Join:
    """What one batch has issued and settled so far."""

    def __init__(self, policy: Policy, now: int) -> None:
        self.now = now
        self.output = Output()
        self.issued: list[IssuedForecast] = []
        self.settlements: list[Settlement | LabelOutcome] = []
        self._limits = policy.limits
        self._most_waiting = policy.limits.waiting_per_series
        self._wait = policy.label_wait_ms

    def forecast(self, series: Series, event: Event) -> None:
        at, time, value, horizon = event.known_at, event.time, event.value, event.horizon
        lower, upper = event.lower, event.upper
        name, pool = series.name, series.pool
        stamp = at if event.dated else NEVER
        if lower == lower:
            identity = _pack_with_band(time, stamp, value + 0.0, True, lower + 0.0, upper + 0.0)
        else:
            identity = _pack_without_band(time, stamp, value + 0.0)
        if horizon is None:
            key = ""
            digest = xxh3_128_digest(identity + series.name_tag)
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
                raise _too_late(time)
            settled = series.settled_at(time)
            if settled is not None:
                if int.from_bytes(digest[:4], "little") in settled["digest"]:
                    self.output.duplicates += 1
                    return
                settled = _labelled(settled)
        if series.waiting_count >= self._most_waiting and settled is None and time not in series.early:
            raise self._too_many_waiting()
        if pool.calibration.log:
            _check_positive(series, value, lower, upper)
        horizon_index = series.horizons.get(key)
        if horizon_index is None:
            horizon_index = self._add_horizon(series, key)

        free = pool.tickets.free
        ticket = free.pop() if free else pool.tickets.take()
        forecast = IssuedForecast(
            digest, name, time, horizon, at, value, self.now, horizon_index, ticket, pool.calibration
        )
        pool.steps.append(
            pack_step(ISSUE, series.rows[horizon_index], ticket, time, value, lower, upper, at, NO_TICKET)
        )
        pool.issuing.append(forecast)
        self.issued.append(forecast)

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
        waiting = series.waiting.pop(time, None)
        if waiting is not None:
            series.waiting_count -= len(waiting)
            latest = _latest_per_horizon(waiting) if len(waiting) > 1 else None
            for forecast in waiting.values():
                superseded = latest is not None and latest[forecast.horizon_index] is not forecast
                self._settle(series, forecast, actual, at, False, superseded)
        elif time in series.early:
            self._hold(series, time, actual, at, dated)
            return
        elif time <= series.newest_settled and time in series.forgotten:
            self.settlements.append(describe_label("late_label", series.name, time, actual, at))
            return
        elif time <= series.newest_settled and (settled := series.settled_at(time)) is not None:
            self._revise(series, settled, time, actual, at, dated)
            return
        else:
            self._hold(series, time, actual, at, dated)

        # The earlier of two labels is the clock, so one wild timestamp moves nothing.
        reached = time if time < at else at
        previous, series.label_clock = series.label_clock, reached
        cutoff = (reached if reached < previous else previous) - self._wait
        if cutoff > series.waiting_due and not series.scattered:
            self.give_up(series, expiry.forecasts_passed_by(series, cutoff, self._wait))

    def sweep(self, series: Series) -> None:
        overdue, labels = expiry.overdue_by_wall_clock(series, self.now, self._wait)
        self.output.expired_labels += labels
        self.give_up(series, overdue)

    def drop(self, series: Series) -> None:
        self.output.expired_labels += sum(len(label.values) for label in series.early.values())
        self.give_up(series, list(series.waiting))
        series.pool.retired += series.rows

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
                series.remember(time, nan, 0, forecast.digest, forecast.horizon_index)

    def _settle(
        self,
        series: Series,
        forecast: IssuedForecast,
        actual: float,
        observed_at: int,
        issued_after_label: bool,
        superseded: bool,
        learn: bool = True,
    ) -> None:
        pool, ticket, time = series.pool, forecast.ticket, forecast.time
        if ticket != NO_TICKET:
            if learn and not superseded and (actual > 0 or pool.calibration.admits(actual)):
                pool.steps.append(
                    pack_step(
                        LEARN, series.rows[forecast.horizon_index], ticket, time, actual, nan, nan, nan, NO_TICKET
                    )
                )
            pool.tickets.free.append(ticket)  # steps run in order, so a later step of this batch may reuse it
        self.settlements.append((forecast, actual, observed_at, issued_after_label, superseded))
        series.remember(time, actual, observed_at, forecast.digest, forecast.horizon_index)

    def _settle_again(self, series: Series, forecast: IssuedForecast, settled: NDArray[Any]) -> None:
        """Another horizon, or a new forecast, for a time whose label has been used."""
        first = settled[0]
        learn = forecast.horizon_index not in settled["horizon_index"]
        self._settle(series, forecast, float(first["actual"]), int(first["observed_at"]), True, False, learn)

    def _settle_early(self, series: Series, forecast: IssuedForecast) -> None:
        time = forecast.time
        values = series.early.pop(time).values
        series.waiting_count -= len(values)
        ((actual, _), observed_at), *revisions = values.items()
        self._settle(series, forecast, actual, observed_at, True, False)
        for (revised, _), revised_at in revisions:
            if revised != actual:
                actual = revised
                self._add_revision(series, time, revised, revised_at)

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

    def _revise(self, series: Series, settled: NDArray[Any], time: int, actual: float, at: int, dated: bool) -> None:
        if _labelled(settled) is None:
            self._add_revision(series, time, actual, at, "late_label")
            return
        revisions = settled[settled["horizon_index"] == REVISION]
        current = (revisions if len(revisions) else settled)[-1]["actual"]
        same_value = settled[settled["actual"] == actual]
        # Going back to an earlier value takes a new observed_at; without one it is a redelivery.
        if actual == current or (len(same_value) and (not dated or at in same_value["observed_at"])):
            self.output.duplicates += 1
        else:
            self._add_revision(series, time, actual, at)

    def _add_revision(self, series: Series, time: int, actual: float, at: int, kind: LabelKind = "revision") -> None:
        self.settlements.append(describe_label(kind, series.name, time, actual, at))
        series.remember(time, actual, at, b"", REVISION)

    def _add_horizon(self, series: Series, key: str) -> int:
        if len(series.horizons) >= self._limits.horizons_per_series:
            raise Refused(
                "too_many_horizons",
                f'"horizon" is new, and the series has {len(series.horizons)} already; '
                "reuse one or raise limits.horizons_per_series.",
            )
        horizon_index = series.horizons[key] = len(series.rows)
        series.rows.append(series.pool.states.take_filled(0.0))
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


def _check_positive(series: Series, value: float, lower: float, upper: float) -> None:
    calibration = series.pool.calibration
    numbers = {"value": value, "lower": lower, "upper": upper} if calibration.band else {"value": value}
    for field, number in numbers.items():
        if number == number and not calibration.admits(number):
            raise Refused(
                "not_positive", f'"{field}" is {number}, and the series is on a log scale; correct it or turn log off.'
            )


def _too_late(time: int) -> Refused:
    return Refused(
        "too_late",
        f'"time" is {format_time(time)}, which was settled too long ago to tell a new forecast from a repeat; '
        "send forecasts before their labels, or raise remembered_times.",
    )
