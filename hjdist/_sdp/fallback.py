"""CVXPY's own reading of a problem, as a program that can be scaled, solved and checked like any other."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution
from scipy import sparse

from hjdist._sdp.affine import Unreadable, dense_value
from hjdist._sdp.check import ROUNDING
from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    INFEASIBLE,
    OPTIMAL,
    SECOND_ORDER,
    UNBOUNDED,
    ZERO,
    Answer,
    ConeList,
    Program,
)
from hjdist._sdp.statement import not_finite
from hjdist._util.arrays import Array

_SCS_CODES = {OPTIMAL: 1, UNBOUNDED: -1, INFEASIBLE: -2}


class Compiled:
    """It raises Unreadable where there is no such program, or none that is sure to be the user's problem."""

    def __init__(self, problem: cp.Problem) -> None:
        for leaf in (*problem.constants(), *problem.parameters()):
            value = dense_value(leaf)
            if np.isnan(value).any():
                raise not_finite()
            if leaf.is_imag() and value.real.any():
                raise Unreadable("CVXPY drops the real part of a complex constant where all of it is under 1e-5")
        if problem.is_mixed_integer() or not problem.variables():
            raise Unreadable("it has integer variables, or none")
        # SCS takes every cone, and its format is that of a Program but for the order of a block's rows.
        options = {"use_quad_obj": False}
        try:
            data, self._chain, self._inverse = problem.get_problem_data(cp.SCS, ignore_dpp=True, solver_opts=options)
        except (cp.SolverError, NotImplementedError) as error:
            raise Unreadable(f"CVXPY cannot state it for a conic solver ({error!r})") from error
        sizes = data["dims"]
        if sizes.p3d:
            raise Unreadable("it has power cones")
        cones = ConeList()
        cones.add(ZERO, sizes.zero)
        cones.add(BLOCK, sizes.nonneg)
        for size in sizes.soc:
            cones.add(SECOND_ORDER, 1, size)
        by_column = [np.arange(cones.rows)]
        self._blocks = []
        for order in sizes.psd:
            rows = np.zeros((order, order), int)
            rows[np.tril_indices(order)] = cones.add(BLOCK, 1, order)[0]
            self._blocks.append(np.maximum(rows, rows.T))
            by_column.append(rows.T[np.triu_indices(order)])
        self._rows = np.concatenate([*by_column, cones.add(EXPONENTIAL, sizes.exp, 3).ravel()])
        matrix = sparse.coo_array(data["A"])
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not all(np.isfinite(each).all() for each in (matrix.data, data["b"], data["c"])):
            raise Unreadable("it has infinite data")
        offset = np.zeros(cones.rows)
        offset[self._rows] = data["b"]
        self.program = Program(
            self._rows[matrix.row], matrix.col.astype(int), -matrix.data, offset, data["c"], cones.cones()
        )
        self.groups = np.arange(len(data["c"]))

    def solution(self, answer: Answer) -> Solution:
        info = {"status_val": _SCS_CODES[answer.status], "pobj": self.program.cost @ answer.x}
        info |= {"solve_time": 0.0, "setup_time": 0.0, "iter": answer.iterations}
        found: dict[str, Any] = {"x": answer.x, "y": self._complex_duals(answer.y)[self._rows], "info": info}
        return self._chain.invert(found, self._inverse)

    def _complex_duals(self, y: Array) -> Array:
        """CVXPY states a complex block as [[A, −B], [B, A]], and reads its dual as though that had the same form.

        Any dual serves as well once it is averaged into that form.
        """
        y = y.copy()
        probe = self.program.times(np.random.default_rng(0).random(len(self.program.cost))) + self.program.offset
        for rows in self._blocks:
            if len(rows) % 2 == 0:
                mirror = np.roll(rows, len(rows) // 2, axis=(0, 1))
                signs = np.kron([[1, -1], [-1, 1]], np.ones((len(rows) // 2,) * 2))
                if np.allclose(signs * probe[mirror], probe[rows], rtol=0, atol=ROUNDING * abs(probe[rows]).max()):
                    y[rows] = (y[rows] + signs * y[mirror]) / 2
        return y
