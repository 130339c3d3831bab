"""`eci verify`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.options import config_option, database_option, json_option, settings_from
from eci_stream.cli.printable import printable
from eci_stream.errors import InputError

if TYPE_CHECKING:
    from eci_stream.audit.against import Comparison
    from eci_stream.audit.verification import Verdict

tolerance_option = click.option(
    "--tolerance",
    type=click.FloatRange(0, 1e-6),
    default=0.0,
    help="Relative difference allowed in a bound or quantile, for a history from another processor.  [default: 0]",
)


@click.command("verify")
@click.option(
    "--against",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A report from `eci audit --html`. Also check that the history which it sealed is unchanged.",
)
@click.option(
    "--retention-days",
    "agreed_days",
    type=click.FloatRange(0, 100_000, min_open=True),
    help="With --against: the retention that was agreed.  [default: the report's]",
)
@click.option(
    "--allow-erased", metavar="GLOB", multiple=True, help="With --against: series whose erasure was agreed; repeatable."
)
@tolerance_option
@json_option
@database_option
@click.option("--app", metavar="NAME", help="The app whose history to check.  [default: the report's, or eci]")
@config_option
def command(
    against: Path | None,
    agreed_days: float | None,
    allow_erased: tuple[str, ...],
    tolerance: float,
    as_json: bool,
    **flags: Any,
) -> None:
    """Recompute the stored outcomes from the stored events, and name the first row that differs."""
    import orjson

    from eci_stream.audit.against import compare
    from eci_stream.audit.checking import check_history, require_histories
    from eci_stream.audit.database import snapshot
    from eci_stream.audit.seal import read_seal
    from eci_stream.files.progress import progress_bar

    if against is None and (agreed_days or allow_erased):
        raise InputError("--retention-days and --allow-erased go with --against FILE.")
    settings, seal = settings_from(flags), read_seal(against) if against else None
    if seal and flags["app"] not in (None, seal.app):
        raise InputError(f"{against} is a report on app {seal.app!r}, not {flags['app']}.")
    with snapshot(settings.require_database_url()) as connection:
        histories = require_histories(connection, seal.app if seal else settings.app)
        entries = sum(history.entries - history.removed_entries for history in histories)
        with progress_bar("Replaying the journal", entries) as report:
            verdict = check_history(connection, histories, report, tolerance)
        comparison = compare(connection, seal, histories, agreed_days, allow_erased) if seal else None
    problems = verdict.problems + (comparison.problems if comparison else [])
    if as_json:
        result = {"ok": not problems, **vars(verdict), "problems": problems}
        click.echo(orjson.dumps(result | ({"against": comparison} if comparison else {}), option=orjson.OPT_INDENT_2))
    else:
        parts = [describe_verdict(verdict), *([_describe_comparison(comparison)] if comparison else [])]
        if comparison and comparison.problems:  # a failure must be the first thing said
            parts.reverse()
        click.echo("\n\n".join("\n".join(map(printable, part)) for part in parts))
    if problems:
        raise click.exceptions.Exit(1)


def describe_verdict(verdict: "Verdict") -> Iterator[str]:
    if verdict.problems:
        yield "FAILED. Each partition is checked up to its first difference."
        yield from (problem.message for problem in verdict.problems)
        return
    from eci_stream.audit.erasures import describe_erasures

    yield f"Verified: all {verdict.rows:,} rows and their totals follow from {verdict.events:,} stored events."
    if verdict.pending_rows:
        yield f"Not checked: the newest {verdict.pending_rows:,} rows, whose events are not stored yet."
    if verdict.removed_outcomes:
        yield f"Retention has removed the first {verdict.removed_outcomes:,} outcomes."
    yield from describe_erasures(verdict.erasures)
    if verdict.trusted_series:
        yield (
            f"{verdict.trusted_series:,} series go on from the state that `eci repartition` stored, which has to be "
            "trusted: retention or a gap has taken the journal before it."
        )
    if verdict.gaps:
        yield "Kafka lost some records before they were stored. See eci.gaps."
    if verdict.forecasts_behind_labels:
        yield (
            f"{verdict.forecasts_behind_labels:,} forecasts reached the worker after a label that was observed later "
            "than their issued_at. Their intervals could use that label."
        )


def _describe_comparison(comparison: "Comparison") -> Iterator[str]:
    report = f"the report of {comparison.made_at:%Y-%m-%d %H:%M} UTC"
    if comparison.problems:
        why = "the history is not the one that it sealed"
        if all(problem.kind == "erased" for problem in comparison.problems):
            why = "some of its series have been erased since. Nothing else has changed"
        yield f"FAILED against {report}: {why}."
        yield from (problem.message for problem in comparison.problems)
    elif comparison.entries or comparison.series:
        found = f"{comparison.entries:,} journal entries, and the rows of {comparison.series:,} series"
        yield f"Unchanged since {report}: {found}."
    else:
        yield f"Nothing that {report} sealed is left to check."
    yield from (f"Not checked: {sentence}" for sentence in comparison.unchecked)
    yield f"The report's fingerprint is {comparison.fingerprint}."
