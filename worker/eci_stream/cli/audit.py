"""`eci audit`."""

import re
import shutil
import sys
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.options import config_option, database_option, json_option, kafka_options, settings_from
from eci_stream.cli.printable import printable
from eci_stream.errors import EciError, InputError
from eci_stream.instants import parse_iso

if TYPE_CHECKING:
    from eci_stream.audit.report import Line, Selection
    from eci_stream.settings import Settings

_AGO = re.compile(r"(\d+(?:\.\d+)?)([mhdw])", re.ASCII)
_UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


@click.command("audit")
@click.option("--series", "globs", metavar="GLOB", multiple=True, help="Only these series; repeatable.")
@click.option("--horizon", help="Only this horizon.")
@click.option("--level", type=click.FloatRange(0, 1, min_open=True, max_open=True), help="Only this level, like 0.9.")
@click.option("--since", metavar="WHEN", help="From this date or time, or from this long ago: 12h, 30d, 4w.")
@click.option("--until", metavar="WHEN", help="Up to, and not including, this date or time.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--check", is_flag=True, help="Exit with 1 if a series is red, or if nothing is selected.")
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
    as_json: bool,
    as_csv: bool,
    check: bool,
    accept_gaps: bool,
    **flags: Any,
) -> None:
    """Report from Postgres how well the intervals covered, the worst series first."""
    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    settings = settings_from(flags)
    if accept_gaps:
        if globs or horizon or level or since or until or as_json or as_csv or check:
            raise InputError("--accept-gaps applies to the whole app and prints no report; give it alone.")
        _accept_gaps(settings)
        return
    from eci_stream.audit.report import Selection

    start, end = _moment("--since", since, settings), _moment("--until", until, settings)
    if start and end and start >= end:
        raise InputError("--since must be earlier than --until.")
    lines = _read(settings, Selection(settings.app, globs, horizon, level, start, end))
    _print(lines, as_json, as_csv)
    if not lines:
        nothing = f"No outcome of app {settings.app} matches. Check --app, --series, --horizon, --level and the period."
        if check:
            raise EciError(nothing)
        click.echo(nothing, err=True)
    if check and (red := list(dict.fromkeys(line.series for line in lines if line.light == "red"))):
        more = f" and {len(red) - 5} more" if len(red) > 5 else ""
        raise EciError(f"Red: {printable(', '.join(red[:5]))}{more}.")


def _read(settings: "Settings", selection: "Selection") -> list["Line"]:
    from eci_stream.audit.database import snapshot
    from eci_stream.audit.report import build_report
    from eci_stream.files.progress import progress_bar

    with snapshot(settings.require_database_url()) as connection:
        return build_report(connection, selection, lambda series: progress_bar("Reading outcomes", series))


def _print(lines: list["Line"], as_json: bool, as_csv: bool) -> None:
    from dataclasses import fields

    import orjson

    from eci_stream.audit.report import Line
    from eci_stream.cli.audit_table import format_report
    from eci_stream.files.csv_out import write_csv

    if as_json:
        click.echo(orjson.dumps(lines, option=orjson.OPT_INDENT_2))
    elif as_csv:
        write_csv(sys.stdout, [field.name for field in fields(Line)], (vars(line).values() for line in lines))
    elif lines:
        click.echo("\n".join(format_report(lines, shutil.get_terminal_size().columns if sys.stdout.isatty() else None)))


def _moment(flag: str, text: str | None, settings: "Settings") -> datetime | None:
    if text is None:
        return None
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: float(ago[1])})
        moment = parse_iso(text)
        # A limit may fall in an hour that a clock change skips or repeats, as midnight does in some zones.
        return moment.replace(tzinfo=moment.tzinfo or settings.zone() or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} {text!r} is not a time. Write it like 2026-03-01, 2026-03-01T12:30Z or 30d."
        ) from None


def _accept_gaps(settings: "Settings") -> None:
    from eci_stream.audit.gaps import accept_gaps

    gaps = accept_gaps(settings)
    for gap in gaps:
        click.echo(str(gap))
    click.echo("Recorded in eci.gaps. The audit writer will carry on." if gaps else "There is no gap to accept.")
