"""Gives a backtest back as the kind of frame that it came from, with columns named as Nixtla names them."""

import copy
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.compiler import Floats
from eci_stream.errors import FeedWarning, InputError
from eci_stream.files.frames import INTERVAL_COLUMN
from eci_stream.files.keys import Coded


@dataclass(frozen=True)
class Source:
    """What a backtest was made from. `series` names each row's, if there are any."""

    frame: Any = None
    model: str = "forecast"
    series: Coded[str] | None = None


def snapshot(frame: Any) -> Any:
    """A shallow copy, so that sorting the original in place does not part the rows from their intervals."""
    return frame if isinstance(frame, Mapping) and not isinstance(frame, dict) else copy.copy(frame)


def column_name(model: str, kind: str, share: float) -> str:
    return f"{model}-{kind}-{100 * share:.10g}"


def with_intervals(frame: Any, models: Collection[str], columns: dict[str, Floats]) -> Any:
    """The models' own intervals all go, since nothing would tell them from the calibrated ones."""

    def is_replaced(name: Any) -> bool:
        found = INTERVAL_COLUMN.fullmatch(str(name))
        return found is not None and found[1] in models

    if frame is None:
        raise InputError("This backtest was made from arrays, so it has no frame to give back. Use bounds().")
    if isinstance(frame, Mapping):
        return {name: column for name, column in frame.items() if not is_replaced(name)} | columns

    import narwhals

    table = narwhals.from_native(frame, eager_only=True)
    if len(table) != (rows := len(next(iter(columns.values())))):
        raise InputError(f"The frame has {len(table)} rows, but the arrays passed beside it have {rows}.")
    added = [
        narwhals.new_series(name, values, backend=table.implementation).fill_nan(None)
        for name, values in columns.items()
    ]
    return table.drop(list(filter(is_replaced, table.columns))).with_columns(*added).to_native()


def warming_warning(source: Source, issued: NDArray[np.bool_], calibrated: NDArray[np.bool_]) -> FeedWarning | None:
    """A frame does not show which rows are warming, and a cross-validation of a few windows has no others."""
    series = source.series.tolist() if source.series else ["default"] * len(issued)
    rows, ready = (Counter(compress(series, mask.tolist())) for mask in (issued, calibrated))
    short = [name for name in rows if 2 * ready[name] < rows[name]]
    if not short:
        return None
    name = short[0]
    others = f" So are most of {len(short) - 1:,} more series'." if len(short) > 1 else ""
    return FeedWarning(
        name if source.series else None,
        "warming",
        f"{rows[name] - ready[name]:,} of its {rows[name]:,} intervals are still warming, and may be unbounded or miss "
        f"their level.{others} Give more history, such as a larger n_windows. `calibrated` marks the other rows.",
    )
