"""Turns a data frame into the events that `Publisher` sends."""

from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np

from eci_stream.engine.events import FORECAST, Event, Horizon
from eci_stream.errors import InputError
from eci_stream.files.arrays import columns_of
from eci_stream.files.columns import NO_TIME, InputColumns
from eci_stream.files.frames import Models, layout_of
from eci_stream.files.keys import Coded
from eci_stream.files.schedule import schedule_of


def events_in(frame: Any, models: Models, zone: tzinfo | None) -> list[Event]:
    """In event-time order. An event's origin is its row."""
    layout = layout_of(frame, {}, models, always_nixtla=True)
    for name, theirs in (("series", "unique_id"), ("time", "ds")):
        if name not in layout.shared:
            raise layout.lacks(name, f"Give the frame a column named {name} or {theirs}.")
    if not layout.forecasts and "actual" not in layout.shared:
        raise layout.lacks("forecast or actual", "Give the frame such a column, or name its forecasts with models=...")
    parts = [
        _under_horizon(model, columns_of({"forecast": column} | layout.shared, zone))
        for model, column in layout.forecasts.items()
    ] or [columns_of(layout.shared, zone)]
    if models is None and layout.forecasts.keys() - {"forecast", "yhat", "y_hat"}:
        _check_is_not_training_data(parts[0], list(layout.forecasts))
    events = list(schedule_of(InputColumns.joined(parts)))
    if len({event.kind for event in events}) == 1:
        given = parts[0].issued_at if events[0].kind == FORECAST else parts[0].observed_at
        for event in events:
            event.dated = given is not None and bool(given[event.origin] != NO_TIME)
    return events


def _under_horizon(model: str, columns: InputColumns) -> InputColumns:
    """The worker calibrates each horizon on its own, which keeps a series' models apart."""
    if model == "forecast":
        return columns
    horizons: Coded[Horizon] = columns.horizon.map(lambda horizon: model if horizon is None else f"{model}/{horizon}")
    return replace(columns, horizon=horizons)


def _check_is_not_training_data(columns: InputColumns, models: list[str]) -> None:
    """A price or a temperature beside y looks just like a model, and what is published cannot be taken back."""
    if columns.issued_at is None and not np.isnan(columns.actual).all():
        raise InputError(
            f"The frame has actuals and no cutoff, so {models} may be forecasts or features. "
            "Name the forecasts with models=..., or drop those columns."
        )
