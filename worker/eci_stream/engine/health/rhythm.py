"""How far apart a series' forecasts, or its labels, usually come."""

from typing import Any, Final, Self

from eci_stream.engine.times import DAY_MS
from eci_stream.machine.marks import native
from eci_stream.machine.records import Row, record

NOT_BEGUN: Final = -1  # as `second_gap`

# Long enough to hold two weekends.
_SPELL_MS: Final = 15 * DAY_MS
_LONGEST_GAP_MS: Final = 400 * DAY_MS


@record
class Rhythm(Row):
    """The two longest gaps of this spell and of the one before, by the events' own clock.

    One long gap is an outage. Two are a rhythm: a night, a weekend or a month.
    """

    last: int
    heard: int  # when the last event reached the worker; 0 if none has
    second_gap: int
    spell_end: int
    longest_gap: int
    spell_start: int
    earlier_longest: int
    earlier_second: int
    first: int
    first_heard: int

    @property
    @native
    def has_begun(self) -> bool:
        return self.second_gap != NOT_BEGUN

    @native
    def beat(self, at: int, now: int) -> None:
        self.heard = now
        if at > self.last or not self.has_begun:
            if at - self.last > self.second_gap or at > self.spell_end or not self.has_begun:
                self._note_gap(min(at, now or at), now)  # a time in the future would hide any silence until then
            else:
                self.last = at

    def usual_gap(self) -> int:
        gaps = (self.longest_gap, self.second_gap, self.earlier_longest, self.earlier_second)
        longest, second, *_ = sorted(gaps, reverse=True)
        would_have_recurred = self.last - self.first - longest > max(_SPELL_MS, 3 * longest // 2)
        return max(second, 0) if would_have_recurred else longest

    def dump(self) -> tuple[Any, ...]:
        """As JSON values."""
        spell = (self.last, self.heard, self.second_gap, self.spell_end, self.longest_gap, self.spell_start)
        return *spell, (self.earlier_longest, self.earlier_second), self.first, self.first_heard

    @classmethod
    def load(cls, stored: list[Any]) -> Self:
        *spell, earlier, first, first_heard = stored
        return cls(*spell, *earlier, first, first_heard)

    @native
    def _note_gap(self, at: int, now: int) -> None:
        gap = at - self.last
        if not self.has_begun or gap > _LONGEST_GAP_MS:
            self.first = self.spell_start = self.last = at
            self.first_heard = now
            self.second_gap = self.longest_gap = self.earlier_longest = self.earlier_second = 0
        elif gap > 0:
            self.last = at
            if gap > self.second_gap:
                self.second_gap, self.longest_gap = min(gap, self.longest_gap), max(gap, self.longest_gap)
        length = max(_SPELL_MS, 3 * self.longest_gap, 3 * self.earlier_longest)
        if at > self.spell_start + length:
            self.earlier_longest, self.earlier_second = self.longest_gap, self.second_gap
            self.spell_start, self.second_gap, self.longest_gap = at, 0, 0
        self.spell_end = self.spell_start + length
