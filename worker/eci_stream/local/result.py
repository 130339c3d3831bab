"""The demo's result, read back from the views that users query."""

from typing import Any, NamedTuple

from sqlalchemy import text

from eci_stream.audit.database import snapshot

_COVERAGE = text("""
    SELECT series, horizon, level, n, misses, coverage, mean_width, winkler, unbounded, warming, unlabelled
    FROM eci.coverage ORDER BY series, length(horizon), horizon, level
""")
_REJECTED = text("SELECT reason, count(*) AS events, min(message) AS example FROM eci.rejected GROUP BY 1 ORDER BY 1")


class Result(NamedTuple):
    coverage: list[dict[str, Any]]
    rejected: list[dict[str, Any]]


def read_result(database_url: str) -> Result:
    with snapshot(database_url) as connection:
        return Result(*([dict(row) for row in connection.execute(q).mappings()] for q in (_COVERAGE, _REJECTED)))
