"""Gets at a file's bytes, through standard input, compression or a zip archive."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from eci_stream.errors import InputError

ZIP = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ\x00": lzma.decompress,
}


def display_name(path: Path | str) -> str:
    return "standard input" if str(path) == "-" else str(path)


def load(path: Path | str) -> bytes:
    """The content decides, not the extension: operators name text files .xls, and browsers unpack .gz."""
    name = display_name(path)
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                data = decompress(data)
        if data.startswith(ZIP):
            data = _unzip(name, data)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {name}, which may be damaged or cut short: {error}.") from None
    if not data.strip():
        raise InputError(f"There is nothing in {name}: it is empty.")
    return data


def _unzip(name: str, data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if "[Content_Types].xml" in members:
            return data
        if "mimetype" in members:
            raise InputError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {len(members)} files. Unpack it and name one of them.")
        return archive.read(members[0])
