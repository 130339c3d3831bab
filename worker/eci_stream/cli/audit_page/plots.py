"""The report's plots, as inline SVG: they need no script, and print sharp."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from math import ceil, floor, log10
from typing import Any, Final
from xml.etree.ElementTree import Element

from eci_stream.audit.breakdown import Share
from eci_stream.cli.audit_page.markup import Content, percent, tag, when

FEW: Final = 30
"""Intervals, below which a share is drawn hollow."""

_WIDE, _NARROW, _HEIGHT = 720, 236, 112
_TOP, _BOTTOM, _RIGHT = 7, 17, 6
_CHARACTER: Final = 5.6  # a label's width for each

_Scale = Callable[[float], float]


def coverage_plot(title: str, shares: Sequence[Share], level: float) -> Element:
    """A dot for each share, against the level."""
    values = [share.coverage for share in shares if share.coverage is not None]
    y, left, grid = _frame(min([*values, max(2 * level - 1, 0)]), 1, _NARROW, percent)
    step = (_NARROW - left - _RIGHT) / len(shares)
    radius = min(max(step / 2.2, 1.4), 2.4)
    marks: list[Content] = [tag("path.level", d=f"M{left:.1f} {y(level):.1f}H{_NARROW - _RIGHT}")]
    points = [(left + (place + 0.5) * step, share) for place, share in enumerate(shares)]
    for has_value, run in groupby(points, lambda point: point[1].coverage is not None):
        if has_value:
            dots = [(x, y(share.coverage or 0), share) for x, share in run]
            marks.append(tag("path.trend", d=_path([(x, at) for x, at, _ in dots])))
            for x, at, share in dots:
                tip = tag("title", f"{share.label}: {share.coverage:.1%} of {share.n:,}")
                marks.append(tag("circle.share" + ".few" * (share.n < FEW), tip, cx=x, cy=at, r=radius))
    return _figure(title, _NARROW, grid, marks, _labels([(x, share.label) for x, share in points], _NARROW))


def band_plot(rows: Sequence[Any]) -> Element:
    """Intervals and actuals. An open side runs to the edge."""
    values = [value for row in rows for value in (row.lower, row.upper, row.actual) if value is not None] or [0.0]
    y, left, grid = _frame(min(values), max(values), _WIDE, lambda value: f"{value:,.10g}")
    times = [row.time.timestamp() for row in rows]
    usual = min((later - earlier for earlier, later in pairwise(times)), default=1.0)
    scale = (_WIDE - left - _RIGHT) / (times[-1] - times[0] + usual)
    xs, width = [left + (time - times[0] + usual / 2) * scale for time in times], max(usual * scale, 1)
    bars: dict[str, str] = {}
    dots = []
    for x, row in zip(xs, rows, strict=True):
        is_calibrated = row.status == "calibrated"
        if is_calibrated or (row.lower, row.upper) != (None, None):
            top, bottom = (
                _TOP if row.upper is None else y(row.upper),
                _HEIGHT - _BOTTOM if row.lower is None else y(row.lower),
            )
            bars[row.status] = bars.get(row.status, "") + f"M{x:.2f} {top:.1f}V{max(bottom, top + 0.5):.1f}"
        if row.actual is not None:
            is_miss = is_calibrated and row.missed
            dots.append(
                tag("circle.miss" if is_miss else "circle.actual", cx=x, cy=y(row.actual), r=2.2 if is_miss else 1)
            )
    band = [tag(f"path.{status}", d=path, stroke_width=width + 0.1) for status, path in bars.items()]
    title = "Intervals and actuals at the latest times, each by its last issue. Large dots are misses; grey is warming."
    return _figure(
        title, _WIDE, grid, band, dots, _labels([(x, when(row.time)) for x, row in zip(xs, rows, strict=True)], _WIDE)
    )


def _frame(low: float, high: float, width: int, name: Callable[[float], str]) -> tuple[_Scale, float, list[Element]]:
    """The vertical scale, where the plot begins, and its grid."""
    span = max(high - low, abs(high) * 1e-6, 1e-100) if high > low else abs(high) / 10 or 1.0
    unit = 10.0 ** floor(log10(max(span, 1e-100) / 4))
    step = next(unit * size for size in (1, 2, 2.5, 5, 10, 20) if unit * size * 4 >= span)
    first = floor(low / step + 1e-9)
    ticks = [place * step for place in range(first, max(ceil(high / step - 1e-9), first + 1) + 1)]

    def y(value: float) -> float:
        return _TOP + (ticks[-1] - value) / (ticks[-1] - ticks[0]) * (_HEIGHT - _TOP - _BOTTOM)

    left = max(len(name(tick)) for tick in ticks) * _CHARACTER + 8
    lines = tag("path.grid", d="".join(f"M{left:.1f} {y(tick):.1f}H{width - _RIGHT}" for tick in ticks))
    return y, left, [lines, *(tag("text", name(tick), x=left - 3, y=y(tick) + 3, text_anchor="end") for tick in ticks)]


def _labels(places: Sequence[tuple[float, str]], width: int) -> Iterator[Element]:
    """As many as fit."""
    free_from = 0.0
    for x, label in places:
        half = len(label) * _CHARACTER / 2
        if x - half >= free_from and x + half <= width:
            free_from = x + half + 10
            yield tag("path.tick", d=f"M{x:.1f} {_HEIGHT - _BOTTOM}v3")
            yield tag("text", label, x=x, y=_HEIGHT - 4, text_anchor="middle")


def _path(points: Sequence[tuple[float, float]]) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)


def _figure(title: str, width: int, *marks: Content) -> Element:
    drawing = tag("svg", marks, viewBox=f"0 0 {width} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", title), drawing)
