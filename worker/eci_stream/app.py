"""The worker for Faust's own command: `faust -A eci_stream.app worker`, `agents` or `tables`.

The agent and the table are in `stream/app.py`. The settings come from `ECI_*` variables and `eci.toml`.
"""

import sys
from typing import Final, NoReturn

import click
import faust
from click.core import ParameterSource

from eci_stream.cli import as_failure
from eci_stream.cli.worker import run
from eci_stream.errors import EciError, InputError
from eci_stream.settings import Settings, load_settings
from eci_stream.stream.app import build_app
from eci_stream.stream.monitor import Monitor

__all__ = ["app"]

_LOG_LEVELS: Final = {"crit": "error", "warn": "warning"}  # where Faust's word is not ours
# Options of `faust worker` that would otherwise do nothing, and what to do instead.
_NO_WEB: Final = "it has no web server. Set ECI_METRICS_PORT for /metrics, /healthz and /readyz"
_UNSUPPORTED: Final = {
    "logfile": "it logs to standard error. Redirect that",
    **dict.fromkeys(("web_port", "web_bind", "web_host", "web_transport"), _NO_WEB),
}


class _Worker(faust.Worker):
    """Runs what `eci worker` runs. Faust's own would take over the log and the signals, and not wait for Kafka."""

    def __post_init__(self) -> None:
        self.app.conf.web_enabled = False  # or the banner would give its address

    def execute_from_commandline(self) -> NoReturn:
        try:
            if app.parts() != _AS_BUILT:
                raise InputError(
                    "eci_stream.app runs only its own agent and table. "
                    "Put yours in a Faust app of your own, which subscribes to the intervals."
                )
            run(self._settings())
        except (EciError, OSError) as error:
            failure = as_failure(error)
            failure.show()
            sys.exit(failure.exit_code)
        sys.exit(0)

    def _settings(self) -> Settings:
        source_of = click.get_current_context().get_parameter_source
        for name, advice in _UNSUPPORTED.items():
            if source_of(name) is ParameterSource.COMMANDLINE:
                raise InputError(f"This worker takes no --{name.replace('_', '-')}: {advice}.")
        if source_of("loglevel") is not ParameterSource.COMMANDLINE:
            return app.settings
        level = str(self.loglevel).lower()
        return load_settings(None, log_level=_LOG_LEVELS.get(level, level))


try:
    app = build_app(load_settings(None), Monitor(streaming=True, audit=None))
except EciError as error:
    raise as_failure(error) from error  # Faust imports this inside click, which prints it as `eci` would
app.conf.Worker = _Worker  # type: ignore[assignment]
_AS_BUILT: Final = app.parts()
