"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from eci_stream.calibration.registry import BUILT_IN

if TYPE_CHECKING:
    from eci_stream.settings import Settings

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _all_of(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


config_option = click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Settings file.  [default: $ECI_CONFIG, or ./eci.toml if it exists]",
)
kafka_options = _all_of(
    click.option("--brokers", metavar="HOST:PORT,...", help="Kafka brokers.  [default: 127.0.0.1:9092]"),
    click.option("--app", metavar="NAME", help="Prefix of the topics and the consumer group.  [default: eci]"),
)
database_option = click.option(
    "--database-url", metavar="URL", help="Postgres URL. Prefer ECI_DATABASE_URL if it holds a password."
)
quantile_option = click.option(
    "--quantile", "quantiles", metavar="P", type=float, multiple=True, help="A quantile, such as 0.5; repeatable."
)
calibration_options = _all_of(
    click.option(
        "--method", metavar="NAME", help=f"One of {', '.join(BUILT_IN)}, or a plug-in's.  [default: eci-auto]"
    ),
    click.option("--level", "levels", type=float, multiple=True, help="Coverage level; repeatable.  [default: 0.9]"),
    quantile_option,
    click.option("--rate", type=float, help="Learning rate of the paper's methods."),
    click.option("--window", type=int, help="Window of the paper's methods, in labels."),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def settings_from(flags: dict[str, Any]) -> "Settings":
    """Settings from the flags that name one, then the environment, then the file."""
    from eci_stream.settings import Settings, load_settings

    given = {name: value for name, value in flags.items() if name in Settings.model_fields and value != ()}
    return load_settings(flags.get("config"), **given)
