"""Every use that solve_sdp makes of CVXPY's private parts."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.transforms.partial_optimize import PartialProblem

__all__ = [
    "AddExpression", "Concatenate", "DivExpression", "GeoMean", "GeoMeanApprox", "Hstack", "MatrixFrac",
    "MulExpression", "NegExpression", "PartialProblem", "Pnorm", "PnormApprox", "Power", "PowerApprox", "Promote",
    "QuadForm", "Sum", "Trace", "Vstack", "Wrap", "diag_mat", "diag_vec", "index", "special_index",
]  # fmt: skip

TESTED_VERSIONS = ("1.9", "1.10")
Huber = type(cp.huber(cp.Constant(0.0)))  # `cp.huber` is this class in 1.9, and a function in 1.10


def conic_form(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]] | None:
    """Return the expression and the constraints that CVXPY puts in an atom's place, or None if it has no such rule."""
    kind: Any = type(atom)
    rule = CANON_METHODS.get(kind)
    try:
        return rule(atom, arguments) if rule else None
    except ValueError:  # the rule needs to know the solver
        return None


def weighted_entries(mean: Any) -> Any:
    """Mark the entries of a geometric mean whose weight is not 0. Its `p` has only theirs."""
    return mean._keep


def store_solution(
    problem: Any, variables: list[cp.Variable], status: str, value: float | None, primal: dict, dual: dict
) -> None:
    """Store a solution, as `Problem.unpack` does but without its slow walks. Values are given by id, or become None."""
    for variable in variables:
        variable.save_value(primal.get(variable.id))
    for constraint in problem.constraints:
        if constraint.id in dual:
            constraint.save_dual_value(dual[constraint.id])
        else:
            for each in constraint.dual_variables:
                each.save_value(None)
    problem._value = None if value is None else np.float64(value)
    problem._status = status
    problem._solution = Solution(status, problem._value, primal, dual, {})


def store_status(problem: Any, status: str) -> None:
    problem._status = status
    if problem._solution is not None:
        problem._solution.status = status


def store_statistics(problem: Any, route: str, seconds: float, iterations: int | None, facts: dict[str, Any]) -> None:
    problem._solver_stats = SolverStats(route, seconds, None, iterations, facts)
