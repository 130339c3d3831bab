"""All that the report for an auditor holds, read from one snapshot of the database."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Final

from sqlalchemy import Connection, text

from eci_stream.audit.breakdown import Breakdown, Calendar
from eci_stream.audit.checking import check_history, require_histories
from eci_stream.audit.database import has_relation
from eci_stream.audit.in_force import InForce, read_in_force
from eci_stream.audit.quantile_scores import QuantileScore, score_quantiles
from eci_stream.audit.report import Assessment, assess, build_report
from eci_stream.audit.seal import Seal, make_seal
from eci_stream.audit.selection import SELECTED, Selection, count_revisions, revised_outcomes, select_series
from eci_stream.audit.verification import Verdict
from eci_stream.errors import EciError
from eci_stream.files.progress import progress_bar

_MOST_CLOSE_UPS: Final = 20
_MOST_DRAWN: Final = 240

_SPAN: Final = text("""
    SELECT min(first_time), max(last_time) FROM eci.coverage
    WHERE app = :app AND series IN (SELECT unnest(CAST(:names AS text[])))
""")
_BAND: Final = f"""
    SELECT DISTINCT ON (time) time, lower, upper, actual, missed, status FROM {{outcomes}}
    WHERE series = :name AND level = :level AND {SELECTED}
    ORDER BY time DESC, issued_at DESC, superseded LIMIT {_MOST_DRAWN}
"""
_GAPS: Final = text("SELECT * FROM eci.gaps WHERE app = :app ORDER BY accepted_at, topic, partition")
_REJECTIONS: Final = text("""
    SELECT reason, count(*) AS events FROM eci.rejected WHERE app = :app
        AND coalesce(timestamp >= :since, true) AND coalesce(timestamp < :until, true)
    GROUP BY reason ORDER BY 2 DESC, 1
""")
_REPAIRS: Final = text("SELECT * FROM eci.repairs WHERE app = :app ORDER BY asked_at DESC, series")


@dataclass(frozen=True)
class CloseUp:
    """One track in full."""

    assessment: Assessment
    breakdown: Breakdown
    band: Sequence[Any]
    """The last issue for each of the period's last times, the earliest first."""
    quantiles: Sequence[QuantileScore]


@dataclass(frozen=True)
class Dossier:
    selection: Selection
    span: tuple[datetime, datetime]
    """The part of the period in which the series have times."""
    report: list[Assessment]
    pooled: dict[float, Breakdown]
    """By level. Like a close-up's breakdown, it goes by the labels' latest values."""
    close_ups: list[CloseUp]
    in_force: list[InForce]
    gaps: Sequence[Any]
    rejections: Sequence[Any]
    repairs: Sequence[Any]
    verdict: Verdict
    seal: Seal


def gather(connection: Connection, selection: Selection, tolerance: float = 0.0) -> Dossier:
    histories = require_histories(connection, selection.app)
    names = select_series(connection, selection)
    report: list[Assessment] = []
    if names:
        span = _span(connection, selection, names)
        calendar = Calendar.spanning(*span)
        pooled: dict[float, Breakdown] = defaultdict(lambda: Breakdown(calendar))
        report = build_report(
            connection,
            selection,
            lambda series: progress_bar("Reading outcomes", series),
            observe=lambda track, intervals: pooled[track[2]].add(intervals),
        )
    if not report:
        raise EciError(
            f"No outcome of app {selection.app} matches, so no report was written. "
            "Check --app, --series, --horizon, --level and the period."
        )
    reported = {each.line.series for each in report}
    with progress_bar("Replaying the journal", sum(h.entries - h.removed_entries for h in histories)) as progress:
        verdict = check_history(connection, histories, progress, tolerance)
    verdict.erasures = [erasure for erasure in verdict.erasures if selection.has_series(erasure.series)]
    values = vars(selection)
    repairs = connection.execute(_REPAIRS, values).all() if has_relation(connection, "eci", "repairs") else []
    repairs = [repair for repair in repairs if selection.has_series(repair.series)]
    return Dossier(
        selection,
        span,
        report,
        dict(sorted(pooled.items())),
        [_close_up(connection, selection, each) for each in report[:_MOST_CLOSE_UPS] if each.line.revised_n],
        read_in_force(connection, histories, selection, reported),
        connection.execute(_GAPS, values).all(),
        connection.execute(_REJECTIONS, values).all(),
        repairs,
        verdict,
        make_seal(connection, histories, {*names, *(repair.series for repair in repairs)}),
    )


def _span(connection: Connection, selection: Selection, names: list[str]) -> tuple[datetime, datetime]:
    first, last = connection.execute(_SPAN, {"app": selection.app, "names": names}).one()
    end = last if selection.until is None else min(last, selection.until - timedelta(microseconds=1))
    return min(max(first, selection.since or first), last), end


def _close_up(connection: Connection, selection: Selection, of: Assessment) -> CloseUp:
    name, horizon = of.line.series, of.line.horizon
    alone = replace(selection, horizon=horizon or "", level=of.line.level)
    breakdown = Breakdown(Calendar.spanning(*_span(connection, selection, [name])))
    revised = count_revisions(connection, selection.app, name)
    (full,) = assess(connection, alone, [name], revised, every_lead=True, observe=lambda _, rows: breakdown.add(rows))
    query = text(_BAND.format(outcomes=revised_outcomes(connection) if revised else "eci.outcomes"))
    band = connection.execute(query, vars(alone) | {"name": name}).all()[::-1]
    return CloseUp(full, breakdown, band, score_quantiles(connection, alone, [name]).get((name, horizon), []))
