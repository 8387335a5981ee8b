"""Solve a small conic program with Clarabel, or through CVXPY with SCS or MOSEK. Importing it loads no Numba."""

import threading
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import clarabel
import numpy as np

from hjdist._sdp.solver_choice import SolveFailed, solve_cvxpy
from hjdist._util.arrays import Array

if TYPE_CHECKING:
    from hjdist._relay.solvers.blocks import BlockProgram

# Rows of a 3×3 PSD cone: the upper triangle by columns, off-diagonal entries times √2.
TRIANGLE_SCALE = np.array([1, np.sqrt(2), 1, np.sqrt(2), np.sqrt(2), 1])
_TRIANGLE_INDEX = [0, 1, 3, 1, 2, 4, 3, 4, 5]
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"equilibrate_enable": False, "iterative_refinement_enable": False},
    {},
    {"static_regularization_constant": 1e-6, "max_step_fraction": 0.9},
    {"static_regularization_constant": 1e-11, "max_step_fraction": 0.8, "equilibrate_enable": False},
)
_last = threading.local()


class SparseColumns(NamedTuple):
    """The part of SciPy's CSC matrix that Clarabel reads. Plain lists cross into it fastest."""

    shape: tuple[int, int]
    data: list[float]
    indices: list[int]
    indptr: list[int]
    has_canonical_format: bool = True


class ConicProgram(NamedTuple):
    """A program in Clarabel's form: minimise costᵀx with offset − matrix·x in the cones, in the order below."""

    cost: list[float]
    matrix: SparseColumns
    offset: list[float]
    nonnegative: int  # scalar rows
    second_order: int  # 3-dimensional cones
    semidefinite: int  # 3×3 cones


class ConicAnswer(NamedTuple):
    primal: list[float]
    dual: list[float]
    solver: str


def solve_conic(program: ConicProgram, solver: str) -> ConicAnswer:
    return _with_clarabel(program) if solver == "clarabel" else _with_cvxpy(program, solver)


def _with_clarabel(program: ConicProgram) -> ConicAnswer:
    nearly = None
    for attempt in range(len(_ATTEMPTS)):
        found = (_new_solver(program, attempt) if attempt else _reused_solver(program)).solve()
        if found.status == clarabel.SolverStatus.Solved:
            return ConicAnswer(found.x, found.z, "clarabel")
        if found.status == clarabel.SolverStatus.AlmostSolved and nearly is None:
            nearly = ConicAnswer(found.x, found.z, "clarabel")
    if nearly is None:
        raise SolveFailed(f"Clarabel ended with {found.status}")
    return nearly


def _new_solver(program: ConicProgram, attempt: int) -> Any:
    size = len(program.cost)
    no_quadratic = SparseColumns((size, size), [], [], [0] * (size + 1))
    cones = _clarabel_cones(program.nonnegative, program.second_order, program.semidefinite)
    settings = _clarabel_settings(attempt)
    return clarabel.DefaultSolver(no_quadratic, program.cost, program.matrix, program.offset, cones, settings)


def _reused_solver(program: ConicProgram) -> Any:
    """Return this thread's last solver with new numbers, or a new solver if the sparsity pattern has changed.

    The first attempt does not equilibrate, so nothing of the earlier program stays in it.
    """
    if getattr(_last, "indptr", None) is program.matrix.indptr:
        _last.solver.update(q=program.cost, A=program.matrix.data, b=program.offset)
    else:
        _last.solver = _new_solver(program, 0)
        _last.indptr = program.matrix.indptr
    return _last.solver


@cache
def _clarabel_cones(nonnegative: int, second_order: int, semidefinite: int) -> list[Any]:
    cones = [clarabel.NonnegativeConeT(nonnegative)] if nonnegative else []
    return cones + [clarabel.SecondOrderConeT(3)] * second_order + [clarabel.PSDTriangleConeT(3)] * semidefinite


@cache
def _clarabel_settings(attempt: int) -> Any:
    settings = clarabel.DefaultSettings()
    common = {"verbose": False, "max_threads": 1, "presolve_enable": False, "chordal_decomposition_enable": False}
    # "Almost solved" must still be good to a few digits more than a rate needs.
    nearly = {"reduced_tol_gap_abs": 1e-6, "reduced_tol_gap_rel": 1e-6, "reduced_tol_feas": 1e-6}
    for name, value in {**common, **nearly, **_ATTEMPTS[attempt]}.items():
        setattr(settings, name, value)
    return settings


def as_cvxpy(program: ConicProgram) -> Any:
    """Return the program as a CVXPY problem with one variable, whose first constraint carries the duals."""
    import cvxpy as cp
    from scipy.sparse import csc_array

    matrix = csc_array((program.matrix.data, program.matrix.indices, program.matrix.indptr), program.matrix.shape)
    columns = len(program.cost)
    unknowns = cp.Variable(columns + len(program.offset))
    x = unknowns[:columns]
    slack = unknowns[columns:]
    constraints: list[Any] = [matrix @ x + slack == np.array(program.offset)]
    row = program.nonnegative
    if row:
        constraints.append(slack[:row] >= 0)
    for _ in range(program.second_order):
        constraints.append(cp.SOC(slack[row], slack[row + 1 : row + 3]))
        row += 3
    for _ in range(program.semidefinite):
        entries = cp.multiply(slack[row : row + 6], 1 / TRIANGLE_SCALE)[_TRIANGLE_INDEX]
        constraints.append(cp.reshape(entries, (3, 3), order="C") >> 0)
        row += 6
    return cp.Problem(cp.Minimize(np.array(program.cost) @ x), constraints)


def _with_cvxpy(program: ConicProgram, solver: str) -> ConicAnswer:
    problem = as_cvxpy(program)
    used = solve_cvxpy(problem, solver)
    primal: Array = problem.variables()[0].value[: len(program.cost)]
    return ConicAnswer(primal.tolist(), problem.constraints[0].dual_value.tolist(), used)


class ScaledConic(NamedTuple):
    """A program for a general solver, with the scales of its rows, its columns and its objective."""

    conic: ConicProgram
    rows: Array
    columns: Array
    unit: float


def solve_blocks(program: "BlockProgram", solver: str) -> tuple[Array, Array, str]:
    """Return x, the duals (blocks, 6) and the solver that answered, for one program of floats."""
    # A first solve shows the sizes at the optimum, and a second one, scaled to them, is accurate.
    rough = _solve_scaled(as_conic(program, program.start, program.scale), solver)[0]
    return _solve_scaled(scaled_near(program, rough), solver)


def scaled_near(program: "BlockProgram", x: Array) -> ScaledConic:
    """Return the program scaled to its sizes at an x close to the optimum."""
    unit = abs(float(program.gain @ x)) + 1e-2 * min(program.scale, 1.0)
    # A little of the start keeps every size positive. Its entries reach the scale, and must not swamp the optimum.
    share = min(0.01, unit / program.scale)
    return as_conic(program, x + share * (program.start - x), unit)


def as_conic(program: "BlockProgram", near: Array, unit: float) -> ScaledConic:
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
