"""What a user can say about a file when it does not speak for itself."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self


@dataclass(frozen=True)
class FileOptions:
    """Each field is the flag of the same name. None means: work it out from the file."""

    time_col: tuple[str, ...] = ()
    forecast_col: str | None = None
    actual_col: str | None = None
    series_col: str | tuple[str, ...] | None = None
    horizon_col: str | None = None
    issued_col: str | None = None
    observed_col: str | None = None
    lower_col: str | None = None
    upper_col: str | None = None
    actuals: Path | None = None
    series: str | None = None
    tz: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    repeated_hour: Literal["in-order", "skip"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def or_zone(self, configured: str | None) -> Self:
        """Falls back on the configured time zone when there is no --tz."""
        return replace(self, tz=self.tz or configured)
