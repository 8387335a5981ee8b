"""The few words that the full-size problems add to CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np

from hjdist._base.arrays import Array
from hjdist._sdp.solve import solve_or_fail


def covariance(basis: Array, constraints: list[cp.Constraint]) -> cp.Expression:
    """T Y Tᴴ, where T is `basis` and Y is a new Hermitian variable. Y ⪰ 0 is added to the constraints."""
    variable = cp.Variable((basis.shape[1],) * 2, hermitian=True)
    constraints.append(variable >> 0)
    return basis @ variable @ basis.conj().T


def inner(form: Array, matrix: Any) -> Any:
    """tr(form · matrix), both being Hermitian."""
    return cp.real(cp.sum(cp.multiply(form.T, matrix)))


def trace(matrix: Any) -> Any:
    return inner(np.eye(matrix.shape[0]), matrix)


def new_margin() -> cp.Expression:
    """A free number that tends to 0. It is stated as one less than its unknown, whose relative error can be checked."""
    return cp.Variable() - 1


def value_of(expression: Any) -> Any:
    """A matrix, or a float."""
    return np.asarray(expression.value) if expression.shape else float(expression.value)


def maximise(objective: Any, constraints: list[cp.Constraint], solver: str) -> str:
    """Leave the optimum in the variables and constraints, and name the solver that found it, or raise SolveFailed."""
    return solve_or_fail(cp.Problem(cp.Maximize(objective), constraints), solver)
