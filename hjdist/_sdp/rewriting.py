"""Rewrite a problem's expressions: to test its convexity in any units, and to replace atoms that have no rule here."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from hjdist._sdp.affine_atoms import Unsupported
from hjdist._sdp.cvxpy_internals import PartialProblem, QuadForm, conic_form
from hjdist._sdp.expression_tree import READABLE, factor_form


def require_convex(problem: cp.Problem) -> None:
    """Raise CVXPY's DCPError unless the problem follows its rules of convexity.

    CVXPY takes a matrix with tiny entries for both positive and negative semidefinite. So it is shown each quadratic
    form as a sum of squares, with the form's true sign.
    """

    def signed(expression: Any, arguments: list[Any]) -> Any:
        if type(expression) is not QuadForm or arguments[0].is_constant() or not arguments[1].is_constant():
            return None
        sign, root = factor_form(expression)
        return sign * root.any() * cp.sum_squares(arguments[0])

    objective, *constraints = _rewritten([problem.objective, *problem.constraints], signed)
    if not (objective.is_dcp() and all(each.is_dcp() for each in constraints)):
        cp.Problem(objective, constraints).get_problem_data(cp.SCS)  # its error names the part at fault
        raise cp.error.DCPError("Problem does not follow DCP rules.")


def in_readable_atoms(problem: cp.Problem) -> tuple[Any, list[Any]]:
    """Return a convex problem's objective and constraints, with CVXPY's conic form for each atom that has no rule here.

    The problem's own constraints come first, and keep their ids.
    """
    added: list[Any] = []

    def conic(expression: Any, arguments: list[Any]) -> Any:
        if not expression.args or type(expression) in READABLE or isinstance(expression, cp.Constraint | cp.Objective):
            return None
        if isinstance(expression, PartialProblem):
            inner = expression.args[0]
            form: Any = inner.objective.expr, inner.constraints
        elif not expression.variables():
            return None
        elif any(each.is_complex() for each in arguments) or not (form := conic_form(expression, arguments)):
            raise Unsupported(f"the atom {type(expression).__name__}")
        replacement, *constraints = _rewritten([form[0], *form[1]], conic)
        added.extend(constraints)
        return replacement

    objective, *constraints = _rewritten([problem.objective, *problem.constraints], conic)
    return objective, constraints + added


def _rewritten(roots: list[Any], rule: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """Copy trees from their leaves up. `rule` gets each node with its new arguments, and gives a stand-in or None."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            given = [] if isinstance(node, PartialProblem) else node.args
            arguments = [*map(visit, given)]
            if (new := rule(node, arguments)) is None:
                is_same = all(one is other for one, other in zip(arguments, given, strict=True))
                new = node if is_same else node.copy(arguments)
            done[id(node)] = new
        return done[id(node)]

    return [*map(visit, roots)]
