"""The words in a figure, as Matplotlib takes them. Only what `plot` gives may hold a user's TeX."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import with_caveat
from hjdist._report.charts import Chart, Curve
from hjdist._report.text import capitalised, percent, rough_percent, value_text
from hjdist._report.view import View
from hjdist._util.printing import printable

_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\S)+")  # TeX is never broken


def without_maths(text: str, width: int = 40) -> str:
    """Escape a user's text, so that Matplotlib does not typeset it as TeX."""
    return printable(text, width).replace("$", r"\$")


def shown_length(text: str) -> int:
    """The rough number of letters that show, where a TeX command counts as one."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[${}^]", "", text)))


def wrapped(text: str, letters: int) -> str:
    if shown_length(text) <= letters:
        return text
    lines: list[str] = []
    for word in _WORD.findall(text):
        if lines and shown_length(f"{lines[-1]} {word}") <= letters:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(lines)


def users_texts(view: View) -> list[str]:
    """Every text in the figures that comes from the user, and so may need another font."""
    sweep = view.campaign.sweep
    choices = view.choices
    names = [name for name in (*view.drawn, *sweep, *view.metrics) if name not in choices.labels]
    names += [value for values in sweep.values() for value in values if isinstance(value, str)]
    return [*map(without_maths, names), *choices.labels.values(), choices.xlabel or "", choices.ylabel or ""]


def legend_label(view: View, scheme: str) -> str:
    label = view.choices.labels.get(scheme, without_maths(scheme, 36))
    caveat = view.campaign.outlines[scheme].caveat
    return label if caveat.casefold() in label.casefold() else with_caveat(label, caveat)


def failed_share(chart: Chart, curves: Sequence[Curve]) -> str:
    rows = slice(1) if chart.is_at_one_point else slice(None)
    failed, trials = np.sum([(curve.failed[rows].sum(), curve.trials[rows].sum()) for curve in curves], 0)
    return f" ({rough_percent(failed / trials)} failed)" if failed else ""


def value_label(value: Any) -> str:
    return f"{value:.6g}".replace("-", "−") if isinstance(value, float) else without_maths(value_text(value))


def swept_label(view: View, value: Any) -> str:
    return view.choices.labels.get(value) or value_label(value)


def shown_unit(unit: str, scale: str | None) -> str:
    if scale == "db":
        return {"": "dB", "W": "dBW"}.get(unit, f"dB re 1 {unit}")
    return "dBm" if scale == "dbm" else unit


def y_unit(view: View, chart: Chart) -> str:
    return shown_unit("" if chart.is_probability else view.metrics[chart.quantity].unit, chart.yscale)


def with_unit(text: str, unit: str) -> str:
    """The text with its unit in brackets, unless it has that already, as a user's label may."""
    return f"{text} ({unit})" if unit and f"({unit})" not in text else text


def setting_axis_label(view: View, name: str, scale: str | None = None) -> str:
    setting = view.campaign.table[name]
    symbol = f" ${setting.symbol}$" if setting.symbol else ""
    label = view.choices.labels.get(name, (setting.label or name) + symbol)
    return with_unit(label, shown_unit(setting.shown_unit, scale))


def point_words(view: View, quantity: str, point: Point) -> list[str]:
    """A phrase for each setting that sets a panel or a curve apart."""
    words = []
    for name, value in point.items():
        setting = view.campaign.table[name]
        if name == "outage":
            words.append(f"{percent(value)} outage")
        elif name == "outage_rates":
            metric = view.metrics[quantity]
            label = view.choices.labels.get(metric.name, metric.label)
            words.append(_statement(label, f"≤ {value_label(value)}", metric.unit))
        else:
            label = view.choices.labels.get(name, f"${setting.symbol}$" if setting.symbol else setting.label or name)
            words.append(_statement(label, f"= {swept_label(view, value)}", setting.shown_unit))
    return words


def _statement(label: str, value: str, unit: str) -> str:
    """Join a label and its value. A unit in brackets at the label's end moves behind the value."""
    if (found := re.fullmatch(r"(.+) \(([^ ()$]+)\)", label)) and unit in ("", found[2]):
        label, unit = found.groups()
    return f"{label} {value}" + {"": "", "deg": "°"}.get(unit, f" {unit}")


def y_words(view: View, chart: Chart) -> str:
    """The name of what the y axis, or a map's colour, shows, in lower case."""
    metric = view.metrics[chart.quantity]
    reference = str(view.outline.reference)
    return {
        "cdf": "cumulative probability",
        "outage": metric.quantile_label,
        "outage-probability": "outage probability",
        "convergence": f"mean {metric.label}",
        "loss": f"loss against {view.choices.labels.get(reference, reference)}",
    }.get(chart.kind, metric.mean_label)


def axis_labels(view: View, chart: Chart) -> tuple[str, str]:
    choices = view.choices
    y_label = capitalised(y_words(view, chart))
    if chart.kind in ("mean", "map", "trade-off", "convergence"):
        y_label = choices.labels.get(chart.quantity, y_label)
    y_label = with_unit(y_label, y_unit(view, chart))
    x_label = choices.xlabel if choices.xlabel is not None and chart.has_main_x else _x_label(view, chart)
    return x_label, choices.ylabel if choices.ylabel is not None and chart.is_main else y_label


def _x_label(view: View, chart: Chart) -> str:
    if chart.has_swept_x:
        return setting_axis_label(view, view.axis, chart.xscale) if view.axis else ""
    if chart.kind == "convergence":
        return "Index"
    metric = view.metrics[view.choices.x_metric or chart.quantity]
    label = metric.title if chart.kind == "cdf" else capitalised(metric.mean_label)
    return with_unit(view.choices.labels.get(metric.name, label), shown_unit(metric.unit, chart.xscale))


def chart_notes(view: View, chart: Chart) -> list[str]:
    notes = [view.run.partial_note] if view.run.partial else []
    if caveat := view.metrics[chart.quantity].caveat:
        notes.append(f"With {caveat}.")
    if any(curve.infeasible.any() for curve in chart.curves):
        notes.append("Over the feasible draws only.")
    if chart.lossless:
        names = ", ".join(legend_label(view, name) for name in chart.lossless)
        notes.append(f"Equal to {legend_label(view, str(view.outline.reference))}: {names}.")
    if chart.is_cut:
        notes.append(f"Values of 0 or less lie off the {'dB' if chart.has_decibels else 'log'} scale.")
    return [*notes, f"Page {chart.page} of {chart.pages}."] if chart.pages > 1 else notes
