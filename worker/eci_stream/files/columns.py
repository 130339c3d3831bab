"""A history of forecasts and actuals as parsed columns, whether it came from a file or from a user's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Final, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from eci_stream.engine.events import Horizon
from eci_stream.files.keys import Coded, Integers, Mask

Floats: TypeAlias = NDArray[np.float64]
Times: TypeAlias = NDArray[np.int64]
NO_TIME: Final = np.iinfo(np.int64).min  # numpy's NaT


@dataclass(frozen=True)
class InputColumns:
    """Columns of one length, named as in a file. A column that was not given is None, and an absent number is NaN."""

    line: Integers  # of a file, or the row's number
    series: Coded[str]
    horizon: Coded[Horizon]
    time: Times
    forecast: Floats
    actual: Floats
    issued_at: Times | None = None
    observed_at: Times | None = None
    forecast_lower: Floats | None = None
    forecast_upper: Floats | None = None

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Integers | Mask) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items() if column is not None})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One under another."""
        columns: dict[str, Any] = {}
        for name in (field.name for field in fields(cls)):
            given = [getattr(part, name) for part in parts]
            if isinstance(given[0], Coded):
                columns[name] = Coded.joined(given)
            elif any(column is not None for column in given):
                blank = NO_TIME if name.endswith("_at") else np.nan
                pairs = zip(parts, given, strict=True)
                columns[name] = np.concatenate([np.full(len(p), blank) if c is None else c for p, c in pairs])
        return cls(**columns)
