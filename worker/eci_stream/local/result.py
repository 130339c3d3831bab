"""The demo's result, read back from the views that users query."""

from typing import Any, NamedTuple

from sqlalchemy import text

from eci_stream.audit.database import snapshot

_ORDER = "series, length(horizon), horizon"
_COVERAGE = text(f"""
    SELECT series, horizon, level, n, misses, coverage, mean_width, winkler, unbounded, warming, unlabelled
    FROM eci.coverage ORDER BY {_ORDER}, level
""")
_REVISED = text(f"SELECT revised, revised_misses, revised_coverage FROM eci.coverage_revised ORDER BY {_ORDER}, level")
_BY_LEAD = text(f"""
    SELECT series, horizon, level, lead, n, misses, coverage, mean_width, unbounded, warming, unlabelled
    FROM eci.coverage_by_lead ORDER BY {_ORDER}, level, lead_to
""")
_QUANTILES = text(f"""
    SELECT series, horizon, p, n, at_or_below, pinball, revised_at_or_below, revised_pinball
    FROM eci.quantile_scores ORDER BY {_ORDER}, p
""")
_REJECTED = text("SELECT reason, count(*) AS events, min(message) AS example FROM eci.rejected GROUP BY 1 ORDER BY 1")


class Result(NamedTuple):
    coverage: list[dict[str, Any]]
    coverage_by_lead: list[dict[str, Any]]
    quantiles: list[dict[str, Any]]
    rejected: list[dict[str, Any]]


def read_result(database_url: str) -> Result:
    with snapshot(database_url) as connection:
        coverage, revised, *others = (
            [dict(row) for row in connection.execute(query).mappings()]
            for query in (_COVERAGE, _REVISED, _BY_LEAD, _QUANTILES, _REJECTED)
        )
    return Result([first | final for first, final in zip(coverage, revised, strict=True)], *others)
