"""A run's results as a short table in the terminal."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE, solver_text, with_caveat
from hjdist._report.charts import Chart, Curve, plain_chart, table_chart, with_yscale
from hjdist._report.choices import DECIBELS, number_choices
from hjdist._report.diagnostics import causes, certificate_lines, solver_counts
from hjdist._report.formulas import formula_verdict
from hjdist._report.labels import y_unit, y_words
from hjdist._report.text import (
    DOWN,
    UP,
    counted_range,
    evenly_spaced,
    interval_ends,
    is_symmetric,
    number,
    percent,
    point_text,
    rounded,
    signed,
    value_text,
)
from hjdist._report.view import View, all_trials
from hjdist._results.compare import shared_draws
from hjdist._results.run import Results
from hjdist._sdp.user_solves import is_noted, solve_lines
from hjdist._util.errors import counted
from hjdist._util.printing import printable

_WIDTH = 80  # of sentences; a table may fill the terminal
_MOST_LINES = 32
_MOST_CAUSES = 4
_MOST_DIFFERENCES = 60
_NAME_WIDTH = 24
_MEANINGS = {
    "±": "The 95% interval lies within ± of the mean.",
    "[": "In square brackets is the 95% interval.",
    "-inf": "-inf says that it reaches 0, which has no value in decibels.",
    "(": "In brackets is the exact 95% interval.",
    "<": "< is the upper end of the 95% interval, where the event was never seen.",
    "†": "† too few samples.",
    "!": "! trials failed.",
}
Section = tuple[str, dict[str, list[str]]]  # a heading, and each scheme's cells


def print_results(run: Results, console: Console) -> None:
    view = View(run, number_choices(run.campaign, run.outline))
    most_sections = max(_MOST_LINES // (len(view.schemes) + 4), 1)
    by_axis = view.usual_kind != "cdf" and len(view.xs) > 1
    title, headers, sections, possible = (_along_axis if by_axis else _at_points)(view, most_sections)

    corner = str(view.axis) if by_axis else "scheme"
    names = [corner, *(view.name_with_caveat(name, _NAME_WIDTH) for name in view.schemes)]
    first_width = max(map(len, names))
    room = console.width - first_width
    most_blocks = _MOST_LINES // (len(sections) * (len(view.schemes) + 3))
    blocks = _blocks(_widths(headers, sections), room, most_blocks)
    if len(blocks) > 1 and len(blocks[-1]) == 1:  # rather than leave a column alone, make them all narrower
        stacked = list(map(_stacked, sections))
        if fewer := _blocks(_widths(headers, stacked), room, len(blocks) // 2):
            sections, blocks = stacked, fewer
    widths = _widths(headers, sections)
    blocks = blocks or [_fitting_columns(widths, room, spread=by_axis)]
    shown = [index for block in blocks for index in block]

    _say(console, f"{printable(run.campaign.name, 60)}: {title}, from {view.sample_text}", "bold")
    if run.partial:
        _say(console, run.partial_note, "bold red")
    for (heading, rows), block in itertools.product(sections, blocks):
        table = _table()
        table.add_column(Text(corner), width=first_width, no_wrap=True)
        for index in block:
            table.add_column(Text(headers[index]), justify="right", width=widths[index], no_wrap=True)
        for scheme, cells in rows.items():
            table.add_row(Text(view.name_with_caveat(scheme, _NAME_WIDTH)), *(Text(cells[index]) for index in block))
        console.print()
        if heading and block is blocks[0]:
            _say(console, heading, "italic")
        console.print(table)

    printed = "".join(cells[index] for _, rows in sections for cells in rows.values() for index in shown)
    if keys := [meaning for sign, meaning in _MEANINGS.items() if sign in printed]:
        _say(console, " ".join(keys), "dim")
    for note in view.notes([view.main_quantity]):
        _say(console, note, "dim")
    counts = [(len(shown), len(headers), "columns"), (len(sections), possible, "tables")]
    if partly := [f"{count:,} of {whole:,} {what}" for count, whole, what in counts if count < whole]:
        _say(console, f"Only {' and '.join(partly)} are shown. `hjdist export` writes them all.", "dim")
    if verdict := formula_verdict(view):
        example = f" For one, {verdict.misses[0]}." if verdict.misses else ""
        _say(console, verdict.sentence + example, "" if verdict.agrees else "bold red")
    _print_solvers(run, view.outline.asked_solver, console)
    for line, is_open in certificate_lines(view):
        if is_open:
            _say(console, line, "bold red")
    _print_failures(run, console)


def _widths(headers: list[str], sections: list[Section]) -> list[int]:
    lines = [headers, *(cells for _, rows in sections for cells in rows.values())]
    return [max(len(line) for cell in column for line in cell.split("\n")) for column in zip(*lines, strict=True)]


def _stacked(section: Section) -> Section:
    """The section with each interval under its value."""
    heading, rows = section
    return heading, {scheme: [cell.replace(" ", "\n", 1) for cell in cells] for scheme, cells in rows.items()}


def _blocks(widths: list[int], room: int, most: int) -> list[list[int]]:
    """All the columns, shared evenly among the fewest blocks that fit. There are none if that takes over `most`."""
    for count in range(1, most + 1):
        blocks = [block.tolist() for block in np.array_split(range(len(widths)), count)]
        if all(len(block) == 1 or sum(widths[index] + 2 for index in block) <= room for block in blocks):
            return blocks
    return []


def _fitting_columns(widths: list[int], room: int, *, spread: bool) -> list[int]:
    """As many columns as fit, either spread evenly or from the first on."""
    for count in range(min(len(widths), room), 1, -1):
        chosen = evenly_spaced(range(len(widths)), count) if spread else list(range(count))
        if sum(widths[index] + 2 for index in chosen) <= room:
            return chosen
    return [0]


def print_comparison(
    table: pa.Table, first: Results, second: Results | None, console: Console, *, names_baseline: bool
) -> None:
    """Print the table of `compare_runs`, with what was compared. Between two runs, the baseline may go unnamed."""
    ours = View(first)
    theirs = View(second or first)
    rows = table.to_pylist()
    metric = ours.metrics[rows[0]["quantity"]]
    baseline = theirs.name_with_caveat(rows[0]["baseline"])
    sides = f"each scheme minus {baseline}"
    if second:
        subtracted = f"{baseline} in {second.folder}" if names_baseline else second.folder
        sides = f"{first.folder} minus {subtracted}"
    partial_runs = [run for run in (first, second) if run and run.partial]
    shared = [shared_draws(first, theirs.run, row) for row in rows]
    if partial_runs and shared[0] > 1:
        shared = table["units"].to_pylist()
    name = with_caveat(metric.name, metric.caveat or theirs.metrics[metric.name].caveat)
    _say(console, f"Mean {name}{metric.in_unit}, {sides}, on {counted_range(shared, 'shared draw')}", "bold")
    for run in partial_runs:
        _say(console, f"{run.partial_note} Only the draws that both sides have are paired.", "bold red")
        if second:
            _say(console, f"  That is {run.folder}.", "bold red")
    if second:
        _print_changed_settings(first.campaign.settings(), second.campaign.settings(), console)
    _print_differences(table, metric.rounding, console)
    notes = ours.caveat_notes([metric.name], table["scheme"].to_pylist())
    notes += theirs.caveat_notes([metric.name], table["baseline"].to_pylist())
    for note in dict.fromkeys(notes):
        _say(console, note, "dim")


def _print_changed_settings(ours: Mapping[str, Any], theirs: Mapping[str, Any], console: Console) -> None:
    for name, value in ours.items():
        if name not in ("name", "schemes", "draws", "plot") and value != theirs.get(name, value):
            _say(console, f"  {name}: {value_text(value)} against {value_text(theirs[name])}")


def _print_differences(differences: pa.Table, rounding: float, console: Console) -> None:
    swept = differences.column_names[: differences.column_names.index("scheme")]
    rows = differences.to_pylist()
    failures = any(row["failed"] for row in rows)
    infeasible = any(row.get("infeasible") for row in rows)
    table = _table()
    for name in swept:
        table.add_column(name, justify="right", overflow="fold")
    table.add_column("scheme", overflow="fold")
    for name in ("difference", "95% interval", *["failed"] * failures, *["feasible"] * infeasible):
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows[:_MOST_DIFFERENCES]:
        cells = [value_text(row[name]) for name in swept]
        cells += [with_caveat(printable(row["scheme"], _NAME_WIDTH), row.get("scheme_mark", ""))]
        cells += [signed(row["difference"], rounding), _interval_text(row, rounding)]
        cells += [f"{row['failed']:,}/{row['trials']:,}"] * failures
        cells += [f"{row['trials']:,}/{all_trials(row):,}"] * infeasible
        table.add_row(*map(Text, cells))
    console.print(table)
    if failures:
        _say(console, "Failed trials are left out of a difference, and widen its interval.", "dim")
    if infeasible:
        _say(console, "A difference uses only the draws on which both schemes are feasible.", "dim")
    if len(rows) > _MOST_DIFFERENCES:
        _say(console, f"These are {_MOST_DIFFERENCES} of {len(rows):,} rows. Use --scheme, or --out for all.", "dim")


def _interval_text(row: dict[str, Any], rounding: float) -> str:
    if row["supported"]:
        return f"{signed(row['low'], rounding, DOWN)} to {signed(row['high'], rounding, UP)}"
    return "–" if row["difference"] is None else "in every trial" if row["all_equal"] else "too few samples"


def _say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style), width=min(console.width, _WIDTH))


def _table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))


def _entry(chart: Chart, curve: Curve, at: int) -> str:
    value, low, high = (each[at] for each in (curve.y, curve.low, curve.high))
    failed = "!" * bool(curve.failed[at])
    if chart.is_probability and chart.yscale is None and not np.isnan(value):
        low, high = interval_ends(low, high)
        return f"{failed}<{high}" if value == 0 else f"{failed}{value:#.3g} ({low}–{high})"
    half_width = np.maximum(high - value, value - low)
    if not half_width > 0:
        interval = ""
    elif chart.yscale in DECIBELS:
        interval = f" [{rounded(low, '.2f', DOWN)}, {rounded(high, '.2f', UP)}]"
    elif is_symmetric(value, low, high):
        interval = f" ±{rounded(half_width, '.2f' if 0.005 <= half_width < 1e4 else '.1e', UP)}"
    else:
        interval = " [{}, {}]".format(*interval_ends(low, high))
    return failed + number(value) + ("†" if curve.doubtful[at] else interval)


def _heading(view: View, place: Point) -> str:
    words = [point_text({name: value for name, value in place.items() if name in view.campaign.sweep})]
    if "outage" in place:
        words.append(f"{percent(place['outage'])} outage")
    if "outage_rates" in place:
        words.append(f"{view.main_quantity} at most {place['outage_rates']:g}")
    return ", ".join(filter(None, words))


def _in_unit(view: View, chart: Chart) -> str:
    return f" in {unit}" if (unit := y_unit(view, chart)) else ""


def _along_axis(view: View, most: int) -> tuple[str, list[str], list[Section], int]:
    """The title, headers and sections of a table with a column for each x, and how many sections there could be."""
    chart = table_chart(view, view.main_quantity)
    sections = []
    for panel in evenly_spaced(chart.panels, most):
        rows = {curve.scheme: [_entry(chart, curve, at) for at in range(len(view.xs))] for curve in panel.curves}
        sections.append((_heading(view, panel.point), rows))
    headers = [f"{x:g}" if isinstance(x, float) else printable(value_text(x), _NAME_WIDTH) for x in view.xs]
    return y_words(view, chart) + _in_unit(view, chart), headers, sections, len(chart.panels)


def _at_points(view: View, most: int) -> tuple[str, list[str], list[Section], int]:
    """The parts of a table with a section for each point, and a column for each mean and each outage level."""
    quantity = view.choices.y or view.outcome
    names = [quantity] if view.choices.y else [view.headline, quantity, FEASIBLE]
    columns: list[tuple[str, Chart, Point]] = []
    for name in filter(view.metrics.__contains__, dict.fromkeys(names)):
        is_plain = view.kind in ("outage", "outage-probability")
        means = plain_chart(view, "", "mean", name) if is_plain else table_chart(view, name)
        columns.append((view.metrics[name].heading or name, means, {}))
    title = view.metrics[quantity].label + _in_unit(view, columns[0][1])
    if view.kind == "outage-probability":
        chart = plain_chart(view, "", view.kind, quantity)
        columns += [(f"P(≤ {rate:g})", chart, {"outage_rates": rate}) for rate in view.campaign.outage_rates]
    elif probabilities := view.levels("outage", quantity):
        chart = with_yscale(plain_chart(view, "", "outage", quantity), columns[0][1].yscale)
        columns += [(f"{percent(probability)} outage", chart, {"outage": probability}) for probability in probabilities]

    points = view.campaign.points()
    sections = []
    for point in evenly_spaced(points, most):
        at = view.xs.index(point[view.axis]) if view.axis else 0
        others = {name: value for name, value in point.items() if name != view.axis}
        rows: dict[str, list[str]] = {
            scheme: [] for scheme in view.schemes if quantity in view.outline.by_scheme[scheme]
        }
        for _, chart, level in columns:
            (panel,) = (panel for panel in chart.panels if panel.point == {**others, **level})
            entries = {curve.scheme: _entry(chart, curve, at) for curve in panel.curves}
            for scheme, cells in rows.items():
                cells.append(entries.get(scheme, "–"))
        sections.append((point_text(point), rows))
    return title, [header for header, _, _ in columns], sections, len(points)


def _print_solvers(run: Results, asked: str, console: Console) -> None:
    counts = solver_counts(run)
    if text := solver_text({name: count for name, count in counts.items() if not is_noted(name)}, asked):
        _say(console, f"Trials by solver: {text}")
    for line, style in zip(solve_lines(counts), ("", "yellow"), strict=True):
        if line:
            _say(console, line, style)


def _print_failures(run: Results, console: Console) -> None:
    found = causes(run, str(run.folder))
    if not found:
        return
    console.print()
    trials = sum(cause.count for cause in found if not cause.quantity)
    values = sum(cause.count for cause in found if cause.quantity)
    counts = [counted(trials, "trial")] * bool(trials) + [counted(values, "single value")] * bool(values)
    _say(console, f"{' and '.join(counts)} failed:", "bold red")
    for cause in found[:_MOST_CAUSES]:
        _say(console, f"  {cause.count:,} of {cause.scheme}, {cause.status}: {printable(cause.detail, 150)}")
    if len(found) > _MOST_CAUSES:
        _say(console, f"  and {counted(len(found) - _MOST_CAUSES, 'more cause')}, listed in failures.parquet")
    _say(console, "To look into one:")
    console.print(Text(f"  {printable(found[0].replay)}"), soft_wrap=True)  # unbroken, so that it can be pasted
