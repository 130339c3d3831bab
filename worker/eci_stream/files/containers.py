"""Gets at a file's bytes, through standard input, compression or a zip archive."""

import bz2
import copy
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from eci_stream.errors import InputError
from eci_stream.files import limits

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"

_DECOMPRESSORS: dict[re.Pattern[bytes], Callable[[Any], Any]] = {
    re.compile(rb"\x1f\x8b"): gzip.open,
    re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)"): bz2.open,
    re.compile(rb"\xfd7zXZ\x00"): lzma.open,
}
# More than this is checked to its end before any is kept, and then read again.
_KEPT_UNCHECKED = 64 * limits.MIB

Chunks = Iterator[bytes]


def display_name(path: Path | str) -> str:
    return "standard input" if str(path) == "-" else str(path)


def load(path: Path | str) -> bytes:
    """The content decides, not the extension: operators name text files .xls, and browsers unpack .gz."""
    name = display_name(path)
    try:
        data = _stored(name, path)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    try:
        packings = 0
        while content := _unpacker(name, data):
            packings += 1
            limits.check(name, packings, limits.PACKINGS, "over {} layers of compression", "Unpack it first.")
            data = _gathered(name, content)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {name}, which may be damaged or cut short: {error}.") from None
    if not data or data.isspace():
        raise InputError(f"There is nothing in {name}: it is empty.")
    return data


def _stored(name: str, path: Path | str) -> bytes:
    if str(path) == "-":
        return _gathered(name, lambda: iter(partial(sys.stdin.buffer.read, limits.CHUNK_BYTES), b""), once=True)
    file = Path(path)
    limits.check_size(name, file.stat().st_size)
    if not file.is_file():
        return _gathered(name, lambda: _chunks(file.open("rb")), once=True)
    deque(_checked(name, _chunks(file.open("rb"))), maxlen=0)
    return file.read_bytes()


def _chunks(stream: Any) -> Chunks:
    with stream:
        yield from iter(partial(stream.read, limits.CHUNK_BYTES), b"")


def _checked(name: str, chunks: Chunks) -> Chunks:
    """The chunks, for as long as they keep to the limits."""
    size, survey = 0, None
    for chunk in chunks:
        if not size and not chunk.startswith((ZIP, PARQUET, OLD_EXCEL)) and not _decompressor(chunk):
            survey = limits.TextSurvey(name, chunk)
        size += len(chunk)
        limits.check_size(name, size)
        if survey:
            survey.add(chunk)
        yield chunk


def _gathered(name: str, content: Callable[[], Chunks], *, once: bool = False) -> bytes:
    """All the chunks, if they keep to the limits. A pipe can be read only `once`."""
    kept, size = io.BytesIO(), 0
    for chunk in _checked(name, content()):
        size += len(chunk)
        if once or size <= _KEPT_UNCHECKED:
            kept.write(chunk)
    if kept.tell() < size:
        kept = io.BytesIO()
        kept.writelines(content())
    return kept.getvalue()


def _decompressor(data: bytes) -> Callable[[Any], Any] | None:
    return next((opener for magic, opener in _DECOMPRESSORS.items() if magic.match(data)), None)


def _unpacker(name: str, data: bytes) -> Callable[[], Chunks] | None:
    if opener := _decompressor(data):
        return lambda: _chunks(opener(io.BytesIO(data)))
    if not data.startswith(ZIP):
        return None
    limits.check(name, data.count(b"PK\x01\x02"), limits.ARCHIVE_MEMBERS, "over {} files in it", "Unpack it first.")
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in members:
        return None
    if "mimetype" in members:
        raise InputError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {len(members)} files. Unpack it and name one of them.")
    member = archive.getinfo(members[0])
    limits.check_size(name, member.file_size)
    return partial(member_chunks, archive, member)


def member_chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Chunks:
    """All that a member unpacks to, whatever size it declares, and never much at once."""
    whole = copy.copy(member)
    whole.file_size = sys.maxsize
    if member.compress_type == zipfile.ZIP_BZIP2:
        # zipfile would unpack all that it has read, and a kilobyte can hold a gigabyte. bzip2 has its own checksum.
        whole.compress_type = zipfile.ZIP_STORED
        del whole.CRC
        with zipfile.ZipFile.open(archive, whole) as packed, bz2.open(packed) as unpacked:
            yield from _chunks(unpacked)
        return
    with zipfile.ZipFile.open(archive, whole) as stream:
        # With LZMA the size asked for counts packed bytes, which grow up to 7,000 times.
        size = 4096 if member.compress_type == zipfile.ZIP_LZMA else limits.CHUNK_BYTES
        while data := stream.read1(size):  # type: ignore[attr-defined]
            yield from _chunks(io.BytesIO(data))
