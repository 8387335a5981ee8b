"""Composing a chart's panels, titles and legend, in a figure as wide as a paper's column or in the user's Axes."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import SOLID, Style
from hjdist._report.charts import Chart, Curve, Panel, in_one_panel, with_yscale
from hjdist._report.labels import (
    axis_labels,
    chart_notes,
    failed_share,
    legend_label,
    point_words,
    setting_axis_label,
    users_texts,
)
from hjdist._report.panels import (
    Line,
    clipped_ends,
    colour_scale,
    draw_lines,
    draw_map,
    interval_look,
    label_log_axes,
    line_look,
    mark_keys,
    point_look,
    scale_curves,
)
from hjdist._report.styles import WIDTH_INCHES, paper_style, styles, variant_style
from hjdist._report.text import printable
from hjdist._report.view import View
from hjdist._util.errors import HjdistError

_MARGIN_INCHES = 0.6
_MOST_KEYS = 8  # in one column of a legend
_GREY = Style("#333333", "", 4.2, SOLID)
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")  # TeX is never broken
Key = tuple[Any, str]  # an entry of the legend: what is drawn, and its label


def render(view: View, chart: Chart, suffixes: Iterable[str] = ("png", "pdf")) -> dict[str, bytes]:
    """Draw a chart in the paper's style. Returns the contents of its files, by suffix."""
    with paper_style(users_texts(view)):
        return saved(column_figure(view, chart), view.campaign.name, suffixes)


def saved(figure: Figure, title: str, suffixes: Iterable[str]) -> dict[str, bytes]:
    files = {}
    for suffix in suffixes:
        file = io.BytesIO()
        undated = {"CreationDate": None} if suffix == "pdf" else {}
        figure.savefig(file, format=suffix, metadata={"Title": printable(title), **undated})
        figure.set_layout_engine("none")  # once is enough
        files[suffix] = file.getvalue()
    return files


def column_figure(view: View, chart: Chart) -> Figure:
    """Draw a chart into a new figure that is as wide as one column of a paper."""
    count = len(chart.panels)
    is_map = chart.kind == "map"
    columns = 1 if count in (1, 3) and chart.pages == 1 else 2
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH_INCHES, 3), layout="constrained")
    FigureCanvasAgg(figure)
    grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
    if count < len(grid):
        grid.pop().remove()
        grid[max(len(grid) - columns, 0)].tick_params(labelbottom=True)
    width = (WIDTH_INCHES - _MARGIN_INCHES * (1 + is_map)) / columns
    height = 2.45 if rows == 1 else 0.4 + 1.45 * rows
    height *= 0.85 if is_map and columns == 2 else 1

    legend = _compose(grid, view, chart, _Size(width, height, owns_figure=True))
    figure.set_figheight(height + (legend.get_window_extent().height / figure.dpi if legend else 0))
    if count > 1:  # beside the panels, whatever the legend's height
        figure.supylabel(figure.get_supylabel(), y=(height / 2 + 0.1) / figure.get_figheight())
    return figure


def draw_into(ax: Axes | None, view: View, chart: Chart) -> Axes:
    """Draw a chart into the user's Axes and in the user's style, with its panels as further curves.

    Without an Axes it makes a pyplot figure, where each panel of a map gets one, and returns the first.
    """
    chart = chart if chart.kind == "map" else in_one_panel(chart)
    count = len(chart.panels)
    if ax is not None and count > 1:
        raise HjdistError(
            f"this map has {count} panels, and an Axes holds one. Choose it with schemes=[NAME], and with "
            "at={SETTING: VALUE} for each further swept setting, or leave out the Axes."
        )
    grid = _new_axes(count) if ax is None else [ax]
    if chart.kind != "map" and chart.yscale is None and grid[0].get_yscale() == "log":
        chart = with_yscale(chart, "log")
    points = float(grid[0].xaxis.get_major_ticks(1)[0].label1.get_fontsize())
    width, height = (pixels / grid[0].figure.dpi * 8 / points for pixels in grid[0].bbox.size)
    _compose(grid, view, chart, _Size(width, height, owns_figure=False))
    return grid[0]


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot  # which picks a backend, so it stays out of every other path

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.2 * columns + 0.8, 2.8 * rows) if count > 1 else None, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


class _Size(NamedTuple):
    """The size of a figure in inches, as it would be with a paper's 8 pt text."""

    panel_width: float
    height: float  # of all its panels
    owns_figure: bool  # then the legend stands above the panels, and they share their axes' labels


def _compose(grid: Sequence[Axes], view: View, chart: Chart, size: _Size) -> Legend | None:
    """Draw each of the chart's panels into one Axes. What they hold already stays. Returns the legend."""
    earlier = list(zip(*grid[0].get_legend_handles_labels(), strict=True))
    x_label, y_label = axis_labels(view, chart)
    if chart.kind == "map":
        keys = []  # the titles name the schemes
        _draw_maps(grid, view, chart, size, y_label)
        y_label = setting_axis_label(view, view.map_axis)
    else:
        keys = _draw_curves(grid, view, chart, size)
    for axes, panel in zip(grid, chart.panels, strict=True):
        if not axes.get_title():
            axes.set_title(_title(view, chart, panel, round(22 * size.panel_width)))
        view.choices.act_on(axes, _main_axes(chart))
    if chart.kind != "map":
        label_log_axes(grid[0], view, chart)

    figure = grid[0].figure
    x_label = _wrapped(x_label, 60)
    y_label = _wrapped(y_label, round(19 * size.height)) if size.owns_figure else y_label
    if size.owns_figure and len(grid) > 1:
        figure.supxlabel(x_label)
        figure.supylabel(y_label, multialignment="center")
    else:
        for axes in grid:
            axes.set(xlabel=x_label, ylabel=y_label)
    groups: list[Sequence[Key]] = [earlier, *keys, mark_keys(chart)]
    return _add_legend(figure if size.owns_figure else grid[0], list(filter(None, groups)), chart_notes(view, chart))


def _main_axes(chart: Chart) -> list[str]:
    if chart.kind == "map":
        return ["x"]  # its colours stand for y
    return ["x"] * chart.has_main_x + ["y"] * chart.is_main


def _draw_curves(grid: Sequence[Axes], view: View, chart: Chart, size: _Size) -> list[list[Key]]:
    """Draw the panels' curves. Returns the legend's entries for the schemes, and any separate ones for variants."""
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
    scale_curves(grid[0], view, chart, size.panel_width)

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


def _draw_maps(grid: Sequence[Axes], view: View, chart: Chart, size: _Size, label: str) -> None:
    scale = colour_scale(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        mesh = draw_map(axes, view, panel, scale, size.panel_width)
    rows = grid[0].get_gridspec().nrows if len(grid) > 1 else 1  # type: ignore[union-attr]
    label = _wrapped(label, 36 * rows) if size.owns_figure else label
    grid[0].figure.colorbar(mesh, ax=grid, label=label, extend=clipped_ends(chart, scale), aspect=20 * rows, pad=0.03)


def _is_all_doubtful(chart: Chart, panel: Panel) -> bool:
    """Whether every point of the panel has too few samples, so that its title is marked in their place."""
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
    """The rough number of letters that show, where a TeX command counts as one."""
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
    """Add the legend inside an Axes, or above a figure's panels in as many columns as fit, best one for each group."""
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
