"""Subscribing to what the worker publishes, and the types of those events. docs/events.md describes each field.

The types are written out for users' type checkers. A test holds them equal to engine/published.py.
"""

from pathlib import Path
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict

from eci_stream.client.subscription import Subscription
from eci_stream.settings import load_settings


class _Bounds(TypedDict):
    level: float
    lower: float | None
    upper: float | None


class _JudgedBounds(_Bounds):
    covered: bool | None
    missed: Literal["below", "above"] | None


class _Quantile(TypedDict):
    p: float
    value: float | None


class _Published(TypedDict):
    v: Literal[1]
    series: str
    time: str


class _Forecast(_Published):
    id: str
    horizon: str | int | None
    issued_at: str
    forecast: float
    method: str
    status: Literal["warming", "calibrated"]
    quantiles: NotRequired[list[_Quantile]]


class IntervalEvent(_Forecast):
    """A forecast with its bounds at each level. A bound of None is unbounded."""

    labels_seen: int
    intervals: list[_Bounds]
    extra: NotRequired[dict[str, Any]]


class _IntervalOutcome(_Forecast):
    kind: Literal["settled", "unlabelled"]
    actual: float | None
    observed_at: str | None
    issued_after_label: bool
    superseded: bool
    intervals: list[_JudgedBounds]


class _LabelOutcome(_Published):
    kind: Literal["revision", "late_label"]
    actual: float
    observed_at: str


OutcomeEvent: TypeAlias = _IntervalOutcome | _LabelOutcome


def subscribe_intervals(
    series: str | None = None,
    *,
    group: str | None = None,
    from_start: bool = False,
    idle_seconds: float | None = None,
    brokers: str | None = None,
    app: str | None = None,
    config: Path | str | None = None,
) -> Subscription[IntervalEvent]:
    """Iterates over committed intervals, for every series or those that match the glob `series`.

    It starts at the present, or with `from_start` at the oldest interval kept. With a `group`, it resumes where that
    group stopped, and an interval counts as handled once the next is asked for. It ends after `idle_seconds` without
    a record, or else never. Settings that are not given come from `ECI_*` and eci.toml.

        with subscribe_intervals("nsw/*") as intervals:
            for interval in intervals:
                print(interval["time"], interval["intervals"])
    """
    settings = load_settings(config, brokers=brokers, app=app)
    topic = settings.topics.intervals
    return Subscription(settings, topic, series=series, group=group, from_start=from_start, idle_seconds=idle_seconds)


def subscribe_outcomes(
    series: str | None = None,
    *,
    group: str | None = None,
    from_start: bool = False,
    idle_seconds: float | None = None,
    brokers: str | None = None,
    app: str | None = None,
    config: Path | str | None = None,
) -> Subscription[OutcomeEvent]:
    """Like `subscribe_intervals`, for outcomes. Check each one's `kind` first."""
    settings = load_settings(config, brokers=brokers, app=app)
    topic = settings.topics.outcomes
    return Subscription(settings, topic, series=series, group=group, from_start=from_start, idle_seconds=idle_seconds)
