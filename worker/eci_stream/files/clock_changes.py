"""Places wall-clock times on the time line, across the hour that is skipped and the hour that is repeated."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from eci_stream.files.columns import NO_TIME, Times
from eci_stream.files.keys import groups_of
from eci_stream.files.stamps import DAY
from eci_stream.files.table import Table, counted
from eci_stream.files.zones import offsets_at, wall_text


@dataclass
class LocalTimes:
    """The rows of one column that have no offset."""

    zone: tzinfo
    walls: Times  # NO_TIME in all other rows
    # For rows that mark themselves as the first (0) or second (1) pass through a repeated hour.
    folds: dict[int, int]
    # Whether each time is the end of its period ("hour ending").
    ends_period: bool = False


def place_times(table: Table, local: LocalTimes, repeated_hour: str | None) -> Times:
    """The instant of each row. Rows that cannot have one are left out, with a warning."""
    instants, near = _away_from_changes(local)
    offsets = _offsets(local, near)
    absent, repeated = [], []
    marked = _telling_marks(local.folds, near)
    for row, wall in near.items():
        before, after = offsets[wall]
        if before == after:
            instants[row] = wall - before
        elif before < after:
            absent.append(row)
        elif row in marked:
            instants[row] = wall - offsets[wall][marked[row]]
        else:
            repeated.append(row)
    if absent:
        table.notice(
            absent[0],
            f"skipped {counted(len(absent), 'row')} in an hour that does not exist: in {local.zone} the clocks jump "
            f"over {wall_text(near[absent[0]])}. If the file ignores summer time, give --tz a fixed offset.",
        )
    if repeated and repeated_hour == "skip":
        table.notice(repeated[0], f"skipped {counted(len(repeated), 'row')} in an hour that the clocks repeat.")
    elif repeated:
        for row, fold in _folds(table, local, near, repeated, in_order=repeated_hour == "in-order").items():
            instants[row] = near[row] - offsets[near[row]][fold]
    return instants


def _away_from_changes(local: LocalTimes) -> tuple[Times, dict[int, int]]:
    """The instants of the rows with no clock change within a day, and the wall-clock times of the others by row."""
    rows = np.flatnonzero(local.walls != NO_TIME)
    walls = local.walls[rows]
    days, day = np.unique(walls // DAY, return_inverse=True)
    around = days[:, None] + np.arange(-1, 3)
    midnights, midnight = np.unique(around, return_inverse=True)
    offsets = np.array([offsets_at(local.zone, number * DAY) for number in midnights.tolist()]).reshape(-1, 2)
    offsets = offsets[midnight].reshape(len(days), 8).astype(np.int64)
    is_near = (offsets != offsets[:, :1]).any(axis=1)[day]
    instants = np.full(len(local.walls), NO_TIME)
    instants[rows] = np.where(is_near, NO_TIME, walls - offsets[day, 0])
    return instants, dict(zip(rows[is_near].tolist(), walls[is_near].tolist(), strict=True))


def _telling_marks(folds: dict[int, int], walls: dict[int, int]) -> dict[int, int]:
    """3A is the first pass beside 3B. Beside a plain 3 it may be either, so the order of the rows must say."""
    firsts, seconds = ({walls.get(row) for row, fold in folds.items() if fold == n} for n in (0, 1))
    if not (lone := firsts - seconds):
        return folds
    twinned = {wall for row, wall in walls.items() if wall in lone and row not in folds}
    return {row: fold for row, fold in folds.items() if walls.get(row) not in twinned}


def place_beside(local: LocalTimes, times: Times, *, cautious_fold: int) -> Times:
    """Places issue or observation times, which many rows may share, so that their order says nothing.

    In a repeated hour the reading is the one that keeps the previous row's distance from its time.
    """
    instants, near = _away_from_changes(local)
    offsets = _offsets(local, near)
    timed = np.flatnonzero((local.walls != NO_TIME) & (times != NO_TIME))
    for row, wall in near.items():
        before, after = offsets[wall]
        fold = 0
        if before > after:
            kept = []
            if times[row] != NO_TIME and (earlier := np.searchsorted(timed, row)):
                lead = times[timed[earlier - 1]] - instants[timed[earlier - 1]]
                kept = [fold for fold in (0, 1) if times[row] - (wall - offsets[wall][fold]) == lead]
            fold = local.folds.get(row, kept[0] if kept else cautious_fold)
        instants[row] = wall - offsets[wall][fold]
    return instants


def _offsets(local: LocalTimes, walls: dict[int, int]) -> dict[int, tuple[int, int]]:
    counts = Counter(walls.values())
    offsets = {wall: offsets_at(local.zone, wall) for wall in counts}
    if local.ends_period:
        # Some operators write the moment of the change as the old clock shows it: in spring they have 02:00 and
        # no 03:00, and in autumn 02:00 twice where a wall clock has 01:00 twice.
        for wall, (before, after) in list(offsets.items()):
            jump = after - before
            if jump and offsets_at(local.zone, wall - 1) == (before, before):
                twin = wall + abs(jump)
                if (jump > 0 and not counts[twin]) or (jump < 0 and counts[twin] > counts[wall]):
                    offsets[wall] = before, before
                    if jump < 0:
                        offsets[twin] = before, after
    return offsets


def grouped(table: Table, rows: Iterable[int], *roles: str) -> dict[int, list[int]]:
    keys = table.keys_of(*roles)
    groups: dict[int, list[int]] = defaultdict(list)
    for row in rows:
        groups[keys.item(row)].append(row)
    return groups


def _folds(
    table: Table, local: LocalTimes, walls: dict[int, int], repeated: list[int], *, in_order: bool
) -> dict[int, int]:
    """Which pass through the repeated hour each row belongs to, going by the order of its series' rows."""
    marked = {walls.get(row) for row, fold in local.folds.items() if fold == 1}
    folds = {row: 0 for row in repeated if walls[row] in marked}
    placed = np.flatnonzero(local.walls != NO_TIME)
    all_rows = {key: placed[own] for key, own in groups_of(table.keys_of("series", "horizon")[placed])}
    lone: list[int] = []
    for key, rows in grouped(table, (row for row in repeated if row not in folds), "series", "horizon").items():
        reissued = max(Counter(walls[row] for row in rows).values()) > 2
        direction = 1 if in_order else _direction(local.walls[all_rows[key]])
        if reissued and not direction:
            runs = groups_of(table.keys_of("issued_at")[all_rows[key]])
            direction = _direction(*(local.walls[all_rows[key][run]] for _, run in runs))
        for run in grouped(table, rows, "issued_at").values() if reissued else [rows]:
            counts, seen = Counter(walls[row] for row in run), Counter[int]()
            latest: dict[int, int] = {}
            turned_back: set[int] = set()
            for row in run[:: direction or 1]:
                wall, day = walls[row], walls[row] // DAY
                if counts[wall] > 2 or (counts[wall] == 2 and not direction):
                    raise table.error(row, _unsettled(local, wall, counts[wall]))
                if direction and wall < latest.get(day, wall):
                    turned_back.add(day)
                folds[row] = seen[wall] if counts[wall] == 2 else int(day in turned_back)
                if counts[wall] == 1 and day not in turned_back:
                    lone.append(row)
                seen[wall] += 1
                latest[day] = wall
    if lone:
        table.notice(
            lone[0],
            f"{wall_text(walls[lone[0]])} happens twice in {local.zone} but only once in the file. Took "
            f"{counted(len(lone), 'such row')} as the first time round. --repeated-hour skip leaves that hour out.",
        )
    return folds


def _unsettled(local: LocalTimes, wall: int, count: int) -> str:
    start = f"{wall_text(wall)} happens twice in {local.zone}, and"
    if count > 2:
        return (
            f"{start} {count} rows have it. If they are different series, give --series-col; or --repeated-hour skip."
        )
    return (
        f"{start} the rows are not in time order, so nothing says which is which. Give --repeated-hour in-order "
        "if the earlier one comes first in the file, or --repeated-hour skip."
    )


def _direction(*runs: Times) -> int:
    """1 if the times run forwards, -1 if backwards, and 0 if they are shuffled."""
    steps = np.concatenate([np.diff(walls) for walls in runs])
    forwards, moves = np.count_nonzero(steps > 0), np.count_nonzero(steps)
    if forwards >= 0.75 * moves:
        return 1
    return -1 if forwards <= 0.25 * moves else 0
