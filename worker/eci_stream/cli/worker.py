"""`eci worker`."""

from typing import TYPE_CHECKING, Any, Literal

import click

from eci_stream.cli.options import calibration_options, config_option, database_option, kafka_options, settings_from
from eci_stream.errors import InputError

if TYPE_CHECKING:
    from eci_stream.settings import Settings


@click.command("worker")
@click.option("--only", type=click.Choice(["stream", "audit"]), help="Run one half alone.")
@click.option(
    "--resume-from",
    type=click.Choice(["state", "offsets"]),
    help="What to trust, once, after the worker refused to start because the two disagree.",
)
@click.option("--metrics-port", type=int, help="Serve /metrics, /healthz and /readyz on this port.")
@click.option("--log-format", type=click.Choice(["text", "json"]), help="[default: text]")
@config_option
@kafka_options
@database_option
@calibration_options
def command(
    only: Literal["stream", "audit"] | None, resume_from: Literal["state", "offsets"] | None, **flags: Any
) -> None:
    """Join forecasts with labels, publish intervals and write the audit.

    It runs until SIGTERM or Ctrl-C, and then finishes its batch. Start more workers to share the partitions.
    """
    run(settings_from(flags), only, resume_from)


def run(
    settings: "Settings",
    only: Literal["stream", "audit"] | None = None,
    resume_from: Literal["state", "offsets"] | None = None,
) -> None:
    """The worker, for this command and for `faust -A eci_stream.app worker`."""
    from eci_stream.stream.logs import configure_logging
    from eci_stream.stream.worker import run_worker

    if only != "stream" and settings.database_url is None:
        raise InputError("No database is set for the audit. Set ECI_DATABASE_URL, or run `eci worker --only stream`.")
    configure_logging(settings)
    run_worker(settings, only, resume_from)
