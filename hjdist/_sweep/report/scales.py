"""The limits, scales and ticks of a chart's axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from hjdist._base.errors import warn
from hjdist._sweep.report.charts import SMALLEST_LOSS, Chart
from hjdist._sweep.report.choices import Limits
from hjdist._sweep.report.labels import swept_label, value_label
from hjdist._sweep.report.view import View, is_number

_ROUND_STEPS = [1, 2, 5, 10]
_DEGREE_STEPS = [1, 1.5, 3, 4.5, 6, 9, 10]
_LETTERS_AN_INCH = 14  # in ticks' labels, with the gaps between them


def scale_curves(axes: Axes, view: View, chart: Chart, inches: float) -> None:
    """`inches` is about the panel's width. Limits that a user has fixed on the Axes stay, unless `plot` has others."""
    if chart.kind == "loss" or (chart.is_main and view.choices.yscale):
        axes.set_yscale("log" if chart.kind == "loss" else str(view.choices.yscale))
    if chart.pages > 1:
        _span_all_pages(axes, chart)
    if chart.kind != "cdf":
        set_ticks(axes, axes.xaxis, view, view.axis, inches)
        if not view.has_curves:
            axes.set_xlim(-0.5, max(len(view.xs), 1) - 0.5)
    if axes.get_yscale() == "linear":
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=_ROUND_STEPS, min_n_ticks=3))
    if axes.get_autoscaley_on():
        axes.set_ylim(_y_limits(axes, view, chart), auto=None)
    if chart.has_main_x and view.choices.xlim:
        axes.set_xlim(_limits(view.choices.xlim, axes.get_xlim(), "xlim"))
    if chart.is_main and view.choices.ylim:
        axes.set_ylim(_limits(view.choices.ylim, axes.get_ylim(), "ylim"))
    low, high = sorted(axes.get_ylim())
    if axes.get_yscale() == "log" and low > 1e-3 and high < min(100 * low, 1e4):  # where 6 × 10⁰ would stand for 6
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def _limits(chosen: Limits, automatic: tuple[float, float], key: str) -> tuple[float, float]:
    low, high = (own if own is not None else auto for own, auto in zip(chosen, automatic, strict=True))
    if None in chosen and low >= high and automatic[0] < automatic[1]:  # the axis would run backwards
        warn(f"'plot.{key}' leaves out all the data, so it is not used. Choose another limit, or give both ends.")
        return automatic
    return low, high


def set_ticks(axes: Axes, axis: Axis, view: View, name: str | None, inches: float) -> None:
    """At the swept values where those fit, and otherwise at round ones. Text stands at 0, 1, 2 and so on."""
    values = sorted(view.campaign.sweep[name]) if name else []
    if name is None or len(values) < 2 or not is_number(values[0]):
        axis.set_ticks(range(len(values)), [_word_tick(view, value, inches / len(values)) for value in values])
    elif is_geometric(view, name):
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    elif (ticks := _swept_ticks(values, inches)) and not (axis is axes.xaxis and view.choices.xlim):
        axis.set_major_locator(FixedLocator(ticks))
    else:
        steps = _DEGREE_STEPS if view.campaign.table[name].unit == "deg" else _ROUND_STEPS
        axis.set_major_locator(MaxNLocator("auto", steps=steps, integer=isinstance(values[0], int), min_n_ticks=3))


def is_geometric(view: View, name: str) -> bool:
    values = sorted(view.campaign.sweep[name])
    if values[0] <= 0 or values[-1] < 50 * values[0] or view.campaign.table[name].unit in ("dB", "dBm", "deg"):
        return False
    return bool(np.median(values) < values[-1] / 4)


def _word_tick(view: View, value: Any, inches: float) -> str:
    label = swept_label(view, value)
    if value in view.choices.labels and "$" in label:
        return label
    return textwrap.fill(label, max(int(inches * _LETTERS_AN_INCH), 6), break_long_words=False)


def _swept_ticks(values: Sequence[Any], inches: float) -> list[float]:
    """Every value, or every second or third, if they are evenly spaced and short."""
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
    for curve in (curve for panel in chart.all_panels for curve in panel.curves):
        if curve.x is not None:
            axes.update_datalim(np.c_[curve.x, curve.y])
        else:
            heights = np.r_[curve.y, curve.low, curve.high]
            axes.update_datalim(np.c_[np.ones(len(heights)), heights], updatex=False)
    axes.autoscale_view()


def _y_limits(axes: Axes, view: View, chart: Chart) -> tuple[float, float]:
    if chart.kind == "loss":
        losses = np.concatenate([curve.y for panel in chart.all_panels for curve in panel.curves])
        losses = losses[~np.isnan(losses)]
        return (losses.min() / 2, losses.max() * 4) if len(losses) else (SMALLEST_LOSS, 1)
    low, high = axes.get_ylim()
    if chart.kind == "cdf":
        return low if axes.get_yscale() == "log" else 0, 1
    if axes.get_yscale() == "log":
        return low, high
    if view.metrics[chart.quantity].low == 0 and axes.dataLim.y0 >= 0:
        low = max(low, -0.03 * high) if view.has_curves else -0.03 * high
    return low, high + 0.04 * (high - low)  # leaves room for the marks
