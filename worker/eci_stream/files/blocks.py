"""Splits many lines of delimited text at once, where the csv module would find nothing special in them."""

import codecs
import csv
from collections.abc import Sequence
from typing import Final

import numpy as np

from eci_stream.files.cell_column import WIDEST_CELL, Bytes, letters_of

_NEWLINE, _SPACE, _QUOTE = b'\n "'
_PADDING: Final = bytes(WIDEST_CELL)


def split_block(block: bytes, delimiter: str, width: int, places: Sequence[int]) -> list[Bytes] | None:
    """The columns at `places`, or None unless each line is one row of `width` cells."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n")
    if b"\r" in block or b"\0" in block or (not block.isascii() and codecs.BOM_UTF8 in block):
        return None
    text = np.frombuffer(block + (b"" if block.endswith(b"\n") else b"\n") + _PADDING, np.uint8)
    is_newline = text == _NEWLINE
    ends = np.flatnonzero(is_newline | (text == ord(delimiter)))
    if len(ends) != width * np.count_nonzero(is_newline) or not is_newline[ends[width - 1 :: width]].all():
        return None
    starts = np.append(0, ends[:-1] + 1)
    if (ends[width - 1 :: width] - starts[::width]).max() > csv.field_size_limit():
        return None
    if b" " in block and (text[starts] == _SPACE).any():
        others = np.flatnonzero(text != _SPACE)
        starts = others[np.searchsorted(others, starts)]
    if b'"' in block:
        # Quotes may stand round a whole cell, but hide no delimiter, line end or quote.
        is_quoted = (text[starts] == _QUOTE) & (text[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * np.count_nonzero(is_quoted) != np.count_nonzero(text == _QUOTE):
            return None
        starts, ends = starts + is_quoted, ends - is_quoted
    columns = []
    for place in places:
        lengths = ends[place::width] - starts[place::width]
        if (widest := max(int(lengths.max()), 1)) > WIDEST_CELL:
            return None
        from_each_byte: Bytes = np.ndarray(len(block) + 1, f"S{widest}", text, strides=(1,))
        cells = from_each_byte[starts[place::width]]
        if lengths.min() < widest:
            letters_of(cells)[:] *= np.tri(widest + 1, widest, -1, np.uint8).take(lengths, axis=0)
        columns.append(cells)
    return columns


def start_with_digits(cells: Bytes) -> bool:
    return bool((letters_of(cells)[:, 0] - ord("0") < 10).all())
