"""`eci feed`: publish a file's forecasts and labels."""

from pathlib import Path
from typing import Any

import click

from eci_stream.cli.file_options import file_options, file_options_from
from eci_stream.cli.options import config_option, kafka_options, settings_from


@click.command("feed")
@click.argument("file", type=Path)
@click.option(
    "--speed",
    metavar="TIMES",
    type=click.FloatRange(min=0, min_open=True),
    help="Pace the feed: 1 is real time, 3600 an hour per second. By default it is not paced.",
)
@file_options
@kafka_options
@config_option
def command(file: Path, speed: float | None, **flags: Any) -> None:
    """Publish the forecasts and labels of FILE (- is standard input) in event-time order."""
    from eci_stream.client.feed import feed
    from eci_stream.files.progress import progress_bar
    from eci_stream.files.reader import read_schedule

    options = file_options_from(flags)
    settings = settings_from(flags)
    events = read_schedule(file, options.or_zone(settings.tz))
    with progress_bar("Publishing", len(events)) as progress:
        feed(settings, events, speed, progress)
    forecasts, names = len(events.forecasts), events.series()
    click.echo(
        f"Published {forecasts:,} forecasts to {settings.topics.forecasts} and {len(events) - forecasts:,} labels to "
        f"{settings.topics.labels}, for "
        + (f"the series {names.pop()!r}." if len(names) == 1 else f"{len(names):,} series.")
    )
