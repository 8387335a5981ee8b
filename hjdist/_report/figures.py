"""Composing a chart's panels, titles and legend, in a figure as wide as a paper's column or in the user's Axes."""

import io
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import NO_LINE, SOLID, Style
from hjdist._report import legends
from hjdist._report.charts import Chart, Curve, Panel, in_one_panel, with_yscale, without_interval_marks
from hjdist._report.choices import FORMULA_WORDS
from hjdist._report.labels import (
    axis_labels,
    chart_notes,
    failed_share,
    legend_label,
    point_words,
    setting_axis_label,
    shown_length,
    users_texts,
    wrapped,
)
from hjdist._report.legends import Entries, Key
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
from hjdist._report.styles import WIDTH_INCHES, paper_style, scheme_key_style, styles, variant_style
from hjdist._report.view import View
from hjdist._util.errors import HjdistError
from hjdist._util.printing import printable

_MARGIN_INCHES = 0.6
_GREY = Style("#333333", "", 4.2, SOLID)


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


class _JournalFigure(Figure):
    """A figure that keeps the style's TrueType fonts and resolution when it is saved outside that style."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": 400}):
            super().savefig(*args, **options)


def column_figure(view: View, chart: Chart, figure: Figure | None = None) -> Figure:
    """Draw a chart into an empty or a new figure. Without `plot.size`, it is as wide as one column of a paper."""
    count = len(chart.panels)
    is_map = chart.kind == "map"
    width, chosen_height = view.choices.size or (WIDTH_INCHES, None)
    columns = 1 if count in (1, 3) and chart.pages == 1 else 2
    if width >= 1.5 * WIDTH_INCHES:
        columns = count if count <= 4 else -(-count // 2)
    rows = -(-count // columns)
    height = (2.45 if rows == 1 else 0.4 + 1.45 * rows) * (0.85 if is_map and columns > 1 else 1)
    height = chosen_height or height
    if figure is None:
        figure = Figure()
        FigureCanvasAgg(figure)
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
    if count < len(grid):
        grid.pop().remove()
        grid[max(len(grid) - columns, 0)].tick_params(labelbottom=True)

    panel_width = (width - _MARGIN_INCHES * (1 + is_map)) / columns
    entries = _compose(grid, view, chart, _Size(panel_width, height, owns_figure=True))
    above = _add_legend(figure, grid, entries, "above" if is_map else view.choices.legend)
    figure.set_figheight(chosen_height or height + above)
    if count > 1:  # beside the panels, whatever the legend's height
        middle = (figure.get_figheight() - above) / 2 + 0.1
        figure.supylabel(figure.get_supylabel(), y=middle / figure.get_figheight())
    return figure


def _add_legend(figure: Figure, grid: Sequence[Axes], entries: Entries, place: str) -> float:
    """Add the legend, and return the inches that it takes above the panels."""
    if not any(entries):
        return 0
    if place == "auto":
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        if legends.add_to_free_place(grid, entries):
            return 0
    if place in ("auto", "above", "none"):
        return legends.add_above(figure, entries).get_window_extent().height / figure.dpi
    legends.add_to_axes(grid[0], entries, place)
    return 0


def draw_new(view: View, chart: Chart) -> Axes:
    """Draw a chart into a new pyplot figure in the journal style, with its panels as further curves.

    Each panel of a map gets an Axes of its own, and the first is returned.
    """
    from matplotlib import pyplot  # which picks a backend, so it stays out of every other path

    pyplot.get_backend()  # a notebook's backend changes rcParams as it loads, which the style would undo
    with paper_style(users_texts(view)):
        figure = pyplot.figure(FigureClass=_JournalFigure)
        return column_figure(view, chart if chart.kind == "map" else in_one_panel(chart), figure).axes[0]


def draw_into(ax: Axes, view: View, chart: Chart) -> Axes:
    """Draw a chart into the user's Axes and in the user's style, with its panels as further curves."""
    chart = chart if chart.kind == "map" else in_one_panel(chart)
    if len(chart.panels) > 1:
        raise HjdistError(
            f"this map has {len(chart.panels)} panels, and an Axes holds one. Choose it with schemes=[NAME], and with "
            "at={SETTING: VALUE} for each further swept setting, or leave out the Axes."
        )
    if chart.kind != "map" and chart.yscale is None and ax.get_yscale() == "log":
        chart = with_yscale(chart, "log")
    points = float(ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize())
    width, height = (pixels / ax.figure.dpi * 8 / points for pixels in ax.bbox.size)
    entries = _compose([ax], view, chart, _Size(width, height, owns_figure=False))
    if any(entries):
        legends.add_to_axes(ax, entries, "above" if view.choices.legend == "none" else view.choices.legend)
    return ax


class _Size(NamedTuple):
    """The size of a figure in inches, as it would be with a paper's 8 pt text."""

    panel_width: float
    height: float  # of all its panels
    owns_figure: bool  # then the panels share their axes' labels


def _compose(grid: Sequence[Axes], view: View, chart: Chart, size: _Size) -> Entries:
    """Draw each of the chart's panels into one Axes. What they hold already stays. Returns the legend's entries."""
    chart = without_interval_marks(chart) if view.choices.bands is False else chart
    earlier = list(zip(*grid[0].get_legend_handles_labels(), strict=True))
    x_label, y_label = axis_labels(view, chart)
    if chart.kind == "map":
        keys = []  # the titles name the schemes
        _draw_maps(grid, view, chart, size, y_label)
        y_label = setting_axis_label(view, view.map_axis)
    else:
        keys = [*_draw_curves(grid, view, chart, size), _formula_keys(view, chart)]
    for axes, panel in zip(grid, chart.panels, strict=True):
        if not axes.get_title():
            axes.set_title(_title(view, chart, panel, round(22 * size.panel_width)))
        view.choices.act_on(axes, _main_axes(chart))
    if chart.kind != "map":
        label_log_axes(grid[0], view, chart)

    figure = grid[0].figure
    x_label = wrapped(x_label, 60)
    y_label = wrapped(y_label, round(19 * size.height)) if size.owns_figure else y_label
    if size.owns_figure and len(grid) > 1:
        figure.supxlabel(x_label)
        figure.supylabel(y_label, multialignment="center")
    else:
        for axes in grid:
            axes.set(xlabel=x_label, ylabel=y_label)
    if view.choices.legend == "none":  # an unfinished run must still say so
        return Entries([], list(filter(None, [view.run.partial_note])))
    groups: list[Sequence[Key]] = [earlier, *keys, mark_keys(chart)]
    return Entries(list(filter(None, groups)), chart_notes(view, chart))


def _main_axes(chart: Chart) -> list[str]:
    if chart.kind == "map":
        return ["x"]  # its colours stand for y
    return ["x"] * chart.has_main_x + ["y"] * chart.is_main


def _draw_curves(grid: Sequence[Axes], view: View, chart: Chart, size: _Size) -> list[list[Key]]:
    """Draw the panels' curves. Returns the legend's entries for the schemes, and any separate ones for variants."""
    looks = styles(view.company, view.choices)
    schemes = list(dict.fromkeys(curve.scheme for curve in chart.all_curves))
    drawn = [looks[name] for name in schemes]
    variants = list({tuple(curve.variant.values()): curve.variant for curve in chart.all_curves}.values())

    def varied(style: Style, variant: Point) -> Style:
        if not variant:
            return style
        return variant_style(style, variants.index(variant), len(variants), view.choices, drawn)

    def line(curve: Curve) -> Line:
        label = ", ".join([legend_label(view, curve.scheme), *point_words(view, chart.quantity, curve.variant)])
        return Line(curve, varied(looks[curve.scheme], curve.variant), label)

    intervals = interval_look(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        lines = [line(curve) for curve in panel.curves]
        draw_lines(axes, view, chart, lines, intervals, mark_doubts=not _is_all_doubtful(chart, panel))
    scale_curves(grid[0], view, chart, size.panel_width)

    def key(style: Style, label: str, curves: Sequence[Curve] = ()) -> Key:
        has_points = chart.has_swept_x and not view.has_curves and len(variants) > 1
        look = point_look(style._replace(marker=style.marker or "o")) if has_points else line_look(style)
        if any(curve.formula for curve in curves) and not all(curve.formula for curve in chart.curves):
            label += f" (line: {view.choices.labels.get('analysis', 'analysis')})"
        return Line2D([], [], **look), label + (failed_share(chart, curves) if curves else "")

    is_long = len(schemes) * len(variants) > legends.MOST_KEYS
    if min(len(schemes), len(variants)) > 1 and (view.choices.curves or is_long):
        by_scheme = {name: [curve for curve in chart.curves if curve.scheme == name] for name in schemes}
        shared = {name: scheme_key_style(looks[name], view.choices, drawn) for name in schemes}
        grey = _GREY._replace(dashes=NO_LINE) if view.choices.linestyles else _GREY
        return [
            [key(shared[name], legend_label(view, name), by_scheme[name]) for name in schemes],
            [key(varied(grey, variant), ", ".join(point_words(view, chart.quantity, variant))) for variant in variants],
        ]
    alike: dict[tuple[Any, ...], list[Curve]] = {}
    for curve in chart.curves:
        alike.setdefault((curve.scheme, *curve.variant.values()), []).append(curve)
    return [[key(line(curves[0]).style, line(curves[0]).label, curves) for curves in alike.values()]]


def _formula_keys(view: View, chart: Chart) -> list[Key]:
    """The entries that tell formulas from simulations. Where only some schemes have one, their own entries say so."""
    if not chart.curves or not all(curve.formula for curve in chart.curves):
        return []
    analysis, simulation = (view.choices.labels.get(word, word) for word in FORMULA_WORDS)
    if any(curve.variant for curve in chart.curves):  # a grey line would stand for two things
        return [(Line2D([], [], linestyle=""), f"lines: {analysis}\nmarkers: {simulation}")]
    markers = _GREY._replace(marker="o", dashes=NO_LINE)
    return [(Line2D([], [], **line_look(_GREY)), analysis), (Line2D([], [], **line_look(markers)), simulation)]


def _draw_maps(grid: Sequence[Axes], view: View, chart: Chart, size: _Size, label: str) -> None:
    scale = colour_scale(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        mesh = draw_map(axes, view, panel, scale, size.panel_width)
    rows = grid[0].get_gridspec().nrows if len(grid) > 1 else 1  # type: ignore[union-attr]
    label = wrapped(label, 36 * rows) if size.owns_figure else label
    grid[0].figure.colorbar(mesh, ax=grid, label=label, extend=clipped_ends(chart, scale), aspect=20 * rows, pad=0.03)


def _is_all_doubtful(chart: Chart, panel: Panel) -> bool:
    """Whether every point of the panel has too few samples, so that its title is marked in their place."""
    has_title = chart.kind != "map" and bool(panel.point)
    return has_title and bool(panel.curves) and all(curve.doubtful.all() for curve in panel.curves)


def _title(view: View, chart: Chart, panel: Panel, letters: int) -> str:
    parts = point_words(view, chart.quantity, panel.point)
    if chart.kind == "map":
        parts.insert(0, legend_label(view, panel.curves[0].scheme) + failed_share(chart, panel.curves))
    fits = shown_length(", ".join(parts)) <= letters
    title = ", ".join(parts) if fits else "\n".join(wrapped(part, letters) for part in parts)
    return title + " †" * _is_all_doubtful(chart, panel)
