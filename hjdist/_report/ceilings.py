"""What the proven ceilings say: which optima are certified, and how near the other schemes come."""

import math
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from hjdist._campaign.experiment import Point
from hjdist._report.text import point_text
from hjdist._report.view import View
from hjdist._results.compare import differences
from hjdist._store import migrations
from hjdist._util.errors import counted


def certificate_lines(view: View) -> list[tuple[str, bool]]:
    """A sentence on each optimum, and whether it tells of a gap that is still open."""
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
    """Each other scheme's headline minus the ceiling that holds for it. None where there is no such pair."""
    uncovered = {row["scheme"] for row in view.totals() if _lacks_ceilings(row)}
    pairs = [pair for pair in view.outline.limited_by.items() if pair[0] != pair[1] and pair[1] not in uncovered]
    return differences(view.run, view.run, pairs, points, view.headline, view.outline.ceiling) if pairs else None


def nearness_lines(view: View, table: pa.Table) -> list[str]:
    """A sentence on each scheme of `against_ceilings`, from the far ends of its intervals."""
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
    """A limit on the mean distance under the ceiling, where the sample gives one."""
    if row["supported"]:
        return float(-row["low"])
    return float(-row["difference"]) if row["all_equal"] and not row["failed"] else None


def _rounded_up(value: float) -> str:
    """To two digits, so that "within" stays true."""
    value = max(value, 1e-9)  # anything smaller is rounding
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / step - 1e-9) * step:.2g}"
