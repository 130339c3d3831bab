"""Which encodings a text file can be in."""

import codecs
from collections.abc import Iterator

from eci_stream.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Nothing in a file marks these. The first that spells the wanted headers is taken.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850", "cp932", "gb18030",
               "cp949", "cp950")  # fmt: skip


def encodings_of(name: str, data: bytes, given: str | None) -> Iterator[tuple[str, bool]]:
    """Encodings that decode the whole file, each with whether it is a guess."""
    certain = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    certain = given or certain or _unmarked_utf16(data[:1000])
    if certain:
        try:
            data.decode(certain)
        except LookupError:
            raise InputError(f"--encoding {certain!r} is not known. Try utf-8, cp1252 or cp1250.") from None
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            raise InputError(
                f"{name}, line {line}: this is not {certain} text. Correct it, or give the right --encoding."
            ) from None
        yield certain, False
    elif data[:1000].count(0) > len(data[:1000]) / 10:
        raise InputError(f"{name} is not CSV, TSV, JSON Lines, Parquet or .xlsx. If it is text, give its --encoding.")
    elif data.isascii() or _decodes(data, "utf-8"):
        yield "utf-8", False
    elif _is_damaged_utf8(data):
        yield from encodings_of(name, data, "utf-8")
    else:
        yield from ((page, True) for page in _CODE_PAGES if _decodes(data, page))


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_damaged_utf8(data: bytes) -> bool:
    """Text in a code page seldom forms UTF-8's sequences, so a file with mostly good ones has stray bytes."""
    text = data.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - bad > 2 * bad


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
