"""The one reader behind `eci replay`, `compare`, `feed` and `demo`."""

import csv
from datetime import datetime
from pathlib import Path

from eci_stream.engine.events import Event
from eci_stream.errors import InputError
from eci_stream.files.options import FileOptions
from eci_stream.files.schedule import Row, events_of


def read_events(path: Path | str, options: FileOptions = FileOptions()) -> list[Event]:  # noqa: B008
    """A file's forecasts and labels in event-time order."""

    def instant(text: str) -> int:
        return round(datetime.fromisoformat(text).timestamp() * 1000)

    try:
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            return events_of(
                Row(
                    line,
                    row.get("series") or "default",
                    instant(row["time"]),
                    float(row.get("forecast") or "nan"),
                    float(row.get("actual") or "nan"),
                    row.get("horizon") or None,
                    instant(row["issued_at"]) if row.get("issued_at") else None,
                    instant(row["observed_at"]) if row.get("observed_at") else None,
                    float(row.get("forecast_lower") or "nan"),
                    float(row.get("forecast_upper") or "nan"),
                )
                for line, row in enumerate(csv.DictReader(file), 2)
            )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None
