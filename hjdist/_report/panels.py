"""Drawing one panel into an Axes: its curves or heat map, with their marks, scales and ticks."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from matplotlib.transforms import offset_copy

from hjdist._campaign.outline import NO_LINE, SOLID, Style
from hjdist._report.charts import SMALLEST_LOSS, Chart, Curve, Panel, on_scale
from hjdist._report.choices import DECIBELS, is_number
from hjdist._report.labels import swept_label, value_label
from hjdist._report.styles import FILLS, VARIANT_DASHES
from hjdist._report.text import evenly_spaced
from hjdist._report.view import View
from hjdist._util.arrays import Array

_MOST_MARKERS = 11
_MOST_OVERLAP = 0.025  # of a panel's height; bands that overlap by more, on average, hide each other's curves
_FAILED: dict[str, Any] = {
    "marker": "$!$",
    "color": "#B00020",
    "markersize": 5,
    "linestyle": "",
    "markeredgewidth": 0.4,
}
_DOUBTFUL: dict[str, Any] = _FAILED | {"marker": r"$\dag$", "color": "#444444", "markeredgewidth": 0.1}
_NAMED_DASHES: dict[tuple[float, ...], str] = {SOLID: "-", NO_LINE: "none"}
_LOG_REACH = 3  # a log axis goes at most this factor under a point, for its interval or its formula
_OPEN_END = -1e4  # decibels; where an interval that reaches 0 is drawn to
# A bar at the limit, and an arrow that points down from it.
_ARROW = Path(
    [(-0.3, 0), (0.3, 0), (0, 0), (0, -1), (-0.22, -0.62), (0, -1), (0.22, -0.62)],
    [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
)
_LIMIT: dict[str, Any] = {"marker": _ARROW, "markersize": 14, "markerfacecolor": "none", "linestyle": ""}
_ROUND_STEPS = [1, 2, 5, 10]
_DEGREE_STEPS = [1, 1.5, 3, 4.5, 6, 9, 10]
_MOST_LOG_TICKS = 8
_LETTERS_AN_INCH = 14  # in ticks' labels, with the gaps between them


class Line(NamedTuple):
    curve: Curve
    style: Style
    label: str


def line_look(style: Style, **changes: str) -> dict[str, Any]:
    return {
        "color": style.colour,
        "marker": style.marker,
        "markersize": style.size,
        "fillstyle": style.fill,
        "linewidth": style.weight * matplotlib.rcParams["lines.linewidth"],
        "zorder": 2 + 0.1 * (style.weight > 1),
        "linestyle": _NAMED_DASHES.get(style.dashes, (0, style.dashes)),
        **changes,
    }


def mark_keys(chart: Chart) -> list[tuple[Line2D, str]]:
    """The legend's entries for the marks in this chart."""
    keys = []
    if not chart.is_at_one_point and any(curve.failed.any() for curve in chart.curves):
        keys.append((Line2D([], [], **_FAILED), "trials failed here"))
    if any(curve.doubtful.any() for curve in chart.curves):
        keys.append((Line2D([], [], **_DOUBTFUL), "too few samples"))
    if chart.kind != "map" and any(curve.limited.any() for curve in chart.curves):
        keys.append((Line2D([], [], color="#444444", **_LIMIT), "upper limit (none seen)"))
    return keys


def interval_look(view: View, chart: Chart) -> bool | str:
    """How the intervals are drawn: True for bands, "bars", or False for not at all."""
    if view.choices.bands != "auto":
        return view.choices.bands
    is_log = chart.yscale == "log"
    return "bars" if any(_bands_overlap(panel.curves, chart.kind, is_log) for panel in chart.all_panels) else True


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
            _draw_cdf(axes, chart, line, place, intervals, opacity)
            continue
        if is_joined and curve.formula:
            x = curve.x
            _draw_formula(axes, chart, curve, style)
            axes.plot(x, curve.y, label=label, **line_look(style._replace(marker=style.marker or "o"), linestyle=""))
        elif is_joined:
            x = curve.x
            marked = _marker_turns(curve, [curve] if chart.kind in ("loss", "trade-off") else curves, chart)
            axes.plot(x, curve.y, markevery=marked, label=label, **line_look(style))
        else:  # no line joins the points, so the schemes stand side by side
            x = curve.x + 0.7 * (place - 0.5)
            axes.plot(x, curve.y, label=label, **point_look(style) if curve.variant else line_look(style, linestyle=""))
            if curve.formula:
                axes.plot(x, curve.formula[1], color=style.colour, marker="_", markersize=12, linestyle="")
        low = np.where(curve.low == -np.inf, _OPEN_END, curve.low)
        at = _marker_places(len(x)) if is_joined else list(range(len(x)))
        with _bounded_reach(axes, chart, curve):
            if intervals is True and is_joined and curve.x_interval is None and not curve.formula:
                axes.fill_between(x, low, curve.high, color=style.colour, alpha=opacity, linewidth=0)
                has_band = np.r_[False, np.isfinite(low + curve.high), False]
                if (alone := has_band[1:-1] & ~has_band[:-2] & ~has_band[2:]).any():  # a band there has no width
                    _draw_bars(axes, x[alone], low[alone], curve.high[alone], style)
            elif intervals:
                _draw_bars(axes, x[at], low[at], curve.high[at], style)
        if intervals and curve.x_interval:
            _draw_bars(axes, curve.y[at], curve.x_interval[0][at], curve.x_interval[1][at], style, across=True)
        if curve.limit is not None and curve.limited.any():
            axes.plot(x[curve.limited], curve.limit[curve.limited], color=style.colour, **_LIMIT)
        if mark_doubts:
            _mark(axes, x, curve.y, curve.doubtful, _DOUBTFUL, -3)
        if not chart.is_at_one_point:
            _mark_failures(axes, x, curve)


@contextmanager
def _bounded_reach(axes: Axes, chart: Chart, curve: Curve) -> Iterator[None]:
    """Let the intervals that are drawn here run off a log axis, since that of one event spans over two decades."""
    before = axes.dataLim.frozen()
    yield
    if chart.yscale == "log" and (axes.dataLim.intervaly != before.intervaly).any():
        axes.dataLim = before
        for heights in _heights(chart, curve):
            axes.update_datalim(np.c_[curve.x, heights], updatex=False)


def _draw_formula(axes: Axes, chart: Chart, curve: Curve, style: Style) -> None:
    """Draw a closed form as a line. On a log scale it does not stretch the axis far below the simulated points."""
    assert curve.formula
    x, y = curve.formula
    line = Line2D(x, y, **line_look(style._replace(dashes=SOLID) if style.dashes == NO_LINE else style, marker=""))
    axes.add_artist(line)
    lowest = np.fmin.reduce(_marked_heights(curve), initial=np.inf) if chart.yscale == "log" else -np.inf
    axes.update_datalim(np.c_[x, y][y >= lowest / _LOG_REACH])


def point_look(style: Style) -> dict[str, Any]:
    """The look of markers that no line joins. Their filling stands for the line style."""
    if style.fill == "none" and style.dashes in VARIANT_DASHES:
        style = style._replace(fill=FILLS[VARIANT_DASHES.index(style.dashes)])
    return line_look(style, linestyle="")


def _marked_heights(curve: Curve) -> Array:
    """Where each point is drawn: at its value, or else at its upper limit."""
    return curve.y if curve.limit is None else np.fmax(curve.y, curve.limit)


def _mark_failures(axes: Axes, x: Array, curve: Curve) -> None:
    _mark(axes, x, _marked_heights(curve), curve.failed > 0, _FAILED, 3)
    if (lost := (curve.failed == curve.trials) & (curve.trials > 0)).any():
        axes.plot(x[lost], np.full(lost.sum(), 0.04), transform=axes.get_xaxis_transform(), **_FAILED)


def _bands_overlap(curves: Sequence[Curve], kind: str, is_log: bool) -> bool:
    """Whether any two curves' bands overlap enough to hide each other."""
    if len(curves) < 2:
        return False
    bands = np.array(_common_bands(curves) if kind == "cdf" else [(curve.low, curve.high) for curve in curves])
    bands = np.log(on_scale(bands, "log")) if is_log else np.where(np.isfinite(bands), bands, np.nan)
    height = np.fmax.reduce(bands, axis=None) - np.fmin.reduce(bands, axis=None)
    shared = (np.minimum(a[1], b[1]) - np.maximum(a[0], b[0]) for a, b in itertools.combinations(bands, 2))
    return any(np.fmax(overlap, 0).mean() > _MOST_OVERLAP * height for overlap in shared)


def _common_bands(cdfs: Sequence[Curve]) -> list[tuple[Array, Array]]:
    """Each CDF's interval, interpolated on one grid of values."""
    values = np.concatenate([curve.x for curve in cdfs])
    grid = np.linspace(np.fmin.reduce(values), np.fmax.reduce(values), 50)
    return [
        (np.interp(grid, curve.x, curve.low, np.nan, np.nan), np.interp(grid, curve.x, curve.high, np.nan, np.nan))
        for curve in cdfs
    ]


def _draw_bars(axes: Axes, at: Array, low: Array, high: Array, style: Style, *, across: bool = False) -> None:
    """Draw error bars as one broken line, with a cap at each end. They stand upright unless `across`."""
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
    if shown := evenly_spaced(np.flatnonzero(where & ~np.isnan(y)).tolist(), 2 * _MOST_MARKERS):
        beside = offset_copy(axes.transData, axes.get_figure(root=True), shift_points, 5, "points")
        axes.plot(x[shown], y[shown], transform=beside, **mark)


def _draw_cdf(axes: Axes, chart: Chart, line: Line, place: float, intervals: bool | str, opacity: float) -> None:
    curve, style, label = line
    x = np.r_[curve.x[0], curve.x]
    y = np.r_[0 if curve.limit is None else np.nan, curve.y]  # only a linear scale has a 0
    axes.plot(x, y, drawstyle="steps-post", label=label, **line_look(style, marker=""))
    # Each scheme has its markers at heights of its own, so curves that coincide can be told apart.
    bottom, top = (0, 1) if curve.limit is None else (curve.y[0], curve.y[-1])
    heights = bottom + (top - bottom) * (np.arange(4) + place) / 4
    at = np.searchsorted(curve.y, heights).clip(max=len(curve.x) - 1)
    axes.plot(curve.x[at], heights, **line_look(style, linestyle=""))
    with _bounded_reach(axes, chart, curve):
        if intervals is True:
            band = curve.x, curve.low, curve.high
            axes.fill_between(*band, step="post", color=style.colour, alpha=opacity, linewidth=0)
        elif intervals:
            _draw_bars(axes, curve.x[at], curve.low[at], curve.high[at], style)


def colour_scale(view: View, chart: Chart) -> Normalize:
    """The colour scale that all of a map's panels and pages share."""
    is_log = chart.yscale == "log"
    values = np.concatenate([curve.y for curve in chart.all_curves])
    values = values[~np.isnan(values)]
    ends = (values.min(), values.max()) if len(values) else (1, 10)
    wanted = (chart.is_main and view.choices.ylim) or (None, None)
    low, high = sorted(found if given is None else given for found, given in zip(ends, wanted, strict=True))
    return LogNorm(low, high) if is_log else Normalize(low, high)


def clipped_ends(chart: Chart, scale: Normalize) -> str:
    """Which ends of the colour bar get an arrow, for values beyond them."""
    values = np.concatenate([curve.y for curve in chart.curves])
    return ["neither", "min", "max", "both"][int((values < scale.vmin).any()) + 2 * int((values > scale.vmax).any())]


def draw_map(axes: Axes, view: View, panel: Panel, scale: Normalize, inches: float) -> QuadMesh:
    """Draw a heat map of one scheme's mean over two swept settings."""
    (x, x_edges), (y, y_edges) = (_cells(view, name) for name in (str(view.axis), view.map_axis))
    values = np.ma.masked_invalid([curve.y for curve in panel.curves])
    axes.grid(False)
    # As vectors, the cells would show seams in most PDF viewers.
    mesh = axes.pcolormesh(x_edges, y_edges, values, norm=scale, cmap="viridis", rasterized=True)
    halo = [withStroke(linewidth=1.2, foreground="white")]
    failed = np.array([curve.failed > 0 for curve in panel.curves])
    for where, mark in ((failed, _FAILED), (np.array([curve.doubtful for curve in panel.curves]) & ~failed, _DOUBTFUL)):
        rows, columns = np.nonzero(where)
        if len(rows):
            axes.plot(x[columns], y[rows], path_effects=halo, **mark)
    _set_ticks(axes, axes.xaxis, view, view.axis, inches)
    _set_ticks(axes, axes.yaxis, view, view.map_axis, 2 * inches)  # these labels stack, and so need less room
    axes.tick_params(direction="out", which="both")
    axes.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    return mesh


def _cells(view: View, name: str) -> tuple[Array, Array]:
    """The centres of the cells along one axis, and their edges, which lie halfway between those."""
    values = view.in_order(name)
    if len(values) < 2 or not is_number(values[0]):
        return np.arange(len(values)), np.arange(len(values) + 1) - 0.5
    is_log = _is_geometric(view, name)
    centres = np.log(values) if is_log else np.array(values, float)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.array(values, float), np.exp(edges) if is_log else edges


def scale_curves(axes: Axes, view: View, chart: Chart, inches: float) -> None:
    """Set the scales, ticks and limits of a panel of curves that is about `inches` wide.

    Limits that a user has fixed on the Axes stay, unless `plot` has others.
    """
    if chart.yscale:
        axes.set_yscale("log" if chart.yscale == "log" else "linear")
    if chart.xscale:
        axes.set_xscale("log" if chart.xscale == "log" else "linear")
    if chart.pages > 1:
        _span_all_pages(axes, chart)
    if chart.has_swept_x and chart.xscale not in DECIBELS:
        _set_ticks(axes, axes.xaxis, view, view.axis, inches)
    elif axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=_ROUND_STEPS, integer=chart.kind == "convergence"))
    if chart.has_swept_x and not view.has_curves:
        axes.set_xlim(-0.5, max(len(view.xs), 1) - 0.5)
    elif chart.has_swept_x and chart.curves:  # also where the curves have gaps at their ends
        axes.update_datalim(np.c_[chart.curves[0].x, np.ones(len(view.xs))], updatey=False)
        axes.autoscale_view(scaley=False)
    if axes.get_yscale() == "linear":
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=_ROUND_STEPS, min_n_ticks=3))
    if axes.get_autoscaley_on():
        axes.set_ylim(_y_limits(axes, view, chart), auto=None)


def label_log_axes(axes: Axes, view: View, chart: Chart) -> None:
    """Label the ticks of the log axes. Call it last, since it depends on the limits."""
    _label_short_log_axis(axes.yaxis)
    if chart.xscale == "log":
        _label_short_log_axis(axes.xaxis, view.xs if chart.has_swept_x else ())


def _label_short_log_axis(axis: Axis, swept: Sequence[float] = ()) -> None:
    """Label a short log axis with plain numbers, such as 6 for 6 × 10⁰. A few whole swept values are its ticks."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and low > 1e-3 and high < min(100 * low, 1e4):
        are_ticks = 1 < len(swept) <= _MOST_LOG_TICKS and all(isinstance(value, int) for value in swept)
        axis.set_major_locator(FixedLocator(swept) if are_ticks else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
        if are_ticks:
            axis.set_minor_locator(NullLocator())


def _set_ticks(axes: Axes, axis: Axis, view: View, name: str | None, inches: float) -> None:
    """Put ticks at the swept values if those fit, and otherwise at round ones. Words stand at 0, 1, 2 and so on."""
    values = view.in_order(name) if name else []
    if name is None or len(values) < 2 or not is_number(values[0]):
        axis.set_ticks(range(len(values)), [_word_tick(view, value, inches / len(values)) for value in values])
    elif _is_geometric(view, name):
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    elif (ticks := _swept_ticks(values, inches)) and not (axis is axes.xaxis and view.choices.xlim):
        axis.set_major_locator(FixedLocator(ticks))
    else:
        steps = _DEGREE_STEPS if view.campaign.table[name].unit == "deg" else _ROUND_STEPS
        axis.set_major_locator(MaxNLocator("auto", steps=steps, integer=isinstance(values[0], int), min_n_ticks=3))


def _is_geometric(view: View, name: str) -> bool:
    """Whether a swept setting gets a log scale: as `plot` says, or else where its values grow by factors."""
    if name == view.axis and view.choices.xscale and view.kind not in ("cdf", "convergence", "trade-off"):
        return view.choices.xscale == "log"
    values = view.in_order(name)
    if values[0] <= 0 or values[-1] < 50 * values[0] or view.campaign.table[name].unit in ("dB", "dBm", "deg"):
        return False
    return bool(np.median(values) < values[-1] / 4)


def _word_tick(view: View, value: Any, inches: float) -> str:
    label = swept_label(view, value)
    if value in view.choices.labels and "$" in label:
        return label
    return textwrap.fill(label, max(int(inches * _LETTERS_AN_INCH), 6), break_long_words=False)


def _swept_ticks(values: Sequence[Any], inches: float) -> list[float]:
    """Ticks at every swept value, or every second or third, if they are evenly spaced and short."""
    letters = max(len(value_label(value)) for value in values)
    if letters > 5 or not np.allclose(np.diff(values), values[1] - values[0], atol=0):
        return []
    fitting = inches * _LETTERS_AN_INCH / (letters + 1.5)
    for step in (1, 2, 3):
        ticks = list(values[::step])
        is_round = values[-1] - values[0] < 5 or all(tick == round(tick) for tick in ticks)
        if ticks[-1] == values[-1] and len(ticks) - 1 < fitting and is_round:
            return ticks
    return []


def _span_all_pages(axes: Axes, chart: Chart) -> None:
    for curve in chart.all_curves:
        for heights in _heights(chart, curve):
            axes.update_datalim(np.c_[curve.x, heights], updatex=not chart.has_swept_x)
    axes.autoscale_view()


def _heights(chart: Chart, curve: Curve) -> list[Array]:
    """The heights that the y axis must hold."""
    low = np.maximum(curve.low, curve.y / _LOG_REACH) if chart.yscale == "log" else curve.low
    return [_marked_heights(curve), low, curve.high]


def _y_limits(axes: Axes, view: View, chart: Chart) -> tuple[float, float]:
    if chart.kind == "loss":
        losses = np.concatenate([curve.y for curve in chart.all_curves] or [np.empty(0)])
        losses = losses[~np.isnan(losses)]
        return (losses.min() / 2, losses.max() * 4) if len(losses) else (SMALLEST_LOSS, 1)
    low, high = axes.get_ylim()
    if any((curve.low == -np.inf).any() for curve in chart.all_curves):  # those intervals run off the panel
        heights = np.concatenate([each for curve in chart.all_curves for each in _heights(chart, curve)])
        heights = heights[np.isfinite(heights)]
        return heights.min() - 3, heights.max() + 1
    if chart.yscale in DECIBELS:
        return low, high
    if chart.kind == "cdf":
        return low if axes.get_yscale() == "log" else 0, 1
    if axes.get_yscale() == "log":
        limits = np.concatenate([curve.limit for curve in chart.all_curves if curve.limit is not None] or [np.empty(0)])
        below_arrows = np.fmin.reduce(limits, initial=np.inf) / (high / low) ** 0.07
        return min(low, below_arrows), min(high, 1.25) if chart.is_probability else high
    if view.metrics[chart.quantity].low == 0 and axes.dataLim.y0 >= 0:
        low = max(low, -0.03 * high) if view.has_curves else -0.03 * high
    return low, high + 0.04 * (high - low)  # leaves room for the marks
