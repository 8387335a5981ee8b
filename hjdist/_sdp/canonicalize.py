"""Translate a CVXPY problem into a conic program, and the program's answer back into the problem's values.

The translation is worked out once for each structure, as a `Reading`, and then only filled with each problem's numbers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero
from scipy import sparse

from hjdist._sdp.affine_atoms import AFFINE_RULES, Terms, Unsupported, flat_indices, require_terms
from hjdist._sdp.check import Evaluation
from hjdist._sdp.convex_atoms import EPIGRAPH_RULES, hermitian_terms, power_cone, rotated_cone, whole
from hjdist._sdp.cvxpy_internals import AddExpression
from hjdist._sdp.epigraph_values import exact_rows
from hjdist._sdp.expression_tree import ExpressionTree, constant_value
from hjdist._sdp.lmi import ROOT_TWO
from hjdist._sdp.program import BLOCK, EXPONENTIAL, ZERO, matrices_of, places, sum_by_index
from hjdist._sdp.program_builder import OBJECTIVE, ONE, Part, ProgramBuilder, Template, Unknown
from hjdist._sdp.structure_cache import STRUCTURES
from hjdist._util.arrays import Array

# Whether these rise or fall does not depend on the sign of their argument.
_MONOTONE = (cp.log, cp.log1p, cp.exp, cp.max, cp.min, cp.maximum, cp.minimum, cp.log_sum_exp, cp.logistic)
_BYTES_PER_NODE = 500
_MISREAD = 1e-6  # as a share of an expression's terms


class Reading(NamedTuple):
    """All of a translation that follows from the problem's structure. It holds none of the problem's objects."""

    template: Template
    variables: list[tuple[int, list[int], bool]]  # each one's number, its unknowns' starts, and whether it is complex
    duals: list[Callable[[Array], Any]]  # by constraint, the map from y to its dual value
    convexity: object | None  # it stands for this reading in the cache's keys, and is None if all is affine
    curved_rows: Array  # of the objective, and of the user's constraints that are not affine
    other_roots: list[int]  # the numbers of those expressions that have an atom without a compiled formula
    other_atoms: list[int]  # and of all the atoms in them
    other_places: Array  # by entry of those expressions, among the curved rows
    other_signs: Array
    signed_entries: Array  # those of the plain constants whose signs decide whether the problem is convex
    signed_expressions: list[int]  # and any other such constants, whose signs CVXPY takes from their parameters


class CanonicalProblem:
    """A CVXPY problem translated into a conic program. It raises Unsupported where that fails.

    `require_convex` is called unless the problem is affine, or one with its structure and signs has passed before.
    """

    def __init__(self, objective: Any, constraints: list[Any], require_convex: Callable[[], None]) -> None:
        self.sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        self._tree = tree = ExpressionTree(objective, constraints)
        self._reading = reading = STRUCTURES.get(tree.key, lambda: _Reader(tree, self.sign).reading())
        if reading.convexity:
            signs = np.sign(tree.numbers.real[reading.signed_entries]).tobytes()
            others = [tree.constants[each] for each in reading.signed_expressions]
            key = reading.convexity, signs, *[(each.is_nonneg(), each.is_nonpos()) for each in others]

            def passed() -> tuple[None, int]:
                require_convex()
                return None, len(signs)

            STRUCTURES.get(key, passed)
        self.program, self.constant = reading.template.filled(tree.numbers)
        self.variables = tree.variables

    def values(self, x: Array) -> dict[int, Array]:
        """Return the variables' values at x, by their ids."""
        known = _variable_values(self._tree, self._reading.template, self._reading.variables, x)
        values = {each.id: np.zeros(each.shape) for each in self.variables if 0 in each.shape}
        for number, value in known.items():
            variable = self._tree.nodes[number]
            values[variable.id] = sparse.diags_array(value.diagonal()) if variable.attributes["diag"] else value.copy()
        return values

    def duals(self, y: Array) -> dict[int, Any]:
        """Return the constraints' dual values by their ids, as `Problem.unpack` takes them."""
        return {each.id: dual(y) for each, dual in zip(self._tree.constraints, self._reading.duals, strict=True)}

    def evaluate(self, x: Array) -> Evaluation:
        """Evaluate the objective, and the user's constraints that are not affine, with each atom's true value."""
        reading = self._reading
        values = exact_rows(self.program, reading.template.definitions, x, reading.curved_rows)
        values[0] += self.constant
        if reading.other_roots:
            known = _variable_values(self._tree, reading.template, reading.variables, x)
            self._tree.evaluate(reading.other_atoms, known)
            found = np.concatenate([known[each].ravel() for each in reading.other_roots])
            values[reading.other_places] = reading.other_signs * found.real
        return Evaluation(reading.curved_rows[1:], values[1:], values[0], self.constant)


def _variable_values(
    tree: ExpressionTree, template: Template, variables: list[tuple[int, list[int], bool]], x: Array
) -> dict[int, Array]:
    both = template.layout.factors * np.concatenate([x, [1.0]])[template.layout.columns]
    entries = both[0] + both[1]
    values = {}
    for number, starts, is_complex in variables:
        shape = tree.nodes[number].shape
        size = math.prod(shape)
        value = entries[starts[0] : starts[0] + size]
        for start in starts[1:]:
            value = value + entries[start : start + size]
        values[number] = (value if is_complex else value.real).reshape(shape)
    return values


class _Reader:
    """The analysis of one structure."""

    def __init__(self, tree: ExpressionTree, sign: float) -> None:
        self._tree = tree
        self._sign = sign
        self._builder = ProgramBuilder(self._expand, tree.constants, tree.values, tree.forms)
        self._roots: list[tuple[Any, Terms]] = []  # the user's own expressions, and the rows that they make
        self._in_blocks = {id(self._without_constants(each.expr)) for each in tree.constraints if type(each) is PSD}
        self._builder.semidefinite.update(id(each) for each in tree.variables if self._is_semidefinite(each))
        self._is_curved: list[bool] = []  # by node
        for node, arguments in zip(tree.nodes, tree.arguments, strict=True):
            self._is_curved.append(type(node) in EPIGRAPH_RULES or self._any_curved(arguments))

    def reading(self) -> tuple[Reading, int]:
        """Return the reading, and about how many bytes it takes."""
        tree = self._tree
        if len({each.id for each in tree.variables}) < len({id(each) for each in tree.variables}):
            raise Unsupported("two variables with one id")
        self._add_root(tree.objective.args[0], np.array([OBJECTIVE]), self._sign)
        duals = [self._read(each) for each in tree.constraints]
        variables = [
            (number, [each.start for each in self._builder.unknowns_of(node)], bool(node.is_complex()))
            for number, node in enumerate(tree.nodes)
            if not node.args
        ]
        template = self._builder.finish()
        roots = [(tree.number_of(root), terms) for root, terms in self._roots]
        curved = [terms.rows for number, terms in roots[1:] if self._any_curved([number])]
        curved_rows = np.concatenate([[OBJECTIVE], *curved])
        has_other: list[bool] = []  # by node
        for node, arguments in zip(tree.nodes, tree.arguments, strict=True):
            is_other = type(node) in EPIGRAPH_RULES and not self._builder.is_defined(node)
            has_other.append(is_other or any(each >= 0 and has_other[each] for each in arguments))
        others = [(number, terms) for number, terms in roots if number >= 0 and has_other[number]]
        self._verify(template, variables, [each for each in roots if each[0] >= 0 and not has_other[each[0]]])
        signed = self._signed_constants()
        starts = self._builder.constant_starts
        plain = [np.arange(starts[each], starts[each + 1]) for each in signed if _is_plain(tree.constants[each])]
        reading = Reading(
            template,
            variables,
            duals,
            convexity=object() if any(self._is_curved) else None,
            curved_rows=curved_rows,
            other_roots=[number for number, _ in others],
            other_atoms=self._atoms_in([number for number, _ in others]),
            other_places=np.searchsorted(curved_rows, np.concatenate([[], *(terms.rows for _, terms in others)])),
            other_signs=np.concatenate([[], *(terms.weights.real for _, terms in others)]),
            signed_entries=np.concatenate([np.zeros(0, int), *plain]),
            signed_expressions=[each for each in signed if not _is_plain(tree.constants[each])],
        )
        return reading, template.bytes + _BYTES_PER_NODE * len(tree.nodes) + len(tree.numbers)

    def _any_curved(self, numbers: list[int]) -> bool:
        return any(each >= 0 and self._is_curved[each] for each in numbers)

    def _atoms_in(self, roots: list[int]) -> list[int]:
        """Return the atoms in these expressions, each after its arguments."""
        found = set(roots)
        for number in reversed(range(len(self._tree.nodes))):
            if number in found:
                found.update(self._tree.arguments[number])
        return sorted(each for each in found if each >= 0 and self._tree.arguments[each])

    def _signed_constants(self) -> list[int]:
        """Return the constants that multiply a curved expression, or help to give the sign of a curved argument."""
        tree = self._tree
        signed = set()
        for number in reversed(range(len(tree.nodes))):
            kind = type(tree.nodes[number])
            arguments = tree.arguments[number]
            if number in signed:
                signed.update(arguments)
            elif self._any_curved(arguments) and kind is not AddExpression and kind not in _MONOTONE:
                signed.update(each for each in arguments if each < 0 or kind not in AFFINE_RULES)
        return sorted(~each for each in signed if each < 0)

    def _verify(
        self, template: Template, variables: list[tuple[int, list[int], bool]], roots: list[tuple[int, Terms]]
    ) -> None:
        """Compare these expressions' rows with CVXPY's own values at a random point, since the check trusts them."""
        tree = self._tree
        program, constant = template.filled(tree.numbers)
        x = np.random.default_rng(0).uniform(1, 2, len(program.cost))
        known = _variable_values(tree, template, variables, x)
        tree.evaluate(self._atoms_in([number for number, _ in roots]), known)
        rows = exact_rows(program, template.definitions, x, np.arange(OBJECTIVE, len(program.offset)))
        rows[0] += constant
        sizes = template.term_sizes(tree.numbers) + abs(rows)
        for number, terms in roots:
            own, index = np.unique(terms.rows - OBJECTIVE, return_inverse=True)
            values = sum_by_index(index, (terms.weights * known[number].ravel()[terms.entries]).real, len(own))
            if (abs(values - rows[own]) > _MISREAD * sizes[own].max(initial=0))[np.isfinite(values)].any():
                raise AssertionError("an expression was misread")

    def _is_semidefinite(self, variable: cp.Variable) -> bool:
        """Say whether a variable is declared PSD, or is Hermitian and has the constraint `X >> 0`."""
        if not (variable.attributes["hermitian"] or variable.attributes["symmetric"]):
            return bool(variable.attributes["PSD"])
        sums = [each.expr for each in self._tree.constraints if type(each) is PSD]
        return any(
            not any(self._builder.slots(term).any() for term in each.args if term is not variable)
            for each in sums
            if self._without_constants(each) is variable
        )

    def _without_constants(self, expression: Any) -> Any:
        """Return X for an expression X + constants, and any other expression as it is."""
        varying = [each for each in expression.args if not self._builder.is_constant(each)]
        return varying[0] if type(expression) is AddExpression and len(varying) == 1 else expression

    def _add_root(self, expression: Any, rows: Array, weights: Array | float) -> None:
        """Add a user's expression to `rows`, which holds a row for each of its entries, once or several times."""
        entries = np.resize(flat_indices((expression.size,)), len(rows))
        self._add_terms(expression, Terms.fixed(rows, entries, weights + np.zeros(len(rows))))

    def _add_terms(self, expression: Any, terms: Terms) -> None:
        self._roots.append((expression, terms))
        self._builder.add_terms(expression, terms)

    def _read(self, constraint: Any) -> Callable[[Array], Any]:
        """Add a constraint to the program, and return the map from y to its dual value."""
        kind = type(constraint)
        cones = self._builder.cones
        shape = (constraint.args[0] if kind in (SOC, ExpCone, PowCone3D) else constraint.expr).shape
        if 0 in shape:
            return lambda _: np.zeros(shape)
        require_terms(constraint.size)
        if kind in (Inequality, NonPos, NonNeg):
            rows = cones.add(BLOCK, constraint.expr.size)
            self._add_root(constraint.expr, rows[:, 0], 1.0 if kind is NonNeg else -1.0)
            return lambda y: y[rows.reshape(shape)]
        if kind in (Equality, Zero):
            size = constraint.expr.size
            parts = np.array([1, 1j] if self._builder.is_complex(constraint.expr) else [1.0])
            rows = cones.add(ZERO, len(parts) * size)
            self._add_root(constraint.expr, rows[:, 0], -parts.conj().repeat(size))
            return lambda y: (parts @ y[rows.reshape(-1, size)]).reshape(shape)[()]
        if kind is PSD:
            return self._read_block(constraint.expr)
        if kind is SOC and constraint.args[1].ndim <= 2:
            return self._read_second_order(constraint)
        if kind is ExpCone:
            rows = cones.add(EXPONENTIAL, constraint.x.size, 3)
            for column, expression in enumerate(constraint.args):
                self._add_root(expression, rows[:, column], 1.0)
            return lambda y: y[rows[flat_indices(shape).ravel("F")]]
        if kind is PowCone3D:
            return self._read_power_cones(constraint)
        raise Unsupported(f"the constraint {kind.__name__}")

    def _read_block(self, matrix: Any) -> Callable[[Array], Array]:
        shape = matrix.shape
        is_complex = self._builder.is_complex(matrix)
        terms, rows, where = _add_blocks(self._builder, shape, is_complex)
        self._add_terms(matrix, terms)

        def dual(y: Array) -> Array:
            value = matrices_of(y[rows], shape[-1], where).reshape(shape)
            return value if is_complex else value.real

        return dual

    def _read_second_order(self, constraint: Any) -> Callable[[Array], Array]:
        limit, vectors = constraint.args
        members = flat_indices(vectors.shape)
        members = members.reshape(1, -1) if vectors.ndim < 2 else members if constraint.axis else members.T
        rows = rotated_cone(self._builder, whole(limit), whole(limit), Part(vectors, members))
        parts = np.array([1, 1j] if self._builder.is_complex(vectors) else [1.0])
        roots = rows[:, 1:-1].reshape(len(rows), len(parts), -1)
        return lambda y: np.column_stack([y[rows[:, 0]] + y[rows[:, -1]], ROOT_TWO * parts @ y[roots]])

    def _read_power_cones(self, constraint: Any) -> Callable[[Array], Array]:
        """Add x^α · y^(1−α) ≥ |z| in copies of the three, so that the equalities' multipliers are its dual."""
        builder = self._builder
        shape = constraint.x.shape
        copies = [builder.unknown(shape).all() for _ in constraint.args]
        rows = builder.cones.add(ZERO, 3 * constraint.x.size).reshape(3, -1)
        for own, expression, copy in zip(rows, constraint.args, copies, strict=True):
            builder.add(own, whole(expression), copy.times(-1))
        exponents = np.resize(constant_value(constraint.alpha), constraint.x.size)
        for exponent in np.unique(exponents):
            x, y, z = (copy.pick(exponents == exponent) for copy in copies)
            power_cone(builder, x, y, z, exponent)
        by_columns = rows[:, flat_indices(shape).ravel("F")]
        return lambda y: y[by_columns]

    def _expand(self, expression: Any) -> list[Unknown]:
        if isinstance(expression, cp.Variable):
            return self._unknowns(expression)
        bound = self._builder.unknown(expression.shape)
        EPIGRAPH_RULES[type(expression)](self._builder, expression, bound.all())
        return [bound]

    def _unknowns(self, variable: cp.Variable) -> list[Unknown]:
        builder = self._builder
        shape = variable.shape
        has = {name for name, value in variable.attributes.items() if _is_set(value)}
        is_structured = bool(has & {"hermitian", "symmetric", "PSD", "NSD"})
        if odd := has & {"boolean", "integer"}:
            raise Unsupported(f"a variable with the attribute {odd.pop()}")
        if is_structured and ("imag" in has or has >= {"symmetric", "complex"}):
            raise Unsupported("a variable with these attributes")
        if "diag" in has and (is_structured or variable.is_complex()):
            raise Unsupported("a variable with these attributes")
        if "diag" in has:
            unknowns = [builder.unknown(shape, "diagonal")]
        elif is_structured:
            unknowns = [builder.unknown(shape, "hermitian" if variable.is_complex() else "symmetric")]
        elif id(variable) in self._in_blocks and shape[-1] > 1 and "imag" not in has:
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
            terms, _, _ = _add_blocks(builder, shape, variable.is_complex())
            builder.add_terms(unknowns[0], terms.times(1.0 if "PSD" in has else -1.0))
        if "sparsity" in has:
            is_zero = np.ones(shape, bool)
            is_zero[variable.sparse_idx] = False
            for each in unknowns:
                zeros = each.all().pick(is_zero.ravel())
                for part in (1, 1j) if variable.is_complex() else (1,):
                    builder.add(builder.cones.add(ZERO, len(zeros.entries))[:, 0], zeros.times(part))
        bounds: Any = variable.attributes["bounds"] or ()
        for bound, sign in zip(bounds, (1.0, -1.0), strict=False):
            if sparse.issparse(bound):
                raise Unsupported("a variable with sparse bounds")
            limits = np.broadcast_to(
                constant_value(bound) if isinstance(bound, cp.Expression) else bound, shape
            ).ravel()
            builder.at_least_zero(*(each.all().times(sign) for each in unknowns), ONE.times(-sign * limits))
        return unknowns


def _add_blocks(builder: ProgramBuilder, shape: tuple[int, ...], is_complex: bool) -> tuple[Terms, Array, Array]:
    """Add a block for a matrix, or for each of a stack. Return their terms, their rows, and those rows' flat places."""
    order = shape[-1]
    count = math.prod(shape[:-2])
    rows = builder.cones.add(BLOCK, count, order, is_complex=is_complex)
    first, second = places(BLOCK, order, is_complex)
    starts = order**2 * np.arange(count)[:, None]
    one = hermitian_terms(np.arange(len(first)), first, second, order)
    terms = Terms.fixed(rows[:, one.rows].ravel(), (starts + one.entries).ravel(), np.tile(one.weights, count))
    return terms, rows.ravel(), (starts + first * order + second).ravel()


def _is_plain(constant: Any) -> bool:
    return type(constant) is cp.Constant


def _is_set(attribute: Any) -> bool:
    return len(attribute) > 0 if isinstance(attribute, list | tuple | np.ndarray) else bool(attribute)
