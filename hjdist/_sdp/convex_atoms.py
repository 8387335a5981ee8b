"""Canonicalize CVXPY's convex and concave atoms into epigraph form: new unknowns t, and cones that bound them.

In a convex problem it loses nothing to put t in the place of a convex atom, with t at least the atom, or in the place
of a concave one, with t at most the atom.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import lcm
from typing import Any

import cvxpy as cp
import numpy as np

from hjdist._sdp import cvxpy_internals as atoms
from hjdist._sdp.affine_atoms import Terms, Unsupported, broadcast, flat_indices, reduced_entries
from hjdist._sdp.epigraph_values import LOGARITHM, NEGATIVE_SQUARES, NORM, SQUARES
from hjdist._sdp.lmi import ROOT_TWO
from hjdist._sdp.program import BLOCK, EXPONENTIAL, SECOND_ORDER, ZERO
from hjdist._sdp.program_builder import ONE, Part, ProgramBuilder
from hjdist._util.arrays import Array

_LONGEST_DENOMINATOR = 2**20  # of an exponent, which is then right to 1e-12
_COLUMN = np.s_[:, None]


def whole(expression: Any) -> Part:
    return Part(expression, flat_indices(expression.shape).ravel())


def _argument(atom: Any, number: int = 0) -> Part:
    """Return an argument of an elementwise atom, broadcast to the atom's entries."""
    return Part(atom.args[number], broadcast(atom.args[number], atom.shape, flat_indices(atom.shape).ravel()))


def _members(atom: Any) -> Part:
    return Part(atom.args[0], reduced_entries(atom))


def _new(builder: ProgramBuilder, *shape: int) -> Part:
    return Part(builder.unknown(shape), flat_indices(shape))


def _sum_at_most(builder: ProgramBuilder, parts: Part, limit: Part) -> Array:
    """Constrain each row of `parts` to add up to at most that entry of `limit`."""
    rows = builder.at_least_zero(limit)
    builder.add(rows[_COLUMN], parts.times(-1))
    return rows


def _hyperbolic(builder: ProgramBuilder, first: Part, second: Part, root: Part, is_complex: bool = False) -> None:
    """Add the hyperbolic constraint first · second ≥ |root|², with both factors at least 0, for each entry."""
    shape = np.broadcast_shapes(first.entries.shape, second.entries.shape, root.entries.shape)
    rows = builder.blocks(int(np.prod(shape)), 2, is_complex).reshape(*shape, 2, 2)
    builder.add(rows[..., 0, 0], first)
    builder.add(rows[..., 1, 1], second)
    builder.add(rows[..., 1, 0], root.times(ROOT_TWO))
    if is_complex:
        builder.add(rows[..., 0, 1], root.times(-1j * ROOT_TWO))


def rotated_cone(builder: ProgramBuilder, first: Part, second: Part, roots: Part) -> Array:
    """Add the rotated second-order cone first · second ≥ Σ |roots|² along each row of `roots`.

    Return its rows (cones, size): `first`, √2 times the roots' real and then any imaginary parts, and `second`.
    """
    count, length = roots.entries.shape
    is_complex = builder.is_complex(roots.source)
    size = 2 + length * (1 + is_complex)
    rows = (
        builder.cones.add(BLOCK, count, 2, is_complex=size == 4)
        if size <= 4
        else builder.cones.add(SECOND_ORDER, count, size)
    )
    builder.add(rows[:, 0], first)
    builder.add(rows[:, -1], second)
    if is_complex:
        both = np.stack([rows[:, 1 : 1 + length], rows[:, 1 + length : -1]])
        builder.add(both, roots.times(np.array([ROOT_TWO, -1j * ROOT_TWO])[:, None, None]))
    else:
        builder.add(rows[:, 1:-1], roots.times(ROOT_TWO))
    return rows


def _squares_over(builder: ProgramBuilder, t: Part, roots: Part, divisor: Part = ONE) -> None:
    builder.define(SQUARES, t, rotated_cone(builder, t, divisor, roots))


def _absolute(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    if builder.is_complex(atom.args[0]):
        builder.define(NORM, t, rotated_cone(builder, t, t, _argument(atom).pick(_COLUMN)))
    else:
        _modulus_at_most(builder, _argument(atom), t)


def _modulus_at_most(builder: ProgramBuilder, values: Part, limit: Part) -> None:
    if builder.is_complex(values.source):
        _hyperbolic(builder, limit, limit, values, is_complex=True)
    else:
        builder.at_least_zero(limit, values)
        builder.at_least_zero(limit, values.times(-1))


def _moduli(builder: ProgramBuilder, values: Part) -> Part:
    moduli = _new(builder, *values.entries.shape)
    _modulus_at_most(builder, values, moduli)
    return moduli


def _geo_mean_at_least(builder: ProgramBuilder, parts: Sequence[Part], weights: Sequence[Any], limit: Part) -> None:
    """Constrain Π parts^weights ≥ |limit|, for weights that add up to 1, by a tree of square roots.

    It also holds the limit at 0 or more, unless the weights' denominator is a power of 2.
    """
    fractions = [Fraction(weight).limit_denominator(_LONGEST_DENOMINATOR) for weight in weights]
    denominator = lcm(*(fraction.denominator for fraction in fractions))
    if denominator > _LONGEST_DENOMINATOR**2:
        raise Unsupported("a geometric mean with these weights")
    counts = [int(fraction * denominator) for fraction in fractions]
    size = max(2, 1 << (sum(counts) - 1).bit_length())
    shape = np.broadcast_shapes(limit.entries.shape, *(part.entries.shape for part in parts))
    leaves = [*parts, limit]  # the limit itself fills the tree
    ends = np.cumsum([*counts, size - sum(counts)])

    def mean(start: int, end: int, root: Part | None = None) -> Part:
        leaf = np.searchsorted(ends, start, "right")
        if end <= ends[leaf]:
            return leaves[leaf]
        root = root or _new(builder, *shape)
        _hyperbolic(builder, mean(start, (start + end) // 2), mean((start + end) // 2, end), root)
        return root

    mean(0, size, limit)


def power_cone(builder: ProgramBuilder, x: Part, y: Part, z: Part, exponent: float) -> None:
    """Add x^α · y^(1−α) ≥ |z| for each entry, where α is the exponent."""
    _geo_mean_at_least(builder, [x, y], [exponent, 1 - exponent], _moduli(builder, z))


def _power(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    x = _argument(atom)
    p = Fraction(float(np.ravel(atom.p.value)[0])).limit_denominator(_LONGEST_DENOMINATOR)
    inner = atom.args[0]
    if p == 2 and isinstance(inner, cp.abs):  # one cone does for both atoms
        _squares_over(builder, t, _argument(inner).pick(_COLUMN))
    elif p == 2 and isinstance(inner, atoms.Pnorm) and inner.p == 2:
        _squares_over(builder, t, _members(inner))
    elif p == 2:
        _squares_over(builder, t, x.pick(_COLUMN))
    elif p == -1:
        _squares_over(builder, t, Part(ONE.source, np.zeros((atom.size, 1), int)), x)
    elif p in (0, 1):
        builder.add(builder.cones.add(ZERO, atom.size)[:, 0], t, (x if p else ONE).times(-1))
    elif p < 0:
        _geo_mean_at_least(builder, [x, t], [p / (p - 1), 1 / (1 - p)], ONE)
    elif p < 1:
        _geo_mean_at_least(builder, [x, ONE], [p, 1 - p], t)
    else:
        _geo_mean_at_least(builder, [t, ONE], [1 / p, 1 - 1 / p], x)
        if p.denominator > 1 and p.numerator.bit_count() == 1:  # only here does the tree leave x's sign open
            builder.at_least_zero(x)


def _norm(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    x = _members(atom)
    p = Fraction(atom.p).limit_denominator(_LONGEST_DENOMINATOR)
    if p == 2:
        builder.define(NORM, t, rotated_cone(builder, t, t, x))
        return
    shares = _new(builder, *x.entries.shape)
    limit = t.pick(_COLUMN)
    if p > 1:
        _geo_mean_at_least(builder, [shares, limit], [1 / p, 1 - 1 / p], _moduli(builder, x))
    elif p > 0:
        _geo_mean_at_least(builder, [x, limit], [p, 1 - p], shares)
    else:
        _geo_mean_at_least(builder, [x, shares], [p / (p - 1), 1 / (1 - p)], limit)
    sign = -1 if 0 < p < 1 else 1
    _sum_at_most(builder, shares.times(sign), t.times(sign))


def _geometric_mean(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    x = Part(atom.args[0], reduced_entries(atom, "F")[:, atoms.weighted_entries(atom)])
    factors = [x.pick(np.s_[:, i]) for i in range(len(atom.p))]
    if len(factors) == 1:
        _modulus_at_most(builder, t, factors[0])
    else:
        _geo_mean_at_least(builder, factors, (np.array(atom.p, float) / np.sum(atom.p)).tolist(), t)


def _quadratic_form(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound xᴴP x by t, where P is sign · RᴴR."""
    sign, root = builder.forms[id(atom)]
    rows = rotated_cone(builder, t.times(sign), ONE, whole(root @ cp.vec(atom.args[0], order="F")).pick(None))
    builder.define(SQUARES if sign > 0 else NEGATIVE_SQUARES, t, rows)


def _huber(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound Huber's loss by t, as the least n² + 2 M |x − n| over n."""
    x = _argument(atom)
    near, far, square = (_new(builder, atom.size) for _ in range(3))
    for sign in (1, -1):
        builder.at_least_zero(far, x.times(sign), near.times(-sign))
    _hyperbolic(builder, square, ONE, near)
    rows = builder.at_least_zero(t, square.times(-1))
    thresholds = builder.slots(atom.M).repeat(atom.size)
    terms = Terms.fixed(rows, far.entries, np.full(len(rows), -2.0))
    builder.add_terms(far.source, terms.times_slots(builder.tape, thresholds))


def _sum_largest(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound the sum of the k largest entries by t, as the least k q + Σ max(x − q, 0) over q."""
    x = _members(atom)
    level = _new(builder, atom.size)
    excess = _new(builder, *x.entries.shape)
    builder.at_least_zero(excess)
    builder.at_least_zero(excess, level.pick(_COLUMN), x.times(-1))
    builder.add(_sum_at_most(builder, excess, t), level.times(-min(atom.k, x.entries.shape[1])))


def _extreme(sign: int) -> Callable[[ProgramBuilder, Any, Part], None]:
    """Return the epigraph rule of a maximum (sign 1), or the hypograph rule of a minimum (sign −1)."""

    def bound(builder: ProgramBuilder, atom: Any, t: Part) -> None:
        if isinstance(atom, cp.max | cp.min):
            builder.at_least_zero(t.pick(_COLUMN).times(sign), _members(atom).times(-sign))
            return
        for number in range(len(atom.args)):
            builder.at_least_zero(t.times(sign), _argument(atom, number).times(-sign))

    return bound


def _matrix(atom: Any, number: int = 0) -> Any:
    if atom.args[number].ndim > 2:
        raise Unsupported(f"{type(atom).__name__} of a stack of matrices")
    return atom.args[number]


def _place_hermitian(builder: ProgramBuilder, block: Array, start: int, matrix: Any, sign: float = 1.0) -> None:
    """Add the Hermitian part of a square matrix along the block's diagonal."""
    order = matrix.shape[0]
    first, second = np.nonzero(block[0, :order, :order] >= 0)
    terms = hermitian_terms(block[0, start + first, start + second], first, second, order)
    builder.add_terms(matrix, terms.times(sign))


def hermitian_terms(rows: Array, first: Array, second: Array, order: int) -> Terms:
    """Return the terms that pack the Hermitian part of a matrix into rows with these places."""
    weights = np.where(first == second, 0.5, np.where(first > second, 1, 1j) / ROOT_TWO)
    entries = np.concatenate([first * order + second, second * order + first])
    return Terms.fixed(np.concatenate([rows, rows]), entries, np.concatenate([weights, weights.conj()]))


def _require_hermitian(builder: ProgramBuilder, matrix: Any) -> None:
    """Constrain a matrix to be Hermitian, as some atoms of CVXPY do. Where it is anyway, the rows are empty."""
    i, j = np.tril_indices(matrix.shape[0])
    numbers = flat_indices(matrix.shape)
    for weight in (1, 1j) if builder.is_complex(matrix) else (1,):
        pair = Part(matrix, np.stack([numbers[i, j], numbers[j, i]]), np.array([[weight], [-np.conj(weight)]]))
        builder.add(builder.cones.add(ZERO, len(i))[:, 0], pair)


def _trace_at_most(builder: ProgramBuilder, t: Part, *matrices: Any) -> Array:
    rows = builder.at_least_zero(t)
    builder.add(rows, *(Part(each, flat_indices(each.shape).diagonal(), -1.0) for each in matrices))
    return rows


def _new_hermitian(builder: ProgramBuilder, order: int, is_complex: bool) -> Any:
    return builder.unknown((order, order), "hermitian" if is_complex else "symmetric")


def _largest_eigenvalues(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound the sum of the k largest eigenvalues by t, as the least k q + tr Z with Z ⪰ 0 and q I + Z ⪰ A."""
    matrix = _matrix(atom)
    order = matrix.shape[0]
    is_complex = builder.is_complex(matrix)
    _require_hermitian(builder, matrix)
    block = builder.blocks(1, order, is_complex)
    _place_hermitian(builder, block, 0, matrix, -1.0)
    level = t
    if isinstance(atom, cp.lambda_sum_largest):
        level = _new(builder, 1)
        excess = _new_hermitian(builder, order, is_complex)
        _place_hermitian(builder, block, 0, excess)
        _place_hermitian(builder, builder.blocks(1, order, is_complex), 0, excess)
        builder.add(_trace_at_most(builder, t, excess), level.times(-min(atom.k, order)))
    builder.add(block[0].diagonal(), level)


def _bordered(builder: ProgramBuilder, border: Any, is_complex: bool) -> tuple[Array, int, int]:
    """Add a block [[0, Bᴴ], [B, 0]], and return it with the orders of its two corners. A vector B is a column."""
    lower = border.shape[0] if border.shape else 1
    upper = border.size // lower
    block = builder.blocks(1, upper + lower, is_complex)
    i, j = np.indices((lower, upper)).reshape(2, -1)
    builder.place(block, upper + i, j, whole(border))
    return block, upper, lower


def _largest_singular_value(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    block, _, _ = _bordered(builder, _matrix(atom), builder.is_complex(atom.args[0]))
    builder.add(block[0].diagonal(), t)


def _nuclear_norm(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    if id(atom.args[0]) in builder.semidefinite:  # as in the usual penalty on a rank over 1
        _trace_at_most(builder, t, atom.args[0])
        return
    is_complex = builder.is_complex(atom.args[0])
    block, upper, lower = _bordered(builder, _matrix(atom), is_complex)
    corners = [_new_hermitian(builder, order, is_complex) for order in (upper, lower)]
    _place_hermitian(builder, block, 0, corners[0])
    _place_hermitian(builder, block, upper, corners[1])
    _trace_at_most(builder, t.times(2), *corners)


def _matrix_fraction(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound tr(Xᴴ P⁻¹ X) by t, through a Schur complement. X is I for tr P⁻¹."""
    matrix = _matrix(atom, -1)
    is_complex = any(map(builder.is_complex, atom.args))
    if len(atom.args) > 1:
        _require_hermitian(builder, matrix)
        block, upper, _ = _bordered(builder, _matrix(atom), is_complex)
    else:
        upper = matrix.shape[0]
        block = builder.blocks(1, 2 * upper, is_complex)
        builder.place(block, upper + np.arange(upper), np.arange(upper), ONE)
    corner = _new_hermitian(builder, upper, is_complex)
    _place_hermitian(builder, block, 0, corner)
    _place_hermitian(builder, block, upper, matrix)
    _trace_at_most(builder, t, corner)


def _exponential(builder: ProgramBuilder, u: Sequence[Part], v: Part, *w: Part) -> Array:
    """Add the exponential cone v · exp(Σ u / v) ≤ Σ w for each entry, and return the rows."""
    shape = np.broadcast_shapes(*(part.entries.shape for part in (*u, v, *w)))
    rows = builder.cones.add(EXPONENTIAL, int(np.prod(shape)), 3).reshape(*shape, 3)
    builder.add(rows[..., 0], *u)
    builder.add(rows[..., 1], v)
    builder.add(rows[..., 2], *w)
    return rows


def _logarithm(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    shift = [ONE] if isinstance(atom, cp.log1p) else []
    builder.define(LOGARITHM, t, _exponential(builder, [t], ONE, _argument(atom), *shift))


def _relative_entropy(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound x ln(x/y) by t. kl_div adds y − x to it."""
    x = _argument(atom)
    y = _argument(atom, 1)
    rest = [y, x.times(-1)] if isinstance(atom, cp.kl_div) else []
    _exponential(builder, [t.times(-1), *rest], x, y)


def _log_sum_exp(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound ln Σ exp x by t, as Σ exp(x − t) ≤ 1. For logistic, the x are its argument and 0."""
    x = _members(atom) if isinstance(atom, cp.log_sum_exp) else _argument(atom).pick(_COLUMN).times(np.array([1, 0]))
    shares = _new(builder, atom.size, np.broadcast(x.entries, x.weight).shape[1])
    _exponential(builder, [x, t.pick(_COLUMN).times(-1)], ONE, shares)
    _sum_at_most(builder, shares, Part(ONE.source, np.zeros(atom.size, int)))


def _log_determinant(builder: ProgramBuilder, atom: Any, t: Part) -> None:
    """Bound ln det A from below by t.

    It is the most Σ ln d with [[diag d, Lᴴ], [L, A]] ⪰ 0, where L is lower triangular with the diagonal d.
    """
    matrix = _matrix(atom)
    order = matrix.shape[0]
    is_complex = builder.is_complex(matrix)
    block = builder.blocks(1, 2 * order, is_complex)
    _place_hermitian(builder, block, order, matrix)
    diagonal = _new(builder, order)
    logs = _new(builder, order)
    k = np.arange(order)
    builder.place(block, k, k, diagonal)
    builder.place(block, order + k, k, diagonal)
    if order > 1:
        i, j = np.tril_indices(order, -1)
        builder.place(block, order + i, j, builder.unknown(i.shape, "complex" if is_complex else "real").all())
    _exponential(builder, [logs], ONE, diagonal)
    _sum_at_most(builder, logs.pick(None).times(-1), t.times(-1))


EPIGRAPH_RULES: dict[type, Callable[[ProgramBuilder, Any, Part], Any]] = {
    cp.abs: _absolute,
    cp.norm1: lambda builder, atom, t: _sum_at_most(builder, _moduli(builder, _members(atom)), t),
    cp.norm_inf: lambda builder, atom, t: _modulus_at_most(builder, _members(atom), t.pick(_COLUMN)),
    cp.quad_over_lin: lambda builder, atom, t: _squares_over(builder, t, _members(atom), whole(atom.args[1])),
    **dict.fromkeys((atoms.Pnorm, atoms.PnormApprox), _norm),
    **dict.fromkeys((atoms.Power, atoms.PowerApprox), _power),
    **dict.fromkeys((atoms.GeoMean, atoms.GeoMeanApprox), _geometric_mean),
    **dict.fromkeys((cp.max, cp.maximum), _extreme(1)),
    **dict.fromkeys((cp.min, cp.minimum), _extreme(-1)),
    atoms.QuadForm: _quadratic_form,
    atoms.Huber: _huber,
    cp.sum_largest: _sum_largest,
    **dict.fromkeys((cp.lambda_max, cp.lambda_sum_largest), _largest_eigenvalues),
    cp.sigma_max: _largest_singular_value,
    cp.normNuc: _nuclear_norm,
    **dict.fromkeys((atoms.MatrixFrac, cp.tr_inv), _matrix_fraction),
    cp.exp: lambda builder, atom, t: _exponential(builder, [_argument(atom)], ONE, t),
    **dict.fromkeys((cp.log, cp.log1p), _logarithm),
    cp.entr: lambda builder, atom, t: _exponential(builder, [t], _argument(atom), ONE),
    **dict.fromkeys((cp.rel_entr, cp.kl_div), _relative_entropy),
    **dict.fromkeys((cp.log_sum_exp, cp.logistic), _log_sum_exp),
    cp.log_det: _log_determinant,
}
