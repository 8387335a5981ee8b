"""A heat map of one scheme's mean over two swept settings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from hjdist._report.charts import Chart, Panel
from hjdist._report.curves import DOUBTFUL, FAILED
from hjdist._report.layout import is_number
from hjdist._report.scales import is_geometric, set_ticks
from hjdist._report.view import View
from hjdist._util.arrays import Array


def colour_scale(view: View, chart: Chart) -> Normalize:
    """One for all panels and pages."""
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
    (x, x_edges), (y, y_edges) = (_cells(view, name) for name in (str(view.axis), view.map_axis))
    values = np.ma.masked_invalid([curve.y for curve in panel.curves])
    axes.grid(False)
    # As vectors, the cells would show seams in most PDF viewers.
    mesh = axes.pcolormesh(x_edges, y_edges, values, norm=scale, cmap="viridis", rasterized=True)
    halo = [withStroke(linewidth=1.2, foreground="white")]
    failed = np.array([curve.failed > 0 for curve in panel.curves])
    for where, mark in ((failed, FAILED), (np.array([curve.doubtful for curve in panel.curves]) & ~failed, DOUBTFUL)):
        rows, columns = np.nonzero(where)
        if len(rows):
            axes.plot(x[columns], y[rows], path_effects=halo, **mark)
    set_ticks(axes, axes.xaxis, view, view.axis, inches)
    set_ticks(axes, axes.yaxis, view, view.map_axis, 2 * inches)  # these labels stack, and so need less room
    axes.tick_params(direction="out", which="both")
    axes.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    return mesh


def _cells(view: View, name: str) -> tuple[Array, Array]:
    """The centres of the cells along one axis, and their edges, which lie halfway between those."""
    values = view.in_order(name)
    if len(values) < 2 or not is_number(values[0]):
        return np.arange(len(values)), np.arange(len(values) + 1) - 0.5
    is_log = is_geometric(view, name)
    centres = np.log(values) if is_log else np.array(values, float)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.array(values, float), np.exp(edges) if is_log else edges
