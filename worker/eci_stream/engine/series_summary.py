"""What a series has learned, its settings and what is waiting, as JSON values."""

from collections.abc import Collection
from math import isfinite, nan
from typing import Any

import numpy as np

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, ISSUE, LABELS_SEEN, NO_TICKET
from eci_stream.engine.policy import Policy
from eci_stream.engine.series import Series
from eci_stream.engine.times import DAY_MS, format_time
from eci_stream.engine.waiting import IssuedForecast


def summarise(series: Series, policy: Policy) -> dict[str, Any]:
    """`policy` is the partition's latest. A series comes under it at its own next event."""
    calibration, coming = series.pool.calibration, policy.calibration_for(series.name)
    forecasts = series.waiting.forecasts()
    last_issued = {forecast.horizon_index: forecast for forecast in sorted(forecasts, key=_issue_order)}
    label = _last_label(series)
    return {
        "series": series.name,
        "last_event_at": format_time(series.active_at),
        "last_label": label and {"time": format_time(label[0]), "value": label[1]},
        "settings": calibration.to_dict(),
        "next_settings": None if coming == calibration else coming.to_dict(),
        "label_wait_days": policy.wait_ms / DAY_MS,
        "is_scattered": series.scattered,
        "horizons": [
            {"horizon": key or None, **_learned(series, index, last_issued.get(index), label)}
            for key, index in series.horizons.items()
        ],
        "waiting_forecasts": _span(len(forecasts), list(series.waiting)),
        "waiting_labels": _span(series.early_count, series.early),
        "held_labels": _span(len(series.held or ()), series.held or ()),
    }


def summarise_unaccepted(name: str, heard_at: int) -> dict[str, Any]:
    """Of a series whose events have all been rejected."""
    return {
        "series": name,
        "last_event_at": format_time(heard_at),
        **dict.fromkeys(("last_label", "settings", "next_settings", "label_wait_days")),
        "is_scattered": False,
        "horizons": [],
        **dict.fromkeys(("waiting_forecasts", "waiting_labels", "held_labels"), _span(0, ())),
    }


def _issue_order(forecast: IssuedForecast) -> tuple[int, int]:
    return forecast.issued_at, -forecast.time


def _span(count: int, times: Collection[int]) -> dict[str, Any]:
    first, last = (format_time(min(times)), format_time(max(times))) if times else (None, None)
    return {"count": count, "first_time": first, "last_time": last}


def _last_label(series: Series) -> tuple[int, float] | None:
    rows = series.settled.array()
    rows = rows[~np.isnan(rows["actual"])][::-1]  # a revision comes after the value that it replaces
    if not len(rows):
        return None
    last = rows[rows["time"].argmax()]
    return int(last["time"]), float(last["actual"])


def _learned(
    series: Series, horizon_index: int, waiting: IssuedForecast | None, label: tuple[int, float] | None
) -> dict[str, Any]:
    """A method's state means nothing to a person, so a copy of it is asked for an interval."""
    kernel, calibration = series.pool.kernel, series.pool.calibration
    time, value = (waiting.time, waiting.value) if waiting else label or (series.active_at, nan)
    has_example = isfinite(value) and calibration.admits(value)
    issued_at = waiting.issued_at if waiting else nan
    step = (ISSUE, 0, 0, time, value if has_example else 1.0, nan, nan, issued_at, NO_TICKET)
    state = series.pool.states.matrix.take([series.state_rows[horizon_index]], 0)
    (result,) = kernel.run(state, np.zeros((1, kernel.ticket_size)), np.array([step])).tolist()
    ends = [end if isfinite(end) else None for end in result[BOUNDS:]]
    intervals = [
        {"level": level, "lower": ends[2 * place], "upper": ends[2 * place + 1]}
        for place, level in enumerate(calibration.levels)
    ]
    return {
        "status": "calibrated" if result[CALIBRATED] else "warming",
        "labels_seen": int(result[LABELS_SEEN]),
        "example": {"time": format_time(time), "forecast": value, "intervals": intervals} if has_example else None,
    }
