"""`replay`: what the worker would have published, for arrays or a data frame."""

import math
from collections.abc import Iterable
from itertools import count, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eci_stream.backtest.direct import run_directly
from eci_stream.backtest.joined import identity, run_joined, without_repeats
from eci_stream.backtest.result import Backtest, backtest_of
from eci_stream.backtest.table import NO_TIME, Table, Times, table_of
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, calibration_or_default
from eci_stream.engine.events import FORECAST
from eci_stream.engine.policy import Policy
from eci_stream.errors import InputError
from eci_stream.files.schedule import Row, events_of


def replay(
    frame: Any = None,
    calibration: Calibration | None = None,
    *,
    forecast: ArrayLike | None = None,
    actual: ArrayLike | None = None,
    time: ArrayLike | None = None,
    series: ArrayLike | None = None,
    horizon: ArrayLike | None = None,
    issued_at: ArrayLike | None = None,
    observed_at: ArrayLike | None = None,
    forecast_lower: ArrayLike | None = None,
    forecast_upper: ArrayLike | None = None,
) -> Backtest:
    """Calibrate a history of forecasts and actuals, bit for bit as `eci replay` and the worker do.

    Each column comes from its keyword, or else from `frame`: a pandas, Polars or Arrow table, or a dict of arrays.
    Only `forecast` and `actual` are needed, and NaN in either means that the event never came. With no `time`, the
    rows are in order and each label is known before the next forecast.

    >>> result = replay(forecast=[20, 20], actual=[23, 20.5], calibration=Calibration("ogd", rate=1.0))
    >>> result.bounds()
    (array([20.  , 20.05]), array([20.  , 20.95]))
    """
    arrays = {
        "forecast": forecast,
        "actual": actual,
        "time": time,
        "series": series,
        "horizon": horizon,
        "issued_at": issued_at,
        "observed_at": observed_at,
        "forecast_lower": forecast_lower,
        "forecast_upper": forecast_upper,
    }
    table = table_of(frame, arrays)
    calibration = calibration_or_default(calibration)
    results = run_directly(table, calibration)
    if results is None:
        return _through_the_engine(table, calibration)
    return backtest_of(calibration, results, table.actual)


def _through_the_engine(table: Table, calibration: Calibration) -> Backtest:
    events = events_of(_rows(table))
    joined = run_joined(without_repeats(events), Policy(default=calibration))
    if joined.refusals:
        event, _, message = min(joined.refusals, key=lambda refusal: refusal[0].origin)
        raise InputError(f"Row {event.origin}, {'forecast' if event.kind == FORECAST else 'actual'}: {message}")
    position = {identity(event): index for index, event in enumerate(joined.forecasts)}
    forecasts = [event for event in events if event.kind == FORECAST]
    rows, sources = [event.origin for event in forecasts], [position[identity(event)] for event in forecasts]
    results, actual = np.full((len(table.time), joined.results.shape[1]), np.nan), table.actual.copy()
    results[rows], actual[rows] = joined.results[sources], joined.actual[sources]
    return backtest_of(calibration, results, actual)


def _rows(table: Table) -> Iterable[Row]:
    def numbers(column: Floats | None) -> Iterable[float]:
        return repeat(math.nan) if column is None else column.tolist()

    def times(column: Times | None) -> Iterable[int | None]:
        return repeat(None) if column is None else (None if time == NO_TIME else time for time in column.tolist())

    return map(
        Row,
        count(),
        table.series or repeat("default"),
        table.time.tolist(),
        numbers(table.forecast),
        numbers(table.actual),
        table.horizon or repeat(None),
        times(table.issued_at),
        times(table.observed_at),
        numbers(table.forecast_lower),
        numbers(table.forecast_upper),
    )
