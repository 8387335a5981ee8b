"""report.html: one page that needs no other file and no network."""

import base64
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jinja2

from hjdist._base.errors import command_line
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._sweep.campaign.campaign import SETTINGS, Point
from hjdist._sweep.report.charts import SMALLEST_LOSS, Chart
from hjdist._sweep.report.failures import causes
from hjdist._sweep.report.text import counted, number, percent, point_text, sample_text, signed, spread, value_text
from hjdist._sweep.report.view import Columns, Grouped, View
from hjdist._sweep.results.compare import default_baseline, differences

_MOST_SLICES = 8
_MOST_ROWS = 31
_MOST_CAUSES = 50
_MEANINGS = {
    "rate": "worst-case secrecy rate",
    "achieved": "secrecy rate on the actual channel",
    "bound": "value of each scheme's own optimisation",
}


class Cell(NamedTuple):
    value: str
    interval: str
    warning: str


class Grid(NamedTuple):
    """A table with a row for each point and a column for each scheme."""

    title: str
    schemes: list[str]
    rows: list[tuple[str, list[Cell]]]
    unfolded: bool


def report_page(view: View, figures: Sequence[tuple[Chart, bytes]]) -> str:
    run, campaign = view.run, view.campaign
    folder = run.folder.resolve().name
    folder = f"./{folder}" if folder.startswith("-") else folder
    tables = _Tables(view)
    curves = [row for row in run.curves.to_pylist() if row["quantity"] == "rate"]
    solvers: Counter[tuple[str, str]] = Counter()
    for row in run.table("solvers.parquet").to_pylist():
        solvers[row["scheme"], row["solver"]] += row["trials"]
    found = causes(run, folder)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hjdist._sweep.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(count="{:,}".format, value=value_text, gap=lambda gap: number(gap, ".1e"))
    return environment.get_template("report.html.jinja").render(
        name=campaign.name,
        sample=[counted(len(view.schemes), "scheme"), counted(len(campaign.points()), "point"), sample_text(run)],
        one_channel=campaign.draws == 1,
        trials=sum(row["trials"] for row in curves),
        failed=sum(row["failed"] for row in curves),
        failed_solves=sum(row["failed_solves"] for row in curves),
        largest_gap=_largest_gap(curves),
        figures=[(chart.name, _caption(view, chart), base64.b64encode(png).decode()) for chart, png in figures],
        results=tables.results(),
        differences=tables.differences(),
        shown_points=len(tables.points),
        all_points=len(campaign.points()),
        causes=found[:_MOST_CAUSES],
        more_causes=len(found[_MOST_CAUSES:]),
        schemes=[
            {
                "label": label,
                "paper_name": SCHEMES[label].paper_name if label in SCHEMES else "",
                "csi": "perfect" if label in view.perfect else "imperfect",
                "solvers": ", ".join(f"{name} ({n:,})" for (scheme, name), n in solvers.items() if scheme == label),
                "gap": _largest_gap([row for row in curves if row["scheme"] == label]),
            }
            for label in view.schemes
        ],
        settings=[(SETTINGS[name], values, True) for name, values in campaign.sweep.items()]
        + [(SETTINGS[name], value, value != SETTINGS[name].default) for name, value in campaign.settings().items()],
        versions=run.record.versions,
        command=command_line("run", f"{folder}/campaign.yaml", "--out", f"{folder}-again"),
    )


def _largest_gap(curves: list[dict[str, Any]]) -> float | None:
    return max((max(row["largest_gap"], 0.0) for row in curves if row["largest_gap"] is not None), default=None)


def _meaning(view: View, quantity: str) -> str:
    return _MEANINGS[quantity] if view.under_errors else "secrecy rate"


def _caption(view: View, chart: Chart) -> str:
    meaning = _meaning(view, chart.quantity)
    caption = {
        "mean": f"Mean {meaning}.",
        "cdf": f"Distribution of the {meaning}.",
        "outage": f"Outage rate, taken from the {meaning}.",
        "loss": f"Mean loss against optimal on the same draws. A loss under {SMALLEST_LOSS:g} bit/s/Hz is not drawn.",
    }[chart.kind]
    if chart.quantity == "bound" and {"robust-sdr", "robust-eqv"} & set(view.schemes):
        caption += " For robust-sdr and robust-eqv, these are the curves that the paper plots."
    if chart.possible_panels > len(chart.panels):
        caption += f" It shows {len(chart.panels)} of {chart.possible_panels:,} panels."
    return caption


class _Tables:
    def __init__(self, view: View) -> None:
        self._view = view
        self._parts = spread(view.slices, _MOST_SLICES)
        self._rows = spread(range(len(view.xs) or 1), _MOST_ROWS)
        self.points = [view.points_in(part)[row] for part in self._parts for row in self._rows]

    def results(self) -> list[Grid]:
        view = self._view
        grids = [
            self._grid(f"Mean {_meaning(view, name)}", view.means, "mean", name != "bound", quantity=name)
            for name in ("rate", "achieved", "bound")
            if name in view.quantities
        ]
        for probability in view.campaign.outage:
            title = f"{percent(probability)} outage rate"
            keys = {"quantity": view.outcome, "probability": probability}
            grids.append(self._grid(title, view.outages, "outage_rate", view.kind == "outage", **keys))
        for rate in view.campaign.outage_rates:
            title = f"Outage probability at {rate:g} bit/s/Hz"
            grids.append(
                self._grid(title, view.outage_probabilities, "probability", False, quantity=view.outcome, rate=rate)
            )
        return [grid for grid in grids if grid.schemes]

    def differences(self) -> list[Grid]:
        view = self._view
        baseline = default_baseline(view.schemes)
        pairs = [(scheme, baseline) for scheme in view.schemes if scheme != baseline]
        grids = []
        for name in dict.fromkeys(("rate", view.outcome)) if pairs else ():
            found = view.along_axis(differences(view.run, view.run, pairs, self.points, name))
            title = f"Each scheme minus {baseline}, in {_meaning(view, name)}"
            grids.append(self._grid(title, found, "difference", True))
        return grids

    def _grid(self, title: str, source: Grouped, column: str, unfolded: bool, **keys: Any) -> Grid:
        view, rows, found = self._view, [], {}
        paired = column == "difference"  # worked out only for the rows that are shown
        for part in self._parts:
            found = {name: columns for name in view.schemes if (columns := source.get(part, scheme=name, **keys))}
            points: list[Point] = view.points_in(part)
            for position, row in enumerate(self._rows):
                at, form = (position, signed) if paired else (row, number)
                rows.append((point_text(points[row]), [_cell(columns, column, at, form) for columns in found.values()]))
        return Grid(title, list(found), rows, unfolded)


def _cell(columns: Columns, column: str, at: int, form: Callable[[float], str]) -> Cell:
    value, low, high = (form(columns[name][at]) for name in (column, "low", "high"))
    warnings = [f"{columns['failed'][at]:,} failed"] if columns["failed"][at] else []
    warnings += ["too few samples"] if "supported" in columns and not columns["supported"][at] else []
    return Cell(value, "" if low == high == "–" else f"{low} to {high}", ", ".join(warnings))
