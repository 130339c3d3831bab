"""Labels that have been judged, but are not learned from until `correction_wait_hours` have passed."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

Lesson = TypeVar("Lesson")


@dataclass(slots=True)
class HeldLabel(Generic[Lesson]):
    due: int
    actual: float  # the latest value
    lessons: list[Lesson]  # the tickets that will learn it


class HeldLabels(OrderedDict[int, HeldLabel[Lesson]]):
    """By time, in order of arrival. The clock is the series' own events, so a backlog learns what a live feed did."""

    def hold(self, time: int, due: int, actual: float, lessons: list[Lesson], *, just_came: bool = True) -> None:
        if time in self:
            self[time].lessons += lessons
            return
        # No label is due after one that came later, or a wild observed_at would block the queue.
        for earlier in reversed(self.values()) if just_came else ():
            if earlier.due <= due:
                break
            earlier.due = due
        self[time] = HeldLabel(due, actual, lessons)

    def release(self, now: int, most_held: int) -> Iterator[tuple[int, HeldLabel[Lesson]]]:
        """Take out the labels that are due."""
        while self and (next(iter(self.values())).due <= now or len(self) > most_held):
            yield self.popitem(last=False)
