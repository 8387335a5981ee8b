"""Array operations whose result for one draw does not depend on the other draws in the batch."""

import math
from typing import Any, Self

import numpy as np

from hjdist._util.arrays import Array

# A number for each draw: an array (draws,), or a NumPy float for a lone draw. A step on an array costs a microsecond
# however short that is, and a step on a float a twentieth of one. Both round +, −, ×, / and √ alike, to the last bit,
# so a formula that keeps to those and to the functions here is written once for both.
PerDraw = Any
_FEW = 64  # entries, whose count takes less time than a step on them


class ByDraw:
    """A base for dataclasses whose arrays all have the draws first. `[draws]` indexes each, and keeps the integers."""

    def __getitem__(self, draws: slice | Array | tuple[int | slice, ...]) -> Self:
        return type(self)(*[each if isinstance(each, int) else each[draws] for each in vars(self).values()])


def per_draw(values: Array) -> PerDraw:
    return values[0] if len(values) == 1 else values


def sqrt(values: PerDraw) -> PerDraw:
    if isinstance(values, float):
        return math.sqrt(values) if values >= 0 else math.nan
    return np.sqrt(values)


def at_least(values: PerDraw, floor: PerDraw) -> PerDraw:
    """Return the larger of the two. NaN stays NaN."""
    if isinstance(values, float):
        return np.float64(floor) if values < floor else values
    return np.maximum(values, floor)


def choose(condition: PerDraw, chosen: PerDraw, otherwise: PerDraw) -> PerDraw:
    if isinstance(condition, np.ndarray):
        return np.where(condition, chosen, otherwise)
    return np.float64(chosen if condition else otherwise)


def squared_norm(vectors: Array) -> Array:
    """Return ‖v‖² along the last axis."""
    parts = np.ascontiguousarray(vectors, dtype=complex).view(float)
    return np.einsum("...i,...i->...", parts, parts)


def squared_modulus(values: Array) -> Array:
    return values.real**2 + values.imag**2


def response(channel: Array, beam: Array) -> Array:
    """Return vᵀx along the last axis: second-hop channels act by plain transpose."""
    return np.einsum("...i,...i->...", channel, beam)


def row_sum(rows: Array) -> Array:
    """Sum over the first axis, in order. NumPy's own sum changes its order when there is one column."""
    if len(rows) < 2:
        return rows.sum(0)
    total = rows[0] + rows[1]
    for index in range(2, len(rows)):
        total += rows[index]
    return total


def quotient(top: PerDraw, bottom: PerDraw) -> Array:
    """Return top / bottom, and 0 where bottom is 0."""
    if isinstance(bottom, float):
        return top / (bottom or math.inf)
    if bottom.size < _FEW and np.count_nonzero(bottom) == bottom.size:
        return top / bottom
    return top / np.where(bottom == 0, np.inf, bottom)


def text_column(text: str, count: int) -> Array:
    column = np.empty(count, object)
    column.fill(text)
    return column
