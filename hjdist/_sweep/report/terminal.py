"""A run's results as a short table in the terminal."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hjdist._base.arrays import Array
from hjdist._base.errors import counted
from hjdist._base.outline import marked, solver_text
from hjdist._sweep.report.ceilings import certificate_lines
from hjdist._sweep.report.charts import panel_at, places
from hjdist._sweep.report.failures import causes
from hjdist._sweep.report.text import (
    number,
    percent,
    point_text,
    printable,
    signed,
    spread,
    value_text,
)
from hjdist._sweep.report.view import Columns, View, doubtful
from hjdist._sweep.results.run import Results

_WIDTH = 80
_MOST_LINES = 32
_MOST_CAUSES = 4
_MOST_DIFFERENCES = 60
_NAME_WIDTH = 24
Section = tuple[str, dict[str, list[str]]]  # a heading, and each scheme's cells


def print_results(run: Results, console: Console) -> None:
    view = View(run)
    most_sections = max(_MOST_LINES // (len(view.schemes) + 4), 1)
    by_axis = view.kind != "cdf" and len(view.xs) > 1
    title, headers, sections, possible = (_along_axis if by_axis else _at_points)(view, most_sections)

    corner = str(view.axis) if by_axis else "scheme"
    names = [corner, *(view.marked(name, _NAME_WIDTH) for name in view.schemes)]
    first_width = max(map(len, names))
    cell_width = max(len(cell) for _, rows in sections for cells in (headers, *rows.values()) for cell in cells)
    fitting = max((min(console.width, _WIDTH) - first_width) // (cell_width + 2), 1)
    shown = spread(range(len(headers)), fitting) if by_axis else list(range(len(headers)))[:fitting]

    say(
        console,
        f"{printable(run.campaign.name, 60)}: {title}{view.metrics[view.headline].in_unit}, from {view.sample_text}",
        "bold",
    )
    if run.partial:
        say(console, run.partial_note, "bold red")
    for heading, rows in sections:
        table = _table()
        table.add_column(Text(corner), width=first_width, no_wrap=True)
        for index in shown:
            table.add_column(Text(headers[index]), justify="right", width=cell_width, no_wrap=True)
        for scheme, cells in rows.items():
            table.add_row(Text(view.marked(scheme, _NAME_WIDTH)), *(Text(cells[index]) for index in shown))
        console.print()
        if heading:
            say(console, heading, "italic")
        console.print(table)

    printed = "".join(cells[index] for _, rows in sections for cells in rows.values() for index in shown)
    meanings = {"±": "± reaches the far end of the 95% interval.", "†": "† too few samples.", "!": "! trials failed."}
    if keys := [meaning for sign, meaning in meanings.items() if sign in printed]:
        say(console, " ".join(keys), "dim")
    quantities = [view.headline] if by_axis and view.kind != "outage" else [view.outcome]
    for note in view.notes(quantities):
        say(console, note, "dim")
    if len(shown) < len(headers) or len(sections) < possible:
        say(console, "This is a selection. `hjdist export` writes every result.", "dim")
    _print_solvers(run, view.outline.asked_solver, console)
    for line, is_open in certificate_lines(view):
        if is_open:
            say(console, line, "bold red")
    _print_failures(run, console)


def print_differences(differences: pa.Table, rounding: float, console: Console) -> None:
    swept = differences.column_names[: differences.column_names.index("scheme")]
    rows = differences.to_pylist()
    failures = any(row["failed"] for row in rows)
    table = _table()
    for name in swept:
        table.add_column(name, justify="right", overflow="fold")
    table.add_column("scheme", overflow="fold")
    for name in ("difference", "95% interval", *["failed"] * failures):
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows[:_MOST_DIFFERENCES]:
        cells = [value_text(row[name]) for name in swept]
        cells += [marked(printable(row["scheme"], _NAME_WIDTH), row.get("scheme_mark", ""))]
        cells += [signed(row["difference"], rounding), _interval_text(row, rounding)]
        table.add_row(*map(Text, cells + [f"{row['failed']:,}/{row['trials']:,}"] * failures))
    console.print(table)
    if failures:
        say(console, "Failed trials are left out of a difference, and widen its interval.", "dim")
    if len(rows) > _MOST_DIFFERENCES:
        say(console, f"These are {_MOST_DIFFERENCES} of {len(rows):,} rows. Use --scheme, or --out for all.", "dim")


def _interval_text(row: dict[str, Any], rounding: float) -> str:
    if row["supported"]:
        return f"{signed(row['low'], rounding)} to {signed(row['high'], rounding)}"
    return "–" if row["difference"] is None else "in every trial" if row["all_equal"] else "too few samples"


def say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style), width=min(console.width, _WIDTH))


def _table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))


def _entry(value: float, low: float, high: float, failed: int, is_doubtful: bool) -> str:
    reach = np.maximum(high - value, value - low)
    interval = f" ±{reach:{'.2f' if 0.005 <= reach < 1e4 else '.0e'}}" if reach > 0 else ""
    return "!" * bool(failed) + number(value) + ("†" if is_doubtful else interval)


def _entry_columns(columns: Columns, value: str) -> list[Array]:
    return [*(columns[name] for name in (value, "low", "high", "failed")), doubtful(columns, value)]


def _along_axis(view: View, most: int) -> tuple[str, list[str], list[Section], int]:
    outage = view.kind == "outage"
    kind, quantity = ("outage", view.outcome) if outage else ("mean", view.headline)
    possible, sections = places(view, kind), []
    for place in spread(possible, most):
        panel = panel_at(view, kind, quantity, *place)
        heading = [point_text(panel.point), f"{percent(panel.probability)} outage" if panel.probability else ""]
        rows = {c.scheme: list(map(_entry, c.y, c.low, c.high, c.failed, c.doubtful)) for c in panel.curves}
        sections.append((", ".join(filter(None, heading)), rows))
    metric = view.metrics[quantity]
    title = metric.quantile_label if outage else f"mean {metric.label}"
    return (
        title,
        [f"{x:g}" if isinstance(x, float) else printable(value_text(x), _NAME_WIDTH) for x in view.xs],
        sections,
        len(possible),
    )


def _at_points(view: View, most: int) -> tuple[str, list[str], list[Section], int]:
    means = {name: view.metrics[name].heading or name for name in (view.headline, view.outcome)}
    points, sections = view.campaign.points(), []
    for point in spread(points, most):
        at = view.xs.index(point[view.axis]) if view.axis else 0
        rows = {}
        for scheme in view.schemes:
            found = [(view.means.get(point, scheme=scheme, quantity=name), "mean") for name in means]
            found += [
                (view.outages.get(point, scheme=scheme, quantity=view.outcome, probability=probability), "outage_rate")
                for probability in view.campaign.outage
            ]
            rows[scheme] = [
                _entry(*(each[at] for each in _entry_columns(columns, value))) for columns, value in found if columns
            ]
            if len(rows[scheme]) < len(found):  # this scheme lacks the metric
                del rows[scheme]
        sections.append((point_text(point), rows))
    headers = [*means.values(), *(f"{percent(probability)} outage" for probability in view.campaign.outage)]
    return view.metrics[view.outcome].label, headers, sections, len(points)


def _print_solvers(run: Results, asked: str, console: Console) -> None:
    counts: Counter[str] = Counter()
    for row in run.table("solvers").to_pylist():
        counts[row["solver"]] += row["trials"]
    if text := solver_text(counts, asked):
        say(console, f"Trials by solver: {text}")


def _print_failures(run: Results, console: Console) -> None:
    found = causes(run, str(run.folder))
    if not found:
        return
    console.print()
    say(console, f"{counted(sum(cause.count for cause in found), 'trial')} failed:", "bold red")
    for cause in found[:_MOST_CAUSES]:
        say(console, f"  {cause.count:,} of {cause.scheme}, {cause.status}: {printable(cause.detail, 150)}")
    if len(found) > _MOST_CAUSES:
        say(console, f"  and {counted(len(found) - _MOST_CAUSES, 'more cause')}, listed in failures.parquet")
    say(console, "To look into one:")
    console.print(Text(f"  {printable(found[0].replay)}"), soft_wrap=True)  # unbroken, so that it can be pasted
