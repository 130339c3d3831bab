"""What the commands that give the workers an order share."""

import click

wait_option = click.option(
    "--wait",
    metavar="SECONDS",
    type=click.FloatRange(min=0),
    default=30,
    help="How long to wait for running workers to apply it. It stays sent either way.  [default: 30]",
)


def why_it_waits(has_workers: bool) -> str:
    if has_workers:
        return "the workers have not reached it, and will apply it when they do."
    return "no worker is running. The next one to start will apply it."
