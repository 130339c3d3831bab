"""The `eci` command. Each subcommand is the `command` of the module of its name."""

import io
import os
import sys
from importlib import import_module
from typing import Any, Final

import click

from eci_stream.errors import EciError, InputError

# The summaries stand here so that `eci --help` imports none of the commands.
_COMMANDS: Final = {
    "demo": "Run a feed through local Kafka and Postgres, and print its coverage.",
    "up": "Run local Kafka and Postgres in the foreground.",
    "worker": "Join forecasts with labels, publish intervals and write the audit.",
    "try": "Show how the first records of the input topics would be read.",
    "feed": "Publish a file's forecasts and labels.",
    "tail": "Print intervals as they are published.",
    "get": "Print a series' current intervals.",
    "replay": "Calibrate a file as the worker would, with no broker.",
    "compare": "Compare the methods on a file.",
    "audit": "Report coverage from Postgres.",
    "verify": "Recompute the stored history and check it.",
    "status": "Show the workers, their lag, and every series that is not ok.",
    "series": "Show, reset or delete series.",
    "redrive": "Send rejected events through again.",
    "repartition": "Move a stopped app to more partitions.",
    "dashboard": "Serve a web view of the audit.",
}


def as_failure(error: EciError | OSError) -> click.ClickException:
    """The error as click prints it, with its exit code."""
    failure = click.ClickException(str(error))
    failure.exit_code = 2 if isinstance(error, InputError) else 1
    return failure


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"eci_stream.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else the last flush fails too
            ctx.exit(0)
        except (EciError, OSError) as error:
            raise as_failure(error) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="eci-stream")
def main() -> None:
    """Prediction intervals that hold their level, for forecasts on Kafka."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a series' name may not fit the terminal's encoding
