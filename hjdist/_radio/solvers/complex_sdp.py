"""Complex SDPs, handed to CVXPY as real ones.

CVXPY's own complex layer drops a constant's real part where all of it is under 1e-5, which small caps bring about.
It also takes longer to compile the lifted LMIs than the solver takes to solve them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from hjdist._base.arrays import Array
from hjdist._sdp.attempts import solve_cvxpy


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ z[unknowns[i]] · terms[i]: a scalar or a matrix that is affine in the real unknowns z, where z[0] is 1."""

    unknowns: Array  # (m,), increasing
    terms: Array  # (m,) or (m, n, n)

    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def __add__(self, other: "Affine | float") -> "Affine":
        if not isinstance(other, Affine):
            other = ONE * other
        unknowns = np.union1d(self.unknowns, other.unknowns)
        terms = np.zeros((len(unknowns), *self.terms.shape[1:]), np.result_type(self.terms, other.terms))
        for part in (self, other):
            terms[np.searchsorted(unknowns, part.unknowns)] += part.terms
        return Affine(unknowns, terms)

    def __mul__(self, factor: float) -> "Affine":
        return Affine(self.unknowns, factor * self.terms)

    __rmul__ = __mul__

    def __sub__(self, other: "Affine | float") -> "Affine":
        return self + -1.0 * other

    def __truediv__(self, divisor: float) -> "Affine":
        return self * (1 / divisor)

    def map(self, linear: Callable[[Array], Array]) -> "Affine":
        """Apply a linear function that broadcasts over a leading axis."""
        return Affine(self.unknowns, linear(self.terms))

    def times(self, matrix: Array) -> "Affine":
        """This scalar times a constant matrix."""
        return self.map(lambda terms: terms[:, None, None] * matrix)

    def inner(self, matrix: Array) -> "Affine":
        """tr(matrix · self), both being Hermitian."""
        return self.map(lambda terms: np.einsum("ij,mji->m", matrix, terms).real)

    def trace(self) -> "Affine":
        return self.inner(np.eye(self.terms.shape[-1]))


ONE = Affine(np.zeros(1, int), np.ones(1))
ZERO = 0.0 * ONE
Piece = tuple[Array, Affine]  # the rows that a real symmetric block takes in a larger matrix, and the block


def real_form(matrix: Array) -> Array:
    """[[Re M, −Im M], [Im M, Re M]], which acts on (Re v, Im v) as M does on v."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def complex_form(matrix: Array) -> Array:
    """The adjoint of `real_form`. It maps the real PSD cone onto the complex one."""
    n = matrix.shape[-1] // 2
    return matrix[..., :n, :n] + matrix[..., n:, n:] + 1j * (matrix[..., n:, :n] - matrix[..., :n, n:])


@dataclass(frozen=True, eq=False)
class Answer:
    point: Array  # z
    duals: list[Array]  # by constraint number, each a square matrix
    solver: str

    def matrix(self, expression: Affine) -> Array:
        return np.tensordot(self.point[expression.unknowns], expression.terms, 1)

    def number(self, expression: Affine) -> float:
        return float(self.matrix(expression))


class Sdp:
    """Collects unknowns and constraints. Each method that adds a constraint returns its number."""

    def __init__(self) -> None:
        self._count = 1
        self._constraints: list[tuple[int, Sequence[Piece]]] = []
        self._equalities: set[int] = set()

    def free(self) -> Affine:
        return self._unknown(np.ones(1))

    def nonnegative(self) -> Affine:
        scalar = self.free()
        self.at_least_zero(scalar)
        return scalar

    def psd(self, basis: Array) -> Affine:
        """T Y Tᴴ for a new complex Y ⪰ 0, where T is `basis`."""
        order = 2 * basis.shape[1]
        rows, columns = np.triu_indices(order)
        units = np.zeros((len(rows), order, order))
        units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
        real = self._unknown(units)
        self.lmi(order, [(np.arange(order), real)])
        return real.map(lambda terms: basis @ complex_form(terms) @ basis.conj().T)

    def at_least_zero(self, scalar: Affine) -> int:
        return self.lmi(1, [(np.zeros(1, int), scalar.times(np.eye(1)))])

    def equal_to_zero(self, scalar: Affine) -> None:
        self._equalities.add(self.at_least_zero(scalar))

    def lmi(self, order: int, pieces: Sequence[Piece]) -> int:
        """The sum of the pieces, a real matrix of this order, is PSD."""
        self._constraints.append((order, pieces))
        return len(self._constraints) - 1

    def maximise(self, objective: Affine, solver: str) -> Answer:
        """Solve, or raise SolveFailed."""
        unknowns = cp.Variable(self._count - 1)
        constraints: list[cp.Constraint] = []
        balances = []
        for number, (order, pieces) in enumerate(self._constraints):
            table = self._table(order, pieces)
            # A solver can only scale a PSD cone as a whole. D M D scales each row and column.
            diagonal = abs(table[:: order + 1]).max(axis=1).toarray().ravel()
            balance = np.maximum(diagonal, 1) ** -0.5
            balances.append(np.outer(balance, balance))
            table = sparse.diags_array(balances[-1].ravel()) @ table
            entries = table[:, 1:] @ unknowns + table[:, :1].toarray().ravel()
            if order > 1:
                constraints.append(cp.reshape(entries, (order, order), order="F") >> 0)
            else:
                constraints.append(entries == 0 if number in self._equalities else entries >= 0)
        costs = np.zeros(self._count)
        costs[objective.unknowns] = objective.terms
        answered = solve_cvxpy(cp.Problem(cp.Maximize(costs[1:] @ unknowns), constraints), solver)
        duals = [balance * constraint.dual_value for balance, constraint in zip(balances, constraints, strict=True)]
        return Answer(np.append(1.0, np.asarray(unknowns.value)), duals, answered)

    def _unknown(self, terms: Array) -> Affine:
        self._count += len(terms)
        return Affine(np.arange(self._count - len(terms), self._count), terms)

    def _table(self, order: int, pieces: Sequence[Piece]) -> sparse.csr_array:
        """A row for each entry of the matrix, and a column for each unknown."""
        values, entries, unknowns = [], [], []
        for rows, block in pieces:
            term, row, column = np.nonzero(block.terms)
            values.append(block.terms[term, row, column])
            entries.append(rows[row] * order + rows[column])
            unknowns.append(block.unknowns[term])
        places = np.concatenate(entries), np.concatenate(unknowns)
        return sparse.csr_array((np.concatenate(values), places), shape=(order**2, self._count))
