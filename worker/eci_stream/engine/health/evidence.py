"""Gathering evidence that takes more than a line of the join."""

from eci_stream.calibration.columns import BOUNDS, CALIBRATED
from eci_stream.engine.forgetting import labelled_rows
from eci_stream.engine.health.errors import Band, ErrorWatch
from eci_stream.engine.health.vitals import ENOUGH_LABELS
from eci_stream.engine.series import IssuedForecast, Series

_USUAL_LEVEL = 0.9


def examine_label(series: Series, forecast: IssuedForecast, actual: float) -> bool:
    """Hold an unusual label against its interval. Returns whether a failure has begun or ended."""
    watch = series.vitals.errors[forecast.horizon_index]
    before = watch.failure
    watch.examine(forecast.time, actual, forecast.value, _band_of(forecast))
    return watch.failure is not before


def infer_vitals(series: Series) -> None:
    """For a snapshot from before health was judged, from the times that it remembers."""
    vitals, rows = series.vitals, labelled_rows(series)
    waiting = [forecast for forecasts in series.waiting.values() for forecast in forecasts.values()]
    for index in range(len(series.rows)):
        vitals.errors.append(ErrorWatch(labels=int(series.pool.states.matrix[series.rows[index], 0])))
    for forecast in waiting:
        if band := _band_of(forecast):
            vitals.errors[forecast.horizon_index].start_from(band)
            vitals.is_warm = True
    vitals.is_warm = vitals.is_warm or (not waiting and vitals.joined >= ENOUGH_LABELS)

    for time in sorted({*rows["time"].tolist(), *series.waiting}):
        vitals.forecasts.beat(time, series.active_at)
    for at in sorted({*rows["observed_at"].tolist(), *(label.observed_at for label in series.early.values())}):
        vitals.labels.beat(at, series.active_at)
    # The rows may be too few to hold a weekend.
    for rhythm in (vitals.forecasts, vitals.labels):
        rhythm.earlier_gaps = series.forgotten.latest_gaps()


def _band_of(forecast: IssuedForecast) -> Band | None:
    result, calibration = forecast.result, forecast.calibration
    if result is None or not result[CALIBRATED]:
        return None
    level = min(calibration.levels, key=lambda level: abs(level - _USUAL_LEVEL))
    column = BOUNDS + 2 * calibration.levels.index(level)
    return Band(result[column], result[column + 1], (1 - level) / (2 if calibration.sides == "both" else 1))
