"""The main figure in one Axes of the user's, and in their Matplotlib style. What would be panels shares the Axes."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hjdist._base.errors import HjdistError
from hjdist._base.style import SOLID, Style
from hjdist._sweep.report.charts import Chart
from hjdist._sweep.report.curves import Line, draw_lines, interval_look, line_look, mark_keys
from hjdist._sweep.report.labels import (
    axis_labels,
    chart_notes,
    failed_share,
    panel_words,
    scheme_label,
    setting_axis_label,
)
from hjdist._sweep.report.maps import clipped_ends, colour_scale, draw_map
from hjdist._sweep.report.scales import scale_curves
from hjdist._sweep.report.styles import panel_style, styles
from hjdist._sweep.report.view import View

_MOST_KEYS = 8  # in one column of a legend
_GREY = Style("#555555", "o", 4.4, SOLID)


def draw_into(ax: Axes | None, view: View, chart: Chart) -> Axes:
    """Without an Axes it makes a pyplot figure, where each panel of a map gets one, and returns the first."""
    count = len(chart.panels) if chart.kind == "map" else 1
    if ax is not None and count > 1:
        raise HjdistError(
            f"this map has {count} panels, and an Axes holds one. Choose it with schemes=[NAME], and with "
            "at={SETTING: VALUE} for each further swept setting, or leave out the Axes."
        )
    grid = _new_axes(count) if ax is None else [ax]
    if chart.kind == "map":
        _draw_maps(grid, view, chart)
    else:
        _draw_curves(grid[0], view, chart)
    return grid[0]


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot  # which picks a backend, so it stays out of every other path

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.2 * columns + 0.8, 2.8 * rows) if count > 1 else None, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _inches(axes: Axes) -> float:
    """Its width, scaled to what it would be with a paper's 8 pt ticks."""
    points = float(axes.xaxis.get_major_ticks(1)[0].label1.get_fontsize())
    return float(axes.bbox.width / axes.figure.dpi * 8 / points)


def _draw_curves(axes: Axes, view: View, chart: Chart) -> None:
    looks = styles(view.campaign.outlines.values(), view.choices.colours)
    words = [panel_words(view, panel) for panel in chart.panels]
    shared = {name: text for name, text in words[0].items() if all(each[name] == text for each in words)}
    schemes = {curve.scheme for curve in chart.curves}
    lines = []
    differences = [[text for name, text in each.items() if name not in shared] for each in words]
    for index, (panel, apart) in enumerate(zip(chart.panels, differences, strict=True)):
        for curve in panel.curves:
            style = looks[curve.scheme]
            if apart:
                style = panel_style(
                    style, index, recolour=len(schemes) == 1 and not schemes & set(view.choices.colours)
                )
            label = ", ".join([scheme_label(view, curve.scheme), *apart]) + failed_share(chart, [curve])
            lines.append(Line(curve, style, label))

    earlier = list(zip(*axes.get_legend_handles_labels(), strict=True))
    draw_lines(axes, view, chart, lines, interval_look(view, chart, [chart.curves]))
    scale_curves(axes, view, chart, _inches(axes))
    x_label, y_label = axis_labels(view, chart)
    axes.set(xlabel=x_label, ylabel=y_label)
    if shared and not axes.get_title():
        axes.set_title(", ".join(shared.values()))
    keys = [(Line2D([], [], **line_look(line.style)), line.label) for line in lines]
    if len(keys) > _MOST_KEYS and len(schemes) > 1 and len(chart.panels) > 1:
        keys = _scheme_keys(view, chart, looks) + [
            (Line2D([], [], **line_look(panel_style(_GREY, index, recolour=False))), ", ".join(texts))
            for index, texts in enumerate(differences)
        ]
    _add_legend(axes, [*earlier, *keys, *mark_keys(chart)], chart_notes(view, chart))


def _scheme_keys(view: View, chart: Chart, looks: Mapping[str, Style]) -> list[tuple[Line2D, str]]:
    """Each scheme by its colour alone."""
    keys = []
    for scheme in dict.fromkeys(curve.scheme for curve in chart.curves):
        failed = failed_share(chart, [curve for curve in chart.curves if curve.scheme == scheme])
        keys.append((Line2D([], [], color=looks[scheme].colour, linewidth=3), scheme_label(view, scheme) + failed))
    return keys


def _draw_maps(grid: list[Axes], view: View, chart: Chart) -> None:
    scale, (x_label, colour_label) = colour_scale(view, chart), axis_labels(view, chart)
    for axes, panel in zip(grid, chart.panels, strict=True):
        mesh = draw_map(axes, view, panel, scale, _inches(axes))
        scheme = scheme_label(view, panel.curves[0].scheme) + failed_share(chart, panel.curves)
        axes.set(xlabel=x_label, ylabel=setting_axis_label(view, view.map_axis))
        axes.set_title(axes.get_title() or "\n".join([scheme, *panel_words(view, panel).values()]))
    grid[0].figure.colorbar(mesh, ax=grid, label=colour_label, extend=clipped_ends(chart, scale))
    _add_legend(grid[0], mark_keys(chart), chart_notes(view, chart))


def _add_legend(axes: Axes, keys: Sequence[tuple[object, str]], notes: Sequence[str]) -> None:
    if keys or notes:
        handles, labels = zip(*keys or [(Line2D([], [], linestyle=""), "")], strict=True)
        layout: dict[str, Any] = {"ncols": 2, "fontsize": "small"} if len(keys) > _MOST_KEYS else {}
        legend = axes.legend(handles, ["-"] * len(labels), title="\n".join(notes) or None, **layout)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # afterwards, since Matplotlib would hide one that starts with _
