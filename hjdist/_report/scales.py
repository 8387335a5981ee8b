"""The limits, scales and ticks of a chart's axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from hjdist._report.charts import SMALLEST_LOSS, Chart, Curve
from hjdist._report.labels import swept_label, value_label
from hjdist._report.layout import DECIBELS, is_number
from hjdist._report.view import View
from hjdist._util.arrays import Array

_ROUND_STEPS = [1, 2, 5, 10]
_DEGREE_STEPS = [1, 1.5, 3, 4.5, 6, 9, 10]
_MOST_LOG_TICKS = 8
_LETTERS_AN_INCH = 14  # in ticks' labels, with the gaps between them


def scale_curves(axes: Axes, view: View, chart: Chart, inches: float) -> None:
    """`inches` is about the panel's width. Limits that a user has fixed on the Axes stay, unless `plot` has others."""
    if chart.yscale:
        axes.set_yscale("log" if chart.yscale == "log" else "linear")
    if chart.xscale:
        axes.set_xscale("log" if chart.xscale == "log" else "linear")
    if chart.pages > 1:
        _span_all_pages(axes, chart)
    if chart.has_swept_x and chart.xscale not in DECIBELS:
        set_ticks(axes, axes.xaxis, view, view.axis, inches)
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
    """This comes last, since it depends on the limits."""
    _label_short_log_axis(axes.yaxis)
    if chart.xscale == "log":
        _label_short_log_axis(axes.xaxis, view.xs if chart.has_swept_x else ())


def _label_short_log_axis(axis: Axis, swept: Sequence[float] = ()) -> None:
    """With plain numbers, where 6 × 10⁰ would stand for 6. A few whole swept values, such as 2, 4, 8, are the ticks."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and low > 1e-3 and high < min(100 * low, 1e4):
        are_ticks = 1 < len(swept) <= _MOST_LOG_TICKS and all(isinstance(value, int) for value in swept)
        axis.set_major_locator(FixedLocator(swept) if are_ticks else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
        if are_ticks:
            axis.set_minor_locator(NullLocator())


def set_ticks(axes: Axes, axis: Axis, view: View, name: str | None, inches: float) -> None:
    """At the swept values where those fit, and otherwise at round ones. Text stands at 0, 1, 2 and so on."""
    values = view.in_order(name) if name else []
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
    for curve in chart.all_curves:
        for heights in _heights(curve):
            axes.update_datalim(np.c_[curve.x, heights], updatex=not chart.has_swept_x)
    axes.autoscale_view()


def _heights(curve: Curve) -> list[Array]:
    return [curve.y, curve.low, curve.high] + ([] if curve.limit is None else [curve.limit])


def _y_limits(axes: Axes, view: View, chart: Chart) -> tuple[float, float]:
    if chart.kind == "loss":
        losses = np.concatenate([curve.y for curve in chart.all_curves] or [np.empty(0)])
        losses = losses[~np.isnan(losses)]
        return (losses.min() / 2, losses.max() * 4) if len(losses) else (SMALLEST_LOSS, 1)
    low, high = axes.get_ylim()
    if any((curve.low == -np.inf).any() for curve in chart.all_curves):  # those intervals run off the panel
        heights = np.concatenate([each for curve in chart.all_curves for each in _heights(curve)])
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
