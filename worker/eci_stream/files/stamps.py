"""Takes the text of a time apart, without yet deciding the order of its date or its zone."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000


class Date(NamedTuple):
    """Three numbers as written. `order` is set where the spelling itself shows it."""

    numbers: tuple[int, int, int]
    order: str | None
    separator: str


class Clock(NamedTuple):
    """A time of day in milliseconds, which may be 24:00, and what is written after it."""

    ms: int | None = None
    offset: int | None = None
    zone_name: str | None = None
    twelve_hour: bool = False
    # 0 or 1 where the text marks the first or second pass through a repeated hour.
    fold: int | None = None


class Stamp(NamedTuple):
    date: Date
    clock: Clock
    # The end of a range is kept only as evidence for the order of the date.
    end: "Stamp | None" = None


# The starts of month names in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})(?P<s>[-/. ]) ?(?P<m>\d\d?|[a-z]{3,10})(?P=s) ?(?P<d>\d\d?)(?![\d:])",
        r"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?(?P<y>\d{4}|\d\d)(?![\d:])",
        r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?:de )?(?P<m>[a-z]{3,10})[-/., ]*(?:de )?(?P<y>\d{4}|\d\d(?![\d:]))",
        r"(?P<m>[a-z]{3,10})[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)(?![\d:])",
        r"(?P<y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)(?=\D|$|\d{4}\D|\d{4}$|\d{6}\D|\d{6}$|\d\d$)",
        r"(?P<y>\d{4})-(?P<m>\d\d)$",
    )
]
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"""(?:t|,?\ (?:at\ |-\ (?=\d\d?:))?|[_:-])?
    (?:(?P<h>\d\d?)(?P<pass>[ab](?=:))?(?:(?P<mark>[:.h])(?P<m>\d\d)(?:(?P=mark)(?P<s>\d\d))?|h)?(?!\d)
      |(?P<ch>\d\d)(?P<cm>\d\d)(?P<cs>\d\d)?)
    (?:(?<=\d\d[:.]\d\d[:.]\d\d)[.,](?P<fraction>\d+))?
    (?:\ ?(?P<half>[ap])\.?\ ?m\b\.?)?(?:\ uhr)?""",
    re.VERBOSE | re.ASCII,
)
_OFFSET = re.compile(r" ?\(?(?:(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?|z\b|utc\b|gmt\b(?!/))\)?(?:\[.*?\])?")
_SUFFIX = re.compile(r" ?\(?(?!to |bis )([a-z]+(?:/[a-z]+)?|\*)\)?")
_RANGE = re.compile(r" (?:-|to|bis) |/| ?~ ?")
_FOLDS = {"a": 0, "b": 1, "x": 1, "*": 1, "dst": 1}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": " - ", "\u2014": " - ", "年": "-", "月": "-", "日": " "})
_TIGHT_RANGE = re.compile(r"(?<= )(\d\d?)(?::(\d\d))? ?-(\d\d?)(?::(\d\d))?$", re.ASCII)


def parse_stamp(text: str) -> Stamp | None:
    """None if the text is not a date, a date and time, or a range of them."""
    if len(text) > 200:
        return None
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text).translate(_SPELLINGS)
        text = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf"))
    text = " ".join(text.lower().removeprefix("=").strip("'\" ").split())
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    found = next(filter(None, (pattern.match(text) for pattern in _DATES)), None)
    date = found and _date(found.re, found[0])
    if not found or not date:
        return None
    clock, rest = _clock(text[found.end() :])
    if not rest:
        return Stamp(date, clock)
    if not (dash := _RANGE.match(rest)):
        return None
    rest = rest[dash.end() :]
    end = parse_stamp(rest)
    end_clock, rest = (end.clock, "") if end else _clock(rest)
    if rest:
        return None
    if clock.offset is None and clock.zone_name is None:
        clock = clock._replace(offset=end_clock.offset)
    return Stamp(date, clock, end)


@lru_cache(maxsize=4096)
def _date(pattern: re.Pattern[str], text: str) -> Date | None:
    found = pattern.match(text)
    parts = found.groupdict() if found else {}
    year = int(parts["y"])
    if "a" in parts:
        return Date((int(parts["a"]), int(parts["b"]), year), None, parts["s"])
    named = (number for number, starts in enumerate(_MONTHS, 1) if parts["m"].startswith(tuple(starts.split())))
    month = int(parts["m"]) if parts["m"].isdigit() else next(named, None)
    return None if month is None else Date((year, month, int(parts.get("d", 1))), "ymd", "")


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[Clock, str]:
    """The clock at the start of the text, and the rest."""
    found = _CLOCK.match(text)
    if not found:
        return Clock(), text
    hour, minute = int(found["h"] or found["ch"]), int(found["m"] or found["cm"] or 0)
    second, fraction = int(found["s"] or found["cs"] or 0), int((found["fraction"] or "").ljust(3, "0")[:3])
    if found["half"]:
        if hour > (23 if found["half"] == "p" else 12):  # Some exports write 13:00 PM.
            return Clock(), text
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    ms = hour * HOUR + minute * MINUTE + second * 1000 + fraction
    if minute > 59 or second > 59 or ms > DAY:
        return Clock(), text
    clock, rest = Clock(ms, twelve_hour=bool(found["half"]), fold=_FOLDS.get(found["pass"])), text[found.end() :]
    if not rest.startswith(" - ") and (offset := _OFFSET.match(rest)):
        size = int(offset[2] or 0) * HOUR + int(offset[3] or 0) * MINUTE
        if size > 14 * HOUR:
            return Clock(), text
        clock, rest = clock._replace(offset=-size if offset[1] == "-" else size), rest[offset.end() :]
    if suffix := _SUFFIX.match(rest):
        word, rest = suffix[1], rest[suffix.end() :]
        clock = clock._replace(fold=_FOLDS[word]) if word in _FOLDS else clock._replace(zone_name=word.upper())
    return clock, rest


def trim_tight_ranges(texts: list[str]) -> list[str]:
    """Cuts 00:00-01:00 down to its start. It is an offset unless the column shows it moving with the clock."""
    sample = [_TIGHT_RANGE.search(text) for text in texts[:: len(texts) // 200 + 1] + texts[:200]]
    pairs = {(int(m[1]) * 60 + int(m[2] or 0), int(m[3]) * 60 + int(m[4] or 0)) for m in sample if m}
    lengths = [(end - start) % 1440 for start, end in pairs]
    if len({end for _, end in pairs}) > 1 and 2 * lengths.count(max(lengths, key=lengths.count)) > len(lengths):
        return [_TIGHT_RANGE.sub(lambda found: found[0].partition("-")[0].strip(), text) for text in texts]
    return texts
