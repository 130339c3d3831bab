"""The command line of every Kafka peer."""

import sys
from typing import NamedTuple


class Arguments(NamedTuple):
    brokers: str
    app: str
    forecasts: str
    labels: str
    intervals: str
    outcomes: str
    commit_ms: int


def read_arguments() -> Arguments:
    *names, commit_ms = sys.argv[1:]
    return Arguments(*names, int(commit_ms))
