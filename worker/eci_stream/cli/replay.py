"""`eci replay`: the worker's join and calibration on a file, with no broker."""

import json
from contextlib import nullcontext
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
    from eci_stream.backtest.driver import run
    from eci_stream.backtest.report import ReplayReport
    from eci_stream.cli.summary import report_warnings
    from eci_stream.engine.events import FORECAST
    from eci_stream.files.csv_out import open_output
    from eci_stream.files.progress import progress_bar
    from eci_stream.files.reader import read_schedule

    options = file_options_from(flags)
    settings = settings_from(flags)
    for source in filter(None, (file, options.actuals)):
        if out and out.is_file() and source.is_file() and out.samefile(source):
            raise InputError(f"--out would overwrite the input {source}. Choose another name.")
    events = read_schedule(file, options.or_zone(settings.tz))
    if not options.actual_col and not len(events.forecasts):
        raise InputError(f"There is no forecast in {file}. Name their column with --forecast-col.")
    policy, forecasts = settings.policy(), len(events.forecasts)
    with open_output(out) if out else nullcontext() as stream:
        with progress_bar("Replaying", forecasts) as progress:
            replayed = run(events, policy, progress)
        replay = ReplayReport(replayed, policy)
        if stream:
            with progress_bar("Writing", forecasts) as progress:
                replay.write(stream, progress)

    rejected = [
        {
            "file": str(file if event.kind == FORECAST else options.actuals or file),
            "line": event.origin,
            "reason": reason,
            "message": message,
        }
        for event, reason, message in replayed.refusals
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
            "coverage": replay.coverage.by_track(),
            "coverage_by_lead": replay.coverage.by_lead(),
            "quantiles": replay.quantiles.lines(),
            "warnings": warnings,
            "rejected": rejected,
        }
        text = json.dumps(report, indent=2)
    else:
        text = _summary(replay, replayed.rolling)
    click.echo(text, err=str(out) == "-")


def _summary(replay: "ReplayReport", rolling: set[tuple[str, str | None]]) -> str:
    from eci_stream.cli.summary import format_coverage, format_leads, format_quantiles, format_unjudged

    if not (coverage := replay.coverage.by_track()):
        return "No intervals."
    by_lead = format_leads(replay.coverage.by_lead(), rolling, coverage) if rolling else ()
    details = [*by_lead, *format_quantiles(replay.quantiles.lines())]
    lines = [
        *format_coverage(coverage),
        *format_unjudged(coverage, replay.series),
        *details,
        *([""] if details else []),
    ]
    return "\n".join([*lines, f"{replay.intervals:,} intervals."])
