"""Check an answer by its KKT conditions, or a ray as a Farkas certificate. No solver's arithmetic is trusted.

Each residual is measured against the size of its own terms. Where those all vanish, as in x ≥ 0 at x = 0, there is
nothing to measure against, and a floor far under the scaled program's data takes their place. The duality gap is
measured against the optimal value as well, since that may be a small difference of large terms.

A ray gets no floor, which in the wrong units would hide a constraint. Its parts that are nearly 0 are set to 0 instead.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hjdist._sdp.compiling import compiled
from hjdist._sdp.linalg import cholesky
from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    INFEASIBLE,
    OPTIMAL,
    ROUNDING,
    SECOND_ORDER,
    ZERO,
    Answer,
    Program,
    per_structure,
    sum_by_index,
)
from hjdist._util.arrays import Array

TOLERANCE = 1e-7
VALUE_TOLERANCE = 1e-6
LOOSE_TOLERANCE = 1e-4  # the most error of an answer that is still given, as inaccurate
_FLOOR = 1e-3  # the least size of a row's or a column's terms
_CUTS = (1e-7, 1e-4, 1e-10, 0.0)  # shares of a ray's largest part, under which a part may stand for 0
_TINY = 1e-100  # it stands for terms that are all 0
_ZERO = 1e-11  # a gap of the scaled program that counts as closed, where the optimum has no terms
_VANISHED = 1e-2  # times that, terms that count as none
_CANCELLED = 4e-15  # a value under this share of its terms is 0
_CANCELLATION = 1e-2  # an optimum under this share of its terms is measured against that share


class Evaluation(NamedTuple):
    """The user's own expressions at a point: the `values` of some `rows`, and the objective with its `constant`."""

    rows: Array
    values: Array
    objective: float
    constant: float


class Errors(NamedTuple):
    terms: float  # the worst residual, as a share of its terms
    value: float  # the most by which the value may be off, as a share of itself

    def within(self, tolerance: float) -> bool:
        return self.terms <= tolerance and self.value <= VALUE_TOLERANCE

    @property
    def rank(self) -> tuple[bool, float]:
        """What orders answers. Any that is roughly right comes before any that is not."""
        return self.terms > LOOSE_TOLERANCE, max(self.terms, self.value * TOLERANCE / VALUE_TOLERANCE)


UNCHECKED = Errors(math.inf, math.inf)


class _Shape(NamedTuple):
    """A program's structure, as the compiled functions take it."""

    rows: Array  # by entry of A
    columns: Array
    is_bound: Array  # whether the entry is alone in an inequality
    groups: Array  # by unknown
    cone: Array  # by row
    first: Array
    second: Array
    kinds: Array  # by cone
    orders: Array
    starts: Array


@per_structure
def _shape_of(program: Program) -> _Shape:
    cones = program.cones
    is_bound = cones.is_inequality & (np.bincount(program.rows, minlength=len(cones.cone)) == 1)
    arrays = program.rows, program.columns, is_bound[program.rows], program.groups, cones.cone, cones.first
    return _Shape(*map(np.array, (*arrays, cones.second, cones.kinds, cones.orders, cones.starts)))


@per_structure
def _in_w_rows(program: Program) -> Array:
    """Mark the entries of A that lie in the last row of an exponential cone."""
    return np.isin(program.rows, program.cones.u_rows + 2)


def _cleaned(ray: Array, parts: Array) -> Iterator[Array]:
    """Yield the ray without its smallest parts, for each cut that takes away other ones."""
    sizes = np.sqrt(sum_by_index(parts, ray * ray, 0))[parts]
    kept = (sizes >= cut * sizes.max(initial=0) for cut in _CUTS)
    return (ray * each for each in {each.tobytes(): each for each in kept}.values())


class KktCheck:
    """The check of answers to a scaled program. `evaluate` gives its rows and objective in the user's own terms."""

    def __init__(self, program: Program, evaluate: Callable[[Array], Evaluation] | None) -> None:
        self._program = program
        self._evaluate = evaluate
        self._shape = _shape_of(program)

    def polished(self, answer: Answer) -> Answer:
        """Return the answer with y moved into its cones, and x clipped to the plain bounds on its entries."""
        program = self._program
        is_optimal = answer.status == OPTIMAL
        x = answer.x.copy()
        y = np.zeros(len(answer.y)) if is_optimal and not program.cost.any() else answer.y.copy()
        _polish(self._shape, program.values, program.offset, x, y, is_optimal)
        return Answer(answer.status, x, y, answer.iterations)

    def errors(self, answer: Answer) -> Errors:
        """Return the errors of a polished answer, which are infinite if it proves nothing."""
        program = self._program
        x = answer.x
        if answer.status == OPTIMAL:
            found = (
                self._evaluate(x)
                if self._evaluate
                else Evaluation(np.zeros(0, int), x[:0], float(program.cost @ x), 0.0)
            )
            errors = _kkt_errors(self._shape, program.values, program.offset, program.cost, x, answer.y, *found)
        elif answer.status == INFEASIBLE:
            errors = min(map(self._infeasibility_error, _cleaned(answer.y, self._shape.cone))), 0.0
        else:
            errors = min(map(self._ray_error, _cleaned(x, self._shape.groups))), 0.0
        return Errors(*errors) if errors[0] + errors[1] >= 0 else UNCHECKED

    def sizes(self, x: Array) -> Array:
        """Return each unknown's size, which is at least the root mean square of its group."""
        return _at_least_typical(x, self._shape.groups)

    def doubtful_cones(self, y: Array) -> Array:
        """Mark the exponential cones for which a certificate of infeasibility assumes that w is not huge.

        ln x ≥ 30 almost has such a certificate, whose residual is e^−30. It is small, but it is all of its terms.
        """
        program = self._program
        cones = program.cones
        terms = sum_by_index(program.columns, abs(program.values * y[program.rows]), len(program.cost))
        is_unmet = abs(program.transposed_times(y)) > LOOSE_TOLERANCE * terms
        rows = program.rows[_in_w_rows(program) & is_unmet[program.columns]]
        rows = rows[abs(y[rows - 2]) > LOOSE_TOLERANCE * -(program.offset @ y)]
        return np.bincount(cones.cone[rows], minlength=len(cones.kinds)) > 0

    def _infeasibility_error(self, y: Array) -> float:
        """Return the error of a certificate of infeasibility: a y with Aᵀy = 0 and bᵀy < 0."""
        program = self._program
        margin = -program.offset @ y
        if not margin > 1e-12 * abs(program.offset) @ abs(y):
            return math.inf
        y = y / margin
        sizes = abs(program.values) * _at_least_typical(y, self._shape.cone)[program.rows]
        terms = self.sizes(sum_by_index(program.columns, sizes, len(program.cost))) + _TINY
        terms[program.columns[_in_w_rows(program)]] += _FLOOR  # `doubtful_cones` judges these
        terms = np.minimum(terms, 0.1)
        return float((abs(program.transposed_times(y)) / terms).max(initial=0))

    def _ray_error(self, x: Array) -> float:
        """Return the error of a certificate of unboundedness: an x with A x in the cones and cᵀx < 0."""
        program = self._program
        margin = -program.cost @ x
        if not margin > 1e-12 * abs(program.cost) @ abs(x):
            return math.inf
        rows = program.times(x / margin)
        sizes = abs(program.values) * self.sizes(x / margin)[program.columns]
        terms = np.minimum(sum_by_index(program.rows, sizes, len(rows)) + _TINY, 0.1)
        return _worst_share(self._shape, rows, _deficits(self._shape, rows), terms)


@compiled
def _polish(shape: _Shape, values: Array, offset: Array, x: Array, y: Array, clips: bool) -> None:
    for entry in range(len(values) if clips else 0):
        if shape.is_bound[entry]:
            limit = 0.0 - offset[shape.rows[entry]] / values[entry]
            column = shape.columns[entry]
            x[column] = max(x[column], limit) if values[entry] > 0 else min(x[column], limit)
    deficits = _deficits(shape, y)
    for row in range(len(y)):
        kind = shape.kinds[shape.cone[row]]
        if kind == EXPONENTIAL and shape.first[row] == 0:
            _into_dual_exponential_cone(y[row : row + 3])
        elif kind != ZERO and shape.first[row] == shape.second[row]:
            y[row] += deficits[shape.cone[row]]


@compiled
def _into_dual_exponential_cone(y: Array) -> None:
    """Move (u, v, w) by as little as one of its entries can, until w ≥ −u·exp(v/u − 1) with u ≤ 0."""
    u, v, w = y[0], y[1], y[2]
    if u >= 0:
        y[0] = 0.0
        y[1] = max(v, 0.0)
        y[2] = max(w, 0.0)
        return
    least_v = u * (1 + math.log(w / -u)) if w > 0 else math.inf
    least_w = -u * math.exp(v / u - 1)
    if least_v - v <= least_w - w:
        y[1] = max(v, least_v)
    else:
        y[2] = max(w, least_w)


@compiled
def _kkt_errors(
    shape: _Shape,
    values: Array,
    offset: Array,
    cost: Array,
    x: Array,
    y: Array,
    own_rows: Array,
    own_values: Array,
    objective: float,
    constant: float,
) -> tuple[float, float]:
    """Return the worst of the relative primal residual, dual residual and duality gap, and the value's own error."""
    x_sizes = _at_least_typical(x, shape.groups)
    y_sizes = _at_least_typical(y, shape.cone)
    rows = offset.copy()
    residuals = cost.copy()
    row_terms = np.zeros(len(y))
    column_terms = np.zeros(len(x))
    for entry in range(len(values)):
        row = shape.rows[entry]
        column = shape.columns[entry]
        rows[row] += values[entry] * x[column]
        residuals[column] -= values[entry] * y[row]
        row_terms[row] += abs(values[entry]) * x_sizes[column]
        column_terms[column] += abs(values[entry]) * y_sizes[row]
    for each in range(len(own_rows)):
        rows[own_rows[each]] = 0.0 if own_values[each] == math.inf else own_values[each]
    primal_unit = _data_unit(offset, shape.cone)
    dual_unit = _data_unit(cost, shape.groups)

    # A small violation can be worth a lot, as where there is no interior. So each counts at its own price.
    deficits = _deficits(shape, rows)
    bound = priced = dual_terms = 0.0
    for row in range(len(y)):
        cone = shape.cone[row]
        row_terms[row] += (
            abs(offset[row]) if offset[row] and shape.orders[cone] == 1 else abs(offset[row]) + _FLOOR * primal_unit
        )
        bound -= offset[row] * y[row]
        dual_terms += abs(offset[row]) * y_sizes[row]
        if shape.kinds[cone] == EXPONENTIAL and shape.first[row] == 0:
            priced += max(-(y[row] * rows[row] + y[row + 1] * rows[row + 1] + y[row + 2] * rows[row + 2]), 0.0)
        elif shape.first[row] == shape.second[row]:
            priced += abs(y[row]) * deficits[cone]
    worst = _worst_share(shape, rows, deficits, row_terms)

    primal_terms = 0.0
    for column in range(len(x)):
        column_terms[column] += abs(cost[column])
        primal_terms += abs(cost[column]) * x_sizes[column]
        priced += abs(x[column] * residuals[column])
    column_terms = _at_least_typical(column_terms, shape.groups)
    for column in range(len(x)):
        worst = max(worst, abs(residuals[column]) / (column_terms[column] + _FLOOR * dual_unit))

    gap = abs(objective - constant - bound) + priced
    if not gap < math.inf:
        return math.inf, math.inf
    terms = max(primal_terms, min(dual_terms, 1.0))
    zero = _ZERO * primal_unit * dual_unit
    over_rounding = gap - 1e-2 * ROUNDING * abs(constant)
    if over_rounding > 0:
        share = over_rounding / (abs(bound) + _CANCELLATION * terms)
        worst = max(worst, min(share, TOLERANCE * (abs(bound) + over_rounding) / zero))
    # A value is 0 where its terms cancel to their rounding, or where they all vanish.
    cancels = abs(objective) <= _CANCELLED * (primal_terms + abs(constant)) and gap <= 1e3 * _CANCELLED * primal_terms
    is_zero = cancels or (constant == 0 and primal_terms + gap <= _VANISHED * zero)
    return worst, 0.0 if is_zero else gap / abs(objective)


@compiled
def _worst_share(shape: _Shape, rows: Array, deficits: Array, terms: Array) -> float:
    """Return the most by which the rows miss a cone, as a share of its terms."""
    worst = 0.0
    for cone in range(len(deficits)):
        start = shape.starts[cone]
        if shape.kinds[cone] == EXPONENTIAL:
            worst = max(worst, _exponential_error(rows[start : start + 3], terms[start : start + 3]))
            continue
        total = 0.0
        for row in range(start, shape.starts[cone + 1]):
            total += terms[row] if shape.first[row] == shape.second[row] else 0.0
        worst = max(worst, deficits[cone] * shape.orders[cone] / total)
    return worst


@compiled
def _exponential_error(values: Array, terms: Array) -> float:
    """Return how far (u, v, w) lies from the exponential cone, as a share of its terms and a power of ten."""
    for digits in range(12, 0, -1):
        share = 1 / 10.0**digits
        u = values[0] - share * (terms[0] + terms[1])
        v = max(values[1], share * terms[1])
        w = values[2] + share * terms[2]
        if values[1] >= -share * terms[1] and w > 0 and u <= v * (math.log(w) - math.log(v)):
            return share
    return math.inf


@compiled
def _deficits(shape: _Shape, values: Array) -> Array:
    """Return what must be added to each block's diagonal to make it semidefinite, and each equality's violation."""
    deficits = np.zeros(len(shape.kinds))
    for cone in range(len(deficits)):
        start = shape.starts[cone]
        end = shape.starts[cone + 1]
        kind = shape.kinds[cone]
        order = shape.orders[cone]
        if kind == ZERO:
            deficit = abs(values[start])
        elif kind == BLOCK and order == 1:
            deficit = -values[start]
        elif kind == SECOND_ORDER or order == 2:
            deficit = -_least_of_two_eigenvalues(values[start:end])
        elif kind == BLOCK:
            packed = np.zeros(order * order)
            for row in range(start, end):
                packed[shape.first[row] * order + shape.second[row]] = values[row]
            deficit = _least_shift(packed, order)
        else:
            deficit = 0.0
        deficits[cone] = max(deficit, 0.0) if deficit == deficit else math.inf
    return deficits


@compiled
def _least_of_two_eigenvalues(packed: Array) -> float:
    a = packed[0]
    d = packed[len(packed) - 1]
    square = 0.0
    for row in range(1, len(packed) - 1):
        square += packed[row] ** 2 / 2
    spread = math.sqrt((a - d) ** 2 / 4 + square)
    return (a * d - square) / ((a + d) / 2 + spread) if a + d > 0 else (a + d) / 2 - spread


@compiled
def _least_shift(packed: Array, order: int) -> float:
    """Return the least s with M + s·I ⪰ 0, or up to a fifth more, by bisection on its logarithm."""
    size = 0.0
    for value in packed:
        size += abs(value)
    shifts = np.zeros(order)
    lower = np.empty(order * order, np.complex128)
    if size == 0 or cholesky(shifts, 1.0, packed, lower):
        return 0.0
    factor = 2.0**-32
    for _ in range(8):
        shifts[:] = size * factor
        if cholesky(shifts, 1.0, packed, lower):
            size *= factor
        factor = math.sqrt(factor)
    return size


@compiled
def _data_unit(data: Array, groups: Array) -> float:
    """Return 1, or less where data stay tiny after scaling. That shows that no one unit fits, so the floors follow."""
    sums = np.zeros(len(data))
    for each in range(len(data)):
        sums[groups[each]] += abs(data[each])
    unit = 1.0
    for total in sums:
        unit = min(unit, 1e3 * total) if total > 0 else unit
    return unit


@compiled
def _at_least_typical(values: Array, groups: Array) -> Array:
    """Return each value's modulus, or its group's root mean square if that is more."""
    squares = np.zeros(len(values))
    counts = np.zeros(len(values))
    for each in range(len(values)):
        squares[groups[each]] += values[each] ** 2
        counts[groups[each]] += 1
    sizes = np.zeros(len(values))
    for each in range(len(values)):
        sizes[each] = max(abs(values[each]), math.sqrt(squares[groups[each]] / counts[groups[each]]))
    return sizes
