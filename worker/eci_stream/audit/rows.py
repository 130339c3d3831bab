"""The rows of `eci_private.outcomes`, for COPY."""

from typing import Final

from eci_stream.audit import copying
from eci_stream.audit.columns import Columns
from eci_stream.machine.byte_ranges import put_big_endian
from eci_stream.machine.records import Byte
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints, Table, Text

COPY_OUTCOMES: Final = """
    COPY {table} (
        track, method, time, issued_at, observed_at,
        history, number, id, forecast, calibrated, issued_after_label, superseded, actual, lower, upper
    ) FROM STDIN (FORMAT binary)
"""

_FIELDS: Final = 15
_ROW_BYTES: Final = 170  # about


def encode_rows(history: int, numbers: Ints, columns: Columns) -> memoryview:
    """One row per outcome and level. Their tracks must be registered."""
    out: Text = Table(Byte)
    out.reserve(_ROW_BYTES * len(columns.levels))
    write_outcomes(out, history, numbers, columns)
    return out.content()


@routine
def write_outcomes(out: Text, history: int, numbers: Ints, columns: Columns) -> int:
    for place in range(columns.events.size):
        event = columns.events[place]
        for at in range(event.levels_start, event.levels_end):
            level = columns.levels[at]
            put_big_endian(out, _FIELDS, 2)
            copying.put_track_and_method(out, columns.keys, level.key)
            copying.put_word(out, event.time)
            copying.put_word(out, event.issued_at)
            copying.put_word(out, event.observed_at)
            copying.put_integer(out, history)
            copying.put_word(out, numbers[place])
            copying.put_uuid(out, event.id_high, event.id_low)
            copying.put_word(out, event.forecast)
            copying.put_boolean(out, event.is_calibrated)
            copying.put_boolean(out, event.issued_after_label)
            copying.put_boolean(out, event.superseded)
            copying.put_word(out, event.actual)
            copying.put_word(out, level.lower)
            copying.put_word(out, level.upper)
    return 0
