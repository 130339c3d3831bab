"""How a feed's intervals did, as text for a person. `eci replay` and `eci demo` print it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby
from statistics import fmean
from typing import Final

import click

from eci_stream.calibration.leads import LEAD_NAMES
from eci_stream.cli.printable import printable
from eci_stream.cli.table import (
    COVERAGE,
    Column,
    Fields,
    count,
    figure,
    format_share,
    format_table,
    track_columns,
    unbounded_column,
)
from eci_stream.errors import FeedWarning
from eci_stream.scores import format_figure, landmarks, quantile_name, revision_matters

_MOST_ROWS: Final = 40
_MOST_TABLES: Final = 3
_MOST_SENTENCES: Final = 10


def report_warnings(warnings: Sequence[FeedWarning]) -> list[dict[str, str | None]]:
    """Prints them on standard error, and returns them for `--json`."""
    for warning in warnings[:_MOST_SENTENCES]:
        click.echo(f"Warning ({warning.reason}): {printable(str(warning))}", err=True)
    for line in _more(warnings, _MOST_SENTENCES):
        click.echo(line, err=True)
    return [{"series": one.series, "reason": one.reason, "message": one.message} for one in warnings]


def format_coverage(rows: Sequence[Fields]) -> Iterator[str]:
    """A table of rows that are named as in the views `eci.coverage` and `eci.coverage_revised`."""
    revised = [row for row in rows if _is_revised(row)]
    shown = rows[:_MOST_ROWS]
    coverage = [_share("revised_coverage", "coverage of\nfinal values"), _share("coverage", "of first\nvalues")]
    width = [figure("mean_width", "mean width"), *unbounded_column(shown)]
    counts = map(count, ("n", "warming", "unlabelled"))
    yield from format_table(shown, [*track_columns(shown), *(coverage if revised else [COVERAGE]), *width, *counts])
    yield from _more(rows, _MOST_ROWS)
    if revised:
        names = list(dict.fromkeys(row["series"] for row in revised))
        which = _quoted(names[0]) + (f" and {len(names) - 1:,} more series" if len(names) > 1 else "")
        yield f"Labels of {which} were corrected. Coverage of the final values is the one that counts."
        yield "Each outcome's `actual` and `covered` go by the first value, even with correction_wait_hours."


def format_leads(
    rows: Sequence[Fields], rolling: Collection[tuple[str, str | None]], totals: Sequence[Fields]
) -> Iterator[str]:
    """A table for each rolling series and horizon, of rows that are named as in `eci.coverage_by_lead`.

    `totals` are the rows of `format_coverage`.
    """
    corrected = {track for track, own in _by_track(totals) if any(map(_is_revised, own))}
    tracks = [(track, own) for track, own in _by_track(rows) if track in rolling and track[1] not in LEAD_NAMES]
    for track, own in tracks[:_MOST_TABLES]:
        field, against = "coverage", ", against the first values" if track in corrected else ""
        if against and "revised_coverage" in own[0]:
            field, against = "revised_coverage", ", against the final values"
        leads: dict[str, dict[str, object]] = {}
        for row in own:
            leads.setdefault(row["lead"], dict(row)).update(
                {f"{name} {row['level']}": row[name] for name in (field, "mean_width", "unbounded")}
            )
        columns = [Column("lead", lambda row: row["lead"], left=True)]
        for level, of_level in groupby(own, lambda row: row["level"]):
            title = f"{level * 100:g}%\n"
            columns += [_share(f"{field} {level}", f"{title}coverage"), figure(f"mean_width {level}", "mean\nwidth")]
            columns += [count(f"unbounded {level}", "unbounded")] if unbounded_column(list(of_level)) else []
        yield from ("", f"By lead{against}: {_title(*track)}")
        yield from format_table(list(leads.values()), [*columns, count("n"), count("warming")])
    yield from _more(tracks, _MOST_TABLES)


def format_quantiles(rows: Sequence[Fields]) -> Iterator[str]:
    """A line for each series and horizon, of rows that are named as in `eci.quantile_scores`."""
    rows = [row for row in rows if row["revised_pinball"] is not None]
    if not rows:
        return
    lines = [
        {"series": series, "horizon": horizon, "pinball": fmean(row["revised_pinball"] for row in own)}
        | {str(row["p"]): row["revised_at_or_below"] for row in own}
        for (series, horizon), own in _by_track(rows)
    ]
    ps = sorted({row["p"] for row in rows})
    shares = [_share(str(p), quantile_name(p)) for p in landmarks(ps)]
    loss = Column("mean pinball", lambda row: format_figure(row["pinball"]))
    values = "final values" if any(row["pinball"] != row["revised_pinball"] for row in rows) else "actuals"
    some = f" ({len(shares)} of {len(ps)} shown)" if len(shares) < len(ps) else ""
    yield from ("", f"The share of {values} at or below each quantile{some}:")
    yield from format_table(lines[:_MOST_ROWS], [*track_columns(lines)[:-1], *shares, loss])
    yield from _more(lines, _MOST_ROWS)


def format_unjudged(rows: Sequence[Fields], series: Iterable[str]) -> Iterator[str]:
    """Why each of the feed's `series` that has no coverage in `rows` has none."""
    totals = {name: [0, 0, 0] for name in sorted(series)}
    for row in rows:
        sums = zip(totals[row["series"]], (row["n"], row["warming"], row["unlabelled"]), strict=True)
        totals[row["series"]] = [total + more for total, more in sums]
    unjudged = [(name, warming, unlabelled) for name, (n, warming, unlabelled) in totals.items() if not n]
    for name, warming, unlabelled in unjudged[:_MOST_SENTENCES]:
        if warming:
            why = "each interval that met its actual was still warming. It needs more history, or earlier labels"
        elif unlabelled:
            why = "no actual met a forecast. Check that both have the same series and times"
        else:
            why = "it has no forecast that got as far as an outcome. Check that forecasts and actuals name it alike"
        yield f"Nothing of {_quoted(name)} was judged: {why}."
    yield from _more(unjudged, _MOST_SENTENCES)


def _is_revised(row: Fields) -> bool:
    return revision_matters(row["level"], row["coverage"], row.get("revised_coverage"))


def _by_track(rows: Sequence[Fields]) -> list[tuple[tuple[str, str | None], list[Fields]]]:
    tracks = groupby(rows, lambda row: (row["series"], None if row["horizon"] is None else str(row["horizon"])))
    return [(track, list(own)) for track, own in tracks]


def _share(field: str, title: str) -> Column:
    return Column(title, lambda row: format_share(row.get(field)))


def _title(series: str, horizon: str | None) -> str:
    return printable(series if horizon is None else f"{series}, horizon {horizon}")


def _quoted(series: str) -> str:
    return printable(repr(series[:256]))


def _more(items: Sequence[object], shown: int) -> list[str]:
    return [f"... and {len(items) - shown:,} more; --json lists them all."] if len(items) > shown else []
