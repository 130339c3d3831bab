"""`eci verify`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.options import config_option, database_option, json_option, settings_from
from eci_stream.cli.printable import printable
from eci_stream.errors import EciError

if TYPE_CHECKING:
    from eci_stream.audit.verification import Verdict


@click.command("verify")
@click.option(
    "--tolerance",
    type=click.FloatRange(0, 1e-6),
    default=0.0,
    help="Relative difference allowed in a bound or quantile, for a history from another processor.  [default: 0]",
)
@json_option
@database_option
@click.option("--app", metavar="NAME", help="The app whose history to check.  [default: eci]")
@config_option
def command(tolerance: float, as_json: bool, **flags: Any) -> None:
    """Recompute the stored outcomes from the stored events, and name the first row that differs."""
    import orjson

    from eci_stream.audit.database import snapshot
    from eci_stream.audit.migrate import stored_version
    from eci_stream.audit.replaying import read_histories
    from eci_stream.audit.verification import verify
    from eci_stream.files.progress import progress_bar

    settings = settings_from(flags)
    with snapshot(settings.require_database_url()) as connection:
        histories = read_histories(connection, settings.app) if stored_version(connection) else []
        if not histories:
            raise EciError(
                f"This database holds no audit of app {settings.app}. "
                "Run `eci worker` on it, or check --app and ECI_DATABASE_URL."
            )
        entries = sum(history.entries - history.removed_entries for history in histories)
        with progress_bar("Replaying the journal", entries) as report:
            verdict = verify(connection, histories, report, tolerance)
    if as_json:
        click.echo(orjson.dumps({"ok": not verdict.problems, **vars(verdict)}, option=orjson.OPT_INDENT_2))
    else:
        click.echo("\n".join(map(printable, _sentences(verdict))))
    if verdict.problems:
        raise click.exceptions.Exit(1)


def _sentences(verdict: "Verdict") -> Iterator[str]:
    if verdict.problems:
        yield "FAILED. Each partition is checked up to its first difference."
        yield from (problem.message for problem in verdict.problems)
        return
    yield f"Verified: all {verdict.rows:,} rows and their totals follow from {verdict.events:,} stored events."
    if verdict.pending_rows:
        yield f"Not checked: the newest {verdict.pending_rows:,} rows, whose events are not stored yet."
    if verdict.removed_outcomes:
        yield f"Retention has removed the first {verdict.removed_outcomes:,} outcomes."
    if verdict.gaps:
        yield "Kafka lost some records before they were stored. See eci.gaps."
    if verdict.forecasts_behind_labels:
        yield (
            f"{verdict.forecasts_behind_labels:,} forecasts reached the worker after a label that was observed later "
            "than their issued_at. Their intervals could use that label."
        )
