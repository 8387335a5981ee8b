"""Array operations whose result for one draw does not depend on the other draws in the batch."""

import numpy as np

from hjdist._base.arrays import Array


def squared_norm(vectors: Array) -> Array:
    """‖v‖² along the last axis."""
    parts = np.ascontiguousarray(vectors, dtype=complex).view(float)
    return np.einsum("...i,...i->...", parts, parts)


def squared_modulus(values: Array) -> Array:
    return values.real**2 + values.imag**2


def response(channel: Array, beam: Array) -> Array:
    """vᵀx along the last axis: second-hop channels act by plain transpose."""
    return np.einsum("...i,...i->...", channel, beam)


def row_sum(rows: Array) -> Array:
    """Sum over the first axis, in order. NumPy's own sum changes its order when there is one column."""
    total = np.zeros(rows.shape[1:])
    for row in rows:
        total += row
    return total


def quotient(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    return top / np.where(bottom == 0, np.inf, bottom)
