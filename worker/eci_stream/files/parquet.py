"""Parquet files as rows."""

import io
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np

from eci_stream.engine.times import EARLIEST, LATEST
from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Cell, Rows, cell_of

_BATCH_CELLS = 200_000
_BATCH_BYTES = 128 * limits.MIB


def parquet_rows(name: str, data: bytes) -> Rows:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file. To read it: pip install 'eci-stream[parquet]'") from None

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        names = file.schema_arrow.names
        shared, batch_rows = _plan(name, file)
        yield 0, names
        # A list or a record is never a time or a number, and can be of any size.
        flat = list(dict.fromkeys(field.name for field in file.schema_arrow if not field.type.num_fields))
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), metadata=file.metadata, read_dictionary=shared)
        line, text_bytes = 1, 0
        for batch in file.iter_batches(batch_rows, columns=flat):
            text_bytes += sum(map(_text_bytes, batch.columns))
            limits.check_size(name, text_bytes)
            read: dict[str, list[Any]] = {}
            for title, column in zip(batch.schema.names, batch.columns, strict=True):
                read.setdefault(title, []).append(column)
            columns = [_cells(read[title].pop(0)) if read.get(title) else repeat("", len(batch)) for title in names]
            yield from enumerate(zip(*columns, strict=True), line)
            line += len(batch)
    except (pyarrow.ArrowException, OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"Cannot read {name} as Parquet: {error}") from None


def _plan(name: str, file: Any) -> tuple[list[int], int]:
    """Checks the footer. Gives the columns whose repeated texts can be kept once, and how many rows fit a batch."""
    footer = file.metadata
    groups = [footer.row_group(group) for group in range(footer.num_row_groups)]
    rows = max(footer.num_rows, sum(group.num_rows for group in groups))
    limits.check_shape(name, rows, footer.num_columns)
    shared, size, widest_row, fixed = [], 0, 1, 0
    for place in range(footer.num_columns):
        column, chunks = footer.schema.column(place), [group.column(place) for group in groups]
        size += sum(chunk.total_uncompressed_size for chunk in chunks)
        encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
            fixed += column.length
        elif column.physical_type == "BYTE_ARRAY" and "DELTA_BYTE_ARRAY" in encodings:
            # Each text may repeat the one before, so each may be as long as the column.
            widest_row += max(chunk.total_uncompressed_size for chunk in chunks)
        elif column.physical_type == "BYTE_ARRAY" and "DELTA_LENGTH_BYTE_ARRAY" not in encodings:
            shared.append(place)
    limits.check_size(name, max(size, fixed * rows))
    limits.check_row(name, fixed)
    return shared, max(1, min(_BATCH_CELLS // max(footer.num_columns, 1), _BATCH_BYTES // (widest_row + fixed)))


def _text_bytes(column: Any) -> int:
    import pyarrow
    import pyarrow.compute

    is_shared = pyarrow.types.is_dictionary(column.type)
    values = column.dictionary if is_shared else column
    if values.type not in (pyarrow.string(), pyarrow.binary(), pyarrow.large_string(), pyarrow.large_binary()):
        return 0
    lengths = pyarrow.compute.binary_length(values)
    return int(pyarrow.compute.sum(lengths.take(column.indices) if is_shared else lengths).as_py() or 0)


def _cells(column: Any) -> Iterable[Cell]:
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        used = column.indices.unique()
        cells = dict(zip(used.to_pylist(), _cells(column.dictionary.take(used)), strict=True))
        return map(cells.__getitem__, column.indices.to_pylist())
    if pyarrow.types.is_timestamp(column.type):
        column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        return _time_cells(column)
    if column.type == pyarrow.float64():
        numbers = column.to_numpy(zero_copy_only=False)
        return list(np.where(np.isnan(numbers), "", numbers.astype(object)))
    return map(cell_of, column.to_pylist())


def _time_cells(column: Any) -> Iterable[Cell]:
    """A datetime is slow to make, so numpy spells the usual times, and any other is made once."""
    micros = column.to_numpy(zero_copy_only=False).view(np.int64)
    is_usual = (micros % 10**6 == 0) & (micros >= 1000 * EARLIEST) & (micros <= 1000 * LATEST)
    coded = column.dictionary_encode(null_encoding="encode")
    if column.type.tz in (None, "UTC") and is_usual.all():
        texts = np.datetime_as_string(coded.dictionary.to_numpy(), "s").tolist()
        cells: list[Cell] = [text + "+00:00" for text in texts] if column.type.tz else texts
    else:
        cells = list(map(cell_of, coded.dictionary.to_pylist()))
    return map(cells.__getitem__, coded.indices.to_numpy().tolist())
