"""Gathering evidence that takes more than a line of the join."""

from math import isnan

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, LABELS_SEEN
from eci_stream.engine.forgetting import labelled_rows
from eci_stream.engine.health.errors import Band, describe_failure
from eci_stream.engine.health.vitals import ENOUGH_LABELS
from eci_stream.engine.series import Series
from eci_stream.engine.waiting import IssuedForecast

_USUAL_LEVEL = 0.9


def examine_label(series: Series, forecast: IssuedForecast, actual: float) -> bool:
    """Hold an unusual label against its interval. Returns whether a failure has begun or ended."""
    watch = series.vitals.errors[forecast.horizon_index]
    had_failed = watch.has_failed
    watch.examine(forecast.time, actual, forecast.value, _band_of(forecast))
    if watch.has_failed == had_failed:
        return False
    failure = None if had_failed else describe_failure(watch, forecast.time, actual, forecast.value)
    series.vitals.note_failure(forecast.horizon_index, failure)
    return True


def infer_vitals(series: Series) -> None:
    """For a snapshot from before health was judged, from the times that it remembers."""
    vitals, rows = series.vitals, labelled_rows(series)
    waiting = series.waiting.forecasts()
    for row in series.state_rows:
        vitals.add_horizon().labels = int(series.pool.states.matrix[row, 0])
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
        rhythm.earlier_longest, rhythm.earlier_second = series.forgotten.latest_gaps()


def _band_of(forecast: IssuedForecast) -> Band | None:
    if isnan(forecast.in_result(LABELS_SEEN)) or not forecast.in_result(CALIBRATED):
        return None
    calibration = forecast.pool.calibration
    level = min(calibration.levels, key=lambda level: abs(level - _USUAL_LEVEL))
    column = BOUNDS + 2 * calibration.levels.index(level)
    lower, upper = (None if isnan(end := forecast.in_result(column + side)) else end for side in (0, 1))
    return Band(lower, upper, (1 - level) / (2 if calibration.sides == "both" else 1))
