"""Canonicalize CVXPY's affine atoms into the sparse rows of a conic program.

A row is a sum of terms Re(weight · e[entry]), where e is an expression and its entries are counted along its rows. The
terms are carried from the root down to the variables, as automatic differentiation does. They stay sparse on the way.
No rule sees a constant's value: it records on a tape what is to be done with the constant's slots.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from hjdist._sdp import cvxpy_internals as atoms
from hjdist._sdp.program import require_memory
from hjdist._sdp.tape import CONJUGATE, NOTHING, PRODUCT, REAL_PART, RECIPROCAL, UNIT, Tape
from hjdist._util.arrays import Array

_FEW_TERMS = 4096  # up to this many products, a loop is quicker than BLAS
_BYTES_PER_TERM = 200  # with all the copies that are made of it


class Unsupported(Exception):
    """The problem holds something that only CVXPY can read. The message names it."""


class Terms(NamedTuple):
    """Sparse coefficients: each adds Re(weight · the number in its slot · e[entry]) to its row, for an expression e."""

    rows: Array
    entries: Array
    weights: Array
    slots: Array

    @classmethod
    def fixed(cls, rows: Array, entries: Array, weights: Array) -> "Terms":
        """Return terms that depend on none of the problem's constants."""
        return cls(rows, entries, weights, np.full(len(rows), UNIT))

    def times(self, factor: Array | complex) -> "Terms":
        return Terms(self.rows, self.entries, self.weights * factor, self.slots)

    def at(self, entries: Array) -> "Terms":
        return Terms(self.rows, entries, self.weights, self.slots)

    def only(self, chosen: Array) -> "Terms":
        return Terms(self.rows[chosen], self.entries[chosen], self.weights[chosen], self.slots[chosen])

    def spread(self, members: Array) -> "Terms":
        """Return the terms of a sum, where row i of `members` has the entries that add up to entry i."""
        count = members.shape[1]
        require_terms(len(self.rows) * count)
        return self.only(np.arange(len(self.rows)).repeat(count)).at(members[self.entries].ravel())

    def times_slots(self, tape: Tape, slots: Array) -> "Terms":
        """Multiply each term by the number in one of these slots."""
        kept = self._replace(slots=slots).only(slots != NOTHING)
        if (self.slots == UNIT).all():
            return kept
        return kept._replace(slots=tape.record(PRODUCT, self.slots[slots != NOTHING], kept.slots))


class Constants(Protocol):
    """What the rules know of a problem's constants."""

    tape: Tape

    def is_constant(self, expression: Any) -> bool: ...

    def slots(self, constant: Any) -> Array:
        """Return the slot of each entry of a constant."""

    def sparse_slots(self, constant: Any) -> Any:
        """Return the slots of a constant's entries that are not 0, as a sparse matrix. A vector is one row."""


ArgumentTerms = list[tuple[Any, Terms]]  # the arguments of an atom, each with its terms
Rule = Callable[[Constants, Any, Terms], ArgumentTerms]


def require_terms(count: int) -> None:
    require_memory(_BYTES_PER_TERM * count, f"reading an expression with {count:,} coefficients")


@lru_cache(maxsize=256)
def flat_indices(shape: tuple[int, ...]) -> Array:
    """Return a read-only array of this shape that holds each entry's flat index."""
    require_terms(size := math.prod(shape))
    numbers = np.arange(size).reshape(shape)
    numbers.flags.writeable = False
    return numbers


def reduced_entries(atom: Any, order: Literal["C", "F"] = "C") -> Array:
    """Return the argument's entries (results, count) that go into each result of an atom that reduces an axis."""
    numbers = flat_indices(atom.args[0].shape)
    if atom.axis is None:
        return numbers.reshape(1, -1, order=order)
    axes = np.atleast_1d(atom.axis).tolist()[:: 1 if order == "C" else -1]
    return np.moveaxis(numbers, axes, range(-len(axes), 0)).reshape(atom.size, -1)


def broadcast(argument: Any, shape: tuple[int, ...], entries: Array) -> Array:
    """Map entries of an argument that is broadcast to `shape` back to the argument's own entries."""
    if argument.shape == shape or argument.size == flat_indices(shape).size:
        return entries
    return np.broadcast_to(flat_indices(argument.shape), shape).ravel()[entries]


def _add(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    return [(each, terms.at(broadcast(each, atom.shape, terms.entries))) for each in atom.args]


def _factors(constants: Constants, atom: Any) -> tuple[Any, Any, bool]:
    """Return a product's constant factor, its other factor, and whether the constant is on the left."""
    left, right = atom.args
    if constants.is_constant(left):
        return left, right, True
    if constants.is_constant(right):
        return right, left, False
    raise Unsupported("a product of variables")


def _multiply(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, _ = _factors(constants, atom)
    factors = constants.slots(constant).ravel()[broadcast(constant, atom.shape, terms.entries)]
    return [(other, terms.at(broadcast(other, atom.shape, terms.entries)).times_slots(constants.tape, factors))]


def _divide(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    above, below = atom.args
    if not constants.is_constant(below):
        raise Unsupported("a division by a variable")
    inverses = constants.tape.record(RECIPROCAL, constants.slots(below).ravel())
    factors = inverses[broadcast(below, atom.shape, terms.entries)]
    return [(above, terms.at(broadcast(above, atom.shape, terms.entries)).times_slots(constants.tape, factors))]


def _matrix_product(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    left, right = atom.args
    if not left.shape or not right.shape:
        return _multiply(constants, atom, terms)
    if left.ndim > 2 or right.ndim > 2:
        return _stacked_product(constants, atom, terms)
    constant, other, is_left = _factors(constants, atom)
    inner = left.shape[-1]
    width = right.size // inner
    # Row `lines` of the matrix meets the other factor's entries `starts + stride · k`.
    if is_left:
        lines, starts = np.divmod(terms.entries, width)
        stride = width
    else:
        starts, lines = np.divmod(terms.entries, width)
        starts = starts * inner
        stride = 1
    is_turned = not is_left and constant.ndim == 2
    if len(lines) * inner <= _FEW_TERMS and constant.size <= _FEW_TERMS:
        matrix = constants.slots(constant)
        factors = (matrix.T if is_turned else matrix).reshape(-1, inner)[lines]
        kept, k = np.nonzero(factors)
        return [(other, terms.only(kept).at(starts[kept] + stride * k).times_slots(constants.tape, factors[kept, k]))]
    matrix = constants.sparse_slots(constant)
    keys, owners = np.unique(terms.rows * other.size + starts, return_inverse=True)
    owners, k, slots = _summed_products(constants.tape, terms, owners, lines, matrix.T.tocsr() if is_turned else matrix)
    rows, starts = np.divmod(keys[owners], other.size)
    return [(other, Terms(rows, starts + stride * k, np.ones(len(rows)), slots))]


def _stacked_product(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, is_left = _factors(constants, atom)
    pair = constants.slots(constant), flat_indices(other.shape)
    left, right = pair if is_left else pair[::-1]
    inner = left.shape[-1]
    require_terms(max(atom.size, len(terms.rows)) * inner)
    # Each entry of the product gets a row of the left factor and a column of the right one.
    rows = np.atleast_2d(left)[..., :, None, :]
    columns = (right[None] if right.ndim == 1 else right.swapaxes(-1, -2))[..., None, :, :]
    met = [each.reshape(-1, inner) for each in np.broadcast_arrays(rows, columns)]
    slots, entries = met if is_left else met[::-1]
    return [(other, terms.spread(entries).times_slots(constants.tape, slots[terms.entries].ravel()))]


def _summed_products(tape: Tape, terms: Terms, owners: Array, lines: Array, matrix: Any) -> tuple[Array, Array, Array]:
    """Multiply the sparse matrix with these terms at (owners, lines) by `matrix`. Return rows, columns and slots."""
    height, inner = matrix.shape
    count = owners.max(initial=-1) + 1
    products = int(np.diff(matrix.indptr)[lines].sum())
    if 8 * products > count * height * inner:  # both are dense enough for BLAS
        require_terms(count * inner)
        left = np.full((count, height), NOTHING)
        cells, sums = np.unique(owners * height + lines, return_inverse=True)
        left.ravel()[cells] = tape.record(PRODUCT, terms.slots, UNIT, terms.weights, sums)
        right = matrix.toarray()
        rows, columns = np.nonzero(np.sign(left, dtype=float) @ np.sign(right, dtype=float))
        return rows, columns, tape.multiply_matrices(left, right)[rows, columns]
    require_terms(products)
    met = matrix[lines].tocoo()
    cells, sums = np.unique(owners[met.row] * inner + met.col, return_inverse=True)
    return *np.divmod(cells, inner), tape.record(PRODUCT, terms.slots[met.row], met.data, terms.weights[met.row], sums)


def _kron(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, is_left = _factors(constants, atom)
    factors = constants.slots(constant), np.ones(other.shape, int)
    sources = np.ones(constant.shape, int), flat_indices(other.shape)
    slots, entries = (np.kron(*(pair if is_left else pair[::-1])).ravel()[terms.entries] for pair in (factors, sources))
    return [(other, terms.at(entries).times_slots(constants.tape, slots))]


def _convolve(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    constant, other, _ = _factors(constants, atom)
    require_terms(len(terms.rows) * other.size)
    lags = terms.entries[:, None] - np.arange(other.size)
    kept, entries = np.nonzero((lags >= 0) & (lags < constant.size))
    factors = constants.slots(constant).ravel()[lags[kept, entries]]
    return [(other, terms.only(kept).at(entries).times_slots(constants.tape, factors))]


def _trace(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    (matrix,) = atom.args
    return [(matrix, terms.spread(flat_indices(matrix.shape).diagonal(0, -2, -1).reshape(atom.size, -1)))]


def _transpose(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    return [(atom.args[0], terms.at(flat_indices(atom.args[0].shape).transpose(atom.axes).ravel()[terms.entries]))]


def _select(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    """Pass terms through an atom that only picks entries of its argument, by applying it to their indices."""
    sources = np.asarray(atom.numeric([flat_indices(atom.args[0].shape)]))
    return [(atom.args[0], terms.at(sources.ravel()[terms.entries].astype(int, copy=False)))]


def _arrange(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    """Pass terms through an atom that arranges the entries of several arguments, or adds zeros of its own."""
    starts = np.cumsum([1] + [each.size for each in atom.args]).tolist()
    numbers = [flat_indices(each.shape) + start for each, start in zip(atom.args, starts, strict=False)]
    sources = np.asarray(atom.numeric(numbers)).ravel()[terms.entries].astype(int, copy=False)
    passed = []
    for each, start, end in zip(atom.args, starts, starts[1:], strict=False):
        # An argument without terms is passed on too, so that all variables and atoms are met.
        chosen = np.flatnonzero((sources >= start) & (sources < end))
        passed.append((each, terms.only(chosen).at(sources[chosen] - start)))
    return passed


def _cumulative_sum(_: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
    (summed,) = atom.args
    numbers = flat_indices(summed.shape)
    runs = numbers.reshape(1, -1) if atom.axis is None or not summed.shape else np.moveaxis(numbers, atom.axis, -1)
    runs = runs.reshape(-1, runs.shape[-1])
    run, end = np.divmod(np.argsort(runs.ravel())[terms.entries], runs.shape[1])
    require_terms(len(run) * runs.shape[1])
    kept, k = np.nonzero(np.arange(runs.shape[1]) <= end[:, None])
    return [(summed, terms.only(kept).at(runs[run[kept], k]))]


def _changed(operation: int, change: Callable[[Array], Array], factor: complex = 1.0) -> Rule:
    """Return the rule of an atom that applies an operation to each coefficient, and then multiplies it by a factor."""

    def rule(constants: Constants, atom: Any, terms: Terms) -> ArgumentTerms:
        if (terms.slots == UNIT).all():
            return [(atom.args[0], terms._replace(weights=factor * change(terms.weights)))]
        slots = constants.tape.record(operation, terms.slots, UNIT, terms.weights)
        return [(atom.args[0], terms._replace(weights=np.full(len(slots), factor), slots=slots))]

    return rule


AFFINE_RULES: dict[type, Rule] = {
    atoms.AddExpression: _add,
    atoms.NegExpression: lambda _, atom, terms: [(atom.args[0], terms.times(-1))],
    cp.real: _changed(REAL_PART, np.real),
    cp.imag: _changed(REAL_PART, np.real, -1j),
    cp.conj: _changed(CONJUGATE, np.conj),
    cp.multiply: _multiply,
    atoms.DivExpression: _divide,
    atoms.MulExpression: _matrix_product,
    cp.kron: _kron,
    atoms.Sum: lambda _, atom, terms: [(atom.args[0], terms.spread(reduced_entries(atom)))],
    atoms.Trace: _trace,
    cp.transpose: _transpose,
    cp.cumsum: _cumulative_sum,
    **dict.fromkeys((atoms.index, atoms.special_index, atoms.Promote), _select),
    **dict.fromkeys((cp.reshape, cp.broadcast_to, cp.upper_tri, atoms.diag_mat), _select),
    **dict.fromkeys((atoms.Hstack, atoms.Vstack, atoms.Concatenate, atoms.diag_vec), _arrange),
    **dict.fromkeys((cp.conv, cp.convolve), _convolve),
    **dict.fromkeys(atoms.Wrap.__subclasses__(), lambda _, atom, terms: [(atom.args[0], terms)]),
}
