"""`replay`: what the worker would have published, for arrays or a data frame."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eci_stream.backtest.driver import run_arrays
from eci_stream.backtest.frames import Source, snapshot
from eci_stream.backtest.result import Backtest, SeveralModels, backtest_of
from eci_stream.backtest.uneven_leads import lead_warnings
from eci_stream.calibration.spec import Calibration, calibration_or_default
from eci_stream.errors import FeedWarning, InputError
from eci_stream.files.arrays import columns_of
from eci_stream.files.columns import InputColumns
from eci_stream.files.frames import NIXTLA_NAMES, Layout, Models, layout_of
from eci_stream.files.schedule import schedule_of


def replay(
    frame: Any = None,
    calibration: Calibration | None = None,
    *,
    models: Models = None,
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
    rows are in order and each label is known before the next forecast. A feed that needs a setting or a fix raises
    a `FeedWarning`.

    The output of Nixtla's `cross_validation` is taken as it comes. Each model's column is calibrated on its own, or
    only those that `models` names. `Backtest.to_frame` gives the frame back with the intervals.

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
    layout = layout_of(frame, arrays, models)
    if not layout.forecasts or "actual" not in layout.shared:
        name = "actual" if layout.forecasts else "forecast"
        raise layout.lacks(name, f"Pass {name}=..., or a data frame with that column.")
    if calibration is None and layout.is_nixtla and (levels := layout.levels()):
        calibration = Calibration(levels=levels)
    calibration = calibration_or_default(calibration)
    frame, backtests, found = snapshot(frame), {}, _ignored_columns(layout)
    for model, column in layout.forecasts.items():
        named = f"{model}: " if len(layout.forecasts) > 1 else ""
        try:
            columns = columns_of({"forecast": column} | layout.shared)
            backtest, feed_warnings = _run(columns, calibration)
        except InputError as error:
            raise InputError(f"{named}{error}") from None
        backtests[model] = replace(
            backtest, _source=Source(frame, model, columns.series if "series" in layout.shared else None)
        )
        found += [FeedWarning(one.series, one.reason, named + one.message) for one in feed_warnings]
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return SeveralModels(backtests) if len(backtests) > 1 else backtests[model]


def _run(columns: InputColumns, calibration: Calibration) -> tuple[Backtest, list[FeedWarning]]:
    """A result for each row."""
    schedule = schedule_of(columns)
    distinct, sources = schedule.without_repeats()
    replayed = run_arrays(distinct, calibration)
    results = np.full((len(columns), replayed.results.shape[1]), np.nan)
    actual, final = columns.actual.copy(), columns.actual.copy()
    for by_row, by_forecast in ((results, replayed.results), (actual, replayed.actual), (final, replayed.final_actual)):
        by_row[schedule.forecasts] = by_forecast if distinct is schedule else by_forecast[sources]
    return backtest_of(calibration, results, actual, final), replayed.warnings + lead_warnings(replayed)


def _ignored_columns(layout: Layout) -> list[FeedWarning]:
    if not layout.ignored:
        return []
    keywords = ", ".join(f"{ours}=frame[{name!r}]" for ours, name in NIXTLA_NAMES.items() if name in layout.ignored)
    message = f"With forecast and actual both given, Nixtla's columns are not read. To use them, pass {keywords}."
    return [FeedWarning(None, "ignored_columns", message)]
