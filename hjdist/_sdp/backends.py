"""Solve a program with Clarabel, MOSEK or SCS, which take a complex block in its real embedding."""

from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from hjdist._sdp.lmi import ROOT_TWO, offsets
from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    INFEASIBLE,
    OPTIMAL,
    SECOND_ORDER,
    UNBOUNDED,
    ZERO,
    Answer,
    Program,
    RowMap,
    fits_in_memory,
    per_structure,
    places,
)
from hjdist._sdp.solver_choice import try_solver
from hjdist._util.arrays import Array

_NONNEGATIVE = -1  # the kind of a run of inequalities
_CLARABEL_CONES = {
    ZERO: clarabel.ZeroConeT,
    _NONNEGATIVE: clarabel.NonnegativeConeT,
    BLOCK: clarabel.PSDTriangleConeT,
    SECOND_ORDER: clarabel.SecondOrderConeT,
    EXPONENTIAL: lambda _: clarabel.ExponentialConeT(),
}
_CLARABEL_BYTES = 64  # for each pair of rows of a block
_CLARABEL_ROWS = 10_000  # of a block, from which one of its iterations takes minutes


class _Embedding(NamedTuple):
    """A structure in real cones. A block is its lower triangle by rows, and a second-order cone is ‖v‖ ≤ t."""

    mapping: RowMap
    cones: list[tuple[int, int]]  # each one's kind and order
    indices: list[int]  # of the matrix by columns. Clarabel reads lists much more quickly than arrays.
    column_starts: list[int]
    dense_rows: list[int]  # in use in each block. Clarabel's chordal decomposition pays only for those.


@per_structure
def _embedding(program: Program) -> _Embedding:
    given = program.cones
    cones: list[tuple[int, int]] = []
    pieces = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    blocks = []
    row = 0
    sizes = np.diff(given.starts).tolist()
    for kind, order, start, size in zip(given.kinds.tolist(), given.orders.tolist(), given.starts, sizes, strict=False):
        cone, piece = _real_cone(kind, order, size)
        if cone[0] in (ZERO, _NONNEGATIVE) and cones and cones[-1][0] == cone[0]:
            cone = cone[0], cones.pop()[1] + 1
        cones.append(cone)
        pieces.append((piece.row + row, piece.col + start, piece.data))
        if cone[0] == BLOCK:
            blocks.append(slice(row, row + piece.shape[0]))
        row += piece.shape[0]
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    mapping = RowMap(sparse.coo_array((values, (rows, columns)), (row, len(program.offset))), program)
    is_used = (np.bincount(mapping.rows, minlength=row) > 0) | (mapping.of_rows(program.offset) != 0)
    starts = offsets(np.bincount(mapping.columns, minlength=len(program.cost)))
    dense_rows = [int(is_used[block].sum()) for block in blocks]
    return _Embedding(mapping, cones, mapping.rows.tolist(), starts.tolist(), dense_rows)


def _by_columns(shape: tuple[int, int], starts: list[int], indices: list[int], values: list[float]) -> Any:
    """Return what Clarabel reads of a sparse matrix. SciPy's own takes as long to make as a small solve."""
    return SimpleNamespace(shape=shape, indptr=starts, indices=indices, data=values, has_canonical_format=True)


class RealProgram:
    """A program in real cones: minimise cᵀx with matrix·x + offset in them."""

    def __init__(self, program: Program) -> None:
        self._cost = program.cost
        self._form = _embedding(program)
        self._values = self._form.mapping.of_entries(program.values)
        self._offset = self._form.mapping.of_rows(program.offset)

    def answer(self, solver: str, settings: dict[str, Any]) -> Answer | str:
        """Solve once with this solver and these settings. Return the answer, or what went wrong."""
        if solver != "clarabel":
            return self._through_cvxpy(solver, settings)
        rows = self._form.dense_rows
        if max(rows, default=0) < _CLARABEL_ROWS and fits_in_memory(_CLARABEL_BYTES * sum(each**2 for each in rows)):
            return self._by_clarabel(settings)
        return "the blocks are too large"

    def _by_clarabel(self, options: dict[str, Any]) -> Answer | str:
        settings = clarabel.DefaultSettings()
        common = {"verbose": False, "tol_infeas_rel": 1e-12}  # a ray must be as exact as the check asks
        for name, value in (common | options).items():
            setattr(settings, name, value)
        form = self._form
        count = len(self._cost)
        no_quadratic = _by_columns((count, count), [0] * (count + 1), [], [])
        matrix = _by_columns((len(self._offset), count), form.column_starts, form.indices, (-self._values).tolist())
        cones = [_CLARABEL_CONES[kind](order) for kind, order in form.cones]
        try:
            found = clarabel.DefaultSolver(
                no_quadratic, self._cost.tolist(), matrix, self._offset.tolist(), cones, settings
            ).solve()
        except BaseException as error:
            if type(error).__module__ != "pyo3_runtime":  # a panic in Clarabel's Rust code is not an Exception
                raise
            return f"a panic ({error})"
        ending = str(found.status)
        status = INFEASIBLE if "PrimalInf" in ending else UNBOUNDED if "DualInf" in ending else OPTIMAL
        return Answer(status, np.array(found.x), form.mapping.transposed(np.array(found.z)), found.iterations)

    def _through_cvxpy(self, solver: str, settings: dict[str, Any]) -> Answer | str:
        x = cp.Variable(len(self._cost))
        slack = cp.Variable(len(self._offset))
        mapping = self._form.mapping
        matrix = sparse.csr_array((self._values, (mapping.rows, mapping.columns)), (slack.size, x.size))
        constraints = [matrix @ x + self._offset == slack, *_cone_constraints(slack, self._form.cones)]
        problem = cp.Problem(cp.Minimize(self._cost @ x), constraints)
        failure = try_solver(problem, solver, settings)
        status = str(problem.status).removesuffix("_inaccurate")
        if status not in (OPTIMAL, INFEASIBLE) or constraints[0].dual_value is None:
            return failure or "no answer"
        values = x.value if status == OPTIMAL else np.zeros(x.size)
        return Answer(
            status,
            np.asarray(values),
            -mapping.transposed(constraints[0].dual_value),
            problem.solver_stats.num_iters or 0,
        )


def _cone_constraints(slack: Any, cones: list[tuple[int, int]]) -> list[cp.Constraint]:
    """Return CVXPY's constraints for a vector to lie in real cones, each given by its kind and order."""
    constraints: list[cp.Constraint] = []
    zeros: list[int] = []
    inequalities: list[int] = []
    row = 0
    for kind, order in cones:
        size = order * (order + 1) // 2 if kind == BLOCK else order
        if kind == ZERO:
            zeros += range(row, row + size)
        elif kind == _NONNEGATIVE:
            inequalities += range(row, row + size)
        elif kind == SECOND_ORDER:
            constraints.append(cp.SOC(slack[row], slack[row + 1 : row + size]))
        elif kind == EXPONENTIAL:
            constraints.append(cp.ExpCone(slack[row], slack[row + 1], slack[row + 2]))
        else:
            i, j = np.indices((order, order))
            entries = slack[row + (np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)).ravel()]
            constraints.append(
                cp.multiply(cp.reshape(entries, i.shape, order="C"), np.where(i == j, 1, 1 / ROOT_TWO)) >> 0
            )
        row += size
    if zeros:
        constraints.append(slack[zeros] == 0)
    if inequalities:
        constraints.append(slack[inequalities] >= 0)
    return constraints


@lru_cache(maxsize=64)
def _real_cone(kind: int, order: int, size: int) -> tuple[tuple[int, int], Any]:
    """Return a cone's real embedding: its kind and order, and the sparse matrix that gives its rows."""
    if kind == BLOCK and order == 1:
        return (_NONNEGATIVE, 1), sparse.coo_array(np.eye(1))
    if order == 2:  # a·d ≥ |b|² says ‖(a − d, 2b)‖ ≤ a + d
        mapping = sparse.eye_array(size, format="lil")
        mapping[np.ix_([0, -1], [0, -1])] = np.array([[1, 1], [1, -1]]) / ROOT_TWO
        return (SECOND_ORDER, size), sparse.coo_array(mapping)
    if kind != BLOCK or size == order * (order + 1) // 2:
        return (kind, order), sparse.coo_array(sparse.eye_array(size))
    # [[Re M, −Im M], [Im M, Re M]]
    first, second = places(BLOCK, 2 * order, False)
    i = first % order
    j = second % order
    high = np.maximum(i, j)
    low = np.minimum(i, j)
    is_real = first // order == second // order
    values: Array = np.where(is_real, 1.0, np.sign(i - j))
    columns = np.where(is_real, high * order + low, low * order + high)
    return (BLOCK, 2 * order), sparse.coo_array((values, (np.arange(len(i)), columns)), (len(i), size))
