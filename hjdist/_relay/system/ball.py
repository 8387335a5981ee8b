"""This module finds the exact minimum of a quadratic form over a ball: the trust-region subproblem."""

import numpy as np

from hjdist._relay.system.arrays import quotient, row_sum
from hjdist._util.arrays import Array

_MAX_STEPS = 100


def ball_minimiser(values: Array, centre: Array, radius: Array) -> Array:
    """Return the y that minimises Σ λi yi² subject to ‖y − centre‖ ≤ radius.

    `values` (λ) and `centre` (not negative) have shape (problems, size), and `radius` (problems,). The minimiser is
    yi = m·centre_i / (λi + m), with the least m ≥ max(0, −min λ) that keeps it in the ball.
    """
    lowest = values.argmin(-1), np.arange(len(values))
    # From here on a problem is a column, so that each step works on long contiguous rows.
    values, centre = np.ascontiguousarray(values.T), np.ascontiguousarray(centre.T)
    floor = np.maximum(-values[lowest], 0)
    gaps, pull = values + floor, values * centre
    excess = _excess(gaps, pull, radius)
    move = -quotient(pull, gaps + excess)
    # A negative eigenvalue takes whatever radius is left, also where the centre has no part along it.
    hard = (floor > 0) & (excess == 0)
    move[lowest] += np.where(hard, np.sqrt(np.maximum(radius**2 - row_sum(move**2), 0)), 0)
    return np.ascontiguousarray((centre + np.where(radius > 0, move, 0)).T)


def _excess(gaps: Array, pull: Array, radius: Array) -> Array:
    """Find m − floor, by Newton's method on 1/‖y − centre‖, which rises monotonically from an under-estimate."""
    inverse_radius = quotient(1, radius)
    excess = np.maximum((abs(pull) * inverse_radius - gaps).max(0), 0)
    # An axis with no pull adds nothing, whatever its gap, and every other axis now has gap + excess > 0.
    gaps = np.where(pull * inverse_radius == 0, 1.0, gaps)
    pull = pull * inverse_radius
    for _ in range(_MAX_STEPS):
        inverse = 1 / (gaps + excess)
        squares = (pull * inverse) ** 2
        squared_length = row_sum(squares)
        overshoot = np.sqrt(squared_length) - 1
        outside = overshoot > 1e-14
        if not np.count_nonzero(outside):
            break
        squares *= inverse
        excess += overshoot * squared_length / np.where(outside, row_sum(squares), np.inf)
    return excess


def worst_channel(matrix: Array, centre: Array, radius: Array) -> Array:
    """Return the v that minimises vᴴ M v subject to ‖v − centre‖ ≤ radius, for Hermitian M (problems, n, n)."""
    values, vectors = np.linalg.eigh(matrix)
    parts = np.einsum("dij,di->dj", vectors.conj(), centre)
    sizes = abs(parts)
    phases = np.where(sizes == 0, 1, parts * quotient(1, sizes))
    return np.einsum("dij,dj->di", vectors, phases * ball_minimiser(values, sizes, radius))
