"""The composer of every figure: it puts a chart's curves or maps, titles, labels and legend into a grid of Axes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import SOLID, Style
from hjdist._report.charts import Chart, Curve, Panel
from hjdist._report.curves import Line, draw_lines, interval_look, line_look, mark_keys, point_look
from hjdist._report.labels import axis_labels, chart_notes, failed_share, legend_label, point_words, setting_axis_label
from hjdist._report.maps import clipped_ends, colour_scale, draw_map
from hjdist._report.scales import label_log_axes, scale_curves
from hjdist._report.styles import styles, variant_style
from hjdist._report.view import View

_MOST_KEYS = 8  # in one column of a legend
_GREY = Style("#333333", "", 4.2, SOLID)
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")  # TeX is never broken
Key = tuple[Any, str]  # an entry of the legend: what is drawn, and its label


class Room(NamedTuple):
    """The size of a figure in inches, as it would be with a paper's 8 pt text."""

    panel_width: float
    height: float  # of all its panels
    owns_figure: bool  # then the legend stands above the panels, and they share their axes' labels


def compose(grid: Sequence[Axes], view: View, chart: Chart, room: Room) -> Legend | None:
    """Draw each of the chart's panels into one Axes. What they hold already stays. Returns the legend."""
    earlier = list(zip(*grid[0].get_legend_handles_labels(), strict=True))
    x_label, y_label = axis_labels(view, chart)
    if chart.kind == "map":
        keys = []  # the titles name the schemes
        _draw_maps(grid, view, chart, room, y_label)
        y_label = setting_axis_label(view, view.map_axis)
    else:
        keys = _draw_curves(grid, view, chart, room)
    for axes, panel in zip(grid, chart.panels, strict=True):
        if not axes.get_title():
            axes.set_title(_title(view, chart, panel, round(22 * room.panel_width)))
        view.choices.act_on(axes, _main_axes(chart))
    if chart.kind != "map":
        label_log_axes(grid[0], view, chart)

    figure = grid[0].figure
    x_label = _wrapped(x_label, 60)
    y_label = _wrapped(y_label, round(19 * room.height)) if room.owns_figure else y_label
    if room.owns_figure and len(grid) > 1:
        figure.supxlabel(x_label)
        figure.supylabel(y_label, multialignment="center")
    else:
        for axes in grid:
            axes.set(xlabel=x_label, ylabel=y_label)
    groups: list[Sequence[Key]] = [earlier, *keys, mark_keys(chart)]
    return _add_legend(figure if room.owns_figure else grid[0], list(filter(None, groups)), chart_notes(view, chart))


def _main_axes(chart: Chart) -> list[str]:
    if chart.kind == "map":
        return ["x"]  # its colours stand for y
    return ["x"] * chart.has_main_x + ["y"] * chart.is_main


def _draw_curves(grid: Sequence[Axes], view: View, chart: Chart, room: Room) -> list[list[Key]]:
    """Returns the legend's entries: those of the schemes, and those of the variants if they stand apart."""
    looks = styles(view.campaign.outlines.values(), view.choices)
    schemes = list(dict.fromkeys(curve.scheme for curve in chart.all_curves))
    variants = list({tuple(curve.variant.values()): curve.variant for curve in chart.all_curves}.values())

    def varied(style: Style, variant: Point) -> Style:
        if not variant:
            return style
        return variant_style(style, variants.index(variant), len(variants), view.choices, is_alone=len(schemes) == 1)

    def line(curve: Curve) -> Line:
        label = ", ".join([legend_label(view, curve.scheme), *point_words(view, chart, curve.variant)])
        return Line(curve, varied(looks[curve.scheme], curve.variant), label)

    intervals = interval_look(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        lines = [line(curve) for curve in panel.curves]
        draw_lines(axes, view, chart, lines, intervals, mark_doubts=not _is_all_doubtful(chart, panel))
    scale_curves(grid[0], view, chart, room.panel_width)

    def key(style: Style, label: str, curves: Sequence[Curve] = ()) -> Key:
        has_points = chart.has_swept_x and not view.has_curves and len(variants) > 1
        look = point_look(style._replace(marker=style.marker or "o")) if has_points else line_look(style)
        return Line2D([], [], **look), label + (failed_share(chart, curves) if curves else "")

    if min(len(schemes), len(variants)) > 1 and (view.choices.curves or len(schemes) * len(variants) > _MOST_KEYS):
        by_scheme = {name: [curve for curve in chart.curves if curve.scheme == name] for name in schemes}
        return [
            [key(looks[name]._replace(dashes=SOLID), legend_label(view, name), by_scheme[name]) for name in schemes],
            [key(varied(_GREY, variant), ", ".join(point_words(view, chart, variant))) for variant in variants],
        ]
    alike: dict[tuple[Any, ...], list[Curve]] = {}
    for curve in chart.curves:
        alike.setdefault((curve.scheme, *curve.variant.values()), []).append(curve)
    return [[key(line(curves[0]).style, line(curves[0]).label, curves) for curves in alike.values()]]


def _draw_maps(grid: Sequence[Axes], view: View, chart: Chart, room: Room, label: str) -> None:
    scale = colour_scale(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        mesh = draw_map(axes, view, panel, scale, room.panel_width)
    rows = grid[0].get_gridspec().nrows if len(grid) > 1 else 1  # type: ignore[union-attr]
    label = _wrapped(label, 36 * rows) if room.owns_figure else label
    grid[0].figure.colorbar(mesh, ax=grid, label=label, extend=clipped_ends(chart, scale), aspect=20 * rows, pad=0.03)


def _is_all_doubtful(chart: Chart, panel: Panel) -> bool:
    """Then the panel's title is marked, in place of every point."""
    has_title = chart.kind != "map" and bool(panel.point)
    return has_title and bool(panel.curves) and all(curve.doubtful.all() for curve in panel.curves)


def _title(view: View, chart: Chart, panel: Panel, letters: int) -> str:
    parts = point_words(view, chart, panel.point)
    if chart.kind == "map":
        parts.insert(0, legend_label(view, panel.curves[0].scheme) + failed_share(chart, panel.curves))
    fits = _length(", ".join(parts)) <= letters
    title = ", ".join(parts) if fits else "\n".join(_wrapped(part, letters) for part in parts)
    return title + " †" * _is_all_doubtful(chart, panel)


def _length(text: str) -> int:
    """About the letters that show, where a TeX command makes one."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[${}^]", "", text)))


def _wrapped(text: str, letters: int) -> str:
    if _length(text) <= letters:
        return text
    lines: list[str] = []
    for word in _WORD.findall(text):
        if lines and _length(f"{lines[-1]} {word}") <= letters:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(lines)


def _add_legend(holder: FigureBase | Axes, groups: Sequence[Sequence[Key]], notes: Sequence[str]) -> Legend | None:
    """Inside an Axes, or above a figure's panels in as many columns as fit, which is best one for each group."""
    if not groups and not notes:
        return None
    blank = Line2D([], [], linestyle=""), ""
    keys = [key for group in groups for key in group] or [blank]
    if isinstance(holder, Axes):
        layout = {"ncols": 2, "fontsize": "small"} if len(keys) > _MOST_KEYS else {}
        return _legend(holder, keys, "\n".join(notes), **layout)
    layouts = [(keys, columns) for columns in ((4, 2, 1) if len(keys) == 4 else (3, 2, 1))]
    if len(groups) > 1 and len(groups[1]) > 1:
        rows = max(map(len, groups))
        layouts.insert(0, ([key for group in groups for key in (*group, *[blank] * (rows - len(group)))], len(groups)))
    for entries, columns in layouts:
        wrapped = [(handle, _wrapped(label, 60)) for handle, label in entries]
        legend = _legend(holder, wrapped, _wrapped(" ".join(notes), 66), loc="outside upper center", ncols=columns)
        legend.get_title().set_fontstyle("italic")
        if legend.get_window_extent().width <= 0.98 * holder.get_window_extent().width or columns == 1:
            break
        legend.remove()
    return legend


def _legend(holder: FigureBase | Axes, keys: Sequence[Key], title: str, **layout: Any) -> Legend:
    legend = holder.legend([handle for handle, _ in keys], ["-"] * len(keys), title=title or None, **layout)
    for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
        text.set_text(label)  # afterwards, since Matplotlib would hide one that starts with _
    return legend
