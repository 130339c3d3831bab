"""Users' arrays and data frame columns, checked and converted. No data frame library is imported."""

from collections.abc import Callable, Mapping
from datetime import UTC, tzinfo
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eci_stream.engine.events import Horizon
from eci_stream.errors import InputError
from eci_stream.files.columns import NO_TIME, InputColumns
from eci_stream.files.keys import Coded
from eci_stream.instants import epoch_ms


def columns_of(arrays: Mapping[str, Any], zone: tzinfo | None = UTC) -> InputColumns:
    """`arrays` has at least `forecast` or `actual`. A time with no zone is read in `zone`, or else refused."""
    columns = {name: _converted(name, given, zone) for name, given in arrays.items()}
    first = "forecast" if "forecast" in columns else "actual"
    rows = len(columns[first])
    for name, column in columns.items():
        if len(column) != rows:
            raise InputError(f"{first} has {rows} values, but {name} has {len(column)}.")
    for name in {"forecast", "actual"} - columns.keys():
        columns[name] = np.full(rows, np.nan)
    if "time" not in columns:
        for name in ("horizon", "issued_at", "observed_at"):
            if name in columns:
                raise InputError(f"{name} means nothing without a time. Pass time=... too.")
        columns["time"] = np.arange(rows)
    if (blank := columns["time"] == NO_TIME).any():
        raise InputError(f"Row {blank.argmax()} has no time.")
    columns.setdefault("series", Coded.repeated("default", rows))
    columns.setdefault("horizon", Coded.repeated(None, rows))
    return InputColumns(np.arange(rows), **columns)


def _has_zone(column: Any) -> bool:
    kind = getattr(column, "dtype", getattr(column, "type", None))  # pandas and Polars; Arrow
    kind = getattr(kind, "pyarrow_dtype", kind)
    return any(getattr(kind, name, None) is not None for name in ("tz", "time_zone"))


def _converted(name: str, column: Any, zone: tzinfo | None) -> Any:
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        values = np.asarray(column, dtype="datetime64[ms]")  # Or pandas would build an object per row.
    elif isinstance(column, list | tuple) and type(np.ma.masked) in set(map(type, column)):
        values = np.array([None if value is np.ma.masked else value for value in column], dtype=object)
    else:
        values = np.asarray(column, dtype=object if isinstance(column, list) and name in _NAMES else None)
    if values.ndim != 1:
        raise InputError(f"{name} must have one dimension, but its shape is {values.shape}.")
    if np.ma.is_masked(column):
        return _converted(name, _with_gaps(values, np.ma.getmaskarray(column)), zone)
    if name in _NAMES:
        given = values.tolist()
        if set(map(type, given)) <= {str, int}:  # so equal values are spelled alike
            return Coded.of(given).map(lambda value: _NAMES[name](None if value == "" else value))
        return Coded.of(_each(name, values, _NAMES[name]))
    if name in ("time", "issued_at", "observed_at"):
        if values.dtype.kind == "M":
            values = values.astype("datetime64[ms]")
            if zone is UTC or _has_zone(column):
                return values.view(np.int64)
        times = values if values.dtype.kind == "i" else _each(name, values, partial(_time, zone))
        return np.asarray(times, dtype=np.int64)
    return np.array(values if values.dtype.kind in "iuf" else _each(name, values, _number), dtype=np.float64)


def _with_gaps(values: NDArray[Any], masked: NDArray[np.bool_]) -> NDArray[Any]:
    """A masked entry is missing, whatever lies under the mask."""
    if values.dtype.kind == "M":
        return np.where(masked, np.datetime64("NaT"), values)
    if values.dtype.kind == "f":
        return np.where(masked, np.nan, values)
    return np.where(masked, np.array(None), values.astype(object))


def _each(name: str, values: NDArray[Any], convert: Callable[[Any], Any]) -> list[Any]:
    converted = []
    for row, value in enumerate(values.tolist()):
        try:
            converted.append(convert(None if _is_missing(value) else value))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"Row {row}: {name} {value!r} cannot be used: {str(error).rstrip('.')}.") from None
    return converted


def _is_missing(value: Any) -> bool:
    try:
        return value is None or value is np.ma.masked or bool(value != value or value == "")
    except TypeError:  # pandas' NA is neither true nor false.
        return True


def _number(value: Any) -> float:
    return np.nan if value is None else float(value)


def _time(zone: tzinfo | None, value: Any) -> int:
    return NO_TIME if value is None else epoch_ms(value, zone)


def _horizon(value: Any) -> Horizon:
    if isinstance(value, float) and value.is_integer():  # One missing value turns a column of integers into floats.
        return int(value)
    return value if value is None or type(value) is int else str(value)


_NAMES: dict[str, Callable[[Any], Any]] = {
    "series": lambda value: "" if value is None else str(value),
    "horizon": _horizon,
}
