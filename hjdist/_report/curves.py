"""Drawing curves into one Axes, with their intervals and marks."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import offset_copy

from hjdist._campaign.outline import NO_LINE, SOLID, Style
from hjdist._report.charts import Chart, Curve, on_scale
from hjdist._report.styles import VARIANT_DASHES
from hjdist._report.text import spread
from hjdist._report.view import View
from hjdist._util.arrays import Array

_MOST_MARKERS = 11
_SLAB = 0.025  # of a panel's height; bands that overlap by more, on average, hide each other's curves
FAILED: dict[str, Any] = {"marker": "$!$", "color": "#B00020", "markersize": 5, "linestyle": "", "markeredgewidth": 0.4}
DOUBTFUL: dict[str, Any] = FAILED | {"marker": r"$\dag$", "color": "#444444", "markeredgewidth": 0.1}
_NAMED_DASHES: dict[tuple[float, ...], str] = {SOLID: "-", NO_LINE: "none"}
OPEN_END = -1e4  # decibels; where an interval that reaches 0 is drawn to
# A bar at the limit, and an arrow that points down from it.
_ARROW = Path(
    [(-0.3, 0), (0.3, 0), (0, 0), (0, -1), (-0.22, -0.62), (0, -1), (0.22, -0.62)],
    [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
)
_LIMIT: dict[str, Any] = {"marker": _ARROW, "markersize": 14, "markerfacecolor": "none", "linestyle": ""}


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
        "linestyle": _NAMED_DASHES.get(style.dashes, (0, style.dashes)),
        **changes,
    }


def mark_keys(chart: Chart) -> list[tuple[Line2D, str]]:
    """The legend's entries for the marks in this chart."""
    keys = []
    if not chart.is_at_one_point and any(curve.failed.any() for curve in chart.curves):
        keys.append((Line2D([], [], **FAILED), "trials failed here"))
    if any(curve.doubtful.any() for curve in chart.curves):
        keys.append((Line2D([], [], **DOUBTFUL), "too few samples"))
    if chart.kind != "map" and any(curve.limited.any() for curve in chart.curves):
        keys.append((Line2D([], [], color="#444444", **_LIMIT), "upper limit (none seen)"))
    return keys


def interval_look(view: View, chart: Chart) -> bool | str:
    """True for bands, "bars", or False for none."""
    if view.choices.bands != "auto":
        return view.choices.bands
    is_log = chart.yscale == "log"
    return "bars" if any(_make_a_slab(panel.curves, chart.kind, is_log) for panel in chart.all_panels) else True


def draw_lines(
    axes: Axes, view: View, chart: Chart, lines: Sequence[Line], intervals: bool | str, *, mark_doubts: bool = True
) -> None:
    curves = [line.curve for line in lines]
    opacity = min(0.16, 0.4 / max(len(lines), 1))  # bands that coincide must not add up to a dark one
    is_joined = view.has_curves or not chart.has_swept_x
    for index, line in enumerate(lines):
        curve, style, label = line
        place = (index + 0.5) / len(lines)
        if chart.kind == "cdf":
            _draw_cdf(axes, line, place, intervals, opacity)
            continue
        if is_joined:
            x = curve.x
            marked = _marker_turns(curve, [curve] if chart.kind in ("loss", "trade-off") else curves, chart)
            axes.plot(x, curve.y, markevery=marked, label=label, **line_look(style))
        else:  # no line joins the points, so the schemes stand side by side
            x = curve.x + 0.7 * (place - 0.5)
            axes.plot(x, curve.y, label=label, **point_look(style) if curve.variant else line_look(style, linestyle=""))
        low = np.where(curve.low == -np.inf, OPEN_END, curve.low)
        if intervals is True and is_joined and curve.x_interval is None:
            axes.fill_between(x, low, curve.high, color=style.colour, alpha=opacity, linewidth=0)
            has_band = np.r_[False, np.isfinite(low + curve.high), False]
            if (alone := has_band[1:-1] & ~has_band[:-2] & ~has_band[2:]).any():  # a band there has no width
                _draw_bars(axes, x[alone], low[alone], curve.high[alone], style)
        elif intervals:
            at = _marker_places(len(x)) if is_joined else list(range(len(x)))
            _draw_bars(axes, x[at], low[at], curve.high[at], style)
            if curve.x_interval:
                _draw_bars(axes, curve.y[at], curve.x_interval[0][at], curve.x_interval[1][at], style, across=True)
        if curve.limit is not None and curve.limited.any():
            axes.plot(x[curve.limited], curve.limit[curve.limited], color=style.colour, **_LIMIT)
        if mark_doubts:
            _mark(axes, x, curve.y, curve.doubtful, DOUBTFUL, -3)
        if not chart.is_at_one_point:
            _mark_failures(axes, x, curve)


def point_look(style: Style) -> dict[str, Any]:
    """Where no line joins the points, the filling of a marker stands for the line style."""
    fillings = ("none", "full", "left", "bottom", "right", "top")
    filling = fillings[VARIANT_DASHES.index(style.dashes)] if style.dashes in VARIANT_DASHES else "none"
    return line_look(style, linestyle="", markerfacecolor=style.colour, fillstyle=filling)


def _mark_failures(axes: Axes, x: Array, curve: Curve) -> None:
    heights = curve.y if curve.limit is None else np.fmax(curve.y, curve.limit)
    _mark(axes, x, heights, curve.failed > 0, FAILED, 3)
    if (lost := (curve.failed == curve.trials) & (curve.trials > 0)).any():
        axes.plot(x[lost], np.full(lost.sum(), 0.04), transform=axes.get_xaxis_transform(), **FAILED)


def _make_a_slab(curves: Sequence[Curve], kind: str, is_log: bool) -> bool:
    if len(curves) < 2:
        return False
    bands = np.array(_common_bands(curves) if kind == "cdf" else [(curve.low, curve.high) for curve in curves])
    bands = np.log(on_scale(bands, "log")) if is_log else np.where(np.isfinite(bands), bands, np.nan)
    height = np.fmax.reduce(bands, axis=None) - np.fmin.reduce(bands, axis=None)
    shared = (np.minimum(a[1], b[1]) - np.maximum(a[0], b[0]) for a, b in itertools.combinations(bands, 2))
    return any(np.fmax(overlap, 0).mean() > _SLAB * height for overlap in shared)


def _common_bands(cdfs: Sequence[Curve]) -> list[tuple[Array, Array]]:
    """Each CDF's interval at the same values."""
    values = np.concatenate([curve.x for curve in cdfs])
    grid = np.linspace(np.fmin.reduce(values), np.fmax.reduce(values), 50)
    return [
        (np.interp(grid, curve.x, curve.low, np.nan, np.nan), np.interp(grid, curve.x, curve.high, np.nan, np.nan))
        for curve in cdfs
    ]


def _draw_bars(axes: Axes, at: Array, low: Array, high: Array, style: Style, *, across: bool = False) -> None:
    """As one broken line, with a cap at each end. They stand upright unless `across`."""
    ends = np.c_[low, high, np.full(len(at), np.nan)].ravel()
    points = (ends, np.repeat(at, 3)) if across else (np.repeat(at, 3), ends)
    look: dict[str, Any] = {"linewidth": 0.45, "markersize": 3, "markeredgewidth": 0.45, "zorder": 1.9}
    axes.plot(*points, color=style.colour, alpha=0.75, linestyle="-", marker="|" if across else "_", **look)


def _marker_places(count: int) -> list[int]:
    """The points of a joined curve that may get a marker and an error bar."""
    step = math.ceil((count - 1) / (_MOST_MARKERS - 1)) if count > _MOST_MARKERS else 1
    return list(range(0, count, step))


def _marker_turns(curve: Curve, curves: list[Curve], chart: Chart) -> list[int]:
    """The points that get a marker. Curves that coincide take turns, or their markers would make one blot."""
    points = _marker_places(len(curve.y))
    # A point between two gaps has no line, and would not show at all.
    shown = np.r_[False, ~np.isnan(curve.y), False]
    lone = np.flatnonzero(shown[1:-1] & ~shown[:-2] & ~shown[2:]).tolist()
    heights = [np.log(other.y) if chart.yscale == "log" else other.y for other in (curve, *curves)]
    near = 0.04 * (np.fmax.reduce(heights, axis=None) - np.fmin.reduce(heights, axis=None))
    alike = [id(other) for other, y in zip(curves, heights[1:], strict=True) if (abs(y - heights[0]) <= near).all()]
    if len(alike) >= 3:
        turns = min(len(alike), len(points))
        points = points[alike.index(id(curve)) % turns :: turns]
    return sorted({*points, *lone})


def _mark(axes: Axes, x: Array, y: Array, where: Array, mark: dict[str, Any], shift_points: float) -> None:
    if shown := spread(np.flatnonzero(where & ~np.isnan(y)).tolist(), 2 * _MOST_MARKERS):
        beside = offset_copy(axes.transData, axes.get_figure(root=True), shift_points, 5, "points")
        axes.plot(x[shown], y[shown], transform=beside, **mark)


def _draw_cdf(axes: Axes, line: Line, place: float, intervals: bool | str, opacity: float) -> None:
    curve, style, label = line
    x = np.r_[curve.x[0], curve.x]
    y = np.r_[0 if curve.limit is None else np.nan, curve.y]  # only a linear scale has a 0
    axes.plot(x, y, drawstyle="steps-post", label=label, **line_look(style, marker=""))
    # Each scheme has its markers at heights of its own, so curves that coincide can be told apart.
    bottom, top = (0, 1) if curve.limit is None else (curve.y[0], curve.y[-1])
    heights = bottom + (top - bottom) * (np.arange(4) + place) / 4
    at = np.searchsorted(curve.y, heights).clip(max=len(curve.x) - 1)
    axes.plot(curve.x[at], heights, **line_look(style, linestyle=""))
    if intervals is True:
        axes.fill_between(curve.x, curve.low, curve.high, step="post", color=style.colour, alpha=opacity, linewidth=0)
    elif intervals:
        _draw_bars(axes, curve.x[at], curve.low[at], curve.high[at], style)
