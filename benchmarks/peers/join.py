"""The join and the `eci` update for one event, as the Faust and Quix peers run them.

It is the least that gives the worker's output on the standard load: nothing is validated, deduplicated or expired.
A series' state is one JSON value, so that an event costs one read and one write.
"""

from datetime import datetime
from functools import lru_cache
from math import exp
from struct import Struct
from typing import Any

from xxhash import xxh3_128_hexdigest

LEVEL, RATE, WINDOW = 0.9, 0.1, 100

Json = dict[str, Any]

_MISS_RATE = (1 - LEVEL) / 2
_pack_identity = Struct("<qqd?dd").pack


def new_state() -> Json:
    return {"labels": 0, "trackers": [0.0, 0.0], "thresholds": [0.0, 0.0], "errors": [], "waiting": {}, "early": {}}


def apply(state: Json, event: Json) -> tuple[Json | None, Json | None]:
    """Changes the state. Returns the interval and the outcome to publish."""
    series, time = event["series"], event["time"]
    if "observed_at" in event:
        label = event["value"], event["observed_at"]
        if issued := state["waiting"].pop(time, None):
            return None, _settle(state, series, time, issued, label, False)
        state["early"][time] = label
        return None, None

    value, issued_at, (below, above) = event["value"], event["issued_at"], state["thresholds"]
    identity = _pack_identity(_milliseconds(time), _milliseconds(issued_at), value, False, 0.0, 0.0)
    status = "calibrated" if state["labels"] >= WINDOW else "warming"
    issued = xxh3_128_hexdigest(identity + f"{series}\0".encode()), issued_at, value, status, below, above
    interval = _describe(series, time, issued)
    interval["labels_seen"] = state["labels"]
    if label := state["early"].pop(time, None):
        return interval, _settle(state, series, time, issued, label, True)
    state["waiting"][time] = issued
    return interval, None


def _describe(series: str, time: str, issued: tuple) -> Json:
    identity, issued_at, value, status, below, above = issued
    lower, upper = value - below, value + above
    if lower > upper:
        lower, upper = upper, lower
    return {
        "v": 1,
        "id": identity,
        "series": series,
        "time": time,
        "horizon": None,
        "issued_at": issued_at,
        "forecast": value,
        "method": "eci",
        "status": status,
        "intervals": [{"level": LEVEL, "lower": lower, "upper": upper}],
    }


def _settle(state: Json, series: str, time: str, issued: tuple, label: tuple, issued_after_label: bool) -> Json:
    actual, observed_at = label
    _, _, value, _, below, above = issued
    _learn(state, actual - value, below, above)
    outcome = _describe(series, time, issued)
    band = outcome["intervals"][0]
    band["missed"] = "below" if actual < band["lower"] else "above" if actual > band["upper"] else None
    band["covered"] = band["missed"] is None
    outcome.update(
        kind="settled", actual=actual, observed_at=observed_at, issued_after_label=issued_after_label, superseded=False
    )
    return outcome


def _learn(state: Json, error: float, below: float, above: float) -> None:
    errors, trackers = state["errors"], state["trackers"]
    step = RATE * (max(errors) - min(errors)) if errors else RATE
    errors.append(error)
    del errors[:-WINDOW]
    state["labels"] += 1
    for side, excess in enumerate((-error - below, error - above)):
        tail = exp(-abs(excess))
        trackers[side] += step * ((excess > 0) - _MISS_RATE)
        state["thresholds"][side] = trackers[side] + step * excess * tail / ((1 + tail) * (1 + tail))


@lru_cache(maxsize=4096)
def _milliseconds(time: str) -> int:
    return round(datetime.fromisoformat(time).timestamp() * 1000)
