"""Canonicalize CVXPY's affine atoms into the sparse rows of a conic program.

A row is a sum of terms Re(weight · e[entry]), where e is an expression and its entries are counted along its rows. The
terms are carried from the root down to the variables, as automatic differentiation does. They stay sparse on the way.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms import affine
from cvxpy.atoms.affine import binary_operators, wraps
from scipy import sparse

from hjdist._sdp.program import require_memory
from hjdist._util.arrays import Array

_FEW_TERMS = 4096  # up to this many, it is quicker to carry repeated terms than to add them up
_BYTES_PER_TERM = 200  # with all the copies that are made of it


class Unsupported(Exception):
    """The problem holds something that only CVXPY can read. The message names it."""


class Terms(NamedTuple):
    """Sparse coefficients: each adds Re(weight · e[entry]) to its row, for one expression e."""

    rows: Array
    entries: Array
    weights: Array

    def times(self, factor: Array | complex) -> "Terms":
        return Terms(self.rows, self.entries, self.weights * factor)

    def at(self, entries: Array) -> "Terms":
        return Terms(self.rows, entries, self.weights)

    def only(self, chosen: Array) -> "Terms":
        return Terms(self.rows[chosen], self.entries[chosen], self.weights[chosen])

    def spread(self, members: Array) -> "Terms":
        """Return the terms of a sum, where row i of `members` has the entries that add up to entry i."""
        count = members.shape[1]
        require_terms(len(self.rows) * count)
        return Terms(self.rows.repeat(count), members[self.entries].ravel(), self.weights.repeat(count))


ArgumentTerms = list[tuple[Any, Terms]]  # the arguments of an atom, each with its terms


def require_terms(count: int) -> None:
    require_memory(_BYTES_PER_TERM * count, f"reading an expression with {count:,} coefficients")


@lru_cache(maxsize=256)
def flat_indices(shape: tuple[int, ...]) -> Array:
    """Return a read-only array of this shape that holds each entry's flat index."""
    require_terms(size := math.prod(shape))
    numbers = np.arange(size).reshape(shape)
    numbers.flags.writeable = False
    return numbers


def reduced_entries(atom: Any) -> Array:
    """Return the argument's entries (results, count) that go into each result of an atom that reduces an axis."""
    numbers = flat_indices(atom.args[0].shape)
    if atom.axis is None:
        return numbers.reshape(1, -1)
    axes = np.atleast_1d(atom.axis).tolist()
    return np.moveaxis(numbers, axes, range(-len(axes), 0)).reshape(atom.size, -1)


def broadcast(argument: Any, shape: tuple[int, ...], entries: Array) -> Array:
    """Map entries of an argument that is broadcast to `shape` back to the argument's own entries."""
    if argument.shape == shape or argument.size == flat_indices(shape).size:
        return entries
    return np.broadcast_to(flat_indices(argument.shape), shape).ravel()[entries]


def is_constant(expression: Any) -> bool:
    """Say whether an expression has no variable. CVXPY's own test keeps a cache, which costs more than the test."""
    return all(map(is_constant, expression.args)) if expression.args else expression.is_constant()


def constant_value(expression: Any) -> Any:
    """Return a constant expression's value, as an array or a sparse matrix."""
    value = expression.value
    if value is None:
        raise cp.error.ParameterError("A parameter of this problem has no value. Give each one a value before solving.")
    return value if type(value) is np.ndarray or sparse.issparse(value) else np.asarray(value)


def dense_value(expression: Any) -> Array:
    value = constant_value(expression)
    return value if type(value) is np.ndarray else value.toarray()


def _add(atom: Any, terms: Terms) -> ArgumentTerms:
    return [(each, terms.at(broadcast(each, atom.shape, terms.entries))) for each in atom.args]


def _factors(atom: Any) -> tuple[Any, Any, bool]:
    """Return a product's constant factor, its other factor, and whether the constant is on the left."""
    left, right = atom.args
    if is_constant(left):
        return left, right, True
    if is_constant(right):
        return right, left, False
    raise Unsupported("a product of variables")


def _multiply(atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, _ = _factors(atom)
    factors = dense_value(constant).ravel()[broadcast(constant, atom.shape, terms.entries)]
    return [(other, Terms(terms.rows, broadcast(other, atom.shape, terms.entries), terms.weights * factors))]


def _divide(atom: Any, terms: Terms) -> ArgumentTerms:
    above, below = atom.args
    if not is_constant(below):
        raise Unsupported("a division by a variable")
    divisors = dense_value(below).ravel()[broadcast(below, atom.shape, terms.entries)]
    return [(above, Terms(terms.rows, broadcast(above, atom.shape, terms.entries), terms.weights / divisors))]


def _matrix_product(atom: Any, terms: Terms) -> ArgumentTerms:
    left, right = atom.args
    if not left.shape or not right.shape:
        return _multiply(atom, terms)
    if left.ndim > 2 or right.ndim > 2:
        raise Unsupported("a product of stacks of matrices")
    constant, other, is_left = _factors(atom)
    inner = left.shape[-1]
    width = right.size // inner
    matrix = constant_value(constant)
    # Row `lines` of the matrix meets the other factor's entries `starts + stride · k`.
    if is_left:
        matrix = matrix.reshape(-1, inner)
        lines, starts = np.divmod(terms.entries, width)
        stride = width
    else:
        matrix = matrix.reshape(inner, -1).T
        starts, lines = np.divmod(terms.entries, width)
        starts = starts * inner
        stride = 1
    if len(lines) * inner <= _FEW_TERMS and not sparse.issparse(matrix):
        weights = terms.weights[:, None] * matrix[lines]
        kept, k = np.nonzero(weights)
        return [(other, Terms(terms.rows[kept], starts[kept] + stride * k, weights[kept, k]))]
    keys, index = np.unique(terms.rows * other.size + starts, return_inverse=True)
    matrix = sparse.csr_array(matrix)
    require_terms(min(len(keys) * inner, int(np.diff(matrix.indptr)[lines].sum())))
    summed = (sparse.csr_array((terms.weights, (index, lines)), (len(keys), matrix.shape[0])) @ matrix).tocoo()
    rows, starts = np.divmod(keys[summed.row], other.size)
    return [(other, Terms(rows, starts + stride * summed.col.astype(int), summed.data))]


def _kron(atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, is_left = _factors(atom)
    pairs = (dense_value(constant), np.ones(other.shape)), (np.ones(constant.shape, int), flat_indices(other.shape))
    factors, sources = (np.kron(*(pair if is_left else pair[::-1])).ravel()[terms.entries] for pair in pairs)
    return [(other, terms.at(sources).times(factors).only(factors != 0))]


def _trace(atom: Any, terms: Terms) -> ArgumentTerms:
    (matrix,) = atom.args
    return [(matrix, terms.spread(flat_indices(matrix.shape).diagonal(0, -2, -1).reshape(atom.size, -1)))]


def _transpose(atom: Any, terms: Terms) -> ArgumentTerms:
    return [(atom.args[0], terms.at(flat_indices(atom.args[0].shape).transpose(atom.axes).ravel()[terms.entries]))]


def _select(atom: Any, terms: Terms) -> ArgumentTerms:
    """Pass terms through an atom that only picks entries of its argument, by applying it to their indices."""
    sources = np.asarray(atom.numeric([flat_indices(atom.args[0].shape)]))
    return [(atom.args[0], terms.at(sources.ravel()[terms.entries].astype(int, copy=False)))]


def _arrange(atom: Any, terms: Terms) -> ArgumentTerms:
    """Pass terms through an atom that arranges the entries of several arguments, or adds zeros of its own."""
    starts = np.cumsum([1] + [each.size for each in atom.args]).tolist()
    numbers = [flat_indices(each.shape) + start for each, start in zip(atom.args, starts, strict=False)]
    sources = np.asarray(atom.numeric(numbers)).ravel()[terms.entries].astype(int, copy=False)
    passed = []
    for each, start, end in zip(atom.args, starts, starts[1:], strict=False):
        # An argument without terms is passed on too, so that all variables and atoms are met.
        chosen = np.flatnonzero((sources >= start) & (sources < end))
        passed.append((each, Terms(terms.rows[chosen], sources[chosen] - start, terms.weights[chosen])))
    return passed


def _probe(atom: Any, terms: Terms) -> ArgumentTerms:
    """Pass terms through an atom that is linear in one argument, whose matrix is its values at the unit vectors."""
    varying = [each for each in atom.args if not is_constant(each)]
    if len(varying) > 1:
        raise Unsupported("a product of variables")
    other = (varying or atom.args)[0]
    require_terms(max(len(terms.rows), atom.size, other.size) * other.size)
    columns = [
        np.ravel(atom.numeric([unit if each is other else dense_value(each) for each in atom.args]))
        for unit in np.eye(other.size).reshape(-1, *other.shape)
    ]
    weights = terms.weights[:, None] * np.array(columns).T[terms.entries]
    kept, entries = np.nonzero(weights)
    return [(other, Terms(terms.rows[kept], entries, weights[kept, entries]))]


def _weighted(change: Callable[[Array], Array]) -> Callable[[Any, Terms], ArgumentTerms]:
    return lambda atom, terms: [(atom.args[0], Terms(terms.rows, terms.entries, change(terms.weights)))]


AFFINE_RULES: dict[type, Callable[[Any, Terms], ArgumentTerms]] = {
    affine.add_expr.AddExpression: _add,
    affine.unary_operators.NegExpression: _weighted(np.negative),
    cp.real: _weighted(np.real),
    cp.imag: _weighted(lambda weights: -1j * weights.real),
    cp.conj: _weighted(np.conj),
    binary_operators.multiply: _multiply,
    binary_operators.DivExpression: _divide,
    binary_operators.MulExpression: _matrix_product,
    cp.kron: _kron,
    affine.sum.Sum: lambda atom, terms: [(atom.args[0], terms.spread(reduced_entries(atom)))],
    affine.trace.Trace: _trace,
    cp.transpose: _transpose,
    **dict.fromkeys((affine.index.index, affine.index.special_index, affine.promote.Promote), _select),
    **dict.fromkeys((cp.reshape, cp.broadcast_to, cp.upper_tri, affine.diag.diag_mat), _select),
    **dict.fromkeys((affine.hstack.Hstack, affine.vstack.Vstack, affine.concatenate.Concatenate), _arrange),
    affine.diag.diag_vec: _arrange,
    **dict.fromkeys((cp.cumsum, cp.conv, cp.convolve), _probe),
    **dict.fromkeys(wraps.Wrap.__subclasses__(), _weighted(np.asarray)),
}
