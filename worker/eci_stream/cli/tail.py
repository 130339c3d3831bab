"""`eci tail`: print events as the worker publishes them."""

import json
from contextlib import suppress
from itertools import islice
from typing import Any

import click

from eci_stream.cli.options import config_option, json_option, kafka_options, settings_from
from eci_stream.cli.printable import printable
from eci_stream.errors import InputError

_SHOWN_QUANTILES = 5


@click.command("tail")
@click.argument("topic", type=click.Choice(["intervals", "outcomes", "rejected"]), default="intervals")
@click.option("--series", metavar="GLOB", help="Only series that match, such as 'nsw/*'.")
@click.option("--from-start", is_flag=True, help="Begin with the oldest event the topic holds.")
@click.option("--count", metavar="N", type=click.IntRange(min=1), help="Exit after N events.")
@click.option("--idle", metavar="SECONDS", type=click.FloatRange(min=0), help="Exit once nothing has come for so long.")
@kafka_options
@config_option
@json_option
def command(
    topic: str, series: str | None, from_start: bool, count: int | None, idle: float | None, as_json: bool, **flags: Any
) -> None:
    """Print intervals, or outcomes or rejected events, as they are published."""
    from eci_stream.client.subscription import Subscription

    if series and topic == "rejected":
        raise InputError("A rejected event has no series. Leave out --series.")
    settings = settings_from(flags)
    name = getattr(settings.topics, topic)
    with (
        Subscription[dict[str, Any]](settings, name, series=series, from_start=from_start, idle_seconds=idle) as events,
        suppress(KeyboardInterrupt),
    ):
        click.echo(f"Reading {name}. Ctrl-C stops.", err=True)
        for event in islice(events, count):
            click.echo(json.dumps(event, separators=(",", ":")) if as_json else printable(_describe(event)))


def _describe(event: dict[str, Any]) -> str:
    if "reason" in event:
        return "{topic}[{partition}]@{offset}  {reason}: {message}".format(**event)
    parts = [event["time"], event["series"]]
    if event.get("horizon") is not None:
        parts.append(f"horizon {event['horizon']}")
    parts += [f"{field} {event[field]:.7g}" for field in ("forecast", "actual") if event.get(field) is not None]
    for bounds in event.get("intervals", ()):
        lower = "-inf" if bounds["lower"] is None else f"{bounds['lower']:.7g}"
        upper = "inf" if bounds["upper"] is None else f"{bounds['upper']:.7g}"
        missed = f" missed {bounds['missed']}" if bounds.get("missed") else ""
        parts.append(f"{bounds['level'] * 100:g}% [{lower}, {upper}]{missed}")
    quantiles = [one for one in event.get("quantiles", ()) if one["value"] is not None]
    if len(quantiles) > _SHOWN_QUANTILES:
        quantiles = [
            quantiles[round(place * (len(quantiles) - 1) / (_SHOWN_QUANTILES - 1))] for place in range(_SHOWN_QUANTILES)
        ]
    parts += [f"P{one['p'] * 100:g} {one['value']:.7g}" for one in quantiles]
    parts += [event[field] for field in ("status", "kind") if event.get(field) not in (None, "calibrated", "settled")]
    return "  ".join(parts)
