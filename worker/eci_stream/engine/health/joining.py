"""Finding forecasts and labels that pass each other by, and the likely cause. It reads only what is waiting."""

from bisect import bisect_left
from collections import Counter
from itertools import islice, pairwise
from typing import Final

from eci_stream.engine.forgetting import labelled_rows
from eci_stream.engine.health.wording import HOUR_MS, exactly, roughly
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.times import DAY_MS

FEW: Final = 5  # forecasts or labels, that prove nothing
_JOINS_TO_CLEAR: Final = 3
_SAMPLE: Final = 48
_MINUTE_MS: Final = 60_000
_PERIODS: Final = tuple(minutes * _MINUTE_MS for minutes in (5, 10, 15, 30, 60))
_DO_NOT_MEET: Final = "Forecasts and labels do not meet:"


def why_times_miss(series: Series, *, in_any_order: bool) -> str | None:
    """Since the last join, have labels come between the forecasts?

    Labels that are finer than the forecasts are no fault, and nor is a gap in either. `in_any_order` also counts
    labels that have all come after the forecasts, which a backlog that is still being loaded may explain.
    """
    if len(series.early) < FEW or len(series.waiting) < FEW:
        return None
    joined_until = max(_latest_joins(series), default=-NEVER)
    if all(time <= joined_until for time in islice(reversed(series.early), FEW)):
        return None
    labels = sorted([time for time in series.early if time > joined_until])
    forecasts = sorted([time for time in series.waiting if time > joined_until])
    if len(labels) < FEW or len(forecasts) < FEW:
        return None
    places = {bisect_left(forecasts, time) for time in labels}
    if len(places) >= FEW or (in_any_order and joined_until == -NEVER and max(places) >= FEW):
        return _explain(forecasts, labels)
    return None


def has_rejoined(series: Series) -> bool:
    """One chance meeting does not end a fault."""
    joins = _latest_joins(series)
    if len(joins) < _JOINS_TO_CLEAR:
        return False
    start, end = min(joins), max(joins)
    return not all(sum(start < time < end for time in times) > 1 for times in (list(series.waiting), series.early))


def folded(name: str) -> str:
    """Equal for names that differ only in case or in spaces."""
    return "".join(name.casefold().split())


def _latest_joins(series: Series) -> list[int]:
    times = labelled_rows(series)["time"].tolist()
    return list(islice(dict.fromkeys(reversed(times)), _JOINS_TO_CLEAR))


def _explain(forecasts: list[int], labels: list[int]) -> str:
    sample = [time for time in labels if time <= forecasts[-1]][-_SAMPLE:]
    sample = sample if len(sample) >= FEW else labels[-_SAMPLE:]
    nearest = [time - _nearest(forecasts, time) for time in sample]
    known = set(forecasts)

    def matches(offset: int) -> int:
        return sum(time - offset in known for time in sample)

    # The nearest forecast is the wrong one if they come in runs, such as a market's hours.
    offset, from_first = Counter(nearest).most_common(1)[0][0], labels[0] - forecasts[0]
    if matches(from_first) > matches(offset) + 1:
        offset = from_first
    if 2 * matches(offset) < len(sample):
        return (
            f"{_DO_NOT_MEET} the labels' times are up to {roughly(max(map(abs, nearest)))} from the forecasts', by "
            "varying amounts, as if they were the moments of reading. Send the instant that was forecast in both."
        )
    step = min(later - earlier for earlier, later in pairwise(forecasts[-_SAMPLE:]))
    side = "after" if offset > 0 else "before"
    return f"{_DO_NOT_MEET} each label's time is {exactly(abs(offset))} {side} a forecast's. {_cause(offset, step)}"


def _nearest(times: list[int], time: int) -> int:
    place = bisect_left(times, time)
    return min(times[max(place - 1, 0) : place + 1], key=lambda other: abs(other - time))


def _cause(offset: int, step: int) -> str:
    size = abs(offset)
    causes = []
    if size % (15 * _MINUTE_MS) == 0 and size <= 14 * HOUR_MS:
        causes.append("one side has the wrong time zone")
    ends_a_unit_early = size in (1, 1000, _MINUTE_MS) and offset < 0
    if ends_a_unit_early or size in _PERIODS or (size % DAY_MS == 0 and size < step):
        causes.append("one side names the period end and the other the period start")
    if not causes:
        return "The offset is constant, so correct one side's clock or rounding: both must name the same instant."
    return f"The offset is constant, so most likely {', or '.join(causes)}. Send the same instant in both."
