"""What format 1 stored must open in every release. Never regenerate format_1.json.gz: add a file for a new format."""

import base64
import gzip
import json
from pathlib import Path

from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.core import Engine
from eci_stream.engine.journal import decode_entry
from eci_stream.engine.policy import Policy
from eci_stream.stream.progress import PROGRESS_KEY, Progress

STORED = json.loads(gzip.decompress((Path(__file__).parent / "format_1.json.gz").read_bytes()))
CHANGELOG = {key.encode(): base64.b64decode(value) for key, value in STORED["changelog"].items()}


def entries(name):
    return [decode_entry(text.encode()) for text in STORED[name]]


def holds(published, stored):
    """Later releases may add fields."""
    return [{field: new[field] for field in old} for new, old in zip(published, stored, strict=True)] == stored


def test_the_changelog_restores_and_goes_on_as_it_would_have():
    engine = Engine(Policy.from_dict(STORED["policy"]))
    list(Checkpoint(engine).restore(dict(CHANGELOG)))
    outputs = [engine.replay(entry) for entry in entries("later_journal")]
    assert holds([event for output in outputs for event in output.intervals + output.outcomes], STORED["later_events"])
    assert Progress.decode(CHANGELOG[PROGRESS_KEY]).positions == {
        "labels": (7, 0),
        "forecasts": (9, 3),
        "rerouted": (0, 0),
    }


def test_the_journal_replays_to_the_same_outcomes():
    engine = Engine(Policy())
    outcomes = [outcome for entry in entries("journal") for outcome in engine.replay(entry).outcomes]
    assert holds(outcomes, STORED["outcomes"])
