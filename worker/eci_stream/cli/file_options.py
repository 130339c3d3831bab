"""The options of every command that reads a file."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from eci_stream.files.options import FileOptions

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = [
    click.option(
        "--time-col", metavar="NAME", multiple=True, help="Column of times. Repeat for a date and a time column."
    ),
    click.option("--forecast-col", metavar="NAME", help="Column of forecasts."),
    click.option("--actual-col", metavar="NAME", help="Column of actuals."),
    click.option(
        "--series-col",
        metavar="NAME",
        multiple=True,
        help="Column of series names. Repeat to join several with a slash.",
    ),
    click.option("--horizon-col", metavar="NAME", help="Column of horizons."),
    click.option("--issued-col", metavar="NAME", help="Column that says when each forecast was made."),
    click.option("--observed-col", metavar="NAME", help="Column that says when each actual became known."),
    click.option("--lower-col", metavar="NAME", help="Column of the forecaster's own lower bound."),
    click.option("--upper-col", metavar="NAME", help="Column of the forecaster's own upper bound."),
    click.option("--actuals", metavar="FILE", type=Path, help="Take the actuals from this second file."),
    click.option("--series", metavar="NAME", help="Series name for a file with no series column."),
    click.option("--tz", metavar="ZONE", help="Zone of times that have no offset, such as Europe/Berlin or UTC."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/2026."),
    click.option(
        "--repeated-hour",
        type=click.Choice(["in-order", "skip"]),
        help="Rows in the hour the clocks repeat, if the file is not in time order.",
    ),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in numbers."),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1250."),
    click.option("--sheet", metavar="NAME", help="Sheet of a workbook, or path of an array in JSON."),
]


def file_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def file_options_from(flags: dict[str, Any]) -> FileOptions:
    """Takes the file options out of `flags`, which leaves those for `settings_from`."""
    given = {field.name: flags.pop(field.name, None) for field in fields(FileOptions)}
    return FileOptions(**{name: value for name, value in given.items() if value not in (None, ())})
