"""`replay`: what the worker would have published, for arrays or a data frame."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from eci_stream.backtest.driver import run_columns
from eci_stream.backtest.inputs import columns_of
from eci_stream.backtest.result import Backtest
from eci_stream.calibration.spec import Calibration, calibration_or_default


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
    rows are in order and each label is known before the next forecast. A feed that needs a setting or a fix raises
    a `FeedWarning`.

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
    backtest, found = run_columns(columns_of(frame, arrays), calibration_or_default(calibration))
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return backtest
