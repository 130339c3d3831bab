"""`eci compare`: the methods side by side on one file."""

import dataclasses
import json
import math
from fnmatch import fnmatchcase
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from eci_stream.calibration.registry import method_names
from eci_stream.calibration.spec import Calibration
from eci_stream.cli.file_options import file_options, file_options_from
from eci_stream.cli.options import config_option, json_option, quantile_option, settings_from
from eci_stream.cli.printable import printable
from eci_stream.errors import InputError

if TYPE_CHECKING:
    from eci_stream.backtest.compare import Comparison
    from eci_stream.backtest.result import Backtest
    from eci_stream.files.schedule import Schedule

_PINNED = ("eci-auto-1",)  # earlier revisions, which are compared only if named
_MOST_NAMES = 5


@click.command("compare")
@click.argument("file", type=Path)
@click.option("--plot", metavar="OUT.png", type=Path, help="Draw the bands and rolling coverage (.png, .svg or .pdf).")
@click.option("--method", "methods", metavar="NAME", multiple=True, help="A method; repeatable.  [default: all]")
@click.option("--level", "levels", type=float, multiple=True, help="Coverage level; repeatable.  [default: 0.9]")
@quantile_option
@click.option("--rate", type=float, help="Learning rate of the paper's methods.")
@click.option("--window", type=int, help="Window of the paper's methods, in labels.")
@click.option("--tune", is_flag=True, help="Give each of the paper's methods its best rate, chosen in hindsight.")
@click.option("--only", metavar="GLOB", help="Use only the series that match.")
@click.option("--horizon", metavar="NAME", help="Use only the forecasts of this horizon.")
@file_options
@config_option
@json_option
def command(
    file: Path,
    plot: Path | None,
    methods: tuple[str, ...],
    quantiles: tuple[float, ...],
    rate: float | None,
    window: int | None,
    tune: bool,
    only: str | None,
    horizon: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Compare the methods' coverage, width and Winkler score on FILE (- is standard input)."""
    from eci_stream.backtest.compare import Contestant, compare
    from eci_stream.backtest.plot import check_can_plot, save_plot
    from eci_stream.cli.summary import report_warnings
    from eci_stream.files.progress import progress_bar
    from eci_stream.files.reader import read_schedule

    chosen = dict.fromkeys(methods or (name for name in method_names() if name not in _PINNED))
    contestants = [Contestant(Calibration(method).method, rate, window) for method in chosen]
    quantiles = tuple(Calibration(quantiles=quantiles).quantiles)
    if tune and rate is not None:
        raise InputError("--tune chooses the rates, so leave out --rate.")
    if plot:
        check_can_plot(plot)
    options = file_options_from(flags)
    settings = settings_from(flags)
    events = _selected(read_schedule(file, options.or_zone(settings.tz)), only, horizon)
    with progress_bar("Comparing", len(contestants) * (2 if tune else 1)) as progress:
        comparison = compare(events, settings.policy(), contestants, tune, progress, quantiles)

    if comparison.refusals:
        event, _, message = comparison.refusals[0]
        line = event.origin
        click.echo(f"Rejected events: {len(comparison.refusals):,}. The first, on line {line}: {message}", err=True)
    warnings = report_warnings(comparison.warnings)
    click.echo(
        json.dumps(_report(comparison, tune) | {"warnings": warnings}, indent=2)
        if as_json
        else _table(comparison, tune)
    )
    if plot:
        save_plot(comparison, plot)
        click.echo(f"The plot is in {plot}.", err=as_json)
    elif not as_json:
        click.echo("--plot OUT.png draws the bands and the rolling coverage.")


def _selected(events: "Schedule", glob: str | None, horizon: str | None) -> "Schedule":
    columns = events.columns
    if glob is not None:
        of_series = columns.series.where(lambda name: fnmatchcase(name, glob))
        events = events.take(of_series[events.forecasts], of_series[events.labels])
        if not events:
            raise InputError(f"No series matches --only {glob!r}.")
    if horizon is not None:
        horizons = columns.horizon[events.forecasts]
        found = {str(one) for one in horizons.present() if one is not None}
        if horizon not in found:
            listed = printable(", ".join(sorted(found)[:20])) or "none"
            raise InputError(f"No forecast has --horizon {horizon!r}. The file's horizons: {listed}.")
        events = events.take(horizons.where(lambda one: str(one) == horizon), slice(None))
    return events


def _report(comparison: "Comparison", tuned: bool) -> dict[str, Any]:
    rows = [
        {"method": backtest.calibration.method, "rate": backtest.calibration.rate, "level": level}
        | {name: _finite(value) for name, value in dataclasses.asdict(score).items()}
        | {
            "pinball": _mean_pinball(comparison, backtest),
            "lead_horizons": backtest.calibration.lead_horizons or backtest.calibration.method in comparison.by_lead,
        }
        for level in comparison.levels
        for backtest, score, _ in comparison.ranking(level)
    ]
    return {
        "intervals": len(comparison.forecasts),
        "includes_warming": comparison.includes_warming,
        "tuned": tuned,
        "rejected": len(comparison.refusals),
        "corrected": comparison.corrected,
        "methods": rows,
        "quantiles": [
            {"method": backtest.calibration.method, "p": p, "pinball": _finite(loss)}
            for backtest in comparison.backtests
            for p, loss in comparison.pinball(backtest).items()
        ],
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _mean_pinball(comparison: "Comparison", backtest: "Backtest") -> float | None:
    losses = comparison.pinball(backtest)
    return _finite(fmean(losses.values())) if losses else None


def _table(comparison: "Comparison", tuned: bool) -> str:
    from eci_stream.cli.table import COVERAGE, LEVEL, Column, count, figure, format_table

    rows, demoted = [], []
    for level in comparison.levels:
        ranking = comparison.ranking(level)
        best = ranking[0].score.winkler
        for backtest, score, left_open in ranking:
            method, rate = backtest.calibration.method, backtest.calibration.rate
            ratio = score.winkler / best if best > 0 and not left_open else None
            rows.append({"method": method, "rate": rate, "level": level, "ratio": ratio, **vars(score)})
            rows[-1]["pinball"] = _mean_pinball(comparison, backtest)
            if left_open and method not in demoted:
                demoted.append(method)
    columns = [
        Column("method", lambda row: row["method"], left=True),
        Column("rate", lambda row: "-" if row["rate"] is None else f"{row['rate']:g}"),
        LEVEL,
        COVERAGE,
        figure("mean_width", "mean width"),
        figure("median_width", "median width"),
        figure("winkler", "Winkler"),
        Column("vs best", lambda row: "-" if row["ratio"] is None else f"{row['ratio']:.2f}"),
        count("unbounded"),
        *([figure("pinball", "pinball")] if comparison.quantiles else []),
    ]
    notes = _notes(comparison, tuned)
    if demoted:
        notes.insert(1, f"Ranked last for unbounded intervals, which the means leave out: {', '.join(demoted)}.")
    return "\n".join([*format_table(rows, columns), "", *notes])


def _notes(comparison: "Comparison", tuned: bool) -> list[str]:
    counts = f"{comparison.scored.sum():,} of {len(comparison.forecasts):,} intervals"
    if comparison.includes_warming:
        notes = [f"Scored on {counts}, warming ones included: the file is too short for every method to warm up."]
    else:
        notes = [f"Scored on {counts}: those with an actual, once every method is warm. Lower Winkler is better."]
    if comparison.corrected:
        notes.append(f"The labels of {comparison.corrected:,} were corrected. Every score is against the final values.")
    if comparison.by_lead:
        notes.append(
            "The forecasts are rolling. Methods that learn only from a time's last one were given "
            "lead_horizons = true, and need it live too."
        )
    if comparison.quantiles:
        notes.append("Pinball is the mean loss of the quantiles, and lower is better; - is a method that gives none.")
    names = [event.series for event in comparison.forecasts]
    scored = set(compress(names, comparison.scored))
    if unscored := sorted(set(names) - scored):
        listed = printable(", ".join(map(repr, unscored[:_MOST_NAMES])))
        more = f" and {len(unscored) - _MOST_NAMES:,} more" if len(unscored) > _MOST_NAMES else ""
        notes.append(f"Nothing of {listed}{more} was judged: no actual met an interval once every method was warm.")
    if (series := len(scored)) > 1:
        notes.append(f"{series:,} series are pooled, so the largest weigh most; --only GLOB picks some.")
    if tuned:
        notes.append("Each rate was chosen in hindsight, which a live feed cannot do.")
    elif any(backtest.calibration.rate for backtest in comparison.backtests):
        notes.append("--tune gives each of the paper's methods its best rate in hindsight.")
    return notes
