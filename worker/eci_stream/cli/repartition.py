"""`eci repartition`."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.options import config_option, kafka_options, settings_from
from eci_stream.errors import EciError

if TYPE_CHECKING:
    from eci_stream.settings import Settings
    from eci_stream.stream.repartitioning import Result


@click.command("repartition")
@click.argument("count", type=click.IntRange(1, 10_000))
@click.option("--grow-inputs", is_flag=True, help="Also give the forecasts and labels topics that many partitions.")
@kafka_options
@config_option
def command(count: int, grow_inputs: bool, **flags: Any) -> None:
    """Move a stopped app to COUNT partitions, with all its state and history. It cannot be undone.

    Stop every worker and audit writer first. If this is interrupted, run it again.
    """
    from eci_stream.stream.app_topics import with_topics
    from eci_stream.stream.repartitioning import repartition

    settings, say = settings_from(flags), partial(click.echo, err=True)
    result = with_topics(settings, lambda topics: repartition(topics, count, grow_inputs=grow_inputs, say=say))
    click.echo("\n".join(_sentences(result, settings)))
    if result.expired:
        raise EciError(
            f"While the move was unfinished, retention deleted {result.expired:,} unread offsets of "
            f"{settings.topics.rerouted}. Publish the events from just before the workers stopped again."
        )


def _sentences(result: "Result", settings: "Settings") -> Iterator[str]:
    if result.before != result.after:
        yield f"Moved app {settings.app} from {result.before} to {result.after} partitions."
    else:
        yield f"App {settings.app} has {result.after} partitions already." + (
            "" if result.is_changed else " Nothing was changed."
        )
    if result.why_gathered is None:
        yield "Each partition reads its own part of the inputs."
    else:
        yield f"The inputs are gathered, so one core reads them all: {result.why_gathered}"
    if settings.partitions not in (None, result.after):
        yield f"The setting `partitions` is {settings.partitions}. Change it to {result.after} for the workers."
    if result.is_changed:
        yield "The workers can be started."
