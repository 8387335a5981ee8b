"""Estimate from a program's structure how long each solver takes on it.

The built-in method factorises a dense matrix, of the order of the unknowns that presolve leaves. Clarabel's matrix is
sparse, but has a dense part of the order of each block's entries. The factors are nanoseconds on one core, and only
their ratios matter.
"""

import numpy as np

from hjdist._sdp.program import BLOCK, EXPONENTIAL, SECOND_ORDER, ZERO, Program, per_structure
from hjdist._sdp.small_blocks import BLOCKS_PER_EXPONENTIAL
from hjdist._util.arrays import Array

_ITERATIONS = 14


@per_structure
def costs_of(program: Program) -> dict[str, float]:
    """Return the seconds that one solve takes, by solver."""
    return {"builtin": 1e-9 * _ITERATIONS * _builtin(program), "clarabel": 1e-9 * _ITERATIONS * _clarabel(program)}


def _builtin(program: Program) -> float:
    cones = program.cones
    sizes = np.diff(cones.starts)
    is_used = np.bincount(program.rows, minlength=len(cones.cone)) > 0
    equalities = np.count_nonzero(is_used & (cones.row_kinds == ZERO))
    added = (sizes[cones.kinds == SECOND_ORDER] // 2).sum() + BLOCKS_PER_EXPONENTIAL * len(cones.u_rows)
    columns = len(program.cost) + added
    rows = np.count_nonzero(cones.row_kinds != ZERO) + equalities + 3 * added
    unknowns = float(max(min(columns - equalities, rows - columns), 0))
    orders = cones.orders[cones.kinds == BLOCK].astype(float)
    blocks = 400 * (added + np.count_nonzero(orders > 1)) + 200 * len(orders)
    matrices = (150 * orders**2 + 3 * orders**3)[orders > 2].sum()
    return 40_000 + blocks + matrices + _factorisation(unknowns) + 0.05 * len(program.rows) * unknowns


def _factorisation(unknowns: float) -> float:
    return 0.015 * unknowns**3 + 2 * unknowns**2


def side_cost(unknowns: int, equalities: int) -> float:
    """Return the seconds that the built-in method takes to remove these equalities, and to solve for what is left."""
    elimination = equalities * (equalities + unknowns) * (20 + 0.1 * equalities)
    return 1e-9 * (_ITERATIONS * _factorisation(max(unknowns, 0)) + elimination)


def _clarabel(program: Program) -> float:
    cones = program.cones
    sizes = np.diff(cones.starts)
    is_matrix = (cones.kinds == BLOCK) & (cones.orders > 2)
    orders = (cones.orders * np.where(sizes == cones.orders**2, 2.0, 1.0))[is_matrix]  # of the real embeddings
    entries = orders * (orders + 1) / 2
    matrices = (30_000 + 40 * entries**2 + 0.05 * entries**3).sum()
    # Eliminating the rows first, or the columns, fills in the products of their entries. A few long ones go last.
    fill = min(_fill(np.bincount(program.rows)), _fill(np.bincount(program.columns)))
    exponentials = np.count_nonzero(cones.kinds == EXPONENTIAL)
    return 5000 + matrices + fill + 70 * len(program.rows) + 350 * len(cones.cone) + 1000 * exponentials


def _fill(lengths: Array) -> float:
    return float((lengths * np.minimum(lengths, np.count_nonzero(lengths >= 0.5 * lengths.max(initial=0)))).sum())
