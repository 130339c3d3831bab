"""One calibrator, driven a forecast and a label at a time."""

import math
import warnings
from collections import OrderedDict
from dataclasses import dataclass, field
from datetime import UTC
from typing import Literal, Self

import numpy as np

from eci_stream.calibration import saved as saved_form
from eci_stream.calibration.columns import BOUNDS, CALIBRATED, ISSUE, LABELS_SEEN, LEARN, LEARN_SUPERSEDED, NO_TICKET
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.leads import lead_name
from eci_stream.calibration.saved import NO_HORIZON, Issue, Memory
from eci_stream.calibration.spec import Calibration, calibration_or_default, checked_number, position_of_level
from eci_stream.errors import InputError
from eci_stream.instants import SECONDS_FROM, Time, TimeError, check_not_seconds, epoch_ms, is_real_date

_MAX_WAITING = 100_000
_REMEMBERED_LABELS = 1000
_ISSUED_AT, _VALUE = range(2)  # in `Issue.given`


@dataclass(frozen=True)
class Prediction:
    """A forecast's interval at each level. An unbounded side is infinite.

    `quantiles` has a value for each probability of the calibration, NaN until the method can tell.
    """

    forecast: float
    status: Literal["warming", "calibrated"]
    labels_seen: int
    levels: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    quantiles: dict[float, float] = field(default_factory=dict, hash=False)

    def bounds(self, level: float | None = None) -> tuple[float, float]:
        """The lower and upper bound at a level, which may be left out if there is only one."""
        position = position_of_level(level, self.levels)
        return self.lower[position], self.upper[position]


class Calibrator:
    """Issues an interval for each forecast of one series and horizon, and learns from the labels as they arrive.

    A time is a datetime, a date, a pandas or numpy time, ISO 8601 text or epoch milliseconds. With no zone, it is read
    as UTC. Use a calibrator from one thread at a time.

    >>> calibrator = Calibrator(Calibration("ogd", rate=1.0))
    >>> calibrator.issue(0, forecast=20.0).bounds()
    (20.0, 20.0)
    >>> calibrator.learn(0, actual=23.0)
    True
    >>> calibrator.issue(1, forecast=20.0).bounds()
    (20.05, 20.95)
    """

    def __init__(self, calibration: Calibration | None = None) -> None:
        kernel = Kernel(calibration_or_default(calibration))
        self._adopt(Memory(kernel, {NO_HORIZON: np.zeros(kernel.state_size)}))
        self._watch = FeedWatch(None)
        self._learned: OrderedDict[int, tuple[float, int]] = OrderedDict()  # to notice corrections

    @property
    def calibration(self) -> Calibration:
        return self._memory.kernel.calibration

    def issue(
        self, time: Time, forecast: float, band: tuple[float, float] | None = None, issued_at: Time | None = None
    ) -> Prediction:
        """The intervals for `time`, from the labels learned so far. `band` is the forecaster's own (lower, upper).

        A time may be forecast many times. `issued_at` gives each forecast its lead.
        """
        memory = self._memory
        made = None if issued_at is None else _instant(issued_at)
        instant = self._checked_time(time, "issued_at", made)
        forecast = self._on_scale("forecast", forecast)
        lower = upper = math.nan
        if band is not None and self.calibration.band:
            lower, upper = (self._on_scale("band", end) for end in band)
        horizon = self._horizon(instant, made)
        given = np.array([math.nan if made is None else made, forecast, lower, upper])
        memory.counts_from_zero |= instant < SECONDS_FROM

        issues = memory.waiting.pop(instant, [])
        memory.waiting[instant] = issues
        if repeated := next((one for one in issues if one.given.tobytes() == given.tobytes()), None):
            if repeated.result is not None:
                return self._prediction(forecast, repeated.result)
            issues[:] = [one for one in issues if one is not repeated]
            self._waiting_count -= 1
        self._release(memory.held_at if made is None else made)

        tickets, previous_row = np.empty((2, memory.kernel.ticket_size)), NO_TICKET
        previous = next((one for one in reversed(issues) if one.horizon == horizon), None)
        if previous and memory.kernel.method.learns_every_issue:
            tickets[1], previous_row = previous.ticket, 1
        step = np.array([(ISSUE, 0, 0, instant, forecast, lower, upper, given[_ISSUED_AT], previous_row)])
        if horizon not in memory.states:
            memory.states[horizon] = np.zeros(memory.kernel.state_size)
        result = memory.kernel.run(memory.states[horizon][None], tickets, step)[0]
        # With no issued_at, the same numbers again are a new issue, and get a fresh interval.
        issues.append(Issue(horizon, given, tickets[0].copy(), None if made is None else result))
        self._waiting_count += 1
        if self._waiting_count > _MAX_WAITING:
            self._waiting_count -= len(memory.waiting.popitem(last=False)[1])
        return self._prediction(forecast, result)

    def learn(self, time: Time, actual: float | None, observed_at: Time | None = None) -> bool:
        """Learn the label for `time`, judged by the intervals as they were issued. Labels may come in any order.

        With `correction_wait_hours`, it is learned that long after `observed_at`, which is `time` by default, and a
        later call within that wait corrects it.

        Returns False, with nothing learned, if no forecast waits for that time, if the actual is None, NaN or
        masked, or if a log scale cannot take it.
        """
        memory = self._memory
        observed = None if observed_at is None else _instant(observed_at)
        instant = self._checked_time(time, "observed_at", observed)
        if actual is None or np.ma.is_masked(actual) or actual != actual:
            return False
        actual = checked_number("actual", actual)
        observed = instant if observed is None else observed
        self._release(observed - 1)
        if instant in memory.waiting:
            taken = self._settle(instant, actual, observed)
        elif taken := instant in memory.held:
            memory.held[instant].actual = actual
        elif instant in self._learned and actual != self._learned[instant][0]:
            before, first_observed = self._learned[instant]
            self._watch.note_correction(actual - before, observed - first_observed)
        if taken or instant in self._learned:
            self._learned[instant] = actual, self._learned.get(instant, (actual, observed))[1]
            if len(self._learned) > _REMEMBERED_LABELS:
                self._learned.popitem(last=False)
        for warning in self._watch.take_warnings():
            warnings.warn(warning, stacklevel=2)
        return taken

    def reconfigure(self, calibration: Calibration) -> None:
        """Go on under other settings, keeping what a worker would keep: a change of levels or quantiles loses nothing.

        It also moves a calibrator that an earlier release saved to today's revision of eci-auto.
        """
        old, kernel = self._memory, Kernel(calibration_or_default(calibration))
        listed = (*old.waiting.values(), *(label.lessons for label in old.held.values()))
        states = {}
        for horizon, state in old.states.items():
            issues = [one for issues in listed for one in issues if one.horizon == horizon]
            tickets = np.array([one.ticket for one in issues]).reshape(len(issues), old.kernel.ticket_size)
            if (carried := kernel.carry_over(self.calibration, state, tickets)) is None:
                fresh = {NO_HORIZON: np.zeros(kernel.state_size)}
                self._adopt(Memory(kernel, fresh, counts_from_zero=old.counts_from_zero))
                return
            states[horizon] = carried[0]
            for one, ticket in zip(issues, carried[1], strict=True):
                one.ticket, one.result = ticket.copy(), None
        old.kernel, old.states = kernel, states

    def save(self) -> bytes:
        """The settings, what has been learned, and the forecasts that wait, as versioned JSON."""
        return saved_form.save(self._memory)

    @classmethod
    def load(cls, saved: bytes) -> Self:
        """A calibrator that goes on exactly where the saved one stopped."""
        memory = saved_form.load(saved)
        calibrator = cls(memory.kernel.calibration)
        calibrator._adopt(memory)
        return calibrator

    def __reduce__(self) -> tuple[object, ...]:
        # Copies and pickles go through the versioned format; the kernel holds a pointer, which would not survive.
        return type(self).load, (self.save(),)

    def _on_scale(self, name: str, value: float) -> float:
        number = checked_number(name, value)
        if not self.calibration.admits(number):
            raise InputError(
                f"{name} is {number:g}, but a log scale needs positive values. Correct it or turn log off."
            )
        return number

    def _adopt(self, memory: Memory) -> None:
        self._memory = memory
        self._waiting_count = sum(map(len, memory.waiting.values()))

    def _checked_time(self, time: Time, other_name: str, other: int | None) -> int:
        instant, name = _instant(time), "time"
        try:
            check_not_seconds(instant, other, lambda: self._memory.counts_from_zero)
            if other is not None and is_real_date(instant):
                name = other_name
                check_not_seconds(other, instant)
        except TimeError as error:
            raise InputError(f"{name} {error}.") from None
        return instant

    def _horizon(self, time: int, issued_at: int | None) -> str:
        if not self.calibration.lead_horizons:
            return NO_HORIZON
        if issued_at is None:
            raise InputError("lead_horizons needs each forecast's lead. Pass issued_at.")
        return lead_name(time - issued_at)

    def _settle(self, time: int, actual: float, observed_at: int) -> bool:
        memory, calibration = self._memory, self.calibration
        issues = memory.waiting.pop(time)
        self._waiting_count -= len(issues)
        learns_all, lessons = memory.kernel.method.learns_every_issue, []
        for horizon in dict.fromkeys(one.horizon for one in issues):
            own = [one for one in issues if one.horizon == horizon]
            latest = own[0]
            for one in own:
                latest = latest if one.given[_ISSUED_AT] < latest.given[_ISSUED_AT] else one
            for one in own:
                one.superseded = one is not latest
            lessons += [*(one for one in own if one.superseded and learns_all), latest]
            errors = [(time - one.given[_ISSUED_AT], actual - one.given[_VALUE]) for one in own]
            if len(own) > 1 and not np.isnan(errors).any():
                self._watch.note_issues(errors, None if learns_all or calibration.lead_horizons else calibration.method)
        if not math.isnan(forecast := issues[-1].given[_VALUE]):
            self._watch.note_label(actual - forecast)
        if not memory.kernel.correction_wait_ms:
            return self._teach(time, actual, lessons)
        memory.held.hold(time, observed_at + memory.kernel.correction_wait_ms, actual, lessons)
        memory.held_at = observed_at
        return True

    def _release(self, now: int) -> None:
        for time, label in self._memory.held.release(now, _MAX_WAITING):
            self._teach(time, label.actual, label.lessons)

    def _teach(self, time: int, actual: float, lessons: list[Issue]) -> bool:
        if not self.calibration.admits(actual):
            return False
        for one in lessons:
            op = LEARN_SUPERSEDED if one.superseded else LEARN
            step = np.array([(op, 0, 0, time, actual, math.nan, math.nan, math.nan, NO_TICKET)])
            self._memory.kernel.run(self._memory.states[one.horizon][None], one.ticket[None], step)
        return True

    def _prediction(self, forecast: float, result: Floats) -> Prediction:
        calibration, values = self.calibration, result.tolist()
        end = BOUNDS + 2 * len(calibration.levels)
        return Prediction(
            forecast=forecast,
            status="calibrated" if values[CALIBRATED] else "warming",
            labels_seen=int(values[LABELS_SEEN]),
            levels=tuple(calibration.levels),
            lower=tuple(values[BOUNDS:end:2]),
            upper=tuple(values[BOUNDS + 1 : end : 2]),
            quantiles=dict(zip(calibration.quantiles, values[end:], strict=True)),
        )


def _instant(time: object) -> int:
    try:
        return epoch_ms(time, UTC)
    except TimeError as error:
        raise InputError(f"{time!r} {error}.") from None
