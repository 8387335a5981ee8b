"""What the page and the terminal say of how the trials went: their failures, solvers and distance from the optimum."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from hjdist._campaign.experiment import Point
from hjdist._report.text import point_text, value_text
from hjdist._report.view import View
from hjdist._results.compare import differences
from hjdist._results.run import Results
from hjdist._store import migrations
from hjdist._util.errors import command_line, counted


@dataclass
class Cause:
    """One cause of one scheme's failures, counted over all points."""

    scheme: str
    status: str
    detail: str
    replay: str  # the command that recomputes its first trial
    quantity: str | None  # the metric, where it failed alone
    count: int = 0


def causes(run: Results, folder: str) -> list[Cause]:
    """The causes of a run's failures, the commonest first. Their replay commands call the run `folder`."""
    found: dict[tuple[str, str, str], Cause] = {}
    for row in run.table("failures").to_pylist():
        key = row["scheme"], row["status"], row["detail"]
        if key not in found:
            words = ["replay", folder]
            words += [f"--scheme={key[0]}"] if key[0].startswith("-") else ["--scheme", key[0]]
            words += ["--draw", str(row["draw"])]
            words += ["--error-sample", str(row["error_sample"])] if row["error_sample"] else []
            for name in run.campaign.sweep:
                words += ["--set", f"{name}={value_text(row[name])}"]
            found[key] = Cause(*key, command_line(*words, "--out", "trial.npz"), row["quantity"])
        found[key].count += row["count"]
    return sorted(found.values(), key=lambda cause: -cause.count)


def solver_counts(run: Results, scheme: str | None = None) -> Counter[str]:
    """The trials that each solver answered, of one scheme or of all."""
    counts: Counter[str] = Counter()
    for row in run.table("solvers").to_pylist():
        if scheme in (None, row["scheme"]):
            counts[row["solver"]] += row["trials"]
    return counts


def certificate_lines(view: View) -> list[tuple[str, bool]]:
    """A sentence on how often each optimal scheme is certified, with whether any gap is still open."""
    lines = []
    unit = view.metrics[view.headline].unit
    totals = view.totals()
    for label in dict.fromkeys(view.outline.limited_by.values()):
        rows = [row for row in totals if row["scheme"] == label]
        certified, still_open = (sum(row[name] for row in rows) for name in ("certified", "open_gaps"))
        solved = sum(row["trials"] - row["failed"] for row in rows)
        line = (
            f"{view.name_with_caveat(label)} is proven optimal in {certified:,} of {counted(solved, 'solved trial')}."
        )
        if still_open:
            largest = max(row["largest_open_gap"] or 0.0 for row in rows)
            line += f" In {still_open:,} it lies under the proven limit, by up to {_rounded_up(largest)} {unit}."
        if unproven := solved - certified - still_open:
            line += f" {unproven:,} {migrations.WITHOUT_CEILINGS}."
        lines.append((line, still_open > 0))
    return lines


def against_ceilings(view: View, points: Sequence[Point]) -> pa.Table | None:
    """The paired differences of each scheme's headline metric from its ceiling, or None if no scheme has one."""
    uncovered = {row["scheme"] for row in view.totals() if _lacks_ceilings(row)}
    pairs = [pair for pair in view.outline.limited_by.items() if pair[0] != pair[1] and pair[1] not in uncovered]
    return differences(view.run, view.run, pairs, points, view.headline, view.outline.ceiling) if pairs else None


def nearness_lines(view: View, table: pa.Table) -> list[str]:
    """A sentence for each scheme in `against_ceilings` on how near it comes, by the far ends of its intervals."""
    unit = view.metrics[view.headline].unit
    lines = []
    all_rows = table.to_pylist()
    for label in dict.fromkeys(row["scheme"] for row in all_rows):
        rows = [row for row in all_rows if row["scheme"] == label]
        known = sorted((row for row in rows if _shortfall(row) is not None), key=lambda row: _shortfall(row) or 0.0)
        if not known:
            continue
        least, most = (_rounded_up(_shortfall(row) or 0.0) for row in (known[0], known[-1]))
        line = f"{view.name_with_caveat(label)} is within {most} {unit} of the best possible"
        if len(rows) > 1:
            line += " at every point" if len(known) == len(view.campaign.points()) else f" at {len(known):,} points"
        if least != most:
            line += f", and within {least} at {point_text({name: known[0][name] for name in view.campaign.sweep})}"
        lines.append(f"{line}.")
    return lines


def _lacks_ceilings(row: dict[str, Any]) -> bool:
    return bool(row["certified"] + row["open_gaps"] < row["trials"] - row["failed"])


def _shortfall(row: dict[str, Any]) -> float | None:
    """An upper confidence limit on the mean distance under the ceiling, or None if the sample gives none."""
    if row["supported"]:
        return float(-row["low"])
    return float(-row["difference"]) if row["all_equal"] and not row["failed"] else None


def _rounded_up(value: float) -> str:
    """The value rounded up to two digits, so that "within" stays true."""
    value = max(value, 1e-9)  # anything smaller is rounding
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / step - 1e-9) * step:.2g}"
