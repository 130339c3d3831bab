"""Time zones: as headers and cells abbreviate them, and what they make of a wall-clock time."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from eci_stream.files.stamps import HOUR
from eci_stream.instants import MILLISECOND, datetime_of
from eci_stream.zones import FAMILIES, FIXED_OFFSET, ZONE_OF_ABBREVIATION, zone_named

OFFSET_OF_ABBREVIATION = {
    name: (hours + summer) * HOUR for _, hours, *names, _ in FAMILIES for summer, name in enumerate(names)
}


def zone_in_header(title: str) -> tzinfo | None:
    """UTC or a fixed offset, where a header such as HourUTC or "Time (UTC+1)" states one and nothing else."""
    words = _words(title)
    if "LOCAL" in words or any(word in ZONE_OF_ABBREVIATION and word != "GMT" for word in words):
        return None
    if offset := re.search(r"(?:UTC|GMT) ?[+-]\d[\d:]*", title, re.IGNORECASE):
        return zone_named(offset[0]) if FIXED_OFFSET.fullmatch(offset[0]) else None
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
    moment = _on_the_wall(wall)
    before, after = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return (before or timedelta()) // MILLISECOND, (after or timedelta()) // MILLISECOND


def abbreviations_at(zone: tzinfo, wall: int) -> tuple[str | None, str | None]:
    moment = _on_the_wall(wall)
    return zone.tzname(moment), zone.tzname(moment.replace(fold=1))


def wall_text(wall: int) -> str:
    return f"{_on_the_wall(wall):%Y-%m-%d %H:%M}"


def _on_the_wall(wall: int) -> datetime:
    return datetime_of(wall).replace(tzinfo=None)
