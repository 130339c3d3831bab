"""Users' arrays and data frame columns, checked and converted. No data frame library is imported."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import partial
from itertools import count, repeat
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eci_stream.engine.events import Horizon
from eci_stream.errors import InputError
from eci_stream.files.schedule import Row
from eci_stream.instants import epoch_ms

Floats = NDArray[np.float64]
Times = NDArray[np.int64]
NO_TIME = np.iinfo(np.int64).min  # numpy's NaT


@dataclass(frozen=True)
class InputColumns:
    """Columns of one length, named as in a file. A column that was not given is None."""

    time: Times
    forecast: Floats
    actual: Floats
    series: list[str] | None = None
    horizon: list[Horizon] | None = None
    issued_at: Times | None = None
    observed_at: Times | None = None
    forecast_lower: Floats | None = None
    forecast_upper: Floats | None = None

    def take(self, rows: list[int]) -> Self:
        def part(column: Any) -> Any:
            return [column[row] for row in rows] if isinstance(column, list) else column[rows]

        return type(self)(**{name: part(column) for name, column in vars(self).items() if column is not None})

    def rows(self) -> Iterable[Row]:
        """As the file reader gives them, with a row's number for its line."""

        def numbers(column: Floats | None) -> Iterable[float]:
            return repeat(np.nan) if column is None else column.tolist()

        def times(column: Times | None) -> Iterable[int | None]:
            return repeat(None) if column is None else (None if time == NO_TIME else time for time in column.tolist())

        return map(
            Row,
            count(),
            self.series or repeat("default"),
            self.time.tolist(),
            numbers(self.forecast),
            numbers(self.actual),
            self.horizon or repeat(None),
            times(self.issued_at),
            times(self.observed_at),
            numbers(self.forecast_lower),
            numbers(self.forecast_upper),
        )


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
    return InputColumns(**columns)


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
        return _each(name, values, _NAMES[name])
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
