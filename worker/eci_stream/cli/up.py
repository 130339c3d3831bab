"""`eci up`: local Kafka and Postgres in the foreground."""

import contextlib
import shlex
import time
from pathlib import Path
from typing import Any

import click

from eci_stream.cli.options import config_option, settings_from

_PORT = click.IntRange(1, 65_535)
_PORT_DEFAULT = "  [default: the last one used, or a free one]"


@click.command("up")
@click.option(
    "--dir",
    "directory",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the data and logs. It is created if need be.",
)
@click.option("--kafka-port", metavar="PORT", type=_PORT, help=f"Kafka's port.{_PORT_DEFAULT}")
@click.option("--postgres-port", metavar="PORT", type=_PORT, help=f"Postgres's port.{_PORT_DEFAULT}")
@config_option
def command(directory: Path, kafka_port: int | None, postgres_port: int | None, **flags: Any) -> None:
    """Run Kafka and Postgres on loopback until Ctrl-C.

    Once the topics and tables exist, the file `env` in the folder holds ECI_BROKERS and ECI_DATABASE_URL.
    The data survives a restart.
    """
    from eci_stream.local.signals import Interrupted, interruptible
    from eci_stream.local.stack import running_stack

    if kafka_port and kafka_port == postgres_port:
        raise click.UsageError("--kafka-port and --postgres-port must differ.")
    wanted = settings_from(flags)
    with (
        contextlib.suppress(Interrupted),
        interruptible(),
        running_stack(directory, kafka_port=kafka_port, postgres_port=postgres_port, report=_report) as stack,
    ):
        from eci_stream.local.prepare import prepare

        _report("Creating the topics and tables")
        prepare(stack, wanted)
        click.echo(
            f"Kafka is on port {stack.kafka.nodes[0].port} and Postgres on port {stack.postgres.port}. "
            "Ctrl-C stops them. To use them from another shell:\n\n"
            f"  set -a; . {shlex.quote(str(stack.write_env_file()))}; set +a\n"
        )
        while True:
            time.sleep(0.5)
            stack.check()


def _report(step: str) -> None:
    click.echo(step, err=True)
