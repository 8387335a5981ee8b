"""This module solves a program of 3×3 blocks with a general solver."""

from typing import NamedTuple

import numpy as np

from hjdist._relay.solvers.blocks import BlockProgram
from hjdist._sdp.conic import TRIANGLE_SCALE, ConicProgram, SparseColumns, solve_conic
from hjdist._util.arrays import Array


class ScaledConic(NamedTuple):
    """This is a program for a general solver, with the scales of its rows, its columns and its objective."""

    conic: ConicProgram
    rows: Array
    columns: Array
    unit: float


def solve_blocks(program: BlockProgram, solver: str) -> tuple[Array, Array, str]:
    """Return x, the duals (blocks, 6) and the solver that answered, for one program of floats."""
    # A first solve shows the sizes at the optimum, and a second one, scaled to them, is accurate.
    rough = _solve_scaled(as_conic(program, program.start, program.scale), solver)[0]
    return _solve_scaled(scaled_near(program, rough), solver)


def scaled_near(program: BlockProgram, x: Array) -> ScaledConic:
    """Return the program scaled to its sizes at an x close to the optimum."""
    unit = abs(float(program.gain @ x)) + 1e-2 * min(program.scale, 1.0)
    # A little of the start keeps every size positive. Its entries reach the scale, and must not swamp the optimum.
    share = min(0.01, unit / program.scale)
    return as_conic(program, x + share * (program.start - x), unit)


def as_conic(program: BlockProgram, near: Array, unit: float) -> ScaledConic:
    """Scale the program so that its blocks at `near` have a unit diagonal, and its objective is in this unit."""
    from scipy.sparse import coo_array

    sizes = abs(program.constant) + np.einsum("bsk,bs->bk", abs(program.terms), abs(near)[program.variables])
    diagonal = 1 / np.sqrt(sizes[:, [0, 2, 5]])
    row_scale = diagonal[:, [0, 1, 1, 2, 2, 2]] * diagonal[:, [0, 0, 1, 0, 1, 2]] * TRIANGLE_SCALE
    scaled = program.terms * row_scale[:, None]
    block, slot, entry = np.nonzero(scaled)
    columns, values = program.variables[block, slot], scaled[block, slot, entry]
    column_scale = 1 / np.sqrt(np.bincount(columns, values**2, len(near)))
    shape = (row_scale.size, len(near))
    matrix = coo_array((-values * column_scale[columns], (6 * block + entry, columns)), shape).tocsc()
    conic = ConicProgram(
        (-program.gain * column_scale / unit).tolist(),
        SparseColumns(shape, matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()),
        (program.constant * row_scale).ravel().tolist(),
        0,
        0,
        len(row_scale),
    )
    return ScaledConic(conic, row_scale, column_scale, unit)


def _solve_scaled(scaled: ScaledConic, solver: str) -> tuple[Array, Array, str]:
    primal, dual, used = solve_conic(scaled.conic, solver)
    duals = np.reshape(dual, (-1, 6)) * scaled.rows / TRIANGLE_SCALE**2 * scaled.unit
    return np.array(primal) * scaled.columns, duals, used
