"""A mapped value, read as its owner meant it. What could mean two things is refused.

A refusal's message reads on from the name of the field.
"""

import base64
import json
import re
from collections.abc import Iterable
from datetime import UTC, tzinfo
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from math import floor, isfinite
from typing import Any, Final

from eci_stream.engine.checks import Refused
from eci_stream.engine.times import DAY_MS, EARLIEST, LATEST, format_time, parse_time
from eci_stream.formats.logical import ColumnTime, Instant, Span, Unusable, WallTime, decimal_of
from eci_stream.instants import TimeError, datetime_of, epoch_ms, is_real_date
from eci_stream.settings.mapping import Unit

_NUMBER: Final = re.compile(r"[+-]?(\d{1,400}(\.\d{0,400})?|\.\d{1,400})([eE][+-]?\d{1,3})?", re.ASCII)
_NOT_FINITE: Final = re.compile(r"[+-]?(nan|inf|infinity)", re.ASCII | re.IGNORECASE)
_BASE64: Final = re.compile(r"(?=.{4,44}$)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_DATE: Final = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_MILLISECONDS: Final[dict[str, int | Fraction]] = {
    "s": 1000,
    "ms": 1,
    "us": Fraction(1, 1000),
    "ns": Fraction(1, 1_000_000),
    "d": DAY_MS,
}
_EXACT_FLOATS: Final = 2**53
_SHOWN_FIELDS: Final = 60
_SHOWN_CHARACTERS: Final = 60


def as_name(given: Any) -> str:
    if type(given) is str:
        return given
    if (whole := _whole(given)) is None:
        raise _wrong_type(given, "text or a whole number")
    return str(whole)


def as_horizon(given: Any) -> str | int:
    return whole if (whole := _whole(given)) is not None else as_name(given)


def as_number(given: Any) -> int | float:
    if type(given) is float or type(given) is int:
        return given
    given = _plain(given)
    if type(given) in (Decimal, Span):
        return float(Decimal(given))
    if type(given) is str:
        if _NUMBER.fullmatch(text := given.strip()) or _NOT_FINITE.fullmatch(text):
            return float(text)
        if _BASE64.fullmatch(text):
            raise Refused(
                "wrong_type",
                f"is {quoted(given)}, which is no number. If it is a decimal in base64, set decimal_scale to the "
                "column's digits after the point, or set Debezium's decimal.handling.mode to string.",
            )
    raise _wrong_type(given, "a number")


def as_scaled(scale: int, given: Any) -> int | float:
    """Where decimals come with no schema. All text is then base64, since 1234 is that too."""
    if type(given) in (str, bytes):
        if isinstance(number := decimal_of(given, scale), Unusable):
            raise _wrong_type(given, "a decimal in base64, since decimal_scale is set")
        return float(number)
    return as_number(given)


def as_time(given: Any, unit: Unit | None, zone: tzinfo | None, setting: str) -> int:
    """Epoch milliseconds. `setting` is the one that gives the unit of this field."""
    try:
        if type(given) is Instant:
            return parse_time(int(given))
        if isinstance(given, WallTime):
            return _placed(given, zone or (UTC if type(given) is ColumnTime else None))
        if type(given) is str and not _NUMBER.fullmatch(given):
            return parse_time(f"{given}T00:00" if _DATE.fullmatch(given) else given, zone)
        if type(given := _plain(given)) not in (int, float, str, Decimal) or given != given:
            raise _wrong_type(given, "a time")
        time = _counted(given, unit, setting)
        return _placed(time, zone) if unit == "d" else time
    except TimeError as error:
        raise Refused(error.reason, f"{error}.") from None


def counts_in_utc(given: Any, unit: Unit | None) -> bool:
    """Whether it is a time that `as_time` reads with no zone, though its writer may only have assumed UTC."""
    if isinstance(given, Instant | WallTime):
        return type(given) is Instant
    if type(given) is str and not _NUMBER.fullmatch(given):
        return given.endswith(("Z", "z"))
    return unit != "d"


def as_json(given: Any, depth: int) -> Any:
    """What JSON can hold of it. Times become text, and so does a number that a reader would round."""
    given = _plain(given)
    if isinstance(given, dict | list):
        if not depth:
            raise Refused("too_deep", "is nested too deeply; keep a field within it, or raise limits.json_depth.")
        if isinstance(given, list):
            return [as_json(item, depth - 1) for item in given]
        return {_text(str(name)): as_json(item, depth - 1) for name, item in given.items()}
    if isinstance(given, str):
        return _text(given)
    if isinstance(given, Instant | WallTime) and EARLIEST <= given <= LATEST:
        return format_time(int(given)).removesuffix("" if type(given) is Instant else "Z")
    if isinstance(given, int) and type(given) is not bool:
        return int(given) if -(2**63) <= given < 2**64 else str(given)
    if isinstance(given, Decimal):
        return float(given) if Decimal(repr(float(given))) == given else str(given)
    if isinstance(given, bytes):
        return base64.b64encode(given).decode()
    return None if isinstance(given, Unusable) or (type(given) is float and not isfinite(given)) else given


def describe(given: Any) -> str:
    if isinstance(given, dict):
        return f"an object with {field_names(given)}"
    if isinstance(given, list):
        return f"an array of {len(given)}"
    if isinstance(given, Unusable):
        return given.what
    if isinstance(given, Span):
        return "a time of day, a duration or a year"
    if isinstance(given, Instant | WallTime):
        return "a time"
    if isinstance(given, bytes):
        return "bytes"
    if isinstance(given, str):
        return quoted(given)
    return json.dumps(given) if given is None or type(given) is bool else str(given)[:_SHOWN_CHARACTERS]


def field_names(names: Iterable[Any]) -> str:
    shown = [quoted(str(name)) for name in islice(names, _SHOWN_FIELDS + 1)]
    return ", ".join(shown[:_SHOWN_FIELDS]) + " and more" * (len(shown) > _SHOWN_FIELDS) or "no fields"


def quoted(text: str) -> str:
    short = text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."
    return json.dumps(short, ensure_ascii=not short.isprintable())


def _plain(given: Any) -> Any:
    """Debezium's decimal of variable scale carries its scale, so it needs no schema."""
    is_decimal = type(given) is dict and given.keys() == {"scale", "value"} and type(given["scale"]) is int
    if is_decimal and type(given["value"]) in (bytes, str):
        return decimal_of(given["value"], given["scale"])
    return given


def _whole(given: Any) -> int | None:
    given = _plain(given)
    is_exact = type(given) in (int, Span, Decimal) or (type(given) is float and abs(given) < _EXACT_FLOATS)
    return int(given) if is_exact and given == int(given) else None


def _counted(given: int | float | str | Decimal, unit: Unit | None, setting: str) -> int:
    """The wrong unit moves a real date out of range, or into the 1970s."""
    if type(given) is float and not isfinite(given):
        raise _wrong_type(given, "a time")
    count = given if type(given) is int else Fraction(str(given))  # a float's shortest digits, so .123 is not .122999
    times = {name: floor(count * size) for name, size in _MILLISECONDS.items()}
    time = times[unit or "ms"]
    if EARLIEST <= time <= LATEST and (is_real_date(time) or unit == "ms"):
        return time
    advice = "send the time as text, or with a schema"
    for name, other in times.items():
        if is_real_date(other) and other <= LATEST:
            advice = f'if it means {format_time(other)}, set {setting} = "{name}"'
    raise Refused(
        "time_out_of_range", f"is {describe(given)}, which in {unit or 'ms'} is outside 1980 to 2199; {advice}."
    )


def _placed(wall: int, zone: tzinfo | None) -> int:
    if zone is None:  # the usual advice, to add an offset, is of no use for a number
        raise TimeError("no_time_zone", "is a date or a local time, with no zone; set tz in its mapping, or ECI_TZ")
    return parse_time(epoch_ms(datetime_of(parse_time(int(wall))).replace(tzinfo=None), zone))


def _text(text: str) -> str:
    return text if text.isascii() else text.encode(errors="replace").decode()  # JSON can spell a lone surrogate


def _wrong_type(given: Any, wanted: str) -> Refused:
    return Refused("wrong_type", f"is {describe(given)}; it must be {wanted}.")
