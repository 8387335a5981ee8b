"""One walk over a CVXPY problem, which parts its structure from its numbers.

Two problems with the same key have the same atoms, shapes and attributes, and zeros in the same places. Whatever else
decides the form of their conic program, such as an exponent or the rank of a quadratic form, is in the key too.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero
from scipy import sparse

from hjdist._sdp.affine_atoms import AFFINE_RULES, Unsupported, require_terms
from hjdist._sdp.convex_atoms import EPIGRAPH_RULES
from hjdist._sdp.cvxpy_internals import (
    GeoMean,
    Huber,
    MulExpression,
    Pnorm,
    Power,
    Promote,
    QuadForm,
    index,
    weighted_entries,
)
from hjdist._sdp.program import not_finite
from hjdist._util.arrays import Array

READABLE = frozenset(AFFINE_RULES) | frozenset(EPIGRAPH_RULES)
_OF_ONE_EXPRESSION = (Inequality, Equality, PSD, NonNeg, NonPos, Zero)
_INDEFINITE = 1e-8  # the share of its largest eigenvalue by which a semidefinite matrix may fall under 0


class ExpressionTree:
    """A problem's nodes and constants. It raises Unsupported at an atom or a constraint that has no rule.

    A node is a variable or an atom that holds one, and is numbered from 0, after its arguments. A constant is a whole
    expression without variables, and constant i has the number ~i.
    """

    def __init__(self, objective: Any, constraints: list[Any]) -> None:
        self.nodes: list[Any] = []
        self.arguments: list[list[int]] = []  # by node
        self.variables: list[cp.Variable] = []
        self.constants: list[Any] = []
        self.values: list[Any] = []  # by constant, an array or a sparse matrix
        self.forms: dict[int, tuple[int, Any]] = {}  # by a quad_form's id: the s and R of its matrix s·RᴴR
        self._node_numbers: dict[int, int] = {}
        self._constant_numbers: dict[int, int] = {}
        self._key: list[object] = [type(objective)]
        self.objective = objective
        self.constraints = list({id(each): each for each in constraints}.values())
        self._add_root(objective.args[0])
        for constraint in self.constraints:
            self._add_constraint(constraint)
        flat = [each.ravel() if type(each) is np.ndarray else each.data for each in self.values]
        self.numbers = np.concatenate([np.zeros(0, complex), *flat])  # all the constants' entries
        self.key = tuple(self._key), (self.numbers != 0).tobytes()

    def number_of(self, expression: Any) -> int:
        numbers = self._node_numbers if id(expression) in self._node_numbers else self._constant_numbers
        return numbers[id(expression)]

    def evaluate(self, wanted: list[int], known: dict[int, Array]) -> None:
        """Evaluate these atoms in turn, by CVXPY's own formulas. `known` has values by number, and gains theirs."""
        for number in wanted:
            atom = self.nodes[number]
            values = [known[each] if each >= 0 else self.values[~each] for each in self.arguments[number]]
            known[number] = _numeric(atom, values[: len(atom.args)])

    def _add_constraint(self, constraint: Any) -> None:
        kind = type(constraint)
        if kind in _OF_ONE_EXPRESSION:
            self._key.append(kind)
            self._add_root(constraint.expr)
        elif kind in (SOC, ExpCone, PowCone3D):
            self._key.append((kind, _frozen([getattr(constraint, name, None) for name in ("axis", "alpha")])))
            for each in constraint.args:
                self._add_root(each)
        else:
            raise Unsupported(f"the constraint {kind.__name__}")

    def _add_root(self, expression: Any) -> None:
        number = self._visit(expression)
        self._key.append(self._add_constant(expression) if number is None else number)

    def _visit(self, expression: Any) -> int | None:
        """Return a node's number, or None for an expression that is constant or empty."""
        kind = type(expression)
        if kind is cp.Constant:
            return None
        if (number := self._node_numbers.get(id(expression))) is not None:
            return number
        shape = expression.shape
        if kind in READABLE:
            found: list[Any] = [*map(self._visit, expression.args)]
            if 0 in shape:
                return None
            if None in found:
                if found.count(None) == len(found):
                    return None
                for place, each in enumerate(expression.args):
                    if found[place] is None:
                        found[place] = self._add_constant(each)
            details = self._details(expression, kind, found)
        elif isinstance(expression, cp.Variable):
            self.variables.append(expression)
            if 0 in shape:
                return None
            found = []
            details = _frozen([each for each in expression.attributes.items() if each[1] is not False])
        elif kind is cp.Parameter or not expression.variables():
            return None
        else:
            raise Unsupported(f"the atom {kind.__name__}")
        number = self._node_numbers[id(expression)] = len(self.nodes)
        self.nodes.append(expression)
        self.arguments.append(found)
        self._key.append((kind, shape, details, *found))
        return number

    def _details(self, atom: Any, kind: type, arguments: list[int]) -> object:
        """Describe what an atom holds beside its arguments. Any constant of that sort joins the `arguments`."""
        if kind is index:
            return tuple([(each.start, each.stop, each.step) for each in atom.key])
        if kind is Huber:
            arguments.append(self._add_constant(atom.M))
            return None
        if kind is QuadForm:
            if arguments[1] >= 0:
                raise Unsupported("a product of variables")
            sign, root = factor_form(atom)
            self.forms[id(atom)] = sign, cp.Constant(root)
            arguments.append(self._add_constant(self.forms[id(atom)][1]))
            return sign
        data = atom.get_data()
        if isinstance(atom, GeoMean):
            data = [data, weighted_entries(atom)]
        return data and _frozen(data)

    def _add_constant(self, expression: Any) -> int:
        if (number := self._constant_numbers.get(id(expression))) is not None:
            return number
        value = constant_value(expression)
        number = self._constant_numbers[id(expression)] = ~len(self.constants)
        self.constants.append(expression)
        self.values.append(value)
        self._key.append((type(expression), value.shape, value.dtype.kind))
        if type(value) is not np.ndarray:
            self._key.append((value.indptr.tobytes(), value.indices.tobytes()))
        return number


def _frozen(data: Any) -> object:
    """Return a hashable copy of an atom's or a variable's attributes."""
    kind = type(data)
    if data is None or kind in (int, bool, str, float):
        return data
    if kind in (list, tuple):
        return kind, *map(_frozen, data)
    if kind is slice:
        return kind, data.start, data.stop, data.step
    if isinstance(data, cp.Expression):
        return _frozen(constant_value(data))
    if isinstance(data, np.ndarray):
        return _frozen(data.tolist()) if data.dtype == object else (data.shape, data.dtype.str, data.tobytes())
    if sparse.issparse(data):
        return _frozen(data.toarray())
    return data


def constant_value(expression: Any) -> Any:
    """Return the value of an expression that is constant or empty, as an array or as a sparse matrix by rows."""
    if type(expression) is not cp.Constant:
        if 0 in expression.shape:
            return np.zeros(expression.shape)
        if type(expression) is Promote:
            require_terms(math.prod(expression.shape))
            return constant_value(expression.args[0]).repeat(math.prod(expression.shape)).reshape(expression.shape)
        if type(expression) in READABLE:
            return _numeric(expression, [*map(constant_value, expression.args)], may_be_sparse=True)
    value = expression.value
    if type(value) is np.ndarray:
        return value
    if value is None:
        raise cp.error.ParameterError("A parameter of this problem has no value. Give each one a value before solving.")
    return _as_array(value, expression.shape, may_be_sparse=True)


def _as_array(value: Any, shape: tuple[int, ...], may_be_sparse: bool) -> Any:
    if not sparse.issparse(value):
        return np.asarray(value).reshape(shape)
    if not may_be_sparse or len(shape) != 2:
        return value.toarray().reshape(shape)
    matrix = sparse.csr_array(value, copy=True)
    matrix.sum_duplicates()
    return matrix


def _numeric(atom: Any, values: list[Any], may_be_sparse: bool = False) -> Any:
    kind = type(atom)
    if kind not in (MulExpression, cp.transpose):
        values = [each if type(each) is np.ndarray else each.toarray() for each in values]
    if kind not in AFFINE_RULES and not may_be_sparse and _needs_positive(atom):
        values = [np.maximum(each, 0) for each in values]  # the cones hold them there, but only to the tolerance
    if kind is cp.tr_inv:  # its own test of symmetry has an absolute tolerance
        value = np.trace(np.linalg.pinv((values[0] + values[0].conj().T) / 2, rcond=0)).real
    else:
        value = atom.numeric(values)
    if type(value) is np.ndarray and value.shape == atom.shape:
        return value
    return np.array(value).reshape(atom.shape) if np.isscalar(value) else _as_array(value, atom.shape, may_be_sparse)


def _needs_positive(atom: Any) -> bool:
    if isinstance(atom, Power):
        return bool(atom.p.value % 1 or atom.p.value < 0)
    return isinstance(atom, GeoMean | cp.entr | cp.rel_entr | cp.kl_div) or (isinstance(atom, Pnorm) and atom.p < 1)


def _has_complex_leaf(expression: Any) -> bool:
    """CVXPY's own test takes a product of two constants with tiny real parts for real."""
    return any(map(_has_complex_leaf, expression.args)) if expression.args else bool(expression.is_complex())


def factor_form(atom: Any) -> tuple[int, Array]:
    """Write a quad_form's matrix as sign · RᴴR. It is judged with 1 on its diagonal, so that units do not matter."""
    matrix = constant_value(atom.args[1])
    matrix = np.atleast_2d(matrix if type(matrix) is np.ndarray else matrix.toarray())
    if not np.isfinite(matrix).all():
        raise not_finite()
    if matrix.dtype.kind == "c" and not _has_complex_leaf(atom.args[0]):
        matrix = matrix.real
    sign = 1 if matrix.trace().real >= 0 else -1
    matrix = sign * (matrix + matrix.conj().T) / 2
    diagonal = matrix.diagonal().real
    if diagonal.min() >= 0 and np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return sign, np.diag(np.sqrt(diagonal))
    # A diagonal entry that is only rounding must not be scaled up, so the matrix gets a second chance as it is.
    for units in (np.sqrt(np.where(diagonal > 0, diagonal, abs(matrix).max())), np.ones(len(matrix))):
        values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
        if values[0] >= -_INDEFINITE * values[-1]:
            kept = values > 4e-16 * len(values) * values[-1]
            return sign, (vectors[:, kept] * np.sqrt(values[kept])).conj().T * units
    raise cp.error.DCPError("Problem does not follow DCP rules: the matrix of a quad_form is indefinite.")
