"""`eci series show`, `reset` and `delete`."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Final, TypeAlias

import click

from eci_stream.cli.options import config_option, database_option, json_option, kafka_options, settings_from
from eci_stream.cli.ordering import wait_option, why_it_waits
from eci_stream.cli.series_text import Summary, describe_one, list_series
from eci_stream.engine.events import DELETE, ERASE, RESET
from eci_stream.errors import EciError, InputError

if TYPE_CHECKING:
    from eci_stream.settings import Settings
    from eci_stream.stream.app_topics import AppTopics

Found: TypeAlias = dict[str, Summary | None]  # by name; None for a series that has only its stored history left

_POLL_SECONDS: Final = 0.25

_yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


def _choosing(function: Callable[..., None]) -> Callable[..., None]:
    exact = click.option("--exact", is_flag=True, help="Never read SERIES as a glob.")
    return click.argument("pattern", metavar="SERIES")(exact(kafka_options(config_option(function))))


@click.group("series")
def command() -> None:
    """Show, reset or delete series. SERIES is a name, or else a glob such as 'nsw/*'."""


@command.command("show")
@json_option
@_choosing
def show(pattern: str, exact: bool, as_json: bool, **flags: Any) -> None:
    """Print what a series has learned, its settings and what is waiting. Several series get a line each."""
    import orjson

    summaries = list(_find(settings_from(flags), pattern, exact, to_repair=False).values())
    if as_json:
        click.echo(orjson.dumps(summaries, option=orjson.OPT_INDENT_2))
    elif len(summaries) == 1 and summaries[0]:
        click.echo("\n".join(describe_one(summaries[0])))
    else:
        click.echo("\n".join(list_series({summary["series"]: summary for summary in summaries if summary})))


@command.command("reset")
@_yes_option
@wait_option
@_choosing
def reset(pattern: str, exact: bool, yes: bool, wait: float, **flags: Any) -> None:
    """Start a series' calibration afresh. Its waiting forecasts and its stored history stay."""
    settings = settings_from(flags)
    found = _find(settings, pattern, exact, to_repair=True)
    effect = "Each forgets what it has learned, and warms up again. Waiting forecasts keep their published intervals."
    _confirm("Reset", found, effect, yes)
    _repair(settings, "Reset", [RESET], found, wait)


@command.command("delete")
@click.option("--history", is_flag=True, help="Also erase its outcomes, revisions and coverage from Postgres.")
@_yes_option
@wait_option
@database_option
@_choosing
def delete(pattern: str, exact: bool, history: bool, yes: bool, wait: float, **flags: Any) -> None:
    """Forget a series. Its next event starts a new one."""
    settings = settings_from(flags)
    found = _find(settings, pattern, exact, to_repair=True, stored=_stored_names(settings) if history else [])
    effect = "Waiting forecasts are closed as unlabelled, and waiting labels are dropped. " + (
        "The stored outcomes, revisions and coverage are erased for good."
        if history
        else "The stored history stays, so the audit counts any time that you send again twice. --history erases it."
    )
    _confirm("Delete", found, effect, yes)
    deadline = time.monotonic() + wait
    asked_at, is_applied = _repair(settings, "Deleted", [DELETE, ERASE] if history else [DELETE], found, wait)
    if history:
        click.echo(_await_erasure(settings, list(found), asked_at, deadline if is_applied else 0))


def _find(settings: "Settings", text: str, exact: bool, *, to_repair: bool, stored: Sequence[str] = ()) -> Found:
    from eci_stream.stream.app_topics import with_topics
    from eci_stream.stream.repairing import Pattern, find_series

    pattern = Pattern(text.encode(errors="replace").decode(), exact)  # an argument need not be UTF-8
    known = with_topics(settings, lambda topics: find_series(topics, pattern, to_repair=to_repair))
    if not (names := pattern.choose({*known, *stored})):
        raise EciError(
            f"App {settings.app} has no series {'that matches' if pattern.is_glob else 'named'} {text!r}. "
            "`eci series show '*'` lists those that a worker has read."
        )
    return {name: known.get(name) for name in names}


def _stored_names(settings: "Settings") -> list[str]:
    from eci_stream.audit.database import snapshot
    from eci_stream.audit.erasures import series_with_rows

    with snapshot(settings.require_database_url()) as connection:
        return series_with_rows(connection, settings.app)


def _confirm(verb: str, found: Found, effect: str, yes: bool) -> None:
    try:
        click.echo("\n".join([*list_series(found), effect]))
    except BrokenPipeError:  # which would otherwise end the command as if it had succeeded
        raise EciError("Nothing was changed, as the list of series could not be printed.") from None
    if yes:
        return
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"Nothing was changed, as there is no terminal to ask on. To {verb.lower()} these, add --yes.")
    click.confirm(f"{verb} {len(found):,} series?", abort=True, err=True)


def _repair(settings: "Settings", done: str, kinds: list[int], found: Found, wait: float) -> tuple[int, bool]:
    """Returns when it was asked for, and whether all of it has been applied."""
    from eci_stream.kafka.partitioning import home_partition
    from eci_stream.stream.app_topics import with_topics
    from eci_stream.stream.clock import now_ms
    from eci_stream.stream.repairing import await_rerouting, send_repairs

    names = list(found)

    async def send(topics: "AppTopics") -> tuple[int, bool]:
        if scattered := [name for name, summary in found.items() if summary and summary["is_scattered"]]:
            await await_rerouting(topics, scattered[0], wait)
        now = now_ms()
        ends = await send_repairs(topics, kinds, names, now)
        click.echo(f"Sent for {len(names):,} series.")
        behind = await topics.wait_for_orders(ends, wait)
        waiting = sum(home_partition(name, topics.partitions) in behind for name in names)
        if waiting < len(names):
            click.echo(f"{done} {len(names) - waiting:,} series.")
        if waiting:
            click.echo(f"Not applied yet to {waiting:,} series: {why_it_waits(topics.has_workers())}")
        return now, not waiting

    return with_topics(settings, send)


def _await_erasure(settings: "Settings", names: list[str], asked_at: int, deadline: float) -> str:
    from eci_stream.audit.database import connected
    from eci_stream.audit.erasures import count_erased
    from eci_stream.instants import datetime_of

    kept = "The journal keeps the raw events until retention removes them."
    with connected(settings.require_database_url()) as connection:
        while True:
            erased, rows = count_erased(connection, settings.app, names, datetime_of(asked_at))
            connection.rollback()
            if erased >= len(names):
                return f"Erased {rows:,} rows. {kept}"
            if time.monotonic() >= deadline:
                return (
                    f"Not erased yet: the history of {len(names) - erased:,} series. The audit writer will do it, and "
                    f"note it in eci.erasures. {kept}"
                )
            time.sleep(_POLL_SECONDS)
