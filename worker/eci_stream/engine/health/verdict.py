"""One series' state, from its evidence and from the state that it is in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, TypeAlias

import msgspec

from eci_stream.calibration.feed_watch import MESSAGES
from eci_stream.engine.expiry import patience
from eci_stream.engine.health import joining
from eci_stream.engine.health.rejections import Tally
from eci_stream.engine.health.silence import Flow, allowance, describe_silence, flows_of
from eci_stream.engine.health.wording import HOUR_MS, counted, roughly
from eci_stream.engine.policy import Policy
from eci_stream.engine.published import State
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.times import DAY_MS

# A worker that has caught up waits so long for more of a backlog, before it takes the last event for the end.
GRACE_MS: Final = 30_000
KINDS: Final = ("label", "forecast")  # in the order of the event kinds

_PAUSES_REMEMBERED: Final = 3
_UNCHANGED: Final = "As before."  # a detail is published only with a change
_RECOVERIES: Final[dict[State | None, str]] = {
    "broken": "Labels are back near their intervals.",
    "silent": "Events are coming again.",
    "unjoined": "Forecasts and labels meet again.",
    "revised": "Corrections no longer change what is learned.",
    "rejected": "Its events are accepted again.",
}

Verdict: TypeAlias = tuple[State, str]


class Standing(msgspec.Struct, gc=False, omit_defaults=True):
    """What the changelog holds of a series' health: the state last published, and what no journal entry shows."""

    state: State | None = None
    since: int = 0
    tallies: dict[str, Tally] | None = None  # by kind
    heard: int = 0  # the last arrival before it fell silent
    pause: int = 0  # how long it was last silent, if the events that then came filled the gap
    pause_until: int = 0


@dataclass(slots=True)
class Moment:
    """What a partition knows that bears on all of its series."""

    now: int
    policy: Policy
    current_since: int  # from when it has kept up with its input; NEVER while it is behind
    clock: int  # the event time of its latest input; NEVER if there has been none for a while
    twin_of: Callable[[Series], str | None]  # a name like this series', that has the half which it lacks


class Judgement:
    """`verdict` is the state now, and `due` is when it may change with no further event."""

    __slots__ = ("_moment", "_series", "_standing", "due")

    def __init__(self, series: Series, standing: Standing, moment: Moment) -> None:
        self._series, self._standing, self._moment = series, standing, moment
        self.due = NEVER

    def verdict(self) -> Verdict:
        if detail := self._unjoined():
            return "unjoined", detail
        if detail := self._broken():
            return "broken", detail
        if detail := self._silent():
            return "silent", detail
        if detail := self._revised():
            return "revised", detail
        vitals = self._series.vitals
        if vitals.is_warm:
            return "ok", _RECOVERIES.get(self._standing.state, "Labels are joining, and enough to calibrate by.")
        if joined := vitals.joined:
            return "warming", f"Only {counted(joined, 'label')} joined so far, too few to trust its intervals. Wait."
        return "warming", "It is new: its intervals can be trusted once enough labels have met their forecasts."

    def _unjoined(self) -> str | None:
        series, vitals, wait = self._series, self._series.vitals, self._moment.policy.wait_ms
        if vitals.labels_are_late:
            return MESSAGES["late_labels"].format(days=round(max(series.label_delay, wait) / DAY_MS, 1))
        is_one_sided = not (series.horizons and vitals.labels.has_begun)
        if self._standing.state == "unjoined" and (is_one_sided or series.early) and not joining.has_rejoined(series):
            return _UNCHANGED
        if is_one_sided:
            return self._one_sided()
        if len(series.early) < joining.FEW:
            return None
        return joining.why_times_miss(series, in_any_order=not vitals.joined and self._is_settled())

    def _one_sided(self) -> str | None:
        series, forecasts = self._series, self._series.vitals.forecasts
        if max(len(series.early), len(series.waiting)) < joining.FEW - 2:
            return None
        has, lacks = ("Forecasts", "label") if series.horizons else ("Labels", "forecast")
        if twin := self._moment.twin_of(series):
            return (
                f'{has} come under this name, and {lacks}s under "{twin}", which differs only in case or spaces. '
                "Names must match exactly: send the same one in both."
            )
        if not series.horizons and self._is_settled():
            return (
                "Labels come, but no forecast has under this name. "
                "Check that the forecaster is running, and that it spells the name alike, in the same case."
            )
        if forecasts.last - forecasts.first > patience(series, self._moment.policy) and self._is_settled():
            return (
                f"Forecasts have come for {roughly(forecasts.last - forecasts.first)}, but no label has under this "
                "name. Unless labels take that long, check that they are sent, with the name in the same case."
            )
        return None

    def _broken(self) -> str | None:
        series = self._series
        for horizon, failure in zip(series.horizons, series.vitals.failures, strict=True):
            if failure:
                return f'Horizon "{horizon}": {failure}' if horizon else failure
        return None

    def _silent(self) -> str | None:
        standing, now = self._standing, self._moment.now
        rhythms = [one for one in (self._series.vitals.forecasts, self._series.vitals.labels) if one.has_begun]
        if (
            standing.state != "silent"
            and (soonest := min([one.heard for one in rhythms], default=now)) + GRACE_MS > now
        ):
            self.due = min(self.due, soonest + GRACE_MS)
            return None
        # A deadline can draw nearer as the rhythm is learned, which goes fastest at first.
        age = now - min([one.first_heard for one in rhythms], default=0)
        self.due = min(self.due, now + min(max(age // 4, GRACE_MS), HOUR_MS))
        flows = flows_of(self._series, now)
        overdue = [flow for flow in flows if flow.deadline <= now]
        heard = max([flow.rhythm.heard for flow in overdue], default=0)
        if standing.state == "silent":
            if overdue and heard <= standing.since:
                return _UNCHANGED
            pause = now - standing.heard
            if all(2 * flow.rhythm.longest_gap < pause for flow in flows) or overdue:
                standing.pause, standing.pause_until = pause, now + _PAUSES_REMEMBERED * allowance(pause)
        self.due = min([self.due, *(flow.deadline for flow in flows if flow.deadline > now)])
        if not overdue:
            return None
        grace = GRACE_MS
        if heard < standing.pause_until:  # its producer sends late, in lots
            grace = max(grace, allowance(standing.pause))
            if heard + grace > standing.pause_until:
                standing.pause_until = heard + _PAUSES_REMEMBERED * grace
        if not self._has_passed(heard + grace) or self._is_being_loaded(overdue):
            return None
        standing.heard = heard
        return describe_silence(overdue)

    def _revised(self) -> str | None:
        vitals = self._series.vitals
        found = vitals.corrections
        if found and found.wait_ms == self._series.pool.correction_wait_ms and found.is_material(vitals.joined):
            return MESSAGES["corrections"].format(hours=round(found.longest_ms / HOUR_MS, 2))
        return None

    def _is_settled(self) -> bool:
        """Whether the missing half has had its time, and no backlog is coming in."""
        now = self._moment.now
        moments = [
            flow.rhythm.heard if flow.deadline <= now else flow.rhythm.first_heard
            for flow in flows_of(self._series, now)
        ]
        return self._has_passed(max(moments, default=0) + GRACE_MS)

    def _has_passed(self, when: int) -> bool:
        now, current_since = self._moment.now, self._moment.current_since
        when = max(when, min(current_since, now) + GRACE_MS)
        if when > now:
            self.due = min(self.due, when)
        return when <= now

    def _is_being_loaded(self, overdue: list[Flow]) -> bool:
        """A history of many series that is sent in order of time may take long to come round to this one."""
        clock = self._moment.clock
        if all(2 * flow.rhythm.last - flow.deadline <= clock < flow.deadline for flow in overdue):
            self.due = min(self.due, self._moment.now + GRACE_MS)
            return True
        return False
