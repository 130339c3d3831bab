"""`eci get`."""

import json
from collections.abc import Sequence
from typing import Any

import click

from eci_stream.cli.options import config_option, database_option, json_option, settings_from
from eci_stream.cli.printable import printable


@click.command("get")
@click.argument("series")
@click.option("--time", metavar="WHEN", help="Only the intervals for this time, like 2026-03-01T12:30Z.")
@json_option
@click.option("--app", metavar="NAME", help="The app whose series it is.  [default: eci]")
@database_option
@config_option
def command(series: str, time: str | None, as_json: bool, **flags: Any) -> None:
    """Print from Postgres a series' newest interval for each time whose label has not come."""
    from eci_stream.audit.latest import look_up, read_time

    settings = settings_from(flags)
    answer = look_up(settings, series, None if time is None else read_time("--time", time, settings.zone()))
    if as_json:
        click.echo(json.dumps(answer.as_json(), indent=2))
    elif answer.intervals:
        click.echo("\n".join(_table(answer.intervals)))
    else:
        which = "No interval" if time is None else "No interval for that time"
        click.echo(f"{which} is waiting for its label. Settled ones are in the view eci.outcomes.", err=True)
    for warning in answer.warnings:
        click.echo(printable(f"Warning ({warning.reason}): {warning.message}"), err=True)


def _table(rows: Sequence[Any]) -> list[str]:
    from eci_stream.cli.table import Column, format_table, track_columns
    from eci_stream.scores import landmarks, quantile_name

    def number(value: float | None, otherwise: str) -> str:
        return otherwise if value is None else f"{value:.7g}"

    def quantile(p: float) -> Column:
        return Column(quantile_name(p), lambda row: number(row["fan"].get(p), "-"))

    rows = [row | {"fan": {one["p"]: one["value"] for one in row["quantiles"] or ()}} for row in rows]
    columns = [
        Column("time", lambda row: row["time"], left=True),
        *track_columns(rows)[1:],
        Column("lower", lambda row: number(row["lower"], "-inf")),
        Column("forecast", lambda row: number(row["forecast"], "-")),
        Column("upper", lambda row: number(row["upper"], "inf")),
        *map(quantile, landmarks(list({p for row in rows for p in row["fan"]}))),
        Column("status", lambda row: row["status"], left=True),
        Column("issued", lambda row: row["issued_at"], left=True),
    ]
    return [line.rstrip() for line in format_table(rows, columns)]
