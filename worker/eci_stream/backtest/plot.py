"""The picture of a comparison: a row per method, with its latest bands beside its rolling coverage."""

from collections import Counter
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.compare import Comparison
from eci_stream.backtest.result import Backtest
from eci_stream.calibration.compiler import Floats
from eci_stream.errors import EciError, InputError
from eci_stream.scores import format_figure, landmarks, quantile_name

_FORMATS = (".png", ".svg", ".pdf")
_SHOWN = 240
_FAN = "#0b3d91"
_BAND, _INK, _MISS, _FAINT, _GRID = "#2a78d6", "#1f2328", "#d03b3b", "#6e7781", "#e6e8eb"
_STYLE: Any = {
    "font.size": 9,
    "text.color": _INK,
    "text.parse_math": False,  # A series may have $ in its name.
    "axes.edgecolor": _GRID,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "grid.color": _GRID,
    "xtick.color": _GRID,
    "xtick.labelcolor": _FAINT,
    "ytick.left": False,
    "ytick.labelcolor": _FAINT,
    "date.converter": "concise",
}


def check_can_plot(path: Path) -> None:
    """Fail before the work is done, not after."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name with one of: {', '.join(_FORMATS)}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise EciError("A plot needs matplotlib. Install it with: pip install 'eci-stream[plot]'") from None


def save_plot(comparison: Comparison, path: Path) -> None:
    """Draw the series and horizon with the most scored intervals, at the highest level."""
    import matplotlib
    from matplotlib.figure import Figure

    level = comparison.levels[-1]
    name, drawn = _longest_series(comparison)
    times = comparison.times()
    rows = np.flatnonzero(drawn)[np.argsort(times[drawn], kind="stable")]
    times = times[rows]
    # A band has one interval for each time: the last to be issued.
    last = np.flatnonzero(np.append(times[1:] != times[:-1], True))[-_SHOWN:]
    which = "intervals" if len(np.unique(times)) == len(times) else "times, each as last forecast"
    span = max(min(len(rows) // 4, 100), int(float(f"{len(rows) / 20:.1g}")), 1)
    ranked = comparison.ranking(level, drawn)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(13, 1.0 + 1.35 * max(len(ranked), 2)), layout="constrained")
        axes = figure.subplots(len(ranked), 2, sharex="col", sharey="col", squeeze=False, width_ratios=(3, 2))
        lowest_coverage = level
        limits = _value_limits(ranked[0].backtest, level, rows[last])
        for (backtest, score, _), (left, right) in zip(ranked, axes, strict=True):
            lower, upper = (bounds[rows] for bounds in backtest.bounds(level))
            actual = backtest.final_actual[rows]
            covered = (lower <= actual) & (actual <= upper)
            _draw_band(left, limits, times[last], lower[last], upper[last], actual[last], covered[last])
            _draw_fan(left, times[last], {p: values[rows][last] for p, values in backtest.quantiles.items()})
            lowest_coverage = min(lowest_coverage, _draw_coverage(right, times, covered, span, level))
            left.set_title(backtest.calibration.method, fontweight="bold")
            unbounded = f", {score.unbounded:,} unbounded" if score.unbounded else ""
            left.set_title(f"Winkler {format_figure(score.winkler)}{unbounded}", loc="right", color=_FAINT)
            right.set_title(f"covers {score.coverage:.1%}", loc="right", color=_FAINT)
        axes[0, 1].set_ylim(max(lowest_coverage - 0.03, -0.01), 1.01)
        _add_headings(figure, axes, f"{name}: {level * 100:g}% intervals, best first", len(rows), span)
        axes[-1, 0].set_xlabel(f"The last {len(last):,} {which} (UTC)", color=_FAINT)
        figure.savefig(path, dpi=130)


def _longest_series(comparison: Comparison) -> tuple[str, NDArray[np.bool_]]:
    """The name of the series and horizon with the most scored rows, and a mask of those."""
    pairs = comparison.series_and_horizons()
    (((series, horizon), _),) = Counter(compress(pairs, comparison.scored)).most_common(1)
    name = series[:80] if horizon is None else f"{series[:60]}, horizon {horizon[:20]}"
    return name, comparison.scored & np.array([pair == (series, horizon) for pair in pairs])


def _value_limits(best: Backtest, level: float, rows: NDArray[np.intp]) -> tuple[float, float]:
    """Room for the actuals and the best band. A far wider band runs off its panel, and does not flatten the rest."""
    values = np.concatenate([column[rows] for column in (best.final_actual, *best.bounds(level))])
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margin = 0.15 * (high - low) or 0.1 * abs(high) or 1.0
    return low - margin, high + margin


def _draw_band(
    panel: Any, limits: tuple[float, float], times: Any, lower: Floats, upper: Floats, actual: Floats, covered: Any
) -> None:
    low, high = limits
    lower, upper = np.clip([lower, upper], 2 * low - high, 2 * high - low)
    panel.fill_between(times, lower, upper, color=_BAND, alpha=0.28, linewidth=0, label="interval")
    panel.plot(times, actual, color=_INK, linewidth=0.8, label="actual")
    panel.plot(times[~covered], actual[~covered], "o", color=_MISS, markersize=2.8, label="miss")
    panel.set_ylim(low, high)
    panel.yaxis.set_major_formatter("{x:,.10g}")
    panel.margins(x=0.005)


def _draw_fan(panel: Any, times: Any, quantiles: dict[float, Floats]) -> None:
    """Shades between each pair of quantiles, from the outermost in. One that is left over is a line."""
    ps = landmarks(list(quantiles))
    pairs = list(zip(ps[: len(ps) // 2], reversed(ps), strict=False))
    for low, high in pairs:
        label = f"{quantile_name(low)} to {quantile_name(high)}" if low == ps[0] else None
        shade = min(0.2, 0.55 / len(pairs))
        panel.fill_between(times, quantiles[low], quantiles[high], color=_FAN, alpha=shade, linewidth=0, label=label)
    if len(ps) % 2:
        middle = ps[len(pairs)]
        panel.plot(times, quantiles[middle], color=_FAN, linewidth=0.7, zorder=1.5, label=quantile_name(middle))


def _draw_coverage(panel: Any, times: Any, covered: Any, span: int, level: float) -> float:
    """Return the lowest coverage drawn."""
    totals = np.concatenate([[0], np.cumsum(covered)])
    rolling, times = (totals[span:] - totals[:-span]) / span, times[span - 1 :]
    stride = max(len(rolling) // 2000, 1)
    rolling, times = rolling[::stride], times[::stride]
    panel.fill_between(times, np.minimum(rolling, level), level, color=_MISS, alpha=0.15, linewidth=0)
    panel.plot(times, rolling, color=_BAND, linewidth=1.0, label="rolling coverage")
    panel.axhline(level, color=_INK, linewidth=0.7, linestyle=(0, (4, 3)), label="target")
    panel.yaxis.set_major_formatter(lambda share, _: f"{share * 100:.3g}%")
    panel.margins(x=0.005)
    return float(rolling.min())


def _add_headings(figure: Any, axes: Any, title: str, count: int, span: int) -> None:
    figure.suptitle(title, x=0.005, ha="left", fontsize=13, fontweight="bold")
    axes[-1, 1].set_xlabel(f"Coverage of the previous {span:,} intervals, over all {count:,}", color=_FAINT)
    handles = {handle.get_label(): handle for panel in axes.T.flat for handle in panel.get_legend_handles_labels()[0]}
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=len(handles), frameon=False)
