"""`eci redrive`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.moments import period
from eci_stream.cli.options import config_option, json_option, kafka_options, settings_from
from eci_stream.cli.ordering import wait_option, why_it_waits
from eci_stream.cli.printable import printable

if TYPE_CHECKING:
    from eci_stream.stream.redriving import Tally


@click.command("redrive")
@click.option("--reason", "reasons", metavar="CODE", multiple=True, help="Only this, like no_time_zone; repeatable.")
@click.option("--since", metavar="WHEN", help="Only records sent from this date or time, or this long ago: 12h, 30d.")
@click.option("--until", metavar="WHEN", help="Only records sent before this date or time.")
@click.option("--dry-run", is_flag=True, help="Count what would be sent, and send nothing.")
@wait_option
@json_option
@kafka_options
@config_option
def command(
    reasons: tuple[str, ...],
    since: str | None,
    until: str | None,
    dry_run: bool,
    wait: float,
    as_json: bool,
    **flags: Any,
) -> None:
    """Send rejected events through again, once the cause is mended. No rejection is ever sent twice.

    Exits 1 if the workers reject any of them again.
    """
    import orjson

    from eci_stream.stream.app_topics import with_topics
    from eci_stream.stream.redriving import Choice, redrive

    settings = settings_from(flags)
    start, end = (round(at.timestamp() * 1000) if at else None for at in period(since, until, settings))
    choice = Choice(reasons, start, end)
    tally = with_topics(settings, lambda topics: redrive(topics, choice, dry_run=dry_run, wait_seconds=wait))
    if as_json:
        click.echo(orjson.dumps(_as_json(tally, dry_run), option=orjson.OPT_INDENT_2))
    else:
        click.echo("\n".join(map(printable, _sentences(tally, dry_run))))
    if tally.rejected_again:
        raise click.exceptions.Exit(1)


def _as_json(tally: "Tally", dry_run: bool) -> dict[str, Any]:
    return {
        "dry_run": dry_run,
        "sent": tally.to_send,
        "applied": tally.is_applied,
        "rejected_again": tally.rejected_again,
        "sent_before": tally.sent_before,
        "cannot_be_sent": [{"reason": reason, "count": n, "why": why} for (reason, why), n in tally.hopeless.items()],
        "not_chosen": tally.not_chosen,
    }


def _sentences(tally: "Tally", dry_run: bool) -> Iterator[str]:
    if not tally.to_send:
        yield "Nothing to send."
    elif dry_run:
        yield f"Would send: {_counts(tally.to_send)}."
    else:
        yield f"Sent: {_counts(tally.to_send)}."
        if not tally.is_applied:
            yield f"Not all applied yet: {why_it_waits(tally.has_workers)} Any that fail again will be in eci.rejected."
        elif not tally.rejected_again:
            yield "Applied, and none was rejected again."
    for reason, count in tally.rejected_again.most_common():
        yield f"Rejected again: {count:,} {reason}, such as: {tally.first_new_messages[reason]}"
    if tally.rejected_again:
        yield "Mend that in the workers' settings, restart them, and redrive once more."
    if tally.sent_before:
        yield f"Sent by an earlier redrive: {_counts(tally.sent_before)}."
    for (reason, why), count in tally.hopeless.most_common():
        yield f"Cannot be sent: {count:,} {reason}. {why}"
    if tally.not_chosen:
        yield f"Left out by --reason, --since or --until: {_counts(tally.not_chosen)}."


def _counts(by_reason: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(by_reason.items()))
