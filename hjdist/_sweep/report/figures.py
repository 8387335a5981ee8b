"""Drawing a chart at the width of one column of a paper."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from hjdist._base.arrays import Array
from hjdist._base.style import Style
from hjdist._sweep.report.charts import SMALLEST_LOSS, Chart, Curve, Panel
from hjdist._sweep.report.styles import axis_label, setting_label, styles, without_maths
from hjdist._sweep.report.text import percent, printable, spread, value_text
from hjdist._sweep.report.view import View

WIDTH_INCHES = 3.5
_MOST_MARKERS = 11
_PAPER: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.labelsize": 9,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "figure.labelsize": 9,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 0.9,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.2,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's default, Type 3
    "savefig.dpi": 400,
}
_FAILED: dict[str, Any] = {
    "marker": "$!$",
    "color": "#B00020",
    "markersize": 5,
    "linestyle": "",
    "markeredgewidth": 0.4,
}
_UNSUPPORTED: dict[str, Any] = _FAILED | {"marker": r"$\dag$", "color": "#444444", "markeredgewidth": 0.1}


@contextmanager
def paper_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _PAPER]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def render(view: View, chart: Chart) -> dict[str, bytes]:
    """The figure's files, by suffix."""
    files = {}
    title = {"Title": printable(view.campaign.name)}
    with paper_style():
        figure = draw(view, chart)
        for suffix, metadata in (("png", title), ("pdf", title | {"CreationDate": None})):
            file = io.BytesIO()
            figure.savefig(file, format=suffix, metadata=metadata)
            figure.set_layout_engine("none")  # once is enough
            files[suffix] = file.getvalue()
    return files


def draw(view: View, chart: Chart) -> Figure:
    count, looks = len(chart.panels), styles(view.campaign.outlines.values())
    columns = 1 if count in (1, 3) else 2
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH_INCHES, 3), layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    if count < len(grid):
        grid[-1].remove()
        grid[-1 - columns].tick_params(labelbottom=True)
    for axes, panel in zip(grid, chart.panels, strict=False):
        _draw_panel(axes, view, chart, panel, looks)
        axes.set_title(_title(view, panel, one_line=columns == 1))
    _scale(grid[0], view, chart)
    panel_inches = 2.45 if rows == 1 else 0.4 + 1.45 * rows
    figure.set_figheight(panel_inches + _add_legend(figure, view, chart, looks))
    x_label, y_label = _axis_labels(view, chart)
    if count == 1:
        grid[0].set(xlabel=x_label, ylabel=y_label)
    else:
        figure.supxlabel(x_label)
        figure.supylabel(y_label, y=(panel_inches / 2 + 0.1) / figure.get_figheight())
    return figure


def _line(style: Style, **changes: str) -> dict[str, Any]:
    return {
        "color": style.colour,
        "marker": style.marker,
        "markersize": style.size,
        "markerfacecolor": "none",
        "linestyle": (0, style.dashes) if style.dashes else "-",
        **changes,
    }


def _draw_panel(axes: Axes, view: View, chart: Chart, panel: Panel, looks: dict[str, Style]) -> None:
    curves = panel.curves
    opacity = min(0.14, 0.32 / max(len(curves), 1))  # bands that coincide must not add up to a dark one
    for index, curve in enumerate(curves):
        style, place = looks[curve.scheme], (index + 0.5) / len(curves)
        if chart.kind == "cdf":
            _draw_cdf(axes, curve, style, place, opacity)
            continue
        y = np.where(curve.y >= SMALLEST_LOSS, curve.y, np.nan) if chart.kind == "loss" else curve.y
        low, high = (np.where(np.isnan(y), np.nan, end) for end in (curve.low, curve.high))
        low = np.maximum(low, SMALLEST_LOSS / 10) if chart.kind == "loss" else low
        if view.has_curves:
            x = np.array(view.xs, float)
            marked = _marker_turns(curve, [curve] if chart.kind == "loss" else curves)
            axes.plot(x, y, markevery=marked, label=curve.scheme, **_line(style))
            axes.fill_between(x, low, high, color=style.colour, alpha=opacity, linewidth=0)
        else:  # no line joins the points, so the schemes stand side by side
            x = np.arange(len(y)) + 0.7 * (place - 0.5)
            axes.plot(x, y, label=curve.scheme, **_line(style, linestyle=""))
            axes.vlines(x, low, high, color=style.colour)
        _mark(axes, x, y, curve.failed > 0, _FAILED, 3)
        if not _wholly_unsupported(panel):
            _mark(axes, x, y, curve.doubtful, _UNSUPPORTED, -3)
        if (lost := (curve.failed == curve.trials) & (curve.trials > 0)).any():
            axes.plot(x[lost], np.full(lost.sum(), 0.04), transform=axes.get_xaxis_transform(), **_FAILED)


def _marker_turns(curve: Curve, curves: list[Curve]) -> list[int]:
    """The points that get a marker. Curves that coincide take turns, or their markers would make one blot."""
    points = spread(range(len(curve.y)), _MOST_MARKERS)
    heights = np.concatenate([other.y for other in curves])
    near = 0.04 * (np.fmax.reduce(heights) - np.fmin.reduce(heights))
    alike = [other.scheme for other in curves if (abs(other.y - curve.y) <= near).all()]
    if len(alike) < 3:
        return points
    turns = min(len(alike), len(points))
    return points[alike.index(curve.scheme) % turns :: turns]


def _mark(axes: Axes, x: Array, y: Array, where: Array, mark: dict[str, Any], shift_points: float) -> None:
    if shown := spread(np.flatnonzero(where & ~np.isnan(y)).tolist(), 2 * _MOST_MARKERS):
        beside = offset_copy(axes.transData, axes.get_figure(root=True), shift_points, 5, "points")
        axes.plot(x[shown], y[shown], transform=beside, **mark)


def _wholly_unsupported(panel: Panel) -> bool:
    """Then the panel's title is marked, in place of every point."""
    return bool(panel.curves) and all(curve.doubtful.all() for curve in panel.curves)


def _draw_cdf(axes: Axes, curve: Curve, style: Style, place: float, opacity: float) -> None:
    assert curve.x is not None
    x, y = np.r_[curve.x[0], curve.x], np.r_[0, curve.y]
    axes.plot(x, y, drawstyle="steps-post", label=curve.scheme, **_line(style, marker=""))
    axes.fill_between(curve.x, curve.low, curve.high, step="post", color=style.colour, alpha=1.3 * opacity, linewidth=0)
    # Each scheme has its markers at heights of its own, so curves that coincide can be told apart.
    heights = (np.arange(4) + place) / 4
    values = curve.x[np.searchsorted(curve.y, heights).clip(max=len(curve.x) - 1)]
    axes.plot(values, heights, **_line(style, linestyle=""))


def _scale(axes: Axes, view: View, chart: Chart) -> None:
    if chart.kind == "cdf":
        axes.set_ylim(0, 1)
        return
    if chart.kind == "loss":
        losses = np.concatenate([curve.y for panel in chart.panels for curve in panel.curves])
        losses = losses[losses >= SMALLEST_LOSS]
        axes.set_ylim((losses.min() / 2, losses.max() * 4) if len(losses) else (SMALLEST_LOSS, 1))
        axes.set_yscale("log")
    else:
        low, high = axes.get_ylim()
        if view.metrics[chart.quantity].low == 0:
            low = max(low, -0.03 * high) if view.has_curves else -0.03 * high
        axes.set_ylim(low, high + 0.04 * (high - low))  # leaves room for the marks
    if not view.has_curves:
        labels = [f"{x:g}" if isinstance(x, float) else without_maths(value_text(x)) for x in view.xs]
        axes.set_xticks(range(len(labels)), labels)
        axes.set_xlim(-0.5, max(len(labels), 1) - 0.5)
    elif _is_geometric(view):
        axes.set_xscale("log")
    elif isinstance(view.xs[0], int):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _is_geometric(view: View) -> bool:
    xs = view.xs
    if xs[0] <= 0 or xs[-1] < 50 * xs[0] or view.campaign.table[str(view.axis)].unit in ("dB", "dBm", "deg"):
        return False
    return bool(np.median(xs) < xs[-1] / 4)


def _title(view: View, panel: Panel, one_line: bool) -> str:
    parts = [setting_label(view.campaign.table[name], value) for name, value in panel.point.items()]
    parts += [] if panel.probability is None else [f"{percent(panel.probability)} outage"]
    fits = len(", ".join(parts)) <= (64 if one_line else 34)
    return (", " if fits else "\n").join(parts) + " †" * _wholly_unsupported(panel)


def _axis_labels(view: View, chart: Chart) -> tuple[str, str]:
    metric = view.metrics[chart.quantity]
    if chart.kind == "cdf":
        return metric.with_unit(metric.title), "Cumulative probability"
    y_label = {
        "mean": f"Mean {metric.label}",
        "outage": metric.quantile_label[0].upper() + metric.quantile_label[1:],
        "loss": f"Loss against {view.outline.reference}",
    }[chart.kind]
    return axis_label(view.campaign.table[view.axis]) if view.axis else "", metric.with_unit(y_label)


def _add_legend(figure: Figure, view: View, chart: Chart, looks: dict[str, Style]) -> float:
    """Put it above the panels, in as many columns as fit. Returns its height in inches."""
    curves = [curve for panel in chart.panels for curve in panel.curves]
    entries = []
    for scheme in dict.fromkeys(curve.scheme for curve in curves):
        rows = slice(1) if chart.kind == "cdf" else slice(None)  # a CDF's rows all count the same trials
        failed, trials = np.sum([(c.failed[rows].sum(), c.trials[rows].sum()) for c in curves if c.scheme == scheme], 0)
        share = f" ({percent(float(f'{failed / trials:.2g}'))} failed)" if failed else ""
        entries.append((Line2D([], [], **_line(looks[scheme])), view.marked(scheme, 36) + share))
    if chart.kind != "cdf" and any(curve.failed.any() for curve in curves):
        entries.append((Line2D([], [], **_FAILED), "trials failed here"))
    if any(curve.doubtful.any() for curve in curves):
        entries.append((Line2D([], [], **_UNSUPPORTED), "too few samples"))

    for columns in (4, 2, 1) if len(entries) == 4 else (3, 2, 1):
        legend = figure.legend(
            [line for line, _ in entries], ["-"] * len(entries), loc="outside upper center", ncols=columns
        )
        legend.set_title("\n".join(line for note in _notes(view, chart) for line in textwrap.wrap(note, 66)))
        # Set afterwards, since Matplotlib would hide a label that starts with _ and typeset one that holds $.
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, parse_math=False)
        legend.get_title().set(parse_math=False, style="italic")
        box = legend.get_window_extent()
        if box.width <= 0.98 * figure.bbox.width or columns == 1:
            break
        legend.remove()
    return float(box.height / figure.dpi)


def _notes(view: View, chart: Chart) -> list[str]:
    notes = [view.run.partial_note] if view.run.partial else []
    if mark := view.metrics[chart.quantity].mark:
        notes.append(f"With {mark}.")
    if chart.possible_panels > len(chart.panels):
        notes.append(f"{len(chart.panels)} of {chart.possible_panels:,} panels are shown.")
    if chart.lossless:
        names = ", ".join(view.marked(name, 36) for name in chart.lossless)
        notes.append(f"Equal to {view.outline.reference}: {names}")
    return notes
