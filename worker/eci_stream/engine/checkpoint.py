"""An engine's state as keys and values for a compacted log.

Writing each changed series in every batch would cost kilobytes per event. Instead each batch is written once, as
journal entries, and it pays for a fixed number of snapshot bytes per event, which go to the series whose snapshot is
the most out of date. Entries that no snapshot needs any more are deleted. To restore, load the snapshots and replay
the entries. Keys:

    checkpoint            which entries are live, and how many snapshots there must be
    journal/SEQUENCE      an entry
    policy/SEQUENCE       the policy from that entry on
    series/PART/NAME      a snapshot, in parts that fit a record; each begins with its sequence and the part count
    moving                a partition count, while series are being moved to it and the log must not be restored
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from struct import Struct
from struct import error as StructError
from typing import Final, TypeAlias

import orjson

from eci_stream.engine.core import Engine
from eci_stream.engine.events import Event, series_of
from eci_stream.engine.journal import decode_entry, encode_entries
from eci_stream.engine.policy import Policy
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.engine.stored import check_version, damaged
from eci_stream.errors import EciError

VERSION: Final = 2  # as 1, but its policies may be ones that a reader of format 1 would misread

MOVING_KEY: Final = b"moving"

Write: TypeAlias = tuple[bytes, bytes | None]  # None deletes the key

_WHAT: Final = "checkpoint"
_HEAD_KEY: Final = b"checkpoint"
_PART_HEADER: Final = Struct("<QI")
_PART_BYTES: Final = 512 * 1024
# More means a larger log and a shorter replay.
_SNAPSHOT_BYTES_PER_EVENT: Final = 256
_SNAPSHOT_BYTES_PER_ENTRY: Final = 512
# In a backlog the next batch would outdate a snapshot at once, and so many entries replay in under a second.
_BACKLOG_EVENTS: Final = 8192
_ENTRIES_TO_WAIT_IN_A_BACKLOG: Final = 16


class Checkpoint:
    """What the log holds of an engine, and so what the next batch has to write."""

    def __init__(self, engine: Engine, sequence: int = 0) -> None:
        self.engine = engine
        self.sequence = sequence  # of the last entry
        self._oldest = sequence + 1  # the first entry still in the log
        self._stale: OrderedDict[str, int] = OrderedDict()  # series -> the first entry that its snapshot lacks
        self._parts: dict[str, int] = {}  # series -> how many parts its snapshot has in the log
        self._logged_policy: Policy | None = None
        self._credit = 0

    @property
    def is_stored(self) -> bool:
        """Whether the log holds anything to restore."""
        return self._logged_policy is not None

    def record(self, events: list[Event], now: int) -> tuple[dict[int, bytes], list[Write]]:
        """Record events that the engine has just applied. Returns the journal entries, and the writes to the log."""
        if not events:
            return {}, []
        first, policy = self.sequence + 1, self.engine.policy
        changed = None if policy == self._logged_policy else policy
        encoded = encode_entries(first, now, changed, events, fresh=not self.is_stored)
        entries = dict(enumerate(encoded, first))
        self.sequence += len(entries)
        self._logged_policy = policy
        self._mark_stale(events, first)

        writes: list[Write] = [] if changed is None else [_policy_from(first, policy)]
        self._credit += _SNAPSHOT_BYTES_PER_EVENT * len(events) + _SNAPSHOT_BYTES_PER_ENTRY * len(entries)
        due = self.sequence - (_ENTRIES_TO_WAIT_IN_A_BACKLOG if len(events) >= _BACKLOG_EVENTS else 0)
        while self._stale and self._credit > 0 and next(iter(self._stale.values())) <= due:
            writes += self._snapshot(self._stale.popitem(last=False)[0])
        self._credit = min(self._credit, 0)
        return entries, writes + self._close(entries)

    def snapshot_the_rest(self) -> Iterator[list[Write]]:
        """Writes that leave the log with no entry to replay. It can be restored after each list of them."""
        while self._stale:
            yield self._snapshot(self._stale.popitem(last=False)[0]) + self._close({})

    def _close(self, entries: dict[int, bytes]) -> list[Write]:
        """Keep the entries that a snapshot lacks, of those in the log and these new ones, and say which they are."""
        oldest, first = next(iter(self._stale.values()), self.sequence + 1), self.sequence + 1 - len(entries)
        writes: list[Write] = [(b"journal/%d" % sequence, None) for sequence in range(self._oldest, min(oldest, first))]
        writes += [(b"journal/%d" % sequence, entry) for sequence, entry in entries.items() if sequence >= oldest]
        self._oldest = oldest
        return [*writes, _head(oldest, self.sequence, len(self._parts))]

    @property
    def logged_policy(self) -> Policy | None:
        return self._logged_policy

    def restore(self, log: dict[bytes, bytes], only: Callable[[str], bool] | None = None) -> Iterator[None]:
        """Fill an empty engine from the log's latest values, which it uses up. It yields after each piece of work.

        With `only`, the engine gets just those series, to be looked at and not continued.
        """
        wanted = self.engine.policy
        try:
            yield from self._restore(log, only)
        except (ValueError, KeyError, TypeError, AttributeError, StructError) as error:
            raise damaged(_WHAT, f"it lacks the key {error}" if isinstance(error, KeyError) else error) from error
        self._logged_policy, self.engine.policy = self.engine.policy, wanted

    def _restore(self, log: dict[bytes, bytes], only: Callable[[str], bool] | None) -> Iterator[None]:
        head = orjson.loads(log[_HEAD_KEY])
        check_version(_WHAT, head.get("v"), VERSION)
        self._oldest, self.sequence = head["oldest"], head["sequence"]
        changes = [int(key[7:]) for key in log if key.startswith(b"policy/")]
        in_force = max(sequence for sequence in changes if sequence <= self._oldest)
        self.engine.policy = Policy.from_dict(orjson.loads(log[b"policy/%d" % in_force]))

        taken_at: dict[str, int] = {}
        names = _names_in(log)
        for name in filter(only, names):
            taken_at[name] = self._load(name, log)
            yield
        if len(names) != head["snapshots"]:
            raise ValueError(f"it holds {len(names)} of its {head['snapshots']} snapshots")
        for sequence in range(self._oldest, self.sequence + 1):
            entry = decode_entry(log.pop(b"journal/%d" % sequence))
            missed = [event for event in entry.events if taken_at.get(event.series, 0) < sequence]
            missed = missed if only is None else [event for event in missed if only(event.series)]
            self.engine.catch_up(missed, entry.now, entry.policy)
            self._mark_stale(missed, sequence)
            yield

    def _mark_stale(self, events: list[Event], sequence: int) -> None:
        stale = self._stale
        for name in dict.fromkeys(map(series_of, events)):
            if name not in stale:
                stale[name] = sequence

    def _snapshot(self, name: str) -> list[Write]:
        blob = dump_series(self.engine, name) if name in self.engine.series else b""
        self._credit -= len(blob)
        starts = range(0, len(blob), _PART_BYTES)
        header = _PART_HEADER.pack(self.sequence, len(starts))
        writes: list[Write] = [
            (_part_key(name, part), header + blob[start : start + _PART_BYTES]) for part, start in enumerate(starts)
        ]
        writes += [(_part_key(name, part), None) for part in range(len(starts), self._parts.pop(name, 0))]
        if starts:
            self._parts[name] = len(starts)
        return writes

    def _load(self, name: str, log: dict[bytes, bytes]) -> int:
        sequence, self._parts[name], blob = _take_snapshot(name, log)
        load_series(self.engine, blob)
        return sequence


def snapshots_in(log: Mapping[bytes, bytes]) -> Iterator[bytes]:
    """In the order of their names."""
    rest = dict(log)
    return (_take_snapshot(name, rest)[2] for name in sorted(_names_in(log)))


def writes_to_begin_with(log: Mapping[bytes, bytes], sequence: int, policy: Policy) -> list[Write]:
    """They make a checkpoint of the log's snapshots alone, none of which may be from after that entry."""
    spent: list[Write] = [(key, None) for key in log if key.startswith((b"journal/", b"policy/"))]
    return [*spent, _policy_from(sequence, policy), _head(sequence + 1, sequence, len(_names_in(log)))]


def unfinished_move(partitions: int) -> EciError:
    return EciError(
        f"This app's move to {partitions} partitions is unfinished. Wait for `eci repartition {partitions}` to end, "
        "or run it again if it was stopped."
    )


def refuse_if_moving(log: Mapping[bytes, bytes | None]) -> None:
    if (partitions := log.get(MOVING_KEY)) is not None:
        raise unfinished_move(int(partitions))


def series_in(key: bytes) -> str | None:
    """The series whose snapshot has this key, if it is a snapshot's."""
    return key.split(b"/", 2)[2].decode() if key.startswith(b"series/") else None


def _names_in(log: Mapping[bytes, bytes]) -> list[str]:
    return [key[9:].decode() for key in log if key.startswith(b"series/0/")]


def _take_snapshot(name: str, log: dict[bytes, bytes]) -> tuple[int, int, bytes]:
    """Its sequence, its number of parts, and itself."""
    sequence, count = _PART_HEADER.unpack_from(log[_part_key(name, 0)])
    return sequence, count, b"".join([log.pop(_part_key(name, part))[_PART_HEADER.size :] for part in range(count)])


def _head(oldest: int, sequence: int, snapshots: int) -> Write:
    return _HEAD_KEY, orjson.dumps({"v": VERSION, "oldest": oldest, "sequence": sequence, "snapshots": snapshots})


def _policy_from(sequence: int, policy: Policy) -> Write:
    return b"policy/%d" % sequence, orjson.dumps(policy.to_dict())


def _part_key(name: str, part: int) -> bytes:
    return f"series/{part}/{name}".encode()
