"""`eci replay`: the worker's join and calibration on a file, with no broker."""

import gc
import json
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.file_options import file_options, file_options_from
from eci_stream.cli.options import calibration_options, config_option, json_option, settings_from
from eci_stream.errors import InputError

if TYPE_CHECKING:
    from eci_stream.backtest.report import ReplayReport

_SHOWN_REFUSALS = 10


@click.command("replay")
@click.argument("file", type=Path)
@click.option("--out", metavar="OUT.csv", type=Path, help="Write a row per interval and level; - is standard output.")
@calibration_options
@file_options
@config_option
@json_option
def command(file: Path, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Compute the intervals the worker would publish for FILE (- is standard input), with no broker."""
    from eci_stream.backtest.report import ReplayReport
    from eci_stream.cli.summary import report_warnings
    from eci_stream.engine.events import FORECAST, series_of
    from eci_stream.files.csv_out import open_output, write_csv
    from eci_stream.files.progress import progress_bar
    from eci_stream.files.reader import read_events

    options = file_options_from(flags)
    settings = settings_from(flags)
    for source in filter(None, (file, options.actuals)):
        if out and out.is_file() and source.is_file() and out.samefile(source):
            raise InputError(f"--out would overwrite the input {source}. Choose another name.")
    events = read_events(file, options.or_zone(settings.tz))
    if not options.actual_col and not any(event.kind == FORECAST for event in events):
        raise InputError(f"There is no forecast in {file}. Name their column with --forecast-col.")
    gc.freeze()  # The events live to the end: spare the collector from going over them again and again.
    replay = ReplayReport(settings.policy())
    with progress_bar("Replaying", len(events)) as progress:
        rows = replay.rows(events, progress)
        if out:
            with open_output(out) as stream:
                write_csv(stream, replay.columns(events), rows)
        else:
            deque(rows, maxlen=0)

    rejected = [
        {
            "file": str(file if event.kind == FORECAST else options.actuals or file),
            "line": event.origin,
            "reason": reason,
            "message": message,
        }
        for event, reason, message in replay.refusals
    ]
    for refusal in rejected[:_SHOWN_REFUSALS]:
        click.echo("{file}, line {line}: rejected ({reason}): {message}".format(**refusal), err=True)
    if len(rejected) > _SHOWN_REFUSALS:
        click.echo(f"{len(rejected) - _SHOWN_REFUSALS:,} more events were rejected; --json lists them all.", err=True)
    warnings = report_warnings(replay.warnings)
    if as_json:
        report = {
            "events": len(events),
            "intervals": replay.intervals,
            "coverage": replay.coverage(),
            "coverage_by_lead": replay.coverage_by_lead(),
            "quantiles": replay.quantiles(),
            "warnings": warnings,
            "rejected": rejected,
        }
        text = json.dumps(report, indent=2)
    else:
        text = _summary(replay, set(map(series_of, events)))
    click.echo(text, err=str(out) == "-")


def _summary(replay: "ReplayReport", series: set[str]) -> str:
    from eci_stream.cli.summary import format_coverage, format_leads, format_quantiles, format_unjudged

    if not (coverage := replay.coverage()):
        return "No intervals."
    by_lead = format_leads(replay.coverage_by_lead(), replay.rolling, coverage) if replay.rolling else ()
    details = [*by_lead, *format_quantiles(replay.quantiles())]
    lines = [*format_coverage(coverage), *format_unjudged(coverage, series), *details, *([""] if details else [])]
    return "\n".join([*lines, f"{replay.intervals:,} intervals."])
