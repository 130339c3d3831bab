"""Files past a limit are refused in a sentence, before the memory is spent."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from eci_stream.errors import InputError
from eci_stream.files import limits, reader
from tests.files.test_formats import CLEAN, SAME

MIB = limits.MIB


def zip_of(content, method):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", method) as archive:
        archive.writestr("load.csv", content)
    return saved.getvalue()


def repeated(compress, chunk, mib, start=b""):
    """Compressed streams may be joined end to end, which is a quick way to a huge one."""
    return compress(start or chunk) + compress(chunk * (MIB // len(chunk))) * mib


HUGE = {
    "one line of 3 GB in gzip": (lambda: repeated(gzip.compress, b"a", 3000), "a row of over 4 MiB"),
    "the same in bzip2": (lambda: repeated(bz2.compress, b"a", 3000), "a row of over 4 MiB"),
    "the same in xz": (lambda: repeated(lzma.compress, b"a", 3000), "a row of over 4 MiB"),
    "the same under a header": (lambda: repeated(gzip.compress, b",", 3000, CLEAN.encode()), "a row of over 4 MiB"),
    "bzip2 in a zip": (lambda: zip_of(b"a" * 8 * MIB, zipfile.ZIP_BZIP2), "a row of over 4 MiB"),
    "lzma in a zip": (lambda: zip_of(b"a" * 8 * MIB, zipfile.ZIP_LZMA), "a row of over 4 MiB"),
    "empty lines": (lambda: repeated(gzip.compress, b"\n", 3000), "over 20,000,000 lines"),
    "one JSON text": (lambda: repeated(gzip.compress, b"a", 3000, b'{"time": "'), "a line of over 256 MiB"),
    "empty JSON objects": (lambda: repeated(gzip.compress, b"{},\n", 3000, b'[{"a": 1},'), "JSON values"),
    "columns": (lambda: b"time,forecast,actual" + b",x" * 30_000, "over 20,000 columns"),
    "layers": (lambda: gzip.compress(gzip.compress(gzip.compress(SAME["gzip"]))), "over 3 layers"),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_small_file_that_unpacks_past_a_limit(read, name):
    make, message = HUGE[name]
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"too large to read: it has .*{message}"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 100 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "most", "form", "message"),
    [
        ("FILE_BYTES", 300, "bom", "of data"),
        ("FILE_BYTES", 300, "gzip", "of data"),
        ("ROWS", 7, "parquet", "over 7 rows"),
        ("ROWS", 7, "json envelope", "over 7 rows"),
        ("CELLS", 30, "parquet", "over 30 cells"),
        ("CELLS", 30, "xlsx", "over 30 cells"),
        ("SHEET_ROWS", 7, "xlsx", "a sheet of over 7 rows"),
        ("SHEET_TAGS", 50, "xlsx", "over 50 XML tags"),
        ("WORKBOOK_PART_BYTES", 100, "xlsx", "of styles or the like"),
    ],
)
def test_each_format_keeps_to_the_limits(read, monkeypatch, limit, most, form, message):
    monkeypatch.setattr(limits, limit, most)
    with pytest.raises(InputError, match=f"too large to read: it has .*{message}"):
        read(SAME[form], tz="UTC")


def test_a_text_that_parquet_stores_once_counts_in_every_row(read):
    series = pd.Categorical.from_codes([0] * 2000, ["a" * MIB])
    content = pd.DataFrame({"series": series, "time": range(2000), "forecast": 1.0, "actual": 2.0}).to_parquet()
    with pytest.raises(InputError, match="over 1,024 MiB of data"):
        read(content)


def test_running_out_of_memory_within_the_limits_is_a_sentence(read, monkeypatch):
    def fail(rows):
        raise MemoryError

    monkeypatch.setattr(reader, "schedule_of", fail)
    with pytest.raises(InputError, match="not enough memory"):
        read(CLEAN)


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8").partition("## Limits")[2]
    for name, most in vars(limits).items():
        if isinstance(most, int) and name not in ("MIB", "CHUNK_BYTES"):
            assert (f"{most // MIB:,} MiB" if name.endswith("BYTES") else f"{most:,}") in page, name
