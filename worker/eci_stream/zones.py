"""Reads the name of a time zone, for `--tz` and the `tz` setting alike."""

import re
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from eci_stream.errors import InputError

FIXED_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)

# A zone that uses them, its standard offset in hours, and the abbreviations for standard, summer and either time.
FAMILIES = (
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
ZONE_OF_ABBREVIATION = {name: zone for zone, _, *names in FAMILIES for name in names}


def zone_named(name: str) -> tzinfo:
    """An IANA zone in any letter case, or a fixed offset such as +10:00."""
    if fixed := FIXED_OFFSET.fullmatch(name):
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
    raise InputError(f"Unknown time zone {name!r}. {hint}")
