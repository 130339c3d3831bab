"""What a light cannot say: why nothing was judged or coverage is bad, and the setting that would help."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from eci_stream.audit.lines import severity
from eci_stream.audit.report import Assessment
from eci_stream.scores import revision_matters

_NOTABLE_SHARE_LATE = 0.1


class Finding(NamedTuple):
    series: str
    kind: Literal["unjudged", "late_labels", "corrections", "lead"]
    message: str


def find(report: Sequence[Assessment]) -> Iterator[Finding]:
    """At most one of each kind for a series, from its worst track if the report has the worst first."""
    by_series = defaultdict(list)
    for assessment in report:
        by_series[assessment.line.series].append(assessment)
    for series, tracks in by_series.items():
        if not any(track.line.n for track in tracks):
            yield Finding(series, "unjudged", f"Nothing was judged. {_why_unjudged(tracks)}")
            continue
        if late := next(filter(_has_late_labels, tracks), None):
            yield Finding(series, "late_labels", _late_labels(late))
        if corrected := next(filter(_fits_first_values, tracks), None):
            yield Finding(series, "corrections", _corrections(corrected))
        if uneven := next((track for track in tracks if track.line.failing_lead), None):
            yield Finding(series, "lead", _failing_lead(uneven))


def _why_unjudged(tracks: Sequence[Assessment]) -> str:
    track = max(tracks, key=lambda each: each.line.warming + each.line.unlabelled)
    late = max(tracks, key=lambda each: each.late_labels.count)
    if late.late_labels.count:
        return _late_labels(late)
    if track.line.unlabelled > track.line.warming:
        return (
            f"No label came for {_intervals(track.line.unlabelled)}. Check that labels are sent with the same series "
            "and time as the forecasts, and if they take longer than label_wait_days, raise it."
        )
    return (
        f"It is still warming, after {_intervals(track.line.warming)} with a label. It needs more labels at each "
        "horizon: wait, or send its history with `eci feed`."
    )


def _has_late_labels(track: Assessment) -> bool:
    return track.late_labels.count > _NOTABLE_SHARE_LATE * (track.line.n + track.line.warming)


def _late_labels(track: Assessment) -> str:
    return (
        f"Labels came after {_intervals(track.late_labels.count)} had been given up on, up to "
        f"{_figure(track.late_labels.hours / 24)} days after their time. Set label_wait_days to more than that."
    )


def _fits_first_values(track: Assessment) -> bool:
    line = track.line
    if not track.corrections.count or severity(line.light) <= 0:
        return False
    part = track.leads[line.failing_lead].line if line.failing_lead else line
    is_worse = (part.revised_coverage or 0) < (part.coverage or 0)
    return is_worse and revision_matters(line.level, part.coverage, part.revised_coverage)


def _corrections(track: Assessment) -> str:
    line = track.line
    return (
        f"The {line.level * 100:g}% intervals cover {line.coverage:.1%} of the labels as first reported, and "
        f"{line.revised_coverage:.1%} as corrected, so they fit values that were not final. Set correction_wait_hours "
        f"to more than the corrections take, which has been up to {_figure(track.corrections.hours)} hours."
    )


def _failing_lead(track: Assessment) -> str:
    line = track.line
    lead = track.leads[line.failing_lead or ""].line
    return (
        f"At leads of {line.failing_lead} the {line.level * 100:g}% intervals cover {lead.revised_coverage:.1%}, "
        f"which makes the light {line.light}. All leads together cover {line.revised_coverage:.1%}."
    )


def _intervals(count: int) -> str:
    return f"{count:,} interval{'' if count == 1 else 's'}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
