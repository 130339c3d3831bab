"""Reads `--since` and `--until`."""

import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from eci_stream.errors import InputError
from eci_stream.instants import parse_iso

if TYPE_CHECKING:
    from eci_stream.settings import Settings

_AGO = re.compile(r"(\d+(?:\.\d+)?)([mhdw])", re.ASCII)
_UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def period(since: str | None, until: str | None, settings: "Settings") -> tuple[datetime | None, datetime | None]:
    start, end = _moment("--since", since, settings), _moment("--until", until, settings)
    if start and end and start >= end:
        raise InputError("--since must be earlier than --until.")
    return start, end


def _moment(flag: str, text: str | None, settings: "Settings") -> datetime | None:
    if text is None:
        return None
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: float(ago[1])})
        moment = parse_iso(text)
        # A limit may fall in an hour that a clock change skips or repeats, as midnight does in some zones.
        return moment.replace(tzinfo=moment.tzinfo or settings.zone() or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} {text!r} is not a time. Write it like 2026-03-01, 2026-03-01T12:30Z or 30d."
        ) from None
