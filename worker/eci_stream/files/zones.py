"""Time zones: as users name them, as headers and cells abbreviate them, and what they make of a wall-clock time."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from eci_stream.errors import InputError
from eci_stream.files.stamps import HOUR

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_MS = timedelta(milliseconds=1)
_FIXED = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)

# A zone that uses them, its standard offset in hours, and the abbreviations for standard, summer and either time.
_FAMILIES = (
    ("Europe/Brussels", 1, "CET", "CEST", "CET/CEST"),
    ("Europe/Berlin", 1, "MEZ", "MESZ", "MEZ/MESZ"),
    ("Europe/Helsinki", 2, "EET", "EEST", "EET/EEST"),
    ("Europe/Lisbon", 0, "WET", "WEST", "WET/WEST"),
    ("Europe/London", 0, "GMT", "BST", "GMT/BST"),
    ("America/New_York", -5, "EST", "EDT", "EPT"),
    ("America/Chicago", -6, "CST", "CDT", "CPT"),
    ("America/Denver", -7, "MST", "MDT", "MPT"),
    ("America/Los_Angeles", -8, "PST", "PDT", "PPT"),
    ("Australia/Sydney", 10, "AEST", "AEDT", "AEST/AEDT"),
    ("Pacific/Auckland", 12, "NZST", "NZDT", "NZST/NZDT"),
)
ZONE_OF_ABBREVIATION = {name: zone for zone, _, *names in _FAMILIES for name in names}
OFFSET_OF_ABBREVIATION = {
    name: (hours + summer) * HOUR for _, hours, *names, _ in _FAMILIES for summer, name in enumerate(names)
}


def zone_named(name: str) -> tzinfo:
    """An IANA zone in any letter case, or a fixed offset such as +10:00."""
    if fixed := _FIXED.fullmatch(name):
        size = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-size if fixed[1] == "-" else size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return ZoneInfo(known[name.lower()])
    known |= {zone.rpartition("/")[2]: proper for zone, proper in known.items()}
    known |= {abbreviation.lower(): zone for abbreviation, zone in ZONE_OF_ABBREVIATION.items()}
    close = get_close_matches(name.lower(), known, n=1)
    hint = f"Did you mean {known[close[0]]}?" if close else "Use a name such as Europe/Berlin, or UTC, or +10:00."
    raise InputError(f"--tz {name!r} is not a time zone. {hint}")


def zone_in_header(title: str) -> tzinfo | None:
    """UTC or a fixed offset, where a header such as HourUTC or "Time (UTC+1)" states one and nothing else."""
    words = _words(title)
    if "LOCAL" in words or any(word in ZONE_OF_ABBREVIATION and word != "GMT" for word in words):
        return None
    if offset := re.search(r"(?:UTC|GMT) ?[+-]\d[\d:]*", title, re.IGNORECASE):
        return zone_named(offset[0]) if _FIXED.fullmatch(offset[0]) else None
    return UTC if "UTC" in words or "GMT" in words else None


def example_zone(title: str) -> str:
    """A zone to suggest for a column, going by its header."""
    return next(filter(None, map(ZONE_OF_ABBREVIATION.get, _words(title))), "Europe/Berlin")


def _words(title: str) -> list[str]:
    return [word.upper() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", title)]


def offsets_at(zone: tzinfo, wall: int) -> tuple[int, int]:
    """The zone's offsets before and after any clock change that a wall-clock time falls in.

    They are equal as a rule. The first is greater in a repeated hour, and less in an hour that does not exist.
    """
    moment = _EPOCH + wall * _MS
    before, after = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return (before or timedelta()) // _MS, (after or timedelta()) // _MS


def abbreviations_at(zone: tzinfo, wall: int) -> tuple[str | None, str | None]:
    moment = _EPOCH + wall * _MS
    return zone.tzname(moment), zone.tzname(moment.replace(fold=1))


def wall_text(wall: int) -> str:
    return f"{_EPOCH + wall * _MS:%Y-%m-%d %H:%M}"
