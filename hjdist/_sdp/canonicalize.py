"""Translate a CVXPY problem into a conic program, and the program's answer back into the problem's values.

`CanonicalProblem` walks the expression trees itself. For what that cannot do, `CvxpyCanonicalProblem` takes CVXPY's own
translation.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.solution import Solution
from scipy import sparse

from hjdist._sdp.affine_atoms import (
    AFFINE_RULES,
    Terms,
    Unsupported,
    dense_value,
    flat_indices,
    is_constant,
    require_terms,
)
from hjdist._sdp.check import ROUNDING, Evaluation
from hjdist._sdp.convex_atoms import EPIGRAPH_RULES, hermitian_terms, rotated_cone, whole
from hjdist._sdp.lmi import ROOT_TWO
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
    matrices_of,
    places,
    sum_by_index,
)
from hjdist._sdp.program_builder import OBJECTIVE, ONE, Part, ProgramBuilder, Unknown, not_finite
from hjdist._util.arrays import Array

_SCS_CODES = {OPTIMAL: 1, UNBOUNDED: -1, INFEASIBLE: -2}


class NotConvex(Exception):
    """The problem breaks CVXPY's rules of convexity."""


class CanonicalProblem:
    """A CVXPY problem translated into a conic program. It raises NotConvex or Unsupported where that fails."""

    def __init__(self, problem: cp.Problem) -> None:
        self._problem = problem
        self._builder = ProgramBuilder(self._expand)
        self._variables: dict[int, tuple[cp.Variable, list[Unknown]]] = {}
        self._roots: list[tuple[Any, Terms]] = []  # the user's own expressions, and the rows that they make
        self._duals: list[tuple[cp.Constraint, Callable[[Array], Any]]] = []
        self._in_blocks = {
            id(_without_constants(each.args[0])) for each in problem.constraints if isinstance(each, PSD)
        }
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        with np.errstate(all="ignore"):  # data that are not finite get an error of their own
            self._add_root(problem.objective.args[0], np.array([OBJECTIVE]), self.sign)
            for constraint in {id(each): each for each in problem.constraints}.values():
                self._duals.append((constraint, self._read(constraint)))
            self._built = self._builder.finish()
        self.program = self._built.program
        self.variables = [variable for variable, _ in self._variables.values()]
        self.groups = self._built.groups

    def values(self, x: Array) -> dict[int, Array]:
        """Return the variables' values at x, by their ids."""
        layout = self._built.layout
        entries = (layout.factors * np.append(x, 1.0)[layout.columns]).sum(0)
        values = {}
        for key, (variable, unknowns) in self._variables.items():
            value = np.sum([entries[each.start : each.start + variable.size] for each in unknowns], axis=0)
            values[key] = (value if variable.is_complex() else np.real(value).copy()).reshape(variable.shape)
        return values

    def duals(self, y: Array) -> dict[int, Any]:
        """Return the constraints' dual values by their ids, as `Problem.unpack` takes them."""
        return {constraint.id: dual(y) for constraint, dual in self._duals}

    def evaluate(self, x: Array, sizes: Array) -> Evaluation:
        """Evaluate the rows at x. The user's own constraints and objective come from CVXPY's atoms, not from A."""
        program = self.program
        cancelled = self._built.cancelled
        known = dict(zip(map(id, self.variables), self.values(x).values(), strict=True))
        own_rows = np.concatenate([terms.rows for _, terms in self._roots])
        own = [(terms.weights * _value(root, known).ravel()[terms.entries]).real for root, terms in self._roots]
        rows = np.append(program.times(x) + program.offset, 0.0)
        rows[own_rows] = 0
        np.add.at(rows, own_rows, np.concatenate(own))
        rows[:-1][(rows[:-1] == np.inf) & program.cones.is_inequality] = 0
        noise = ROUNDING * sum_by_index(
            cancelled.rows + 1, cancelled.weights * np.append(sizes, 1)[cancelled.entries], len(rows)
        )
        constant = self._built.constant
        return Evaluation(rows[:-1], noise[1:], rows[-1] - constant, noise[0] + 1e-2 * ROUNDING * abs(constant))

    def objective(self, x: Array) -> float:
        known = dict(zip(map(id, self.variables), self.values(x).values(), strict=True))
        return float(_value(self._problem.objective.args[0], known).real.item())

    def _add_root(self, expression: Any, rows: Array, weights: Array | float) -> None:
        """Add a user's expression to `rows`, which holds a row for each of its entries, once or several times."""
        entries = flat_indices((expression.size,))
        if len(rows) > len(entries):
            entries = np.tile(entries, len(rows) // len(entries))
        self._add_terms(expression, Terms(rows, entries, weights + np.zeros(len(rows))))

    def _add_terms(self, expression: Any, terms: Terms) -> None:
        self._roots.append((expression, terms))
        self._builder.add_terms(expression, terms)

    def _read(self, constraint: Any) -> Callable[[Array], Any]:
        """Add a constraint to the program, and return the map from y to its dual value."""
        kind = type(constraint)
        cones = self._builder.cones
        if 0 in constraint.args[0].shape or (kind in (Equality, Inequality) and not constraint.expr.size):
            raise Unsupported("an empty constraint")
        require_terms(constraint.size)
        if kind in (Inequality, NonPos, NonNeg):
            rows = cones.add(BLOCK, constraint.expr.size)
            self._add_root(constraint.expr, rows[:, 0], 1.0 if kind is NonNeg else -1.0)
            return lambda y: y[rows.reshape(constraint.expr.shape)]
        if kind in (Equality, Zero):
            size = constraint.expr.size
            parts = np.array([1, 1j] if self._builder.is_complex(constraint.expr) else [1.0])
            rows = cones.add(ZERO, len(parts) * size)
            self._add_root(constraint.expr, rows[:, 0], -parts.conj().repeat(size))
            return lambda y: (parts @ y[rows.reshape(-1, size)]).reshape(constraint.expr.shape)[()]
        if kind is PSD and constraint.expr.ndim == 2:
            return self._read_block(constraint.expr)
        if kind is SOC and constraint.args[1].ndim <= 2:
            return self._read_second_order(constraint)
        if kind is ExpCone:
            rows = cones.add(EXPONENTIAL, constraint.x.size, 3)
            for column, expression in enumerate(constraint.args):
                self._add_root(expression, rows[:, column], 1.0)
            return lambda y: y[rows[flat_indices(constraint.x.shape).ravel("F")]]
        raise Unsupported(f"the constraint {kind.__name__}")

    def _read_block(self, matrix: Any) -> Callable[[Array], Array]:
        order = matrix.shape[0]
        is_complex = self._builder.is_complex(matrix)
        rows = self._builder.cones.add(BLOCK, 1, order, is_complex=is_complex)[0]
        terms, where = _block_terms(order, is_complex)
        self._add_terms(matrix, Terms(terms.rows + rows[0], terms.entries, terms.weights))

        def dual(y: Array) -> Array:
            value = matrices_of(y[rows], order, where)[0]
            return value if is_complex else value.real

        return dual

    def _read_second_order(self, constraint: Any) -> Callable[[Array], Array]:
        limit, vectors = constraint.args
        members = flat_indices(vectors.shape)
        members = members.reshape(1, -1) if vectors.ndim < 2 else members if constraint.axis else members.T
        norms = self._builder.unknown((len(members),)).all()
        roots = rotated_cone(self._builder, norms, norms, Part(vectors, members))
        rows = self._builder.at_least_zero(whole(limit), norms.times(-1))
        exact = cp.vec(limit, order="F") - cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim == 2 else None)
        self._roots.append((exact, Terms(rows, flat_indices(rows.shape), np.ones(len(rows)))))
        if self._builder.is_complex(vectors):  # its imaginary rows come just before its real ones
            return lambda y: np.column_stack([y[rows], ROOT_TWO * (y[roots] + 1j * y[roots - 1])])
        return lambda y: np.column_stack([y[rows], ROOT_TWO * y[roots]])

    def _expand(self, expression: Any) -> list[Unknown]:
        if isinstance(expression, cp.Variable):
            if expression.id in self._variables:
                raise Unsupported("two variables with one id")
            self._variables[expression.id] = expression, self._unknowns(expression)
            return self._variables[expression.id][1]
        if not self._problem.is_dcp():  # an affine problem needs no such test, which takes as long as reading it
            raise NotConvex
        if type(expression) not in EPIGRAPH_RULES:
            raise Unsupported(f"the atom {type(expression).__name__}")
        bound = self._builder.unknown(expression.shape)
        EPIGRAPH_RULES[type(expression)](self._builder, expression, bound.all())
        return [bound]

    def _unknowns(self, variable: cp.Variable) -> list[Unknown]:
        builder = self._builder
        shape = variable.shape
        has = {name for name, value in variable.attributes.items() if value is not None and value is not False}
        is_structured = bool(has & {"hermitian", "symmetric", "PSD", "NSD"})
        if odd := has & {"boolean", "integer", "sparsity", "diag"}:
            raise Unsupported(f"a variable with the attribute {odd.pop()}")
        if is_structured and (len(shape) != 2 or "imag" in has or has >= {"symmetric", "complex"}):
            raise Unsupported("a variable with these attributes")
        if is_structured:
            unknowns = [builder.unknown(shape, "hermitian" if variable.is_complex() else "symmetric")]
        elif id(variable) in self._in_blocks and shape[0] > 1 and "imag" not in has:
            # `X >> 0` is about X's Hermitian part, which can be a block of its own once it is apart from the rest.
            forms = ("hermitian", "antihermitian") if variable.is_complex() else ("symmetric", "antisymmetric")
            unknowns = [builder.unknown(shape, form) for form in forms]
        else:
            unknowns = [
                builder.unknown(shape, "imaginary" if "imag" in has else "complex" if "complex" in has else "real")
            ]
        for names, sign in ((("nonneg", "pos"), 1.0), (("nonpos", "neg"), -1.0)):
            if has.intersection(names):
                builder.at_least_zero(*(each.all().times(sign) for each in unknowns))
        if has & {"PSD", "NSD"}:
            rows = builder.cones.add(BLOCK, 1, shape[0], is_complex=variable.is_complex())[0]
            terms = _block_terms(shape[0], variable.is_complex())[0].times(1.0 if "PSD" in has else -1.0)
            builder.add_terms(unknowns[0], Terms(terms.rows + rows[0], terms.entries, terms.weights))
        bounds: Any = variable.attributes["bounds"] or ()
        for bound, sign in zip(bounds, (1.0, -1.0), strict=False):
            if sparse.issparse(bound):
                raise Unsupported("a variable with sparse bounds")
            limits = np.broadcast_to(dense_value(bound) if isinstance(bound, cp.Expression) else bound, shape).ravel()
            builder.at_least_zero(*(each.all().times(sign) for each in unknowns), ONE.times(-sign * limits))
        return unknowns


@lru_cache(maxsize=64)
def _block_terms(order: int, is_complex: bool) -> tuple[Terms, Array]:
    """Return the terms of a block whose rows start at 0, and the places of those rows."""
    first, second = places(BLOCK, order, is_complex)
    return hermitian_terms(np.arange(len(first)), first, second, order), first * order + second


def _without_constants(expression: Any) -> Any:
    """Return X for an expression X + constants, and any other expression as it is."""
    varying = [each for each in expression.args if not is_constant(each)]
    return varying[0] if type(expression).__name__ == "AddExpression" and len(varying) == 1 else expression


def _value(expression: Any, known: dict[int, Array]) -> Array:
    """Evaluate an expression by CVXPY's atoms. `known` has the variables' values, and caches those of the parts."""
    if id(expression) in known:
        return known[id(expression)]
    if not expression.args:
        return dense_value(expression)
    values = [_value(each, known) for each in expression.args]
    if type(expression) not in AFFINE_RULES and _needs_positive(expression):
        values = [np.maximum(each, 0) for each in values]  # the cones hold them there, but only to the tolerance
    if isinstance(expression, cp.tr_inv):  # its own test of symmetry has an absolute tolerance
        value = np.trace(np.linalg.pinv((values[0] + values[0].conj().T) / 2, rcond=0)).real
    else:
        value = expression.numeric(values)
    known[id(expression)] = np.asarray(value).reshape(expression.shape)
    return known[id(expression)]


def _needs_positive(atom: Any) -> bool:
    if is_constant(atom):
        return False
    if isinstance(atom, Power):
        return bool(atom.p.value % 1 or atom.p.value < 0)
    return isinstance(atom, GeoMean | cp.entr | cp.rel_entr | cp.kl_div) or (isinstance(atom, Pnorm) and atom.p < 1)


class CvxpyCanonicalProblem:
    """A problem translated into a conic program by CVXPY, to be scaled, solved and checked like any other.

    It raises Unsupported where there is no such program, or none that is sure to be the user's problem.
    """

    def __init__(self, problem: cp.Problem) -> None:
        for leaf in (*problem.constants(), *problem.parameters()):
            value = dense_value(leaf)
            if np.isnan(value).any():
                raise not_finite()
            if leaf.is_imag() and value.real.any():
                raise Unsupported("CVXPY drops the real part of a complex constant where all of it is under 1e-5")
        if problem.is_mixed_integer() or not problem.variables():
            raise Unsupported("it has integer variables, or none")
        # SCS takes every cone, and its format is that of a Program but for the order of a block's rows.
        options = {"use_quad_obj": False}
        try:
            data, self._chain, self._inverse = problem.get_problem_data(cp.SCS, ignore_dpp=True, solver_opts=options)
        except (cp.SolverError, NotImplementedError) as error:
            raise Unsupported(f"CVXPY cannot state it for a conic solver ({error!r})") from error
        sizes = data["dims"]
        if sizes.p3d:
            raise Unsupported("it has power cones")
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
            raise Unsupported("it has infinite data")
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
        """Average the dual of each complex block into the form [[A, −B], [B, A]], in which CVXPY reads it.

        CVXPY states the block in that form, and any dual serves as well once it is averaged.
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
