"""What a `Calibrator` holds, and its saved form: versioned JSON, with rows of floats in base64."""

import base64
import json
import math
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np

from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.held_labels import HeldLabel, HeldLabels
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import from_stored, to_stored
from eci_stream.errors import InputError

_FORMAT, _VERSION = "eci-stream calibrator", 2
NO_HORIZON: Final = ""


@dataclass(slots=True)
class Issue:
    """A forecast that has its interval, and has not been learned from."""

    horizon: str
    given: Floats  # issued_at, the value and the band; NaN where there is none
    ticket: Floats
    result: Floats | None = None  # to answer a repeat
    superseded: bool = False


@dataclass
class Memory:
    """All that is saved."""

    kernel: Kernel
    states: dict[str, Floats]  # a row for NO_HORIZON and, with `lead_horizons`, one for each range of leads
    waiting: OrderedDict[int, list[Issue]] = field(default_factory=OrderedDict)
    held: HeldLabels[Issue] = field(default_factory=HeldLabels)
    held_at: int = 0  # when the last label to be held was observed
    counts_from_zero: bool = False


def save(memory: Memory) -> bytes:
    def issues(listed: list[Issue]) -> list[Any]:
        return [
            [one.horizon, _encode(one.given), _encode(one.ticket), _encode(one.result), one.superseded]
            for one in listed
        ]

    saved = {
        "format": _FORMAT,
        "version": _VERSION,
        "calibration": to_stored(memory.kernel.calibration),
        "state": _encode(memory.states[NO_HORIZON]),
        "states_by_lead": {horizon: _encode(state) for horizon, state in memory.states.items() if horizon},
        "waiting": [[time, issues(listed)] for time, listed in memory.waiting.items()],
        "held": [[time, label.due, label.actual, issues(label.lessons)] for time, label in memory.held.items()],
        "held_at": memory.held_at,
        "counts_from_zero": memory.counts_from_zero,
    }
    return json.dumps(saved).encode()


def load(saved: bytes) -> Memory:
    try:
        fields = json.loads(saved)
        if fields["format"] != _FORMAT:
            raise ValueError
        if fields["version"] > _VERSION:
            raise InputError(f"This calibrator was saved in format {fields['version']}; upgrade eci-stream.")
        return _read(_from_format_1(fields) if fields["version"] == 1 else fields)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError("These bytes are damaged, or did not come from Calibrator.save().") from None


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """It kept one ticket for each time, and took any time."""
    unknown = _encode(np.full(4, math.nan))
    waiting = [[time, [[NO_HORIZON, unknown, ticket, None, False]]] for time, ticket in fields["waiting"]]
    return fields | {"states_by_lead": {}, "waiting": waiting, "held": [], "held_at": 0, "counts_from_zero": True}


def _read(fields: dict[str, Any]) -> Memory:
    kernel = Kernel(from_stored(fields["calibration"]))
    texts = {NO_HORIZON: fields["state"]} | fields["states_by_lead"]
    memory = Memory(kernel, {horizon: _decode(text, kernel.state_size) for horizon, text in texts.items()})

    def issue(horizon: str, given: str, ticket: str, result: str | None, superseded: bool) -> Issue:
        if horizon not in memory.states:
            raise ValueError
        answer = None if result is None else _decode(result, kernel.result_size)
        return Issue(horizon, _decode(given, 4), _decode(ticket, kernel.ticket_size), answer, bool(superseded))

    for time, listed in fields["waiting"]:
        memory.waiting[int(time)] = [issue(*one) for one in listed]
    for time, due, actual, listed in fields["held"]:
        memory.held[int(time)] = HeldLabel(int(due), float(actual), [issue(*one) for one in listed])
    memory.held_at, memory.counts_from_zero = int(fields["held_at"]), bool(fields["counts_from_zero"])
    return memory


def _encode(row: Floats | None) -> str | None:
    return None if row is None else base64.b64encode(row.astype("<f8").tobytes()).decode()


def _decode(text: str, size: int) -> Floats:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(np.float64).reshape(size)
