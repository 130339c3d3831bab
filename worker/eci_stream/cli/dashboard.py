"""`eci dashboard`."""

from typing import Any

import click

from eci_stream.cli.options import config_option, database_option, settings_from


@click.command("dashboard")
@click.option("--host", metavar="ADDRESS", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    metavar="PORT",
    type=click.IntRange(0, 65_535),
    default=8000,
    show_default=True,
    help="0 picks a free one.",
)
@click.option(
    "--allow-host",
    "allowed_hosts",
    metavar="NAME",
    multiple=True,
    help="A host name to answer to, besides localhost; repeatable.",
)
@click.option("--app", metavar="NAME", help="The app whose audit is shown.  [default: eci]")
@database_option
@config_option
def command(host: str, port: int, allowed_hosts: tuple[str, ...], **flags: Any) -> None:
    """Serve a read-only web view of the audit in Postgres, until Ctrl-C."""
    settings = settings_from(flags)
    from eci_stream.web.server import serve

    serve(settings, host, port, allowed_hosts, say=lambda line: click.echo(line, err=True))
