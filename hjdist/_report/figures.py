"""The Axes that a chart is composed in: those of a figure as wide as one column of a paper, or the user's own."""

import io
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hjdist._report.charts import Chart, in_one_panel, with_yscale
from hjdist._report.composer import Room, compose
from hjdist._report.fonts import WIDTH_INCHES, paper_style
from hjdist._report.labels import users_texts
from hjdist._report.text import printable
from hjdist._report.view import View
from hjdist._util.errors import HjdistError

_MARGIN_INCHES = 0.6


def render(view: View, chart: Chart, suffixes: Iterable[str] = ("png", "pdf")) -> dict[str, bytes]:
    """The figure's files, by suffix."""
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

    legend = compose(grid, view, chart, Room(width, height, owns_figure=True))
    figure.set_figheight(height + (legend.get_window_extent().height / figure.dpi if legend else 0))
    if count > 1:  # beside the panels, whatever the legend's height
        figure.supylabel(figure.get_supylabel(), y=(height / 2 + 0.1) / figure.get_figheight())
    return figure


def draw_into(ax: Axes | None, view: View, chart: Chart) -> Axes:
    """In the user's Matplotlib style, with what would be panels as further curves.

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
    compose(grid, view, chart, Room(width, height, owns_figure=False))
    return grid[0]


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot  # which picks a backend, so it stays out of every other path

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.2 * columns + 0.8, 2.8 * rows) if count > 1 else None, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
