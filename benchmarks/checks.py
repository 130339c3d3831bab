"""A figure counts only if its process published everything, and the right thing."""

from collections.abc import Callable
from math import isclose
from operator import itemgetter
from typing import Any

import orjson

from benchmarks import topics
from benchmarks.load import Load
from eci_stream.engine.core import Engine
from eci_stream.settings import Settings

# These depend on how forecasts and labels were interleaved.
_ORDER_DEPENDENT = frozenset({"status", "labels_seen", "issued_after_label", "intervals"})
_MOST_COMPARED = 2000
_moments = itemgetter("time", "issued_at")


class WrongOutput(Exception):
    pass


def check_counts(settings: Settings, intervals: int, outcomes: int) -> None:
    for topic, expected in ((settings.topics.intervals, intervals), (settings.topics.outcomes, outcomes)):
        _check_topic(settings, topic, expected)


def check_join(settings: Settings, load: Load, steps: int, *, in_order: bool = True) -> None:
    """There is one record for each input, and the first series' records are those of the engine."""
    compared = min(steps, _MOST_COMPARED // load.issues_per_time)
    engine = Engine(settings.policy()).apply(load.first_series(compared))
    key, ignored = load.name(0).encode(), frozenset() if in_order else _ORDER_DEPENDENT
    for topic, expected, count in (
        (settings.topics.intervals, engine.intervals, load.forecasts_in(range(steps))),
        (settings.topics.outcomes, engine.outcomes, load.outcomes_after(steps)),
    ):
        found: list[bytes] = []
        _check_topic(settings, topic, count, key, found.append)
        published = sorted(map(orjson.loads, found[: len(expected)]), key=_moments)
        for event, right in zip(published, sorted(orjson.loads(orjson.dumps(expected)), key=_moments), strict=True):
            if event.keys() != right.keys() or not all(_same(event[k], right[k]) for k in right.keys() - ignored):
                raise WrongOutput(f"{topic} holds {event}, where the engine gives {right}.")


def _check_topic(
    settings: Settings, topic: str, expected: int, key: bytes | None = None, keep: Callable[[bytes], None] = bytes
) -> None:
    count = 0
    for message in topics.read(settings, topic):
        count += 1
        if message.key() == key:
            keep(message.value())
    if count != expected:
        raise WrongOutput(f"{topic} holds {count:,} records, not {expected:,}.")


def _same(found: Any, right: Any) -> bool:
    """Equal, but for the last digits of a float: Java and Python may round exp() differently."""
    if isinstance(right, dict):
        return (
            isinstance(found, dict) and found.keys() == right.keys() and all(_same(found[k], right[k]) for k in right)
        )
    if isinstance(right, list):
        return isinstance(found, list) and len(found) == len(right) and all(map(_same, found, right))
    if isinstance(right, float):
        return isinstance(found, float) and isclose(found, right, rel_tol=1e-9)
    return found == right
