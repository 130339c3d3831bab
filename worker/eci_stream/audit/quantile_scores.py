"""How the published quantiles did, in the period of a report."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.audit.selection import SELECTED, Selection

_SCORES = text(f"""
    SELECT name, scores.* FROM unnest(CAST(:names AS text[])) AS name, LATERAL (
        SELECT horizon, p,
            count(actual), count(*) FILTER (WHERE actual <= value), sum(pinball),
            count(*), count(*) FILTER (WHERE revised_actual <= value), sum(revised_pinball)
        FROM eci.quantiles
        WHERE series = name AND {SELECTED}
            AND status = 'calibrated' AND value IS NOT NULL AND revised_actual IS NOT NULL
        GROUP BY horizon, p
    ) scores ORDER BY p
""")


@dataclass(frozen=True)
class QuantileScore:
    """As a row of `eci.quantile_scores`."""

    p: float
    n: int
    at_or_below: float | None
    pinball: float | None
    revised_n: int
    revised_at_or_below: float
    revised_pinball: float


QuantileScores = dict[tuple[str, str | None], list[QuantileScore]]
"""By series and horizon, ascending."""


def score_quantiles(connection: Connection, selection: Selection, names: Sequence[str]) -> QuantileScores:
    """Quantiles have no level, so the selection's is ignored."""
    if not has_quantiles(connection):
        return {}
    scores = defaultdict(list)
    rows = connection.execute(_SCORES, vars(selection) | {"names": list(names)})
    for series, horizon, p, n, below, loss, revised_n, revised_below, revised_loss in rows:
        share, pinball = (below / n, loss / n) if n else (None, None)
        score = QuantileScore(p, n, share, pinball, revised_n, revised_below / revised_n, revised_loss / revised_n)
        scores[series, horizon].append(score)
    return dict(scores)


def has_quantiles(connection: Connection) -> bool:
    return has_relation(connection, "eci", "quantiles")
