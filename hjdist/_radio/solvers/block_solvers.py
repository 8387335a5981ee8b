"""Solving a program of 3×3 blocks with a general solver."""

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.solvers.blocks import BlockProgram
from hjdist._radio.solvers.conic import TRIANGLE_SCALE, ConicProgram, SparseColumns, solve_conic


def solve_blocks(program: BlockProgram, solver: str) -> tuple[Array, Array, str]:
    """x, the duals (blocks, 6) and the solver that answered, for one program of floats."""
    # A first solve shows the sizes at the optimum, and a second one, scaled to them, is accurate.
    rough = _solve_scaled(program, solver, program.start, program.scale)[0]
    unit = abs(float(program.gain @ rough)) + 1e-2 * min(program.scale, 1.0)
    # A little of the start keeps every size positive. Its entries reach the scale, and must not swamp the optimum.
    share = min(0.01, unit / program.scale)
    return _solve_scaled(program, solver, rough + share * (program.start - rough), unit)


def as_conic(program: BlockProgram, near: Array, unit: float) -> tuple[ConicProgram, Array, Array]:
    """The program scaled so that its blocks at `near` have a unit diagonal, with the scales of rows and columns."""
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
    return conic, row_scale, column_scale


def _solve_scaled(program: BlockProgram, solver: str, near: Array, unit: float) -> tuple[Array, Array, str]:
    conic, row_scale, column_scale = as_conic(program, near, unit)
    primal, dual, used = solve_conic(conic, solver)
    x = np.array(primal) * column_scale
    duals = np.reshape(dual, (-1, 6)) * row_scale / TRIANGLE_SCALE**2 * unit
    return x, duals, used
