"""What a series remembers of its settled times, to tell a repeat from news.

The latest times are kept in full, as rows. Of older ones there remain the times themselves, and for some days a
fingerprint of each forecast, so that a producer can resend a week without a flood of rejections.
"""

from collections import defaultdict
from collections.abc import Sequence
from ctypes import sizeof
from itertools import islice
from struct import Struct
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from eci_stream.engine.policy import Policy
from eci_stream.engine.series import NEVER, Series, SettledRow
from eci_stream.engine.times import DAY_MS
from eci_stream.machine.marks import interpreted, native

OF_REVISION: Final = 0xFFFF  # the horizon index in a revised label's row

_ROW_BYTES: Final = sizeof(SettledRow)
_pack_time: Final = Struct("<q").pack
_FINGERPRINT_BYTES: Final = 3
# Of a row. For a few rows this is quicker than numpy.
_TIME_AND_FINGERPRINT: Final = Struct(f"<q16x{_FINGERPRINT_BYTES}s3x")
_FINGERPRINT_DAYS: Final = 8
# A series with few forecasts can afford more days.
_MOST_FINGERPRINT_DAYS, _FEW_FINGERPRINTS = 32, 1000
_SPARE_ROWS: Final = 24
_SPARE_ROWS_IN_RULES_1: Final = 12
_FIRST_BUFFER_BYTES: Final = 128 * _ROW_BYTES
_SCATTERED_HOLD_MS: Final = 300_000
_SCATTERED_BYTES: Final = 32_768 * _ROW_BYTES


def settled_at(series: Series, time: int) -> NDArray[Any] | None:
    """The remembered rows for a time, oldest first."""
    if series.settled.buffer.find(_pack_time(time), 0, _size(series)) < 0:
        return None
    rows = series.settled.array()
    found: NDArray[Any] = rows[rows["time"] == time]
    return found if len(found) else None


def labelled_rows(series: Series) -> NDArray[Any]:
    """The remembered rows of the forecasts that met a label, oldest first."""
    rows = series.settled.array()
    found: NDArray[Any] = rows[(rows["actual"] == rows["actual"]) & (rows["horizon_index"] != OF_REVISION)]
    return found


def earliest_settled(series: Series) -> int:
    times = [*series.forgotten.dump()[1][:1], *series.settled.array()["time"].tolist()]
    return min(times, default=NEVER)


def was_forgotten(series: Series, time: int, digest: bytes) -> bool:
    """Whether this very forecast was among those of a forgotten time."""
    day, wanted = series.fingerprints.get(time // DAY_MS, b""), digest[:_FINGERPRINT_BYTES]
    place = day.find(wanted)
    while place > 0 and place % _FINGERPRINT_BYTES:
        place = day.find(wanted, place + 1)
    return place >= 0


@native
def remember(series: Series, time: int, actual: float, observed_at: int, digest: int, horizon_index: int) -> None:
    series.newest_settled = max(series.newest_settled, time)
    if series.settled.size >= series.settled_room:
        _make_room(series, _has_a_row_for_each_time(series))
    row = series.settled.add()
    row.time, row.actual, row.observed_at = time, actual, observed_at
    row.digest, row.horizon_index = digest, horizon_index


@native
def _has_a_row_for_each_time(series: Series) -> bool:
    """And in their order, as is the rule."""
    rows, place = series.settled, 1
    while place < rows.size and rows[place - 1].time < rows[place].time:
        place += 1
    return place >= rows.size


def _size(series: Series) -> int:
    """In bytes, as snapshots count."""
    return series.settled.size * _ROW_BYTES


@interpreted
def _make_room(series: Series, is_regular: bool) -> None:
    """Forget the oldest rows if there are too many. The buffer is reused, or the heap would fragment."""
    policy = series.policy
    assert policy is not None
    limit = _trim_by_rows(series, policy) if policy.join_rules == 1 else _trim_by_times(series, policy, is_regular)
    settled, size = series.settled, _size(series)
    wanted = max(2 * size, _FIRST_BUFFER_BYTES)
    if size < limit:
        wanted = min(wanted, limit)
    if not size < len(settled.buffer) <= 2 * wanted:
        settled.hold(settled.buffer[:size].ljust(wanted, b"\0"), settled.size)
    series.settled_room = min(limit // _ROW_BYTES, settled.capacity)


def _trim_by_times(series: Series, policy: Policy, is_regular: bool) -> int:
    """Returns the size at which to look again."""
    if _size(series) >= series.trim_at:
        rows, remembered = series.settled.size, policy.remembered_times
        spare = max(rows - remembered, 0) if is_regular and not series.held else _spare_rows(series, remembered)
        spare = max(spare, rows - max(policy.limits.waiting_per_series, 4 * remembered))
        if cut := _cut(series, spare * _ROW_BYTES):
            oldest, fingerprints = zip(*_TIME_AND_FINGERPRINT.iter_unpack(series.settled.buffer[:cut]), strict=True)
            _keep_fingerprints(series, oldest, fingerprints)
            _forget(series, oldest, policy)
        rows = max(series.settled.size, remembered)
        series.trim_at = (rows + max(_SPARE_ROWS, rows // 8)) * _ROW_BYTES
    return series.trim_at


def _spare_rows(series: Series, remembered: int) -> int:
    """How many rows come before the first of a time that must stay."""
    times = series.settled.array()["time"]
    starts = np.flatnonzero(np.diff(times, prepend=NEVER))  # a time's rows mostly come together
    runs = times[starts].tolist()
    kept = set(islice(dict.fromkeys(reversed(runs)), remembered))
    kept.update(series.held or ())
    return next((row for row, time in zip(starts.tolist(), runs, strict=True) if time in kept), 0)


def _trim_by_rows(series: Series, policy: Policy) -> int:
    """Join rules 1 kept so many rows for each horizon, however many issues a time had."""
    kept = policy.remembered_times * max(len(series.horizons), 1) * _ROW_BYTES
    limit = kept + _SPARE_ROWS_IN_RULES_1 * _ROW_BYTES
    if _size(series) >= limit and (cut := _cut(series, _size(series) - kept)):
        _forget(series, series.settled.array()["time"][: cut // _ROW_BYTES].tolist(), policy)
    return limit


def _cut(series: Series, spare: int) -> int:
    """How many of the spare bytes may go."""
    if not series.scattered:
        return spare
    # Another horizon's forecasts may still be on their way from another partition, so recent rows stay.
    cut = 0
    if series.active_at >= series.marked_at + _SCATTERED_HOLD_MS:
        cut = min(spare, series.marked_bytes)
        series.marked_at, series.marked_bytes = series.active_at, _size(series)
    if spare - cut > _SCATTERED_BYTES:
        cut = spare - _SCATTERED_BYTES // 2
    series.marked_bytes = max(series.marked_bytes - cut, 0)
    return cut


def _forget(series: Series, oldest_times: Sequence[int], policy: Policy) -> None:
    settled, cut, size = series.settled, len(oldest_times) * _ROW_BYTES, _size(series)
    series.forgotten.add(oldest_times, policy.limits.gaps_per_series)
    settled.buffer[: size - cut] = settled.buffer[cut:size]
    settled.size -= len(oldest_times)


def _keep_fingerprints(series: Series, times: Sequence[int], fingerprints: Sequence[bytes]) -> None:
    """A revision's row has zeros for a digest. Keeping them is cheaper than leaving them out."""
    days = series.fingerprints
    first, last = min(times) // DAY_MS, max(times) // DAY_MS
    if first == last:
        days[first] = days.get(first, b"") + b"".join(fingerprints)
    else:
        by_day = defaultdict(list)
        for time, fingerprint in zip(times, fingerprints, strict=True):
            by_day[time // DAY_MS].append(fingerprint)
        days |= {day: days.get(day, b"") + b"".join(added) for day, added in by_day.items()}
    while len(days) > _FINGERPRINT_DAYS and (
        len(days) > _MOST_FINGERPRINT_DAYS or sum(map(len, days.values())) > _FEW_FINGERPRINTS * _FINGERPRINT_BYTES
    ):
        del days[min(days)]
