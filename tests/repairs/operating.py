"""What an operator does, and what the engine alone makes of the same events."""

import json
import sys
from pathlib import Path

from click.testing import CliRunner

from eci_stream.cli import main
from eci_stream.engine.core import Engine
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.repairs import Note, repair_event
from eci_stream.local.environment import environment_for
from eci_stream.local.process import Child
from tests.stream.running import forecast, label
from tests.support.topics import send

DYING = Path(__file__).with_name("dying.py")


def order(kind, series="a", outcomes_end=0):
    return repair_event(kind, series, 0, Note("ops", outcomes_end))


def run(settings, *args, exits=0):
    """The command's output. It runs in this process, which saves its start."""
    result = CliRunner().invoke(
        main, list(map(str, args)), env=environment_for(settings, Path()), catch_exceptions=False
    )
    assert result.exit_code == exits, result.output
    return result.output


def shown(settings, pattern):
    return {summary["series"]: summary for summary in json.loads(run(settings, "series", "show", pattern, "--json"))}


def dying(settings, folder, point, *args):
    """Runs a command until it has killed itself at that point of dying.py."""
    command = [sys.executable, DYING, point, *args]
    env = environment_for(settings, folder) | {"ECI_SESSION_TIMEOUT_SECONDS": "4"}  # which its successor waits out
    child = Child(point, command, folder / "log", env=env, cwd=folder)
    try:
        child.wait_until(lambda: child.exit_code is not None, 300)
        assert child.exit_code == -9, child.log
    finally:
        child.stop()


def publish(settings, names, hours, **options):
    for topic, make in ((settings.topics.forecasts, forecast), (settings.topics.labels, label)):
        send(settings, topic, [make(hour, name) for hour in hours for name in names], **options)


def intervals_by_engine(settings, *steps):
    """For series "a". A step is a range of hours, or a kind of repair."""
    engine, intervals = Engine(settings.policy()), []
    forecasts, labels = (Decoder(kind, engine.policy.limits) for kind in (FORECAST, LABEL))
    for step in steps:
        if isinstance(step, range):
            events = [
                one for hour in step for one in (forecasts.event(forecast(hour), 0), labels.event(label(hour), 0))
            ]
        else:
            events = [order(step)]
        intervals += engine.apply(events).intervals
    return intervals
