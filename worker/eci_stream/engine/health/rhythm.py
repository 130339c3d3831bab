"""How far apart a series' forecasts, or its labels, usually come."""

from typing import Final

import msgspec

from eci_stream.engine.times import DAY_MS

# Long enough to hold two weekends.
_SPELL_MS: Final = 15 * DAY_MS
_LONGEST_GAP_MS: Final = 400 * DAY_MS


class Rhythm(msgspec.Struct, gc=False, array_like=True):
    """The two longest gaps of this spell and of the one before, by the events' own clock.

    One long gap is an outage. Two are a rhythm: a night, a weekend or a month.
    """

    last: int = 0
    heard: int = 0  # when the last event reached the worker; 0 if none has
    second_gap: int = -1
    spell_end: int = 0
    longest_gap: int = 0
    spell_start: int = 0
    earlier_gaps: tuple[int, int] = (0, 0)
    first: int = 0
    first_heard: int = 0

    @property
    def has_begun(self) -> bool:
        return self.second_gap >= 0

    def beat(self, at: int, now: int) -> None:
        self.heard = now
        if at > self.last or self.second_gap < 0:
            if at - self.last > self.second_gap or at > self.spell_end or self.second_gap < 0:
                self._note_gap(min(at, now or at), now)  # a time in the future would hide any silence until then
            else:
                self.last = at

    def usual_gap(self) -> int:
        longest, second, *_ = sorted((self.longest_gap, self.second_gap, *self.earlier_gaps), reverse=True)
        would_have_recurred = self.last - self.first - longest > max(_SPELL_MS, 3 * longest // 2)
        return max(second, 0) if would_have_recurred else longest

    def _note_gap(self, at: int, now: int) -> None:
        gap = at - self.last
        if not self.has_begun or gap > _LONGEST_GAP_MS:
            self.first = self.spell_start = self.last = at
            self.first_heard, self.second_gap, self.longest_gap, self.earlier_gaps = now, 0, 0, (0, 0)
        elif gap > 0:
            self.last = at
            if gap > self.second_gap:
                self.second_gap, self.longest_gap = sorted((gap, self.longest_gap))
        length = max(_SPELL_MS, 3 * self.longest_gap, 3 * self.earlier_gaps[0])
        if at > self.spell_start + length:
            self.earlier_gaps = (self.longest_gap, self.second_gap)
            self.spell_start, self.second_gap, self.longest_gap = at, 0, 0
        self.spell_end = self.spell_start + length
