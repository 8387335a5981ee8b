"""Check an answer by its KKT conditions, or a ray as a Farkas certificate. No solver's arithmetic is trusted.

Each residual is measured against the size of its own terms. Where those all vanish, as in x ≥ 0 at x = 0, there is
nothing to measure against, and a floor far under the scaled program's data takes their place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    INFEASIBLE,
    OPTIMAL,
    SECOND_ORDER,
    ZERO,
    Answer,
    Cones,
    Program,
    matrices_of,
    sum_by_index,
)
from hjdist._util.arrays import Array

TOLERANCE = 1e-7
LOOSE_TOLERANCE = 1e-4  # the most error of an answer that is still given, as inaccurate
ROUNDING = 1e-13  # a sum under this share of its terms is 0
_FLOOR = 1e-3  # the least size of a row's or a column's terms
_ZERO = 1e-4  # times the tolerance, an optimum that counts as 0
_CANCELLATION = 1e-2  # an optimum under this share of its terms is measured against that share


class Evaluation(NamedTuple):
    """The rows and the objective at a point, with how far rounding alone may have moved each."""

    rows: Array
    row_noise: Array
    objective: float
    objective_noise: float


class KktCheck:
    """The check of answers to a scaled program. `evaluate` gives its rows and objective in the user's own terms."""

    def __init__(self, program: Program, groups: Array, evaluate: Callable[[Array], Evaluation] | None) -> None:
        self._program = program
        self._groups = groups
        self._evaluate = evaluate
        self._cones = program.cones
        self._sizes = abs(program.values)
        self._is_diagonal = (self._cones.first == self._cones.second) & (self._cones.row_kinds == BLOCK)
        self._is_diagonal[self._cones.starts[:-1][self._cones.kinds == SECOND_ORDER]] = True
        # Data that stay tiny after scaling show that no one unit fits, so the floors follow them down.
        self._primal_unit = _data_unit(sum_by_index(self._cones.cone, abs(program.offset), len(self._cones.kinds)))
        self._dual_unit = _data_unit(sum_by_index(groups, abs(program.cost), len(groups)))

    def polished(self, answer: Answer) -> Answer:
        """Return the answer with y moved into its cones, and x clipped to the plain bounds on its entries."""
        program = self._program
        cones = self._cones
        x = answer.x.copy()
        y = answer.y
        if answer.status == OPTIMAL:
            is_bound = cones.is_inequality & (np.bincount(program.rows, minlength=len(y)) == 1)
            if len(entries := np.flatnonzero(is_bound[program.rows])):
                columns = program.columns[entries]
                values = program.values[entries]
                limits = 0.0 - program.offset[program.rows[entries]] / values
                np.maximum.at(x, columns[values > 0], limits[values > 0])
                np.minimum.at(x, columns[values < 0], limits[values < 0])
            if not program.cost.any():
                y = np.zeros(len(y))
        return answer._replace(x=x, y=y + self._is_diagonal * _cone_violations(cones, y)[cones.cone])

    def error(self, answer: Answer) -> float:
        """Return the least tolerance at which a polished answer passes, or infinity if it proves nothing."""
        with np.errstate(all="ignore"):
            if answer.status == OPTIMAL:
                errors = self._kkt_errors(answer.x, answer.y)
            elif answer.status == INFEASIBLE:
                errors = self._infeasibility_errors(answer.y)
            else:
                errors = self._unboundedness_errors(answer.x)
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def sizes(self, x: Array) -> Array:
        """Return each unknown's size, which is at least the root mean square of its group."""
        return _at_least_typical(x, self._groups)

    def _kkt_errors(self, x: Array, y: Array) -> list[float]:
        """Return the relative primal residual, dual residual, dual cone violation and duality gap."""
        program = self._program
        cones = self._cones
        if self._evaluate is None:
            found = Evaluation(program.times(x) + program.offset, np.zeros(len(y)), float(program.cost @ x), 0.0)
        else:
            found = self._evaluate(x)
        x_sizes = self.sizes(x)
        y_sizes = _at_least_typical(y, cones.cone)
        has_constant = sum_by_index(cones.cone, abs(program.offset), len(cones.kinds))[cones.cone] > 0
        floors = _FLOOR * self._primal_unit * ~(has_constant & (cones.orders[cones.cone] == 1))
        row_terms = self._row_terms(x_sizes) + abs(program.offset) + floors
        deficits = _cone_violations(cones, found.rows)
        violations = np.where(cones.row_kinds == ZERO, abs(found.rows), deficits[cones.cone])
        violations = np.maximum(violations - found.row_noise, 0)
        residuals = abs(program.transposed_times(y) - program.cost)
        column_terms = self._column_terms(y_sizes, abs(program.cost)) + _FLOOR * self._dual_unit

        # A small violation can be worth a lot, as where there is no interior. So each counts at its own price.
        bound = -program.offset @ y
        priced = (self._is_diagonal | (cones.row_kinds == ZERO)) * abs(y)
        gap_bound = abs(found.objective - bound) + priced @ violations + abs(x) @ residuals
        gap_bound += np.maximum(-sum_by_index(cones.cone, y * found.rows, len(deficits)), 0)[
            cones.kinds == EXPONENTIAL
        ].sum()
        gap_bound = max(gap_bound - found.objective_noise, 0.0) if gap_bound == gap_bound else np.inf
        terms = max(abs(program.cost) @ x_sizes, min(abs(program.offset) @ y_sizes, 1.0))
        gap = gap_bound / (abs(bound) + _CANCELLATION * terms) if gap_bound else 0.0
        as_zero = (abs(bound) + gap_bound) / (_ZERO * self._primal_unit * self._dual_unit)
        return [
            self._worst_share(found.rows, violations, row_terms),
            (residuals / column_terms).max(initial=0),
            _exponential_error(cones, _as_primal(cones, y), y_sizes + _FLOOR * self._dual_unit),
            float(min(gap, as_zero)),
        ]

    def _infeasibility_errors(self, y: Array) -> list[float]:
        """Return the errors of a certificate of infeasibility: a y with Aᵀy = 0 and bᵀy < 0."""
        program = self._program
        margin = -program.offset @ y
        if not margin > 1e-12 * abs(program.offset) @ abs(y):
            return [np.inf]
        y = y / margin
        sizes = _at_least_typical(y, self._cones.cone)
        terms = np.minimum(self._column_terms(sizes, 0.0) + _FLOOR, 0.1)
        return [
            (abs(program.transposed_times(y)) / terms).max(initial=0),
            _exponential_error(self._cones, _as_primal(self._cones, y), np.minimum(sizes + _FLOOR, 0.1)),
        ]

    def _unboundedness_errors(self, x: Array) -> list[float]:
        """Return the errors of a certificate of unboundedness: an x with A x in the cones and cᵀx < 0."""
        program = self._program
        cones = self._cones
        margin = -program.cost @ x
        if not margin > 1e-12 * abs(program.cost) @ abs(x):
            return [np.inf]
        rows = program.times(x / margin)
        violations = np.where(cones.row_kinds == ZERO, abs(rows), _cone_violations(cones, rows)[cones.cone])
        return [self._worst_share(rows, violations, np.minimum(self._row_terms(self.sizes(x / margin)) + _FLOOR, 0.1))]

    def _worst_share(self, rows: Array, violations: Array, terms: Array) -> float:
        cones = self._cones
        counted = self._is_diagonal | (cones.row_kinds != BLOCK)
        means = sum_by_index(cones.cone, terms * counted, len(cones.kinds)) / cones.orders
        return np.max([(violations / means[cones.cone]).max(initial=0), _exponential_error(cones, rows, terms)])

    def _row_terms(self, x_sizes: Array) -> Array:
        program = self._program
        return sum_by_index(program.rows, self._sizes * x_sizes[program.columns], len(program.offset))

    def _column_terms(self, y_sizes: Array, cost: Array | float) -> Array:
        program = self._program
        return self.sizes(cost + sum_by_index(program.columns, self._sizes * y_sizes[program.rows], len(program.cost)))


def _data_unit(sizes: Array) -> float:
    return min(1.0, 1e3 * sizes[sizes > 0].min(initial=1.0))


def _at_least_typical(values: Array, groups: Array) -> Array:
    typical = np.sqrt(np.bincount(groups, values**2) / np.maximum(np.bincount(groups), 1))
    return np.maximum(abs(values), typical[groups])


def _cone_violations(cones: Cones, values: Array) -> Array:
    """Return what must be added to each block's diagonal, or to each t, to bring these rows into their cones."""
    deficits = np.zeros(len(cones.kinds))
    deficits[cones.cone[cones.is_inequality]] = -values[cones.is_inequality]
    if not np.isfinite(values[~cones.is_inequality]).all():  # LAPACK takes no infinity
        return deficits + np.inf
    for order, rows, where in cones.blocks:
        least = np.linalg.eigvalsh(matrices_of(values[rows], order, where))[:, 0]
        deficits[(cones.kinds == BLOCK) & (cones.orders == order)] = -least
    if (is_round := cones.kinds == SECOND_ORDER).any():
        lengths = np.sqrt(sum_by_index(cones.cone, values**2 * (cones.first > 0), len(deficits)))
        deficits[is_round] = (lengths - values[cones.starts[:-1]])[is_round]
    return np.maximum(deficits, 0)


def _as_primal(cones: Cones, y: Array) -> Array:
    """Map the dual exponential cone onto the primal one, by (u, v, w) → (u − v, −u, w)."""
    u = cones.starts[:-1][cones.kinds == EXPONENTIAL]
    mapped = y.copy()
    mapped[u] = y[u] - y[u + 1]
    mapped[u + 1] = -y[u]
    return mapped


def _exponential_error(cones: Cones, values: Array, terms: Array) -> float:
    """Return how far the rows lie from the exponential cones, as a share of their terms and a power of ten."""
    rows = np.flatnonzero(cones.row_kinds == EXPONENTIAL).reshape(-1, 3).T
    if not rows.size:
        return 0.0
    shares = 10.0 ** np.arange(-12, 0)
    moves = shares[:, None] * terms[rows][:, None]
    u = values[rows[0]] - moves[0] - moves[1]
    v = np.maximum(values[rows[1]], moves[1])
    w = values[rows[2]] + moves[2]
    holds = ((u <= v * np.log(w / v)) & (values[rows[1]] >= -moves[1])).all(-1)
    return shares[holds].min(initial=np.inf)
