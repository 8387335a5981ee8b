"""Drawing curves into one Axes, with their intervals and marks."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from hjdist._base.arrays import Array
from hjdist._base.style import Style
from hjdist._sweep.report.charts import Chart, Curve
from hjdist._sweep.report.text import spread
from hjdist._sweep.report.view import View

_MOST_MARKERS = 11
_SLAB = 0.025  # of a panel's height; bands that overlap by more, on average, hide each other's curves
FAILED: dict[str, Any] = {"marker": "$!$", "color": "#B00020", "markersize": 5, "linestyle": "", "markeredgewidth": 0.4}
DOUBTFUL: dict[str, Any] = FAILED | {"marker": r"$\dag$", "color": "#444444", "markeredgewidth": 0.1}


class Line(NamedTuple):
    curve: Curve
    style: Style
    label: str


def line_look(style: Style, **changes: str) -> dict[str, Any]:
    return {
        "color": style.colour,
        "marker": style.marker,
        "markersize": style.size,
        "markerfacecolor": "none",
        "linestyle": (0, style.dashes) if style.dashes else "-",
        **changes,
    }


def mark_keys(chart: Chart) -> list[tuple[Line2D, str]]:
    """The legend's entries for the marks in this chart."""
    keys = []
    if chart.kind != "cdf" and any(curve.failed.any() for curve in chart.curves):
        keys.append((Line2D([], [], **FAILED), "trials failed here"))
    if any(curve.doubtful.any() for curve in chart.curves):
        keys.append((Line2D([], [], **DOUBTFUL), "too few samples"))
    return keys


def interval_look(view: View, chart: Chart, panels: Sequence[Sequence[Curve]]) -> bool | str:
    """True for bands, "bars", or False for none."""
    if view.choices.bands != "auto":
        return view.choices.bands
    is_log = chart.kind == "loss" or (chart.is_main and view.choices.yscale == "log")
    return "bars" if any(_make_a_slab(curves, is_log) for curves in panels) else True


def draw_lines(
    axes: Axes, view: View, chart: Chart, lines: Sequence[Line], intervals: bool | str, *, mark_doubts: bool = True
) -> None:
    curves = [line.curve for line in lines]
    opacity = min(0.16, 0.4 / max(len(lines), 1))  # bands that coincide must not add up to a dark one
    for index, line in enumerate(lines):
        (curve, style, label), place = line, (index + 0.5) / len(lines)
        if chart.kind == "cdf":
            _draw_cdf(axes, line, place, intervals, opacity)
            continue
        if view.has_curves:
            x = np.array(view.xs, float)
            marked = _marker_turns(curve, [curve] if chart.kind == "loss" else curves)
            axes.plot(x, curve.y, markevery=marked, label=label, **line_look(style))
        else:  # no line joins the points, so the schemes stand side by side
            x = np.arange(len(curve.y)) + 0.7 * (place - 0.5)
            marked = list(range(len(x)))
            axes.plot(x, curve.y, label=label, **line_look(style, linestyle=""))
        if intervals is True and view.has_curves:
            axes.fill_between(x, curve.low, curve.high, color=style.colour, alpha=opacity, linewidth=0)
            has_band = np.r_[False, np.isfinite(curve.low + curve.high), False]
            if (alone := has_band[1:-1] & ~has_band[:-2] & ~has_band[2:]).any():  # a band there has no width
                _draw_bars(axes, x[alone], curve.low[alone], curve.high[alone], style)
        elif intervals:
            at = spread(range(len(x)), _MOST_MARKERS) if view.has_curves else marked
            _draw_bars(axes, x[at], curve.low[at], curve.high[at], style)
        _mark(axes, x, curve.y, curve.failed > 0, FAILED, 3)
        if mark_doubts:
            _mark(axes, x, curve.y, curve.doubtful, DOUBTFUL, -3)
        if (lost := (curve.failed == curve.trials) & (curve.trials > 0)).any():
            axes.plot(x[lost], np.full(lost.sum(), 0.04), transform=axes.get_xaxis_transform(), **FAILED)


def _make_a_slab(curves: Sequence[Curve], is_log: bool) -> bool:
    if len(curves) < 2:
        return False
    bands = np.array([(curve.low, curve.high) for curve in curves] if curves[0].x is None else _common_bands(curves))
    if is_log:
        bands = np.log(np.where(bands > 0, bands, np.nan))
    height = np.fmax.reduce(bands, axis=None) - np.fmin.reduce(bands, axis=None)
    shared = (np.minimum(a[1], b[1]) - np.maximum(a[0], b[0]) for a, b in itertools.combinations(bands, 2))
    return any(np.fmax(overlap, 0).mean() > _SLAB * height for overlap in shared)


def _common_bands(cdfs: Sequence[Curve]) -> list[tuple[Array, Array]]:
    """Each CDF's interval at the same values."""
    steps = [curve.x for curve in cdfs if curve.x is not None]
    values = np.concatenate(steps)
    grid = np.linspace(np.fmin.reduce(values), np.fmax.reduce(values), 50)
    return [
        (np.interp(grid, x, curve.low, np.nan, np.nan), np.interp(grid, x, curve.high, np.nan, np.nan))
        for x, curve in zip(steps, cdfs, strict=True)
    ]


def _draw_bars(axes: Axes, x: Array, low: Array, high: Array, style: Style) -> None:
    """As one broken line, with a cap at each end."""
    ends = np.c_[low, high, np.full(len(x), np.nan)].ravel()
    look: dict[str, Any] = {"linewidth": 0.45, "marker": "_", "markersize": 3, "markeredgewidth": 0.45, "zorder": 1.9}
    axes.plot(np.repeat(x, 3), ends, color=style.colour, alpha=0.75, linestyle="-", **look)


def _marker_turns(curve: Curve, curves: list[Curve]) -> list[int]:
    """The points that get a marker. Curves that coincide take turns, or their markers would make one blot."""
    points = spread(range(len(curve.y)), _MOST_MARKERS)
    heights = np.concatenate([other.y for other in curves])
    near = 0.04 * (np.fmax.reduce(heights) - np.fmin.reduce(heights))
    alike = [id(other) for other in curves if (abs(other.y - curve.y) <= near).all()]
    if len(alike) < 3:
        return points
    turns = min(len(alike), len(points))
    return points[alike.index(id(curve)) % turns :: turns]


def _mark(axes: Axes, x: Array, y: Array, where: Array, mark: dict[str, Any], shift_points: float) -> None:
    if shown := spread(np.flatnonzero(where & ~np.isnan(y)).tolist(), 2 * _MOST_MARKERS):
        beside = offset_copy(axes.transData, axes.get_figure(root=True), shift_points, 5, "points")
        axes.plot(x[shown], y[shown], transform=beside, **mark)


def _draw_cdf(axes: Axes, line: Line, place: float, intervals: bool | str, opacity: float) -> None:
    curve, style, label = line
    assert curve.x is not None
    x, y = np.r_[curve.x[0], curve.x], np.r_[0, curve.y]
    axes.plot(x, y, drawstyle="steps-post", label=label, **line_look(style, marker=""))
    # Each scheme has its markers at heights of its own, so curves that coincide can be told apart.
    heights = (np.arange(4) + place) / 4
    at = np.searchsorted(curve.y, heights).clip(max=len(curve.x) - 1)
    axes.plot(curve.x[at], heights, **line_look(style, linestyle=""))
    if intervals is True:
        axes.fill_between(curve.x, curve.low, curve.high, step="post", color=style.colour, alpha=opacity, linewidth=0)
    elif intervals:
        _draw_bars(axes, curve.x[at], curve.low[at], curve.high[at], style)
