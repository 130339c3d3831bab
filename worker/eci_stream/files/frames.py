"""Which of a data frame's columns play which part, under our names or Nixtla's. No data frame library is imported."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, Final

import numpy as np

from eci_stream.errors import InputError
from eci_stream.files.headers import NOT_A_MODEL

COLUMNS: Final = (
    "forecast", "actual", "time", "series", "horizon", "issued_at", "observed_at", "forecast_lower", "forecast_upper",
)  # fmt: skip
NIXTLA_NAMES: Final = {"series": "unique_id", "time": "ds", "issued_at": "cutoff", "actual": "y"}
# A model's bound or quantile: the model, the kind, and a percentage.
INTERVAL_COLUMN: Final = re.compile(r"(.+)-(lo|hi|q)-(\d+(?:\.\d+)?)")

Models = str | Sequence[str] | None


@dataclass(frozen=True)
class Layout:
    """A frame's columns, not yet converted. `shared` has all but the forecasts, under our names."""

    shared: dict[str, Any]
    # By the name of the model, or else under "forecast".
    forecasts: dict[str, Any]
    # All the frame's columns, and those with Nixtla's names that were passed over.
    names: list[Any]
    ignored: list[str]
    is_nixtla: bool

    def lacks(self, name: str, advice: str) -> InputError:
        found = f" The columns are: {', '.join(map(str, self.names))}." if self.names else ""
        return InputError(f"There is no {name}. {advice}{found}")

    def levels(self) -> list[float]:
        """Of the intervals that the models came with."""
        found = filter(None, (INTERVAL_COLUMN.fullmatch(str(name)) for name in self.names))
        return sorted({round(float(m[3]) / 100, 12) for m in found if m[1] in self.forecasts and m[2] != "q"})


def layout_of(frame: Any, arrays: Mapping[str, Any], models: Models, *, always_nixtla: bool = False) -> Layout:
    """Each column comes from `arrays`, or else from the frame.

    Where our names give both a forecast and an actual, Nixtla's are passed over: programs rely on those results.
    """
    names = _column_names(frame)
    shared = {name: _column(frame, name) for name in COLUMNS if name in names and arrays.get(name) is None}
    shared |= {name: given for name, given in arrays.items() if given is not None}
    index: Any = getattr(frame, "index", None)
    # Older Nixtla libraries keep unique_id in the index.
    names += [name for name in getattr(index, "names", ()) if name in NIXTLA_NAMES.values() and name not in names]
    theirs = {ours: name for ours, name in NIXTLA_NAMES.items() if name in names and ours not in shared}
    ignored = []
    is_nixtla = always_nixtla or models is not None or not shared.keys() >= {"forecast", "actual"}
    if not is_nixtla:
        ignored = [name for name in theirs.values() if not (_is_dated(index) and name == index.name == "ds")]
    else:
        shared |= {ours: _column(frame, name) for ours, name in theirs.items()}
    if "time" not in shared and _is_dated(index):
        shared["time"] = index

    forecast = shared.pop("forecast", None)
    if models is not None:
        if arrays.get("forecast") is not None:
            raise InputError("Pass models=... or forecast=..., not both.")
        forecasts = _chosen_models(frame, names, [models] if isinstance(models, str) else list(models))
    elif forecast is not None:
        name = getattr(forecast, "name", None)
        forecasts = {name if isinstance(name, str) and name in names else "forecast": forecast}
    else:
        forecasts = _found_models(frame, names) if "ds" in names else {}
    return Layout(shared, forecasts, names, ignored, is_nixtla)


def _column_names(frame: Any) -> list[Any]:
    if frame is None or isinstance(frame, Mapping):
        return list(frame or ())
    if callable(getattr(type(frame), "collect", None)):
        raise InputError(f"A {type(frame).__name__} has no rows yet. Pass frame.collect().")
    for attribute in ("column_names", "columns"):  # Arrow; pandas and Polars
        if hasattr(frame, attribute):
            return list(getattr(frame, attribute))
    raise InputError(
        f"A {type(frame).__name__} is no data frame. Pass arrays by name: replay(forecast=..., actual=...)."
    )


def _is_dated(index: Any) -> bool:
    return getattr(getattr(index, "dtype", None), "kind", None) == "M"


def _column(frame: Any, name: str) -> Any:
    return frame[name] if name in _column_names(frame) else frame.index.get_level_values(name)


def _chosen_models(frame: Any, names: list[Any], models: list[str]) -> dict[str, Any]:
    unknown = [model for model in models if model not in names]
    if unknown or not models:
        what = f"There is no column {unknown[0]!r}, which models names" if unknown else "models is empty"
        raise InputError(f"{what}. The columns are: {', '.join(map(str, names))}.")
    return {model: _column(frame, model) for model in models}


def _found_models(frame: Any, names: list[Any]) -> dict[str, Any]:
    taken = {*COLUMNS, *NIXTLA_NAMES.values()}
    spare = [name for name in names if isinstance(name, str) and name not in taken and not NOT_A_MODEL.fullmatch(name)]
    # Prophet gives yhat beside its trend and seasons.
    spare = [name for name in spare if name in ("yhat", "y_hat")] or spare
    return {name: frame[name] for name in spare if _holds_numbers(frame[name])}


def _holds_numbers(column: Any) -> bool:
    values = np.asarray(column)
    if values.dtype.kind != "O":
        return values.dtype.kind in "iuf"
    return any(isinstance(value, Number) and not isinstance(value, bool) and value == value for value in values)
