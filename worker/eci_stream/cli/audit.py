"""`eci audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.moments import period
from eci_stream.cli.options import config_option, database_option, json_option, kafka_options, settings_from
from eci_stream.cli.verify import tolerance_option
from eci_stream.errors import InputError

if TYPE_CHECKING:
    from eci_stream.settings import Settings


@click.command("audit")
@click.option("--series", "globs", metavar="GLOB", multiple=True, help="Only these series; repeatable.")
@click.option("--horizon", help="Only this horizon.")
@click.option("--level", type=click.FloatRange(0, 1, min_open=True, max_open=True), help="Only this level, like 0.9.")
@click.option("--since", metavar="WHEN", help="From this date or time, or from this long ago: 12h, 30d, 4w.")
@click.option("--until", metavar="WHEN", help="Up to, and not including, this date or time.")
@click.option("--by-lead", is_flag=True, help="A line for each range of the lead, time - issued_at.")
@click.option("--by-quantile", is_flag=True, help="A line for each quantile.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option(
    "--html",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Write a report for an auditor, which also verifies the history and seals it.",
)
@tolerance_option
@click.option(
    "--check", is_flag=True, help="Exit with 1 if a series is red or has nothing judged, or none is selected."
)
@click.option("--accept-gaps", is_flag=True, help="Let a writer that has refused go on without what Kafka has lost.")
@database_option
@kafka_options
@config_option
def command(
    globs: tuple[str, ...],
    horizon: str | None,
    level: float | None,
    since: str | None,
    until: str | None,
    by_lead: bool,
    by_quantile: bool,
    as_json: bool,
    as_csv: bool,
    html: Path | None,
    tolerance: float,
    check: bool,
    accept_gaps: bool,
    **flags: Any,
) -> None:
    """Report from Postgres how well the intervals covered, the worst series first."""
    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    if by_lead and by_quantile:
        raise InputError("Give --by-lead or --by-quantile, not both.")
    if html and (as_json or as_csv or by_lead or by_quantile or accept_gaps):
        raise InputError("--html writes one whole report. Leave out --json, --csv, --by-* and --accept-gaps.")
    if tolerance and not html:
        raise InputError("--tolerance goes with --html, whose report verifies the history.")
    settings = settings_from(flags)
    if accept_gaps:
        if globs or horizon or level or since or until or by_lead or by_quantile or as_json or as_csv or check:
            raise InputError("--accept-gaps applies to the whole app and prints no report; give it alone.")
        _accept_gaps(settings)
        return
    from eci_stream.audit.selection import Selection
    from eci_stream.cli.audit_report import run_report

    start, end = period(since, until, settings)
    selection = Selection(settings.app, globs, horizon, level, start, end)
    if html:
        from eci_stream.cli.audit_page import write_page

        write_page(settings.require_database_url(), selection, html, tolerance=tolerance, check=check)
        return
    run_report(
        settings.require_database_url(),
        selection,
        by="lead" if by_lead else "quantile" if by_quantile else "track",
        form="json" if as_json else "csv" if as_csv else "table",
        check=check,
    )


def _accept_gaps(settings: "Settings") -> None:
    from eci_stream.audit.gaps import accept_gaps

    gaps = accept_gaps(settings)
    for gap in gaps:
        click.echo(str(gap))
    click.echo("Recorded in eci.gaps. The audit writer will carry on." if gaps else "There is no gap to accept.")
