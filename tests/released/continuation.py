"""Loads what the release stored, and goes on with whichever eci-stream is installed."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

from eci_stream import Calibrator
from tests.released.installation import RELEASE, Installation, empty_installation, read_json

_AUDIT_ROWS = """
    SELECT replace(id::text, '-', ''), series, level, lower, upper, actual, covered, status, superseded
    FROM eci.outcomes ORDER BY 1, level
"""


class Continued(NamedTuple):
    installation: Installation
    before: dict  # the published events by topic, and the audit's rows, as they were loaded
    after: dict
    new: dict  # the events that were published since


def _contents(installation):
    return installation.published() | {"rows": installation.query(_AUDIT_ROWS)}


@contextlib.contextmanager
def continued_installation(stack, **env):
    """The worker keeps running until the end of the block. `env` changes its settings."""
    with empty_installation(stack) as installation:
        installation.load()
        before = _contents(installation)
        with installation.worker(**env) as worker:
            installation.publish(read_json("later_events.json.xz"))
            worker.wait_until(installation.has_read_everything, 300)
            after = _contents(installation)
            yield Continued(installation, before, after, published_since(before, after))


def published_since(before, after):
    return {topic: _beyond(before[topic], after[topic]) for topic in ("intervals", "outcomes", "rejected")}


def _beyond(before, after):
    """A second copy of an old event counts as new."""
    old, new = {json.dumps(event) for event in before}, []
    for event in after:
        if (text := json.dumps(event)) in old:
            old.remove(text)
        else:
            new.append(event)
    return new


def continue_calibrator(name, steps):
    """What each step, `["issue", time, forecast, band]` or `["learn", time, actual]`, returns."""
    calibrator = Calibrator.load((RELEASE / f"calibrator_{name}.json").read_bytes())
    results = []
    for call, *arguments in steps:
        result = getattr(calibrator, call)(*arguments)
        if call == "issue":
            result = [result.status, result.labels_seen, list(result.lower), list(result.upper)]
        results.append(result)
    return results


def run_program(part, env=None):
    with tempfile.TemporaryDirectory(prefix="eci-test-") as directory:
        command = [sys.executable, RELEASE / "program.py", part]
        result = subprocess.run(command, cwd=directory, env=os.environ | (env or {}), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
