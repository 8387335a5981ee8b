"""Laying a chart out at the width of one column of a paper."""

import io
import re
from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hjdist._sweep.report.charts import Chart, Panel
from hjdist._sweep.report.curves import Line, draw_lines, interval_look, line_look, mark_keys
from hjdist._sweep.report.fonts import WIDTH_INCHES, paper_style
from hjdist._sweep.report.labels import (
    axis_labels,
    chart_notes,
    failed_share,
    panel_words,
    scheme_label,
    setting_axis_label,
    users_texts,
)
from hjdist._sweep.report.maps import clipped_ends, colour_scale, draw_map
from hjdist._sweep.report.scales import scale_curves
from hjdist._sweep.report.styles import styles
from hjdist._sweep.report.text import printable
from hjdist._sweep.report.view import View

_MARGIN_INCHES = 0.6
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")  # TeX is never broken


def render(view: View, chart: Chart, suffixes: Iterable[str] = ("png", "pdf")) -> dict[str, bytes]:
    """The figure's files, by suffix."""
    with paper_style(users_texts(view)):
        return saved(draw(view, chart), view.campaign.name, suffixes)


def saved(figure: Figure, title: str, suffixes: Iterable[str]) -> dict[str, bytes]:
    files = {}
    for suffix in suffixes:
        file = io.BytesIO()
        undated = {"CreationDate": None} if suffix == "pdf" else {}
        figure.savefig(file, format=suffix, metadata={"Title": printable(title), **undated})
        figure.set_layout_engine("none")  # once is enough
        files[suffix] = file.getvalue()
    return files


def draw(view: View, chart: Chart) -> Figure:
    count, is_map = len(chart.panels), chart.kind == "map"
    columns = 1 if count in (1, 3) and chart.pages == 1 else 2
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH_INCHES, 3), layout="constrained")
    FigureCanvasAgg(figure)
    grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
    if count < len(grid):
        grid.pop().remove()
        grid[max(len(grid) - columns, 0)].tick_params(labelbottom=True)
    inches = (WIDTH_INCHES - _MARGIN_INCHES * (1 + is_map)) / columns
    keys = (_draw_maps if is_map else _draw_curves)(grid, view, chart, inches)
    for axes, panel in zip(grid, chart.panels, strict=True):
        axes.set_title(_title(view, chart, panel, round(22 * inches)))

    panel_inches = 2.45 if rows == 1 else 0.4 + 1.45 * rows
    panel_inches *= 0.85 if is_map and columns == 2 else 1
    legend_inches = _add_legend(figure, keys + mark_keys(chart), chart_notes(view, chart))
    figure.set_figheight(panel_inches + legend_inches)
    x_label, y_label = axis_labels(view, chart)
    y_label = _wrapped(setting_axis_label(view, view.map_axis) if is_map else y_label, round(19 * panel_inches))
    if count == 1:
        grid[0].set(xlabel=_wrapped(x_label, 60), ylabel=y_label)
    else:
        figure.supxlabel(_wrapped(x_label, 60))
        figure.supylabel(y_label, y=(panel_inches / 2 + 0.1) / figure.get_figheight(), multialignment="center")
    return figure


def _draw_curves(grid: list[Axes], view: View, chart: Chart, inches: float) -> list[tuple[Line2D, str]]:
    """Returns the legend's entries."""
    looks = styles(view.campaign.outlines.values(), view.choices.colours)
    intervals = interval_look(view, chart, [panel.curves for panel in chart.all_panels])
    for axes, panel in zip(grid, chart.panels, strict=True):
        lines = [Line(curve, looks[curve.scheme], scheme_label(view, curve.scheme)) for curve in panel.curves]
        draw_lines(axes, view, chart, lines, intervals, mark_doubts=not _is_all_doubtful(chart, panel))
    scale_curves(grid[0], view, chart, inches)
    return [
        (
            Line2D([], [], **line_look(looks[scheme])),
            scheme_label(view, scheme) + failed_share(chart, [each for each in chart.curves if each.scheme == scheme]),
        )
        for scheme in dict.fromkeys(curve.scheme for curve in chart.curves)
    ]


def _draw_maps(grid: list[Axes], view: View, chart: Chart, inches: float) -> list[tuple[Line2D, str]]:
    """The titles name the schemes, so the legend has no entries for them."""
    scale = colour_scale(view, chart)
    meshes = [draw_map(axes, view, panel, scale, inches) for axes, panel in zip(grid, chart.panels, strict=True)]
    rows = grid[0].get_gridspec().nrows  # type: ignore[union-attr]
    label = _wrapped(axis_labels(view, chart)[1], 36 * rows)
    grid[0].figure.colorbar(
        meshes[0], ax=grid, label=label, extend=clipped_ends(chart, scale), aspect=20 * rows, pad=0.03
    )
    return []


def _is_all_doubtful(chart: Chart, panel: Panel) -> bool:
    """Then the panel's title is marked, in place of every point."""
    has_title = chart.kind != "map" and bool(panel.point or panel.probability)
    return has_title and bool(panel.curves) and all(curve.doubtful.all() for curve in panel.curves)


def _title(view: View, chart: Chart, panel: Panel, letters: int) -> str:
    parts = list(panel_words(view, panel).values())
    if chart.kind == "map":
        parts.insert(0, scheme_label(view, panel.curves[0].scheme) + failed_share(chart, panel.curves))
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


def _add_legend(figure: Figure, keys: Sequence[tuple[Line2D, str]], notes: Sequence[str]) -> float:
    """Put it above the panels, in as many columns as fit. Returns its height in inches."""
    if not keys and not notes:
        return 0
    keys = keys or [(Line2D([], [], linestyle=""), "")]
    for columns in (4, 2, 1) if len(keys) == 4 else (3, 2, 1):
        legend = figure.legend([line for line, _ in keys], ["-"] * len(keys), loc="outside upper center", ncols=columns)
        legend.set_title(_wrapped(" ".join(notes), 66))
        legend.get_title().set_fontstyle("italic")
        # Set afterwards, since Matplotlib would hide a label that starts with _.
        for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
            text.set_text(_wrapped(label, 60))
        box = legend.get_window_extent()
        if box.width <= 0.98 * figure.bbox.width or columns == 1:
            break
        legend.remove()
    return float(box.height / figure.dpi)
