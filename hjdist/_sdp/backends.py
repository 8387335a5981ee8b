"""Solve a program with Clarabel, MOSEK or SCS, which take a complex block in its real embedding."""

from functools import lru_cache
from typing import Any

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
    fits_in_memory,
    places,
)
from hjdist._sdp.solver_choice import try_solver
from hjdist._util.arrays import Array

_CLARABEL_CONES = {
    ZERO: clarabel.ZeroConeT,
    BLOCK: lambda order: clarabel.PSDTriangleConeT(order) if order > 1 else clarabel.NonnegativeConeT(1),
    SECOND_ORDER: clarabel.SecondOrderConeT,
    EXPONENTIAL: lambda _: clarabel.ExponentialConeT(),
}
_CLARABEL_BYTES = 64  # for each pair of rows of a block
_CLARABEL_ROWS = 10_000  # of a block, from which one of its iterations takes minutes


class RealProgram:
    """A program in real cones: minimise cᵀx with matrix·x + offset in them. A block is its lower triangle by rows."""

    def __init__(self, program: Program) -> None:
        cones = program.cones
        self._cost = program.cost
        self.cones: list[tuple[int, int]] = []
        pieces = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        row = 0
        sizes = np.diff(cones.starts).tolist()
        for kind, order, start, size in zip(
            cones.kinds.tolist(), cones.orders.tolist(), cones.starts, sizes, strict=False
        ):
            cone, piece = _real_cone(kind, order, size)
            self.cones.append(cone)
            pieces.append((piece.row + row, piece.col + start, piece.data))
            row += piece.shape[0]
        rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        self._mapping = sparse.csr_array((values, (rows, columns)), (row, len(program.offset)))
        shape = len(program.offset), len(program.cost)
        self._matrix = self._mapping @ sparse.csr_array((program.values, (program.rows, program.columns)), shape)
        self._offset = self._mapping @ program.offset

    def answer(self, solver: str, settings: dict[str, Any]) -> Answer | str:
        """Solve once with this solver and these settings. Return the answer, or what went wrong."""
        if solver != "clarabel":
            return self._through_cvxpy(solver, settings)
        rows = self._dense_rows()
        if max(rows, default=0) < _CLARABEL_ROWS and fits_in_memory(_CLARABEL_BYTES * np.square(rows).sum()):
            return self._by_clarabel(settings)
        return "the blocks are too large"

    def _dense_rows(self) -> list[int]:
        """Count the rows in use in each block. Clarabel's chordal decomposition pays only for those."""
        is_used = (np.diff(self._matrix.indptr) > 0) | (self._offset != 0)
        starts = offsets([order * (order + 1) // 2 if kind == BLOCK else order for kind, order in self.cones])
        counts = np.diff(offsets(is_used)[starts]).tolist()
        return [count for count, (kind, _) in zip(counts, self.cones, strict=True) if kind == BLOCK]

    def _by_clarabel(self, options: dict[str, Any]) -> Answer | str:
        settings = clarabel.DefaultSettings()
        common = {"verbose": False, "tol_infeas_rel": 1e-12}  # a ray must be as exact as the check asks
        for name, value in (common | options).items():
            setattr(settings, name, value)
        no_quadratic = sparse.csc_array((len(self._cost),) * 2)
        cones = [_CLARABEL_CONES[kind](order) for kind, order in self.cones]
        try:
            found = clarabel.DefaultSolver(
                no_quadratic, self._cost, -self._matrix.tocsc(), self._offset, cones, settings
            ).solve()
        except BaseException as error:
            if type(error).__module__ != "pyo3_runtime":  # a panic in Clarabel's Rust code is not an Exception
                raise
            return str(error)
        ending = str(found.status)
        status = INFEASIBLE if "PrimalInf" in ending else UNBOUNDED if "DualInf" in ending else OPTIMAL
        return Answer(status, np.array(found.x), self._mapping.T @ np.array(found.z), found.iterations)

    def _through_cvxpy(self, solver: str, settings: dict[str, Any]) -> Answer | str:
        x = cp.Variable(len(self._cost))
        slack = cp.Variable(len(self._offset))
        constraints = [self._matrix @ x + self._offset == slack, *_cone_constraints(slack, self.cones)]
        problem = cp.Problem(cp.Minimize(self._cost @ x), constraints)
        failure = try_solver(problem, solver, settings)
        status = str(problem.status).removesuffix("_inaccurate")
        if status not in (OPTIMAL, INFEASIBLE) or constraints[0].dual_value is None:
            return failure or "no answer"
        values = x.value if status == OPTIMAL else np.zeros(x.size)
        return Answer(
            status,
            np.asarray(values),
            -self._mapping.T @ constraints[0].dual_value,
            problem.solver_stats.num_iters or 0,
        )


def _cone_constraints(slack: Any, cones: list[tuple[int, int]]) -> list[cp.Constraint]:
    """Return CVXPY's constraints for a vector to lie in real cones, each given by its kind and order."""
    constraints: list[cp.Constraint] = []
    zeros = []
    inequalities = []
    row = 0
    for kind, order in cones:
        size = order * (order + 1) // 2 if kind == BLOCK else order
        if kind == ZERO:
            zeros.append(row)
        elif size == 1:
            inequalities.append(row)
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
    if kind == BLOCK and order == 2:  # a·d ≥ |b|² says ‖(a − d, 2b)‖ ≤ a + d
        mapping = np.eye(size)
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
