"""Reads a track's intervals into arrays. They cross the wire packed, a month of one series at a time."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, text

from eci_stream.audit.selection import SELECTED, Selection, revised_outcomes

Intervals: TypeAlias = NDArray[Any]
"""In order of time and issue, with the fields below. Times are in microseconds."""
Track: TypeAlias = tuple[str, str | None, float]
"""Series, horizon and level."""

_FIELDS = {
    "time": (">i8", "timestamptz_send(time)"),
    "issued_at": (">i8", "timestamptz_send(issued_at)"),
    "observed_at": (">i8", "timestamptz_send(coalesce(observed_at, time))"),
    "width": (">f8", "float8send(coalesce(width, 'NaN'))"),
    "winkler": (">f8", "float8send(coalesce(winkler, 'NaN'))"),
    "outcome": (
        "S1",
        """CAST(CASE
            WHEN actual IS NULL THEN 'u' WHEN status = 'warming' THEN 'w' ELSE coalesce(left(missed, 1), 'c')
        END AS bytea)""",
    ),
}
UNLABELLED, WARMING, BELOW, ABOVE = b"u", b"w", b"b", b"a"
_REVISED_FIELDS = _FIELDS | {
    "revised_at": (">i8", "timestamptz_send(coalesce(revised_at, time))"),
    "corrected": ("?", "boolsend((actual <> first_actual) IS TRUE)"),
    "late": ("?", "boolsend(first_actual IS NULL AND actual IS NOT NULL)"),
}
_QUERY = f"""
    SELECT name, months.* FROM unnest(CAST(:names AS text[])) AS name, LATERAL (
        SELECT horizon, level, string_agg({{fields}}, '') AS packed FROM {{outcomes}}
        WHERE series = name AND {SELECTED} AND (CAST(:level AS float8) IS NULL OR level = :level)
        GROUP BY horizon, level, date_bin('30 days', time, 'epoch')
        ORDER BY horizon, level
    ) months
"""


def read_intervals(
    connection: Connection, selection: Selection, names: Sequence[str], *, revised: bool = False
) -> Iterator[tuple[Track, Intervals]]:
    """Judged by their labels' first values, or by the latest if `revised`."""
    fields, outcomes = (_REVISED_FIELDS, revised_outcomes(connection)) if revised else (_FIELDS, "eci.outcomes")
    query = text(_QUERY.format(fields=" || ".join(sql for _, sql in fields.values()), outcomes=outcomes))
    layout = np.dtype([(name, kind) for name, (kind, _) in fields.items()])
    with connection.execute(query.execution_options(yield_per=100), vars(selection) | {"names": list(names)}) as result:
        for track, months in groupby(result, lambda row: (row.name, row.horizon, row.level)):
            rows = np.frombuffer(b"".join(month.packed for month in months), layout)
            yield track, rows[np.lexsort((rows["outcome"].view("u1"), rows["issued_at"], rows["time"]))]


def judged(rows: Intervals) -> Intervals:
    """The calibrated intervals that have a label."""
    kept: Intervals = rows[(rows["outcome"] != UNLABELLED) & (rows["outcome"] != WARMING)]
    return kept


def missed(rows: Intervals) -> NDArray[np.bool_]:
    misses: NDArray[np.bool_] = (rows["outcome"] == BELOW) | (rows["outcome"] == ABOVE)
    return misses
