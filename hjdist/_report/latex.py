"""A run's results as booktabs tables, one for each metric, to be put into a paper with \\input."""

import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hjdist._campaign.experiment import Point
from hjdist._report.charts import Chart, Curve, table_chart
from hjdist._report.choices import DECIBELS, FORMULA_WORDS
from hjdist._report.export import file_for
from hjdist._report.labels import shown_unit, with_unit, y_unit, y_words
from hjdist._report.text import DOWN, UP, capitalised, is_symmetric, percent, rounded, value_text
from hjdist._report.view import View
from hjdist._util.arrays import Array
from hjdist._util.errors import warn
from hjdist._util.outputs import write_outputs
from hjdist._util.printing import printable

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
_MOST_DECIMALS = 6
_MEANINGS = {
    r"\pm": r"The 95\% interval lies within $\pm$ of each value.",
    r"-\infty": r"An interval that reaches 0 has no lower end in decibels.",
    r"\scriptsize": r"In square brackets is the 95\% interval.",
    "$<": r"With $<$, the event was never seen, and the value is the upper end of the 95\% interval.",
    r"\dagger": r"$^\dagger$Too few samples for an interval.",
    r"\ast": r"$^\ast$Some trials failed, and are left out.",
}


class _Notation(NamedTuple):
    """How all the numbers in a table are written."""

    decimals: int
    is_scientific: bool = False

    def power(self, size: float) -> int:
        """The power of ten that a number of this size is written with."""
        return int(f"{size:.2e}".partition("e")[2]) if self.is_scientific else 0

    def digits(self, value: float, power: int, direction: str = "") -> str:
        return rounded(value / 10.0**power, f".{self.decimals}f", direction).replace("inf", r"\infty")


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
    analysed = {curve.scheme for curve in chart.all_curves if curve.formula}
    notation = _notation(chart)
    body = []
    for panel in chart.all_panels:
        body.append(r"\midrule")
        curves = {curve.scheme: curve for curve in panel.curves}
        for at, x in enumerate(view.xs or [None]):
            cells = [_value(view, name, panel.point[name]) * (at == 0) for name in varied]
            cells += [_value(view, view.axis, x)] if view.axis else []
            for name in schemes:
                curve = curves.get(name)
                cells.append(_cell(chart, curve, at, notation) if curve else "--")
                if name in analysed:
                    cells.append(_formula_cell(curve, at, notation))
            body.append(_row(cells))
    label = re.sub(r"[^A-Za-z0-9_.-]+", "-", view.campaign.name) + ("" if chart.is_main else f":{chart.quantity}")
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering",
        r"\footnotesize",
        r"\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_caption(view, chart, schemes, shared, ''.join(body))}}}",
        rf"\label{{tab:{label}}}",
        rf"\begin{{tabular}}{{@{{}}{'r' * len(settings)}{'c' * (len(schemes) + len(analysed))}@{{}}}}",
        r"\toprule",
        *_header(view, [_narrowed(_heading(view, chart, name)) for name in settings], schemes, analysed),
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _header(view: View, settings: list[str], schemes: list[str], analysed: set[str]) -> list[str]:
    """The heading's lines. A scheme that has a formula spans two columns, which a second row names."""
    analysis, simulation = (_named(view, word) for word in FORMULA_WORDS)
    upper = list(settings)
    lower = [""] * len(settings)
    rules = []
    for scheme in schemes:
        name = with_unit(_named(view, scheme), view.campaign.outlines[scheme].caveat)
        if scheme in analysed:
            upper.append(rf"\multicolumn{{2}}{{c}}{{{name}}}")
            lower += [simulation, analysis]
            rules.append(rf"\cmidrule(lr){{{len(lower) - 1}-{len(lower)}}}")
        else:
            upper.append(name)
            lower.append("")
    return [_row(upper), *rules, _row(lower)] if analysed else [_row(upper)]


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
    return re.sub(r"e([+-]\d+)", lambda power: _times(int(power[1])), text)


def _sizes(curve: Curve) -> Array:
    """The size of each point's number. That is its interval's for a 0, or for a value that is small beside it."""
    return np.fmax(abs(curve.y), np.where(curve.y == 0, curve.high, curve.y - curve.low))


def _notation(chart: Chart) -> _Notation:
    """The fewest decimals that show every interval's first digit and every value's second. Under 100, two at least."""
    if chart.yscale in DECIBELS:
        return _Notation(2)
    curves = chart.all_curves
    sizes = np.concatenate([_sizes(curve) for curve in curves])
    half_widths = np.concatenate([(curve.high - curve.low) / 2 for curve in curves])
    every = np.concatenate([sizes, *(abs(curve.formula_at_points) for curve in curves if curve.formula)])
    every = every[every > 0]
    if not len(every):
        return _Notation(2)
    notation = _Notation(0, is_scientific=every.min() < 1e-3 or every.max() >= min(1e5, 1e4 * every.min()))
    has_interval = half_widths > 0
    scales = np.array([10.0 ** notation.power(size) for size in sizes[has_interval]])
    finest = min(half_widths[has_interval] / scales, default=1e-3)
    if not notation.is_scientific:
        finest = min(finest, every.min() / 10)
    fewest = 2 if notation.is_scientific or every.max() < 100 else 0
    return notation._replace(decimals=int(np.clip(-np.floor(np.log10(finest)), fewest, _MOST_DECIMALS)))


def _times(power: int) -> str:
    return rf"{{\times}}10^{{{power}}}" if power else ""


def _formula_cell(curve: Curve | None, at: int, notation: _Notation) -> str:
    value = curve.formula_at_points[at] if curve and curve.formula else np.nan
    if np.isnan(value):
        return "--"
    power = notation.power(value)
    return f"${notation.digits(value, power)}{_times(power)}$"


def _cell(chart: Chart, curve: Curve, at: int, notation: _Notation) -> str:
    value, low, high = (each[at] for each in (curve.y, curve.low, curve.high))
    marks = r"\dagger" * bool(curve.doubtful[at]) + r"\ast" * bool(curve.failed[at])
    marks = f"$^{{{marks}}}$" if marks else ""
    if np.isnan(value):
        return "--" + marks
    power = notation.power(_sizes(curve)[at])
    times = _times(power)
    shown = notation.digits(value, power)
    is_probability = chart.is_probability and chart.yscale is None
    if is_probability and value == 0:
        return f"$<{notation.digits(high, power, UP)}{times}${marks}"
    half_width = np.maximum(high - value, value - low)
    if not half_width > 0:
        return f"${shown}{times}${marks}"
    if is_symmetric(value, low, high) and not is_probability and chart.yscale not in DECIBELS:
        both = rf"{shown} \pm {notation.digits(half_width, power, UP)}"
        return f"$({both}){times}${marks}" if power else f"${both}${marks}"
    ends = f"[{notation.digits(low, power, DOWN)}, {notation.digits(high, power, UP)}]"
    return _stacked(f"${shown}{times}${marks}", rf"{{\scriptsize${ends}{times}$}}", "t")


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
        f"{what}, from {escaped(view.sample_text)}.",
        *(_fixed_sentence(view, chart, name, value) for name, value in shared.items()),
        escaped(view.run.partial_note),
        *map(escaped, view.notes([chart.quantity], schemes)),
        *(meaning for sign, meaning in _MEANINGS.items() if sign in body),
    ]
    return " ".join(filter(None, sentences))
