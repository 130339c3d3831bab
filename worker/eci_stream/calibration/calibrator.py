"""One calibrator, driven a forecast and a label at a time."""

import base64
import json
import math
from collections import OrderedDict
from dataclasses import dataclass
from datetime import UTC
from typing import Literal, Self

import numpy as np

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, ISSUE, LABELS_SEEN, LEARN
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import (
    Calibration,
    calibration_or_default,
    checked_number,
    from_stored,
    position_of_level,
    to_stored,
)
from eci_stream.errors import InputError
from eci_stream.instants import Time, TimeError, epoch_ms

_FORMAT, _VERSION = "eci-stream calibrator", 1
_MAX_WAITING = 100_000


@dataclass(frozen=True)
class Prediction:
    """A forecast's interval at each level. An unbounded side is infinite."""

    forecast: float
    status: Literal["warming", "calibrated"]
    labels_seen: int
    levels: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]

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
        self._kernel = Kernel(calibration_or_default(calibration))
        self._state = np.zeros((1, self._kernel.state_size))
        self._tickets: OrderedDict[int, Floats] = OrderedDict()

    @property
    def calibration(self) -> Calibration:
        return self._kernel.calibration

    def issue(self, time: Time, forecast: float, band: tuple[float, float] | None = None) -> Prediction:
        """The intervals for `time`, from the labels learned so far. `band` is the forecaster's own (lower, upper).

        A new forecast for a time takes the place of the one that waits for its label.
        """
        instant = _instant(time)
        forecast = self._on_scale("forecast", forecast)
        lower = upper = math.nan
        if band is not None and self.calibration.band:
            lower, upper = (self._on_scale("band", end) for end in band)
        ticket = np.empty((1, self._kernel.ticket_size))
        step = np.array([(ISSUE, 0, 0, instant, forecast, lower, upper)])
        result = self._kernel.run(self._state, ticket, step)[0].tolist()
        self._tickets.pop(instant, None)
        self._tickets[instant] = ticket
        if len(self._tickets) > _MAX_WAITING:
            self._tickets.popitem(last=False)
        return Prediction(
            forecast=forecast,
            status="calibrated" if result[CALIBRATED] else "warming",
            labels_seen=int(result[LABELS_SEEN]),
            levels=tuple(self.calibration.levels),
            lower=tuple(result[BOUNDS::2]),
            upper=tuple(result[BOUNDS + 1 :: 2]),
        )

    def learn(self, time: Time, actual: float | None) -> bool:
        """Learn the label for `time`, judged by the intervals as they were issued. Labels may come in any order.

        Returns False, with nothing learned, if no forecast waits for that time, if the actual is None, NaN or
        masked, or if a log scale cannot take it.
        """
        instant = _instant(time)
        if actual is None or np.ma.is_masked(actual) or actual != actual:
            return False
        actual = checked_number("actual", actual)
        ticket = self._tickets.pop(instant, None)
        if ticket is None or not self.calibration.admits(actual):
            return False
        self._kernel.run(self._state, ticket, np.array([(LEARN, 0, 0, instant, actual, math.nan, math.nan)]))
        return True

    def save(self) -> bytes:
        """The settings, what has been learned, and the forecasts that wait, as versioned JSON."""
        saved = {
            "format": _FORMAT,
            "version": _VERSION,
            "calibration": to_stored(self.calibration),
            "state": _encode(self._state),
            "waiting": [[time, _encode(ticket)] for time, ticket in self._tickets.items()],
        }
        return json.dumps(saved).encode()

    @classmethod
    def load(cls, saved: bytes) -> Self:
        """A calibrator that goes on exactly where the saved one stopped."""
        try:
            fields = json.loads(saved)
            if fields["format"] != _FORMAT:
                raise ValueError
            if fields["version"] > _VERSION:
                raise InputError(f"This calibrator was saved in format {fields['version']}; upgrade eci-stream.")
            calibrator = cls(from_stored(fields["calibration"]))
            calibrator._state = _decode(fields["state"], calibrator._kernel.state_size)
            for time, ticket in fields["waiting"]:
                calibrator._tickets[_instant(time)] = _decode(ticket, calibrator._kernel.ticket_size)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError("These bytes are damaged, or did not come from Calibrator.save().") from None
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


def _instant(time: object) -> int:
    try:
        return epoch_ms(time, UTC)
    except TimeError as error:
        raise InputError(f"{time!r} {error}.") from None


def _encode(row: Floats) -> str:
    return base64.b64encode(row.astype("<f8").tobytes()).decode()


def _decode(text: str, size: int) -> Floats:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(np.float64).reshape(1, size)
