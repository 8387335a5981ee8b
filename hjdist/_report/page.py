"""report.html: one page that needs no other file and no network. A notebook gets a short form of it."""

import base64
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pyarrow as pa
from markupsafe import Markup, escape

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE, Geometry
from hjdist._report.charts import SMALLEST_LOSS, Chart, on_scale, table_chart
from hjdist._report.choices import DECIBELS, LEVELS
from hjdist._report.diagnostics import against_ceilings, causes, certificate_lines, nearness_lines, solver_counts
from hjdist._report.formulas import formula_verdict
from hjdist._report.labels import legend_label, point_words, shown_unit, with_unit
from hjdist._report.text import DOWN, UP, capitalised, evenly_spaced, number, percent, signed, significant, value_text
from hjdist._report.view import Columns, Grouped, View, doubtful
from hjdist._results.compare import default_baseline, differences, schemes_with
from hjdist._sdp.user_solves import solve_lines
from hjdist._store.manifest import WAYS_ON
from hjdist._util.arrays import Array
from hjdist._util.errors import command_line, counted
from hjdist._util.printing import printable
from hjdist._version import FORMAT_VERSION

_MOST_POINTS = 1000  # of more, the tables show a selection
_MOST_NOTEBOOK_POINTS = 60
_FEWEST_ROWS = 11  # of each curve in a selection
_MOST_CAUSES = 50
# In pixels.
_WIDTH = 480
_MOST_HEIGHT = 300
_MARGIN = 42


class Printed(NamedTuple):
    value: str
    interval: str
    feasible: str
    warning: str


class ResultTable(NamedTuple):
    """A table with a row for each point and a column for each scheme."""

    title: str
    schemes: list[str]
    rows: list[tuple[list[Markup], list[Printed]]]  # with a phrase for each swept setting
    unfolded: bool


class Picture(NamedTuple):
    """One page of a figure."""

    chart: Chart
    stem: str  # of its files, from the paper's folder
    files: Mapping[str, bytes]  # by suffix


class Part(NamedTuple):
    """One of a paper's figures. That of a plain run has no name."""

    name: str
    view: View
    pictures: Sequence[Picture] = ()


def report_page(parts: Sequence[Part], folder: str, lacking: Mapping[str, str] | None = None) -> str:
    """The report on the paper that its commands call `folder`. `lacking` says why further figures have no results."""
    sections = [_section(part, folder) for part in parts]
    changed = [section["changed"] for section in sections]
    shared = [entry for entry in changed[0] if all(entry in each for each in changed)]
    return _template("report.html.jinja").render(
        title=Path(folder).name if parts[0].name else parts[0].view.campaign.name,
        is_paper=bool(parts[0].name),
        folder=folder,
        shared=shared,
        parts=sections,
        lacking=lacking or {},
        versions=parts[0].view.run.manifest.versions,
        export=command_line("export", folder),
        command=command_line("run", f"{folder}/campaign.yaml", "--out", f"{folder}-again"),
    )


def notice_page(folder: str) -> str:
    """What stands in for a report whose results have been overtaken."""
    commands = {verb: command_line(verb, folder) for verb in ("run", "report", "status")}
    return _template("notice.html.jinja").render(folder=folder, **commands)


def _section(part: Part, paper: str) -> dict[str, Any]:
    view = part.view
    run = view.run
    campaign = view.campaign
    tables = _Tables(view, _MOST_POINTS)
    curves = view.totals()
    found = causes(run, f"{paper}/{part.name}" if part.name else paper)
    illustrator = campaign.experiment.illustrator
    geometry = illustrator.geometry(campaign) if illustrator else None
    shortfalls = against_ceilings(view, tables.points)
    settings = [(campaign.table[name], values, True) for name, values in campaign.sweep.items()]
    settings += [
        (campaign.table[name], value, value != campaign.table[name].default)
        for name, value in campaign.settings().items()
    ]
    return {
        "name": part.name,
        "geometry": geometry and geometry_drawing(geometry),
        "partial_note": run.partial_note,
        "failed_checks": run.manifest.failed_checks and [*run.manifest.failed_checks, WAYS_ON],
        "notes": view.notes(),
        "solve_notes": list(filter(None, solve_lines(solver_counts(run)))),
        "verdict": formula_verdict(view),
        "unit": view.metrics[view.headline].unit,
        "ceiling": view.outline.ceiling,
        "has_solvers": view.outline.has_solvers,
        "sample": _sample(view),
        "one_draw": view.draw_counts == {1},
        "has_feasibility": FEASIBLE in view.metrics,
        "failed_values": sum(cause.count for cause in found if cause.quantity),
        "trials": sum(row["trials"] for row in curves),
        "failed": sum(row["failed"] for row in curves),
        "failed_solves": sum(row["failed_solves"] for row in curves),
        "largest_gap": _largest_gap(curves),
        "figures": [(picture, _caption(view, picture.chart)) for picture in part.pictures],
        "results": tables.results(),
        "differences": tables.differences(),
        "certificates": certificate_lines(view),
        "nearness": nearness_lines(view, shortfalls) if shortfalls else [],
        "shortfalls": tables.shortfalls(shortfalls) if shortfalls else None,
        "shown_points": len(tables.points),
        "all_points": len(campaign.points()),
        "causes": found[:_MOST_CAUSES],
        "more_causes": len(found[_MOST_CAUSES:]),
        "schemes": [
            {
                "label": label,
                "facts": campaign.outlines[label].facts,
                "solvers": ", ".join(f"{name} ({n:,})" for name, n in solver_counts(run, label).items()),
                "gap": _largest_gap([row for row in curves if row["scheme"] == label]),
            }
            for label in view.schemes
        ],
        "settings": settings,
        "changed": [
            (setting.name, printable(_setting_text(view, setting.name, value), 120))
            for setting, value, is_changed in settings
            if is_changed and setting.name not in ("name", "plot")
        ],
    }


def _setting_text(view: View, name: str, value: Any) -> str:
    """A setting's value, with a user's code called by its own name and not by that of the run's copy."""
    text = value_text(view.schemes if name == "schemes" else value)
    return re.sub(r"\binputs/[^/]+/[^/]+/", "", text)


def typeset(label: str) -> Markup:
    """A figure's label as HTML. Of its TeX, Greek letters, indices and powers are kept."""
    pieces = re.split(r"(?<!\\)\$", label)
    pieces[::2] = [str(escape(piece.replace(r"\$", "$"))) for piece in pieces[::2]]
    for index in range(1, len(pieces), 2):
        text = re.sub(r"\\([a-zA-Z]+)", lambda command: _tex_symbol(command[1]), str(escape(pieces[index])))
        for sign, tag in (("_", "sub"), (r"\^", "sup")):
            text = re.sub(rf"{sign}(?:\{{([^}}]*)\}}|(\w))", rf"<{tag}>\1\2</{tag}>", text)
        pieces[index] = "<i>" + re.sub(r"[{}\\]", "", text.replace("}{", "/")) + "</i>"
    return Markup("".join(pieces))


def _tex_symbol(name: str) -> str:
    with suppress(KeyError):
        letter = name.removeprefix("var").upper().replace("LAMBDA", "LAMDA")
        return unicodedata.lookup(f"GREEK {'CAPITAL' if name[0].isupper() else 'SMALL'} LETTER {letter}")
    is_markup = name.startswith(("math", "text")) or name in ("rm", "frac", "left", "right")
    return "" if is_markup else name


def notebook_page(view: View, chart: Chart, png: bytes) -> str:
    tables = _Tables(view, _MOST_NOTEBOOK_POINTS)
    failed = sum(row["failed"] for row in view.totals())
    return _template("notebook.html.jinja").render(
        name=view.campaign.name,
        sample=_sample(view),
        folder=view.run.folder,
        partial_note=view.run.partial_note,
        failed=counted(failed, "trial") if failed else "",
        caption=_caption(view, chart),
        png=base64.b64encode(png).decode(),
        tables=tables.means(),
        is_selection=len(tables.points) < len(view.campaign.points()),
    )


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hjdist._report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(count="{:,}".format, value=value_text, gap=lambda gap: number(gap, ".1e"))
    environment.filters.update(base64=lambda data: base64.b64encode(data).decode())
    environment.globals.update(format_version=FORMAT_VERSION)
    return environment.get_template(name)


def _sample(view: View) -> list[str]:
    return [counted(len(view.schemes), "scheme"), counted(len(view.campaign.points()), "point"), view.sample_text]


def _largest_gap(curves: list[dict[str, Any]]) -> float | None:
    return max((max(row["largest_gap"], 0.0) for row in curves if row["largest_gap"] is not None), default=None)


def _meaning(view: View, quantity: str) -> str:
    metric = view.metrics[quantity]
    return ", with ".join(filter(None, [metric.meaning or metric.label, metric.caveat]))


def _mean_of(view: View, quantity: str) -> str:
    metric = view.metrics[quantity]
    return metric.mean_label if metric.is_yes_no or metric.is_list else f"mean {_meaning(view, quantity)}"


def _caption(view: View, chart: Chart) -> str:
    meaning = _meaning(view, chart.quantity)
    mean = capitalised(_mean_of(view, chart.quantity))
    metric = view.metrics[chart.quantity]
    smallest = f"{SMALLEST_LOSS:g} {metric.unit}"
    across = _mean_of(view, view.choices.x_metric or chart.quantity)
    sentences = [
        {
            "mean": f"{mean}.",
            "map": f"{mean}, over two settings. The tables have its intervals.",
            "cdf": f"Distribution of the {meaning}.",
            "outage": f"Quantiles of the {meaning}, at each outage probability.",
            "outage-probability": f"Share of the trials whose {meaning} is at or under each threshold.",
            "convergence": f"Mean {meaning} at each index of its list. A list that ends early holds its last value.",
            "trade-off": f"{mean} against the {across}, with a point for each value of {view.axis}.",
            "loss": f"Mean loss against {view.outline.reference} on the same draws. "
            f"A loss under {smallest} is not drawn.",
        }[chart.kind],
        metric.remark,
        *view.notes([chart.quantity], {curve.scheme for curve in chart.curves}),
    ]
    has_converted_means = chart.yscale in DECIBELS if chart.has_swept_x else chart.has_decibels
    if has_converted_means and chart.kind not in ("cdf", "outage"):
        sentences.append("The mean is taken first, and then converted to decibels.")
    if chart.kind != "map" and any(curve.limited.any() for curve in chart.curves):
        shown = "it is not drawn" if view.choices.bands is False else "an arrow hangs from the interval's upper end"
        sentences.append(f"Where the event was never seen, {shown}.")
    if any(curve.formula for curve in chart.curves):
        sentences.append("Where a scheme has a formula, that is its line, and its markers are simulated.")
    if len(view.draw_counts) > 1:
        sentences.append(f"The points have {view.sample_text}.")
    if chart.pages > 1:
        sentences.append(f"Page {chart.page} of {chart.pages}.")
    return " ".join(filter(None, sentences))


class _Tables:
    """Makes the page's tables of results, for an even selection of at most `most_points` points."""

    def __init__(self, view: View, most_points: int) -> None:
        self._view = view
        self._rows = evenly_spaced(range(len(view.xs) or 1), max(most_points // len(view.slices), _FEWEST_ROWS))
        self._parts = evenly_spaced(view.slices, most_points // len(self._rows))
        self.points = [view.points_in(part)[row] for part in self._parts for row in self._rows]

    def means(self) -> list[ResultTable]:
        view = self._view
        tables = []
        for name in sorted(view.outline.shown, key=lambda name: name != view.main_quantity):
            scale = self._scale(name, "mean")
            label = view.choices.labels.get(name, capitalised(_mean_of(view, name)).replace("$", r"\$"))
            title = typeset(with_unit(label, shown_unit(view.metrics[name].unit, scale)))
            title += ", at the end" * (view.metrics[name].is_list and name in view.choices.labels)
            unfolded = name in (view.headline, view.outcome, view.main_quantity, FEASIBLE)
            tables.append(self._table(title, view.means, "mean", unfolded, scale, quantity=name))
        return [table for table in tables if table.schemes]

    def results(self) -> list[ResultTable]:
        view = self._view
        tables = self.means()
        is_secrecy_rate = bool(view.metrics[view.outcome].outage_label)
        names = [view.outcome] * is_secrecy_rate
        names += [view.main_quantity] * (view.kind in LEVELS.values() or not is_secrecy_rate)
        for metric in (view.metrics[name] for name in dict.fromkeys(names)):
            for probability in view.levels("outage", metric.name):
                scale = self._scale(metric.name, "outage")
                title = with_unit(f"{percent(probability)} {metric.quantile_label}", shown_unit(metric.unit, scale))
                keys = {"quantity": metric.name, "probability": probability}
                tables.append(self._table(title, view.outages, "outage_rate", view.kind == "outage", scale, **keys))
            for threshold in view.levels("outage_rates", metric.name):
                title = f"Outage probability: {metric.label} at most {threshold:g} {metric.unit}".rstrip()
                keys = {"quantity": metric.name, "rate": threshold}
                unfolded = view.kind == "outage-probability"
                tables.append(self._table(title, view.outage_probabilities, "probability", unfolded, None, **keys))
        return [table for table in tables if table.schemes]

    def differences(self) -> list[ResultTable]:
        view = self._view
        tables = []
        for name in view.outline.shown:
            schemes = schemes_with(view.run, name)
            if len(schemes) > 1:
                baseline = default_baseline(view.run, schemes, name)
                pairs = [(scheme, baseline) for scheme in schemes if scheme != baseline]
                found = view.along_axis(differences(view.run, view.run, pairs, self.points, name), "quantity")
                meaning = view.metrics[name].with_unit(_meaning(view, name))
                title = Markup("Each scheme minus {}, in {}").format(self._named(baseline), meaning)
                tables.append(
                    self._table(title, found, "difference", name in (view.headline, view.outcome), quantity=name)
                )
        return tables

    def shortfalls(self, table: pa.Table) -> ResultTable:
        view = self._view
        title = view.metrics[view.headline].with_unit("Each scheme minus the best possible")
        return self._table(title, view.along_axis(table, "quantity"), "difference", False, quantity=view.headline)

    def _scale(self, quantity: str, kind: str) -> str | None:
        """The decibels in which the figure shows this metric, if it does."""
        chart = table_chart(self._view, quantity)
        return chart.yscale if chart.kind == kind else None

    def _named(self, scheme: str) -> str:
        view = self._view
        return typeset(legend_label(view, scheme)) if scheme in view.choices.labels else view.name_with_caveat(scheme)

    def _table(
        self, title: str, source: Grouped, column: str, unfolded: bool, scale: str | None = None, **keys: Any
    ) -> ResultTable:
        view = self._view
        rows = []
        found = {}
        rounding = view.metrics[keys["quantity"]].rounding
        paired = column == "difference"  # worked out only for the rows that are shown
        form = partial(signed, rounding=rounding) if paired else partial(_on_scale, scale=scale)
        for part in self._parts:
            found = {name: columns for name in view.schemes if (columns := source.get(part, scheme=name, **keys))}
            points: list[Point] = view.points_in(part)
            for position, row in enumerate(self._rows):
                at = position if paired else row
                point = [typeset(words) for words in point_words(view, keys["quantity"], points[row])]
                rows.append((point, [_printed(columns, column, at, form) for columns in found.values()]))
        return ResultTable(title, list(map(self._named, found)), rows, unfolded)


def _on_scale(value: float, scale: str | None, direction: str = "") -> str:
    if scale is None:
        return significant(value, direction)
    return "−∞" if value <= 0 else significant(float(on_scale(np.array(value), scale)), direction)


def _printed(columns: Columns, column: str, at: int, form: Callable[..., str]) -> Printed:
    value = form(columns[column][at])
    low = form(columns["low"][at], direction=DOWN)
    high = form(columns["high"][at], direction=UP)
    warnings = [f"{columns['failed'][at]:,} failed"] if columns["failed"][at] else []
    trials = columns["trials"][at]
    infeasible = columns["infeasible"][at] if "infeasible" in columns else 0
    feasible = f"{trials:,} feasible of {trials + infeasible:,}" if infeasible else ""
    interval = "" if low == high == "–" else f"{low} to {high}"
    if "all_equal" in columns and not columns["supported"][at]:
        interval = "in every trial" if columns["all_equal"][at] else ""
    warnings += ["too few samples"] if doubtful(columns, column)[at] else []
    return Printed(value, interval, feasible, ", ".join(warnings))


def geometry_drawing(geometry: Geometry) -> dict[str, Any]:
    """Lay out an Experiment's geometry for the page's SVG: to scale, in pixels from the top left."""
    everything = np.concatenate([np.r_[place.positions, place.swept] for place in geometry.places])
    width = float(np.ptp(everything.real))
    height = float(np.ptp(everything.imag))
    scale = 1 / max(width / (_WIDTH - 2 * _MARGIN), height / (_MOST_HEIGHT - 2 * _MARGIN))
    left = everything.real.min() + (width - _WIDTH / scale) / 2
    top = everything.imag.max() + _MARGIN / scale

    def pixels(positions: Array) -> list[list[float]]:
        return (scale * np.c_[positions.real - left, top - positions.imag]).round(1).tolist()

    dots = {place.name: pixels(place.positions) for place in geometry.places}
    places = []
    for index, place in enumerate(geometry.places):
        # Neighbours in the list differ in size and in the side of their names, since they may coincide.
        is_above = index % 2 == 0
        swept = pixels(place.swept)
        x, y = (min if is_above else max)(dots[place.name] or swept, key=lambda dot: dot[1])
        look = {"radius": 4 if is_above else 6.5, "label": (x, y - 11 if is_above else y + 21)}
        places.append({"name": place.name, "colour": place.colour, "dots": dots[place.name], "swept": swept, **look})
    ruler = 10 ** math.floor(math.log10(_WIDTH / 4 / scale))
    return {
        "size": (_WIDTH, round(height * scale + 2 * _MARGIN + 10)),
        "places": sorted(places, key=lambda place: -place["radius"]),
        "links": [
            (*start, *end, dashed)
            for sender, receiver, dashed in geometry.links
            for start in dots.get(sender, ())
            for end in dots.get(receiver, ())
        ],
        "ruler": (round(ruler * scale, 1), f"{ruler:g} {geometry.unit}"),
        "caption": geometry.caption,
    }
