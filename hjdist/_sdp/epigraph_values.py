"""Work out the commonest atoms exactly at a point, from the rows of their cones, in one compiled pass.

CVXPY's own formulas give the same values, but take longer than a small solve. Each structure is tested on them once.
"""

import math
from typing import NamedTuple

import numpy as np

from hjdist._sdp.compiling import compiled
from hjdist._sdp.program import Program
from hjdist._util.arrays import Array

# The bound t of a cone (t, √2·v, t) is ‖v‖, and that of (±t, √2·v, d) is ±‖v‖²/d. That of (t, 1, w) is ln w.
NORM, SQUARES, NEGATIVE_SQUARES, LOGARITHM = range(4)


class Definitions(NamedTuple):
    """Atoms by entry, each after those in its arguments."""

    formulas: Array
    columns: Array  # of the unknown t that stands for it
    starts: Array  # of its cone's rows
    ends: Array


def exact_rows(program: Program, definitions: Definitions, x: Array, wanted: Array) -> Array:
    """Return these rows of A x + b, with each atom's value in place of its t. Row −1 is cᵀx. A is sorted by rows."""
    return _exact_rows(
        program.rows, program.columns, program.values, program.offset, program.cost, *definitions, x, wanted
    )


@compiled
def _exact_rows(
    rows: Array,
    columns: Array,
    values: Array,
    offset: Array,
    cost: Array,
    formulas: Array,
    bounds: Array,
    starts: Array,
    ends: Array,
    given: Array,
    wanted: Array,
) -> Array:
    x = given.copy()
    entry_at = np.zeros(len(offset) + 1, np.int64)
    for row in rows:
        entry_at[row + 1] += 1
    for row in range(len(offset)):
        entry_at[row + 1] += entry_at[row]

    def value_of(row: int) -> float:
        total = offset[row]
        for entry in range(entry_at[row], entry_at[row + 1]):
            total += values[entry] * x[columns[entry]]
        return total

    for atom in range(len(formulas)):
        last = value_of(ends[atom] - 1)
        if formulas[atom] == LOGARITHM:
            x[bounds[atom]] = math.log(last) if last > 0 else -math.inf
            continue
        square = 0.0
        for row in range(starts[atom] + 1, ends[atom] - 1):
            square += value_of(row) ** 2 / 2
        if formulas[atom] == NORM:
            x[bounds[atom]] = math.sqrt(square)
        else:
            ratio = square / last if last > 0 else math.inf if square else 0.0
            x[bounds[atom]] = ratio if formulas[atom] == SQUARES else -ratio
    found = np.zeros(len(wanted))
    for each in range(len(wanted)):
        if wanted[each] >= 0:
            found[each] = value_of(wanted[each])
            continue
        for column in range(len(x)):
            found[each] += cost[column] * x[column] if cost[column] else 0.0
    return found
