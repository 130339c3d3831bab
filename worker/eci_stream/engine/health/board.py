"""The published state of each of a partition's series, and the changes to it.

A change and its changelog record go into one transaction, so it is published once. Keys:

    health/NAME    a `Standing`, as JSON
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Final

import msgspec
from xxhash import xxh3_128_hexdigest

from eci_stream.engine.checkpoint import Write
from eci_stream.engine.core import Engine
from eci_stream.engine.health.joining import FEW, folded
from eci_stream.engine.health.rejections import WINDOW, Marks, Tally
from eci_stream.engine.health.verdict import GRACE_MS, KINDS, Judgement, Moment, Standing
from eci_stream.engine.output import Output
from eci_stream.engine.published import VERSION, HealthChange, State
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.stored import damaged
from eci_stream.engine.times import format_time

_PREFIX: Final = b"health/"
_ROUND_MS: Final = 1000
_SERIES_PER_ROUND_MS: Final = 10_000  # with more, rounds are rarer
_JUDGED_PER_BATCH: Final = 2000
_MOST_NEVER_ACCEPTED: Final = 10_000
_CALM: Final = ("ok", "warming", "broken")  # the engine says when events end these
_encode: Final = msgspec.json.Encoder().encode
_decode: Final = msgspec.json.Decoder(Standing).decode


class _Entry(msgspec.Struct, gc=False):
    standing: Standing
    stored: bytes = b""
    due: int = 0
    judged_at: int = 0


def standings_in(changelog: dict[bytes, bytes]) -> Iterator[tuple[str, Standing, bytes]]:
    """Each series' name and standing, and the latter as it is stored."""
    try:
        for key, value in changelog.items():
            if (name := series_with_standing(key)) is not None:
                yield name, _decode(value), value
    except ValueError as error:
        raise damaged("health record", error) from error


def series_with_standing(key: bytes) -> str | None:
    """The series whose standing has this key, if it is a standing's."""
    return key.removeprefix(_PREFIX).decode() if key.startswith(_PREFIX) else None


class HealthBoard:
    """A series is judged in a batch that changes its evidence. A round, about each second, finds the slower faults."""

    def __init__(self, engine: Engine, changelog: dict[bytes, bytes], topic: str) -> None:
        """`changelog` has each key's latest value."""
        self.counts: Counter[State | None] = Counter()
        self.tallied: set[str] = set()  # the series whose accepted events are counted too
        self.neighbours: Callable[[], Iterable[HealthBoard]] = lambda: (self,)  # the worker's boards
        self._engine = engine
        self._topic = topic
        self._entries: dict[str, _Entry] = {}
        self._spellings: dict[str, tuple[str, ...]] = {}  # folded -> the names that differ from it
        self._changed: set[str] = set()
        self._round: list[str] = []
        self._round_at = 0
        self._current_since = NEVER
        self._current_at = self._input_at = -NEVER
        self._clock = NEVER
        for name, standing, stored in standings_in(changelog):
            self._add(name, standing).stored = stored
        for name in engine.series.keys() - self._entries.keys():
            self._add(name, Standing())

    def is_due(self, now: int) -> bool:
        return now >= self._round_at or bool(self._round)

    def note_output(self, output: Output) -> None:
        self._changed |= output.changed
        for name in output.forgotten:
            if entry := self._entries.get(name):
                entry.standing = Standing(entry.standing.state, entry.standing.since)

    def note_input(self, clock: int, now: int) -> None:
        self._clock, self._input_at = clock, now

    def note_marks(self, latest: Marks, now: int) -> None:
        name, kind, marks, cause = latest
        series, entry = self._engine.series.get(name), self._entries.get(name)
        if cause is None and name not in self.tallied:
            return
        if entry is None:
            if series is None and len(self._entries) - len(self._engine.series) >= _MOST_NEVER_ACCEPTED:
                return
            entry = self._add(name, Standing())
        tallies = entry.standing.tallies or {}
        if (tally := tallies.get(KINDS[kind])) is None:
            rhythm = series and (series.vitals.labels, series.vitals.forecasts)[kind]
            has_history = rhythm and rhythm.has_begun and rhythm.first_heard < now
            tally = tallies[KINDS[kind]] = Tally("." * WINDOW if has_history else "")
        tally.add(marks, cause)
        entry.standing.tallies = {kind: tally for kind, tally in tallies.items() if "x" in tally.marks} or None
        if series is None:
            entry.standing.heard = now
        self.tallied.add(name)
        self._changed.add(name)

    def review(self, now: int, *, caught_up: bool) -> tuple[list[HealthChange], list[Write]]:
        """The changes of state to publish, and the changelog's records that must commit with them."""
        if caught_up:
            if now - self._current_at > GRACE_MS:
                self._current_since = now
            self._current_at = now
        clock = self._clock if now - self._input_at < GRACE_MS else NEVER
        current_since = self._current_since if now - self._current_at <= _ROUND_MS else NEVER
        moment = Moment(now, self._engine.policy, current_since, clock, self._twin_of)
        names, self._changed = self._changed | self._next_of_round(now), set()
        changes: list[HealthChange] = []
        writes: list[Write] = []
        for name in sorted(names):
            if entry := self._entries.get(name) or (name in self._engine.series and self._add(name, Standing())):
                self._judge(name, entry, moment, changes, writes)
        return changes, writes

    def _next_of_round(self, now: int) -> set[str]:
        if not self._round and now >= self._round_at:
            known = self._engine.series
            self._round = [
                name
                for name, entry in self._entries.items()
                if entry.due <= now
                or (
                    (series := known.get(name)) is not None
                    and series.active_at >= entry.judged_at
                    and (entry.standing.state not in _CALM or len(series.early) >= FEW - 2 or not series.settled)
                )
            ]
            # On the same beat in every partition, so that an idle worker wakes once for all.
            period = _ROUND_MS * (1 + len(self._entries) // _SERIES_PER_ROUND_MS)
            self._round_at = now - now % _ROUND_MS + period
        names = set(self._round[-_JUDGED_PER_BATCH:])
        del self._round[-_JUDGED_PER_BATCH:]
        return names

    def _judge(
        self, name: str, entry: _Entry, moment: Moment, changes: list[HealthChange], writes: list[Write]
    ) -> None:
        standing, key = entry.standing, _PREFIX + name.encode()
        entry.judged_at = moment.now
        state, detail = self._verdict(name, entry, moment)
        if state != standing.state:
            standing.since = max(moment.now, standing.since + 1)
            identity = xxh3_128_hexdigest(_encode((self._topic, name, standing.since, state)))
            changes.append(
                HealthChange(VERSION, identity, name, state, standing.state, format_time(standing.since), detail)
            )
            self.counts[standing.state] -= 1
            self.counts[state] += 1
            standing.state = state
        (self.tallied.add if standing.tallies else self.tallied.discard)(name)
        if state is None:
            self._remove(name)
            writes += [(key, None)] if entry.stored else []
        elif (stored := _encode(standing)) != entry.stored:
            entry.stored = stored
            writes.append((key, stored))

    def _verdict(self, name: str, entry: _Entry, moment: Moment) -> tuple[State | None, str]:
        series, standing, entry.due = self._engine.series.get(name), entry.standing, NEVER
        if series is None and (idle_ms := self._engine.policy.idle_expiry_ms) is not None:
            entry.due = standing.heard + idle_ms
            if entry.due <= moment.now:
                standing.tallies = None
        for kind, tally in (standing.tallies or {}).items():
            if tally.is_raised or series is None:
                return "rejected", tally.describe(kind)
        if series is None:
            return None, "The series was deleted, or had been idle for idle_expiry_days."
        judgement = Judgement(series, standing, moment)
        verdict = judgement.verdict()
        entry.due = judgement.due
        return verdict

    def _twin_of(self, series: Series) -> str | None:
        """Such names hash to different partitions. The twin is judged again too, since it may have come first."""
        key = folded(series.name)
        for board in self.neighbours():
            for name in (key, *board._spellings.get(key, ())):
                other = board._engine.series.get(name)
                if other and other is not series and (other.early if series.horizons else other.horizons):
                    if (entry := board._entries.get(name)) and entry.standing.state == "warming":
                        entry.due = 0
                    return name
        return None

    def _add(self, name: str, standing: Standing) -> _Entry:
        entry = self._entries[name] = _Entry(standing)
        self.counts[standing.state] += 1
        if standing.tallies:
            self.tallied.add(name)
        if (key := folded(name)) != name:
            self._spellings[key] = (*self._spellings.get(key, ())[-FEW:], name)
        return entry

    def _remove(self, name: str) -> None:
        self.counts[self._entries.pop(name).standing.state] -= 1
        key = folded(name)
        if others := tuple(other for other in self._spellings.pop(key, ()) if other != name):
            self._spellings[key] = others
