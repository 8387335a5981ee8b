"""The words in a figure, as Matplotlib takes them. Only what `plot` gives may hold a user's TeX."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hjdist._base.outline import marked
from hjdist._sweep.report.charts import Chart, Curve, Panel
from hjdist._sweep.report.text import percent, printable, value_text
from hjdist._sweep.report.view import View


def without_maths(text: str, width: int = 40) -> str:
    """A user's text, which Matplotlib must not typeset."""
    return printable(text, width).replace("$", r"\$")


def users_texts(view: View) -> list[str]:
    """All that the figures may show in a script of the user's own."""
    sweep, choices = view.campaign.sweep, view.choices
    names = [name for name in (*view.drawn, *sweep, *view.metrics) if name not in choices.labels]
    names += [value for values in sweep.values() for value in values if isinstance(value, str)]
    return [*map(without_maths, names), *choices.labels.values(), choices.xlabel or "", choices.ylabel or ""]


def scheme_label(view: View, scheme: str) -> str:
    label, mark = view.choices.labels.get(scheme, without_maths(scheme, 36)), view.campaign.outlines[scheme].mark
    return label if mark.casefold() in label.casefold() else marked(label, mark)


def failed_share(chart: Chart, curves: Sequence[Curve]) -> str:
    rows = slice(1) if chart.kind == "cdf" else slice(None)  # a CDF's rows all count the same trials
    failed, trials = np.sum([(curve.failed[rows].sum(), curve.trials[rows].sum()) for curve in curves], 0)
    return f" ({percent(float(f'{failed / trials:.2g}'))} failed)" if failed else ""


def value_label(value: Any) -> str:
    return f"{value:.6g}".replace("-", "−") if isinstance(value, float) else without_maths(value_text(value))


def swept_label(view: View, value: Any) -> str:
    return view.choices.labels.get(value) or value_label(value)


def setting_axis_label(view: View, name: str) -> str:
    setting = view.campaign.table[name]
    symbol = f" ${setting.symbol}$" if setting.symbol else ""
    unit = f" ({setting.shown_unit})" if setting.shown_unit else ""
    return view.choices.labels.get(name, (setting.label or name) + symbol) + unit


def panel_words(view: View, panel: Panel) -> dict[str, str]:
    """What sets this panel apart, by setting."""
    words = {}
    for name, value in panel.point.items():
        setting = view.campaign.table[name]
        label = view.choices.labels.get(name, f"${setting.symbol}$" if setting.symbol else setting.label or name)
        unit = {"": "", "deg": "°"}.get(setting.shown_unit, f" {setting.shown_unit}")
        words[name] = f"{label} = {swept_label(view, value)}{unit}"
    return words if panel.probability is None else words | {"outage": f"{percent(panel.probability)} outage"}


def axis_labels(view: View, chart: Chart) -> tuple[str, str]:
    """In a map, the second is that of the colours."""
    metric, choices = view.metrics[chart.quantity], view.choices
    if chart.kind == "cdf":
        x_label, y_label = metric.with_unit(metric.title), "Cumulative probability"
    else:
        x_label, y_label = setting_axis_label(view, view.axis) if view.axis else "", f"Mean {metric.label}"
        if chart.kind == "outage":
            y_label = metric.quantile_label[0].upper() + metric.quantile_label[1:]
        elif chart.kind == "loss":
            reference = str(view.outline.reference)
            y_label = f"Loss against {choices.labels.get(reference, reference)}"
        y_label = metric.with_unit(y_label)
    if choices.xlabel is not None and chart.has_main_x:
        x_label = choices.xlabel
    return x_label, choices.ylabel if choices.ylabel is not None and chart.is_main else y_label


def chart_notes(view: View, chart: Chart) -> list[str]:
    notes = [view.run.partial_note] if view.run.partial else []
    if mark := view.metrics[chart.quantity].mark:
        notes.append(f"With {mark}.")
    if chart.lossless:
        names = ", ".join(scheme_label(view, name) for name in chart.lossless)
        notes.append(f"Equal to {scheme_label(view, str(view.outline.reference))}: {names}.")
    if chart.is_main and view.choices.yscale == "log" and any((curve.y <= 0).any() for curve in chart.curves):
        notes.append("Values of 0 or less lie off the log scale.")
    return [*notes, f"Page {chart.page} of {chart.pages}."] if chart.pages > 1 else notes
