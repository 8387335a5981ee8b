"""A run's results as booktabs tables, one for each metric, to be put into a paper with \\input."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._campaign.experiment import Point
from hjdist._report.charts import Chart, Curve, table_chart
from hjdist._report.choices import DECIBELS
from hjdist._report.export import file_for
from hjdist._report.labels import shown_unit, with_unit, y_unit, y_words
from hjdist._report.text import (
    DOWN,
    UP,
    capitalised,
    interval_ends,
    is_symmetric,
    number,
    percent,
    printable,
    probability_text,
    rounded,
    significant,
    value_text,
)
from hjdist._report.view import View
from hjdist._util.errors import warn
from hjdist._util.outputs import write_outputs

_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which would belong to the \\ before them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": "{}`",  # which would make one character with a ! before it
}
# What pdfLaTeX knows only in formulas.
_MATHS = {
    "−": "-",
    "×": r"\times",
    "≤": r"\le",
    "≥": r"\ge",
    "≈": r"\approx",
    "∞": r"\infty",
    "′": "'",
    "λ": r"\lambda",
    "Λ": r"\Lambda",
}
_MATHS |= {letter: "\\" + unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"} | {
    letter: "\\" + unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"
}
_FORMULA = re.compile(r"((?<!\\)\$.+?(?<!\\)\$)")
_LONG_HEADING = 12  # characters
_MEANINGS = {
    r"\pm": r"The 95\% interval lies within $\pm$ of each value.",
    r"-\infty": r"An interval that reaches 0 has no lower end in decibels.",
    r"\scriptsize": r"Under each value is its 95\% interval.",
    "$<": r"With $<$, the event was never seen, and the value is the upper end of the 95\% interval.",
    r"\dagger": r"$^\dagger$Too few samples for an interval.",
    r"\ast": r"$^\ast$Some trials failed, and are left out.",
}


def export_tex(view: View, out: Path) -> list[Path]:
    """Write a LaTeX table for each metric.

    `out` is a folder, or the name of the file for the main figure's metric, beside which the others go.
    """
    files: dict[Path, bytes] = {}
    for quantity in dict.fromkeys([view.main_quantity, *view.outline.shown]):
        chart = table_chart(view, quantity)
        if not chart.all_curves:
            continue
        name = quantity if out.suffix.lower() == ".tex" else f"table-{quantity}" if files else "table"
        while file_for(out, ".tex", name, is_first=False).name.casefold() in (file.name.casefold() for file in files):
            name += "_"
        path = file_for(out, ".tex", name, is_first=not files)
        table = _table(view, chart)
        files[path] = table.encode()
        if foreign := sorted({character for character in table if ord(character) > 0x17F} - set("–—‘’“”…†")):
            warn(
                f"pdfLaTeX cannot set {' '.join(foreign[:8])} in {path}. "
                "Use XeLaTeX or LuaLaTeX with a font that has them, or give other names in 'plot.labels'."
            )
    write_outputs(files)
    return list(files)


def escaped(text: str) -> str:
    """LaTeX that shows this text as it is."""
    characters = (f"${_MATHS[each]}$" if each in _MATHS else _ESCAPES.get(each, each) for each in printable(text))
    return re.sub(r"-(?=-)|\$(?=\$)|,(?=,)", r"\g<0>{}", "".join(characters))  # no ligatures, and no $$


def _label(text: str) -> str:
    """Escape a label of `plot` for LaTeX, but for its formulas, which Matplotlib has checked."""
    pieces = _FORMULA.split(text)
    pieces[::2] = [escaped(piece.replace(r"\$", "$")) for piece in pieces[::2]]
    for index in range(1, len(pieces), 2):
        formula = re.sub(r"(?<!\\)[%#&]", r"\\\g<0>", pieces[index])
        pieces[index] = "".join(f"{{{_MATHS[each]}}}" if each in _MATHS else each for each in formula)
    return "".join(pieces)


def _named(view: View, name: str) -> str:
    return _label(view.choices.labels[name]) if name in view.choices.labels else escaped(name)


def _table(view: View, chart: Chart) -> str:
    schemes = list(dict.fromkeys(curve.scheme for curve in chart.all_curves))
    first = chart.all_panels[0].point
    # What all rows share goes into the caption, which leaves the table narrower.
    shared = {
        name: value for name, value in first.items() if all(each.point[name] == value for each in chart.all_panels)
    }
    varied = [name for name in first if name not in shared]
    settings = [*varied, *filter(None, [view.axis])]
    caveats = [view.campaign.outlines[scheme].caveat for scheme in schemes]
    header = [_narrowed(_heading(view, chart, name)) for name in settings]
    header += [with_unit(_named(view, scheme), caveat) for scheme, caveat in zip(schemes, caveats, strict=True)]
    analysed = list(dict.fromkeys(curve.scheme for curve in chart.all_curves if curve.formula))
    header += [_narrowed(f"{_named(view, scheme)}, {_named(view, 'analysis')}") for scheme in analysed]
    body = []
    for panel in chart.all_panels:
        body.append(r"\midrule")
        curves = {curve.scheme: curve for curve in panel.curves}
        for at, x in enumerate(view.xs or [None]):
            cells = [_value(view, name, panel.point[name]) * (at == 0) for name in varied]
            cells += [_value(view, view.axis, x)] if view.axis else []
            cells += [_cell(chart, curves[name], at) if name in curves else "--" for name in schemes]
            formulas = [significant(curves[name].formula_at_points[at]) for name in analysed]
            body.append(_row(cells + ["--" if text == "–" else f"${_digits(text)}$" for text in formulas]))
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering",
        r"\footnotesize",
        r"\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_caption(view, chart, schemes, shared, ''.join(body))}}}",
        rf"\begin{{tabular}}{{@{{}}{'r' * len(settings)}{'c' * len(schemes + analysed)}@{{}}}}",
        r"\toprule",
        _row(header),
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _stacked(upper: str, lower: str, aligned: str) -> str:
    """Two lines in one cell, of which the top ("t") or the bottom ("b") one is level with the other cells."""
    return rf"\begin{{tabular}}[{aligned}]{{@{{}}c@{{}}}}{upper}\\{lower}\end{{tabular}}"


def _narrowed(heading: str) -> str:
    """A long heading on two lines, broken at the space outside formulas that is nearest to its middle."""
    outside = _FORMULA.sub(lambda formula: "x" * len(formula[0]), heading)
    spaces = [at for at, character in enumerate(outside) if character == " "]
    if len(heading) <= _LONG_HEADING or not spaces:
        return heading
    at = min(spaces, key=lambda at: abs(2 * at - len(heading)))
    return _stacked(heading[:at], heading[at + 1 :], "b")


def _heading(view: View, chart: Chart, name: str) -> str:
    if name == "outage_rates":
        return escaped(with_unit("Threshold", view.metrics[chart.quantity].unit))
    if name == "outage":
        return "Outage"
    setting = view.campaign.table[name]
    if name in view.choices.labels or not setting.symbol:
        label = _named(view, name if name in view.choices.labels else setting.label or name)
    else:
        label = f"${setting.symbol}$"
    return with_unit(label, escaped(shown_unit(setting.shown_unit, None)))


def _value(view: View, name: str, value: Any) -> str:
    if name == "outage":
        return escaped(percent(value))
    return _named(view, value_text(value)) if isinstance(value, str | bool) else f"${_digits(value_text(value))}$"


def _digits(text: str) -> str:
    """1.5e-05 as in a paper."""
    return re.sub(r"e([+-]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", text)


def _cell(chart: Chart, curve: Curve, at: int) -> str:
    value, low, high = (each[at] for each in (curve.y, curve.low, curve.high))
    marks = r"\dagger" * bool(curve.doubtful[at]) + r"\ast" * bool(curve.failed[at])
    marks = f"$^{{{marks}}}$" if marks else ""
    if np.isnan(value):
        return "--" + marks
    if chart.is_probability and chart.yscale is None:
        if value == 0:
            return f"$<{_digits(rounded(high, '.2g', UP))}${marks}"
        shown = f"${_digits(probability_text(value))}${marks}"
        return _stacked(shown, rf"{{\scriptsize${_interval(low, high)}$}}", "t")
    half_width = np.maximum(high - value, value - low)
    if not half_width > 0:
        return f"${_digits(number(value))}${marks}"
    if chart.yscale in DECIBELS:
        shown = f"{value:.2f}"
        ends = f"[{rounded(low, '.2f', DOWN)}, {rounded(high, '.2f', UP)}]"
    elif is_symmetric(value, low, high):
        return f"${_with_half_width(value, half_width)}${marks}"
    else:
        shown = _digits(number(value))
        ends = "[{}, {}]".format(*map(_digits, interval_ends(low, high, 3)))
    ends = ends.replace("inf", r"\infty")
    return _stacked(f"${shown}${marks}", rf"{{\scriptsize${ends}$}}", "t")


def _interval(low: float, high: float) -> str:
    """A probability's interval in brackets. Small ends share a power of ten."""
    power = int(np.floor(np.log10(high))) if high < 0.01 else 0
    ends = ", ".join(map(_digits, interval_ends(low / 10.0**power, high / 10.0**power)))
    return rf"[{ends}]{{\times}}10^{{{power}}}" if power else f"[{ends}]"


def _with_half_width(value: float, half_width: float) -> str:
    """The value ± the half-width, to the latter's second digit. Very small or large ones share a power of ten."""
    power = int(np.floor(np.log10(max(abs(value), half_width))))
    power = 0 if -3 <= power < 5 else power
    decimals = min(max(1 + power - int(np.floor(np.log10(half_width))), 0), 6)
    width = rounded(half_width / 10.0**power, f".{decimals}f", UP)
    both = rf"{value / 10.0**power:.{decimals}f} \pm {width}"
    return rf"({both}){{\times}}10^{{{power}}}" if power else both


def _fixed_sentence(view: View, chart: Chart, name: str, value: Any) -> str:
    """The caption's sentence on a setting that has one value in the whole table."""
    heading = _heading(view, chart, name)
    if name == "outage_rates":
        heading += f" of {_named(view, chart.quantity)}"
    return f"{heading}: {_value(view, name, value)}."


def _caption(view: View, chart: Chart, schemes: list[str], shared: Point, body: str) -> str:
    what = escaped(capitalised(y_words(view, chart)))
    if chart.kind == "mean" and chart.quantity in view.choices.labels:
        what = _named(view, chart.quantity)
    what = with_unit(what, escaped(y_unit(view, chart)))
    sentences = [
        f"{escaped(view.campaign.name)}: {what}, from {escaped(view.sample_text)}.",
        *(_fixed_sentence(view, chart, name, value) for name, value in shared.items()),
        escaped(view.run.partial_note),
        *map(escaped, view.notes([chart.quantity], schemes)),
        *(meaning for sign, meaning in _MEANINGS.items() if sign in body),
    ]
    return " ".join(filter(None, sentences))
