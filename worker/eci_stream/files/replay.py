"""Runs a file's events through the engine and lays the result out as OUT.csv's rows."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from eci_stream.engine.core import Engine
from eci_stream.engine.events import Event
from eci_stream.engine.policy import Policy

COLUMNS = (
    "series", "time", "horizon", "issued_at", "forecast", "level", "lower", "upper", "status", "actual", "covered"
)  # fmt: skip
_BATCH = 5000

Record = dict[str, Any]


@dataclass(slots=True)
class _Tally:
    """Counts for one series, horizon and level. As in the audit, `n` leaves out warming and unlabelled intervals."""

    n: int = 0
    misses: int = 0
    warming: int = 0
    unlabelled: int = 0
    bounded: int = 0
    total_width: float = 0.0


class Replay:
    """Iterate over `rows` once; `coverage` and `refusals` are then complete."""

    def __init__(self, policy: Policy) -> None:
        self._engine = Engine(policy)
        self._tallies: dict[tuple[str, object, float], _Tally] = {}
        self.intervals = 0
        self.refusals: list[tuple[Event, str, str]] = []

    def rows(self, events: Sequence[Event], progress: Callable[[int], None]) -> Iterator[tuple[object, ...]]:
        """One row per interval and level, in the order published. A row is held back only until its outcome."""
        waiting: deque[Record] = deque()
        outcomes: dict[str, Record] = {}
        for start in range(0, len(events), _BATCH):
            progress(start)
            output = self._engine.apply(list(events[start : start + _BATCH]))
            self.refusals += output.refusals
            self.intervals += len(output.intervals)
            waiting += output.intervals
            outcomes.update((outcome["id"], outcome) for outcome in output.outcomes if "id" in outcome)
            while waiting and waiting[0]["id"] in outcomes:
                yield from self._rows_of(outcomes.pop(waiting.popleft()["id"]))
        for interval in waiting:
            yield from self._rows_of(outcomes.get(interval["id"], interval))

    def _rows_of(self, record: Record) -> Iterator[tuple[object, ...]]:
        series, horizon, status, actual = record["series"], record["horizon"], record["status"], record.get("actual")
        head = (series, record["time"], horizon, record["issued_at"], record["forecast"])
        for bounds in record["intervals"]:
            level, lower, upper, covered = bounds["level"], bounds["lower"], bounds["upper"], bounds.get("covered")
            tally = self._tallies.get((series, horizon, level))
            if tally is None:
                tally = self._tallies[series, horizon, level] = _Tally()
            if actual is None:
                tally.unlabelled += 1
            elif status == "warming":
                tally.warming += 1
            else:
                tally.n += 1
                tally.misses += not covered
                if lower is not None and upper is not None:
                    tally.bounded += 1
                    tally.total_width += upper - lower
            yield (*head, level, lower, upper, status, actual, covered)

    def coverage(self) -> list[Record]:
        def order(key: tuple[str, object, float]) -> tuple[str, int, str, float]:
            return key[0], len(str(key[1])), str(key[1]), key[2]

        return [
            {
                **dict(zip(("series", "horizon", "level"), key, strict=True)),
                "n": tally.n,
                "misses": tally.misses,
                "coverage": 1 - tally.misses / tally.n if tally.n else None,
                "mean_width": tally.total_width / tally.bounded if tally.bounded else None,
                "warming": tally.warming,
                "unlabelled": tally.unlabelled,
            }
            for key, tally in sorted(self._tallies.items(), key=lambda item: order(item[0]))
        ]
