"""Prediction intervals that hold their level. The public API is the names here and in `eci_stream.plugin`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eci_stream.audit.latest import LatestInterval, latest_intervals
    from eci_stream.backtest.replay import replay
    from eci_stream.backtest.result import Backtest, Score
    from eci_stream.calibration.calibrator import Calibrator, Prediction
    from eci_stream.calibration.spec import Calibration
    from eci_stream.client.published import IntervalEvent, OutcomeEvent, subscribe_intervals, subscribe_outcomes
    from eci_stream.client.publisher import Publisher
    from eci_stream.errors import EciError, FeedWarning, InputError

__all__ = [
    "Backtest",
    "Calibration",
    "Calibrator",
    "EciError",
    "FeedWarning",
    "InputError",
    "IntervalEvent",
    "LatestInterval",
    "OutcomeEvent",
    "Prediction",
    "Publisher",
    "Score",
    "latest_intervals",
    "replay",
    "subscribe_intervals",
    "subscribe_outcomes",
]

# Each name is imported on first use, so that the command starts fast.
_HOMES = {
    "audit.latest": ("LatestInterval", "latest_intervals"),
    "backtest.replay": ("replay",),
    "backtest.result": ("Backtest", "Score"),
    "calibration.calibrator": ("Calibrator", "Prediction"),
    "calibration.spec": ("Calibration",),
    "client.published": ("IntervalEvent", "OutcomeEvent", "subscribe_intervals", "subscribe_outcomes"),
    "client.publisher": ("Publisher",),
    "errors": ("EciError", "FeedWarning", "InputError"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"eci_stream.{module}"), name)
        raise AttributeError(f"module 'eci_stream' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
