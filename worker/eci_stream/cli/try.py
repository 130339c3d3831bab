"""`eci try`."""

import json
from collections import Counter
from typing import Any, Literal

import click

from eci_stream.cli.options import config_option, json_option, kafka_options, settings_from
from eci_stream.cli.printable import printable


@click.command("try")
@click.argument("role", metavar="[forecasts|labels]", type=click.Choice(["forecasts", "labels"]), required=False)
@click.option(
    "--count", metavar="N", type=click.IntRange(1, 100_000), default=10, show_default=True, help="Records per topic."
)
@kafka_options
@config_option
@json_option
def command(role: Literal["forecasts", "labels"] | None, count: int, as_json: bool, **flags: Any) -> None:
    """Show how the worker would read the first records of the input topics. Nothing is published.

    Exits 1 if any would be rejected, or if a topic gives no event.
    """
    from eci_stream.stream.sampling import sample

    settings, is_fine = settings_from(flags), True
    for one in (role,) if role else ("forecasts", "labels"):
        counts: Counter[str] = Counter()
        unseen = set(settings.input.forecasts.kept() if one == "forecasts" and settings.input.forecasts else ())
        for result in sample(settings, one, count):
            counts.update(result.keys())
            unseen -= result.get("event", {}).get("extra", {}).keys()
            click.echo(json.dumps(result, separators=(",", ":")) if as_json else printable(_describe(result)))
        tally = f"{counts['event']:,} read, {counts['skipped']:,} skipped, {counts['rejected']:,} rejected"
        click.echo(f"{getattr(settings.topics, one)}: {tally if counts else 'no records'}.", err=True)
        if unseen and counts["event"]:
            click.echo(printable(f"No event has {', '.join(sorted(unseen))}, which keep names."), err=True)
        is_fine &= counts["event"] > 0 and not counts["rejected"]
    if not is_fine:
        raise click.exceptions.Exit(1)


def _describe(result: dict[str, Any]) -> str:
    place = "{topic}[{partition}]@{offset}".format(**result) + (
        "" if result["index"] is None else f"#{result['index']}"
    )
    if "event" in result:
        return f"{place}  {json.dumps(result['event'], ensure_ascii=False)}"
    if "skipped" in result:
        return f"{place}  skipped: {result['skipped']}"
    return "{}  {reason}: {message}".format(place, **result["rejected"])
