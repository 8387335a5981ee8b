"""The exact minimum of a quadratic form over a ball: the trust-region subproblem."""

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import quotient

_MAX_STEPS = 100


def ball_minimiser(values: Array, centre: Array, radius: Array) -> Array:
    """The y that minimises Σ λi yi² subject to ‖y − centre‖ ≤ radius.

    `values` (λ) and `centre` (not negative) have shape (problems, size), and `radius` (problems,). The minimiser is
    yi = m·centre_i / (λi + m), with the least m ≥ max(0, −min λ) that keeps it in the ball.
    """
    problems = np.arange(len(values))
    lowest = values.argmin(-1)
    floor = np.maximum(-values[problems, lowest], 0)
    gaps = values + floor[:, None]
    pull = values * centre
    # Newton's method on 1/‖y − centre‖ rises monotonically from this under-estimate of m − floor.
    excess = np.maximum((quotient(abs(pull), radius[:, None]) - gaps).max(-1), 0)
    active = np.flatnonzero(radius > 0)
    for _ in range(_MAX_STEPS):
        inverse = quotient(1, gaps[active] + excess[active, None])
        squares = (pull[active] * inverse) ** 2
        squared_length = squares.sum(-1)
        overshoot = np.sqrt(squared_length) / radius[active] - 1
        outside = overshoot > 1e-14
        excess[active] += np.where(outside, overshoot * quotient(squared_length, (squares * inverse).sum(-1)), 0)
        active = active[outside]
        if not len(active):
            break
    move = -quotient(pull, gaps + excess[:, None])
    # A negative eigenvalue takes whatever radius is left, also where the centre has no part along it.
    hard = (floor > 0) & (excess == 0)
    move[problems, lowest] += np.where(hard, np.sqrt(np.maximum(radius**2 - (move**2).sum(-1), 0)), 0)
    return centre + np.where(radius[:, None] > 0, move, 0)


def worst_channel(matrix: Array, centre: Array, radius: Array) -> Array:
    """The v that minimises vᴴ M v subject to ‖v − centre‖ ≤ radius, for Hermitian M of shape (problems, n, n)."""
    values, vectors = np.linalg.eigh(matrix)
    parts = np.einsum("dij,di->dj", vectors.conj(), centre)
    sizes = abs(parts)
    phases = np.where(sizes == 0, 1, parts * quotient(1, sizes))
    return np.einsum("dij,dj->di", vectors, phases * ball_minimiser(values, sizes, radius))
