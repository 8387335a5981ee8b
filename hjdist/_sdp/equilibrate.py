"""Scale a program's rows and columns, so that its units cancel.

The unknowns come in groups that share a unit, such as the entries of a Hermitian matrix. A block M is scaled as D M D,
so each of its indices has a factor, and is called a node here. Take the norm of each entry's coefficients in each
group, with the objective as one more row and b as one more group. The factors bring the logarithms of these norms
nearest to 0, in least squares (Curtis and Reid). A change of units then changes the factors, and nothing else.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hjdist._sdp.linalg import axpy, dot, fastmath_inline, fastmath_kernel
from hjdist._sdp.lmi import offsets
from hjdist._sdp.program import BLOCK, EXPONENTIAL, SECOND_ORDER, Answer, Cones, Program, per_structure, sum_by_index
from hjdist._util.arrays import Array

_ROUNDS = 4
_MEDIAN_ROUNDS = 12
_OUTLIER = -6.0  # the logarithm of a scaled norm that shows that least squares may have been led astray
_SETTLED = 0.1  # a change of every logarithm under which no further round is made
_NEGLIGIBLE = -3.0  # the logarithm of a scaled norm under which it starts to count for less
_BOUND = 1e-2  # the weight of a bound on one unknown
_TINY = 0.2  # the weight of a tiny term, beside that of a huge one
_SLACK = 0.003  # the weight of a tiny term that only makes its inequality loose
_HINT = 1e-3  # the weight of the guess that an exponential is about 1


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """A scaled program, with x in these `units`, each row times its factor, and the objective times its scale.

    Rows u and w of an exponential cone cannot be scaled apart. Instead u gains v times the logarithm of their ratio.
    """

    program: Program
    units: Array
    factors: Array
    objective_scale: float
    u_rows: Array
    shears: Array

    def unscaled(self, answer: Answer) -> Answer:
        y = answer.y.copy()
        if len(self.u_rows):
            y[self.u_rows + 1] += self.shears * y[self.u_rows]
        return answer._replace(x=answer.x * self.units, y=y * self.factors / self.objective_scale)


class _Fit(NamedTuple):
    """The least-squares problem of one structure. An edge joins two nodes and a group, and has one norm."""

    edges: Array  # (3, edges)
    weights: Array
    is_bound: Array
    limits: Array  # by edge, the row of its inequality or logarithm, or −1
    is_constant: Array
    owners: Array  # the edge of each number in A, b and c, or the one after the last
    hints: int  # how many edges at the end have the norm 1
    first: Array  # by row, its nodes
    second: Array
    groups: Array  # by unknown, its group's place after the nodes
    objective: int  # its node
    size: int


def equilibrate(program: Program, exponents: Array | None = None, *, trusts_bounds: bool = False) -> ScaledProgram:
    """Scale a program by its coefficients. `exponents` may have ln w for each exponential cone, or NaN if unknown.

    With `trusts_bounds`, an unknown takes its unit from its plain bounds, whatever its other coefficients say.
    """
    fit = _fit_of(program)
    numbers = np.concatenate([program.values, program.offset, program.cost])
    squares = sum_by_index(fit.owners, numbers * numbers, len(fit.weights) + 1)[:-1]
    squares[len(squares) - fit.hints :] = 1
    logs = np.log(np.maximum(squares, 1e-300)) / 2
    weights = np.where(fit.is_bound, fit.weights / _BOUND**2, fit.weights) if trusts_bounds else fit.weights
    if exponents is not None:
        known = np.flatnonzero(np.isfinite(exponents))
        weights = weights.copy()
        weights[known - fit.hints] = 1 / _HINT
        logs[known - fit.hints] = exponents[known]
    work = np.zeros((7, fit.size))
    # In 1e-20·x ≤ 1 and in x ≥ 1e-20 the tiny term says nothing of x's unit. In x ≤ 1e-20 and 1e-20·x ≥ 1 it does.
    signs = np.sign(np.append(program.offset, 0.0))[fit.limits]
    _fit_log_scales(
        fit.edges,
        logs,
        weights,
        fit.is_bound & (not trusts_bounds),
        np.where(fit.is_constant, signs, -signs),
        weights.copy(),
        work,
    )
    found = work[0]
    return scaled_by(
        program,
        np.exp(found[fit.groups] - found[-1]),
        np.exp(found[fit.first] + found[fit.second] + found[-1]),
        math.exp(2 * found[fit.objective] + found[-1]),
    )


@per_structure
def _fit_of(program: Program) -> _Fit:
    groups = program.groups
    assert groups is not None
    first, second, weights = _nodes(program.cones)
    objective = len(weights)
    # A plain bound is often far from binding, as in x ≥ 1e-12.
    is_bound = (np.bincount(program.rows, minlength=len(first)) == 1) & np.isin(
        program.cones.row_kinds, (BLOCK, SECOND_ORDER)
    )
    is_bound = np.bincount(first, ~is_bound, len(weights)) == 0
    weights[is_bound] *= _BOUND
    constant = groups.max(initial=-1) + 1
    pairs = np.maximum(first, second) * (objective + 1) + np.minimum(first, second)
    pairs = np.concatenate([pairs[program.rows], pairs, np.full(len(groups), objective * (objective + 2))])
    members = np.concatenate([groups[program.columns], np.full(len(first), constant), groups])
    is_there = np.concatenate([program.values, program.offset, program.cost]) != 0
    keys, owners = np.unique((pairs * (constant + 1) + members)[is_there], return_inverse=True)
    pairs, members = np.divmod(keys, constant + 1)
    highs, lows = np.divmod(pairs, objective + 1)

    # An entry off the diagonal says nothing new where the group is on the diagonal too, and may be mere rounding.
    on_diagonal = np.append((highs * (constant + 1) + members)[highs == lows], np.iinfo(int).max)
    ends = np.stack([highs, lows]) * (constant + 1) + members
    kept = (highs == lows) | (on_diagonal[np.searchsorted(on_diagonal, ends)] != ends).any(0)
    edges = np.stack([highs[kept], lows[kept], objective + 1 + members[kept]])
    w_nodes = first[program.cones.u_rows + 2]
    weights = np.append(np.append(weights, 1.0)[edges[0]], np.full(len(w_nodes), _HINT))
    edges = np.hstack([edges, [w_nodes, w_nodes, np.full(len(w_nodes), objective + 1 + constant)]])
    all_owners = np.full(len(is_there), len(weights))
    all_owners[is_there] = np.where(kept, np.cumsum(kept) - 1, len(weights))[owners]
    size = objective + constant + 2
    is_bound = np.append(is_bound, False)[edges[0]]
    is_constant = edges[2] == objective + 1 + constant
    limits = np.full(objective + 1, -1)
    limits[first[program.cones.is_inequality]] = np.flatnonzero(program.cones.is_inequality)
    limits[w_nodes] = program.cones.u_rows + 2
    limits = np.where(is_constant & np.isin(edges[0], w_nodes), -1, limits[edges[0]])
    return _Fit(
        edges,
        weights,
        is_bound,
        limits,
        is_constant,
        all_owners,
        len(w_nodes),
        first,
        second,
        objective + 1 + groups,
        objective,
        size,
    )


def equilibrate_at(program: Program, sizes: Array) -> ScaledProgram:
    """Scale a program so that unknowns of these sizes become 1, and so do the terms on each cone's diagonal."""
    first, second, weights = _nodes(program.cones)
    terms = sum_by_index(program.rows, abs(program.values) * sizes[program.columns], len(first)) + abs(program.offset)
    of_nodes = sum_by_index(first[first == second], terms[first == second], len(weights))
    of_nodes = np.where(of_nodes > 0, of_nodes, 1.0) ** -0.5
    return scaled_by(program, sizes, of_nodes[first] * of_nodes[second], 1 / (abs(program.cost) @ sizes or 1.0))


def scaled_by(program: Program, units: Array, factors: Array, objective_scale: float) -> ScaledProgram:
    u_rows = program.cones.u_rows
    shears = np.log(factors[u_rows + 2] / factors[u_rows])
    values = program.values * factors[program.rows] * units[program.columns]
    scaled = program.with_numbers(values, program.offset * factors, objective_scale * units * program.cost)
    if len(u_rows):
        scaled.offset[u_rows] += shears * scaled.offset[u_rows + 1]
    if len(moved := _in_v_rows(program)):
        by_row = sum_by_index(u_rows + 1, shears, len(factors))[program.rows[moved]]
        keys = program.rows * len(units) + program.columns
        keys, index = np.unique(np.append(keys, keys[moved] - len(units)), return_inverse=True)
        values = sum_by_index(index, np.append(values, values[moved] * by_row), len(keys))
        rows, columns = np.divmod(keys, len(units))
        scaled = replace(scaled, rows=rows, columns=columns, values=values).without_zeros()
    return ScaledProgram(scaled, units, factors, objective_scale, u_rows, shears)


@per_structure
def _in_v_rows(program: Program) -> Array:
    """Return the entries of A that lie in the middle row of an exponential cone."""
    return np.flatnonzero(np.isin(program.rows, program.cones.u_rows + 1))


def _nodes(cones: Cones) -> tuple[Array, Array, Array]:
    """Return each row's two nodes, and each node's weight. An exponential cone has one for u and v, and one for w."""
    is_matrix = (cones.kinds == BLOCK) | (cones.kinds == SECOND_ORDER)
    counts = np.where(is_matrix, cones.orders, 1 + (cones.kinds == EXPONENTIAL))
    starts = offsets(counts)[cones.cone]
    is_block = is_matrix[cones.cone]
    others = (cones.row_kinds == EXPONENTIAL) & (cones.first == 2)
    first = starts + np.where(is_block, cones.first, others)
    second = starts + np.where(is_block, cones.second, others)
    return first, second, (1 / counts).repeat(counts)


@fastmath_kernel
def _fit_log_scales(
    edges: Array, logs: Array, weights: Array, is_weak: Array, tells: Array, current: Array, work: Array
) -> None:
    """Find the p, into work[0], that brings log + p[a] + p[b] + p[g] near 0 for the edges (a, b, g).

    Each round is a weighted least-squares fit. A term that comes out tiny hardly matters, and weighs less in the next.
    Such terms may have dragged the first fit far off, so then some rounds first seek the least sum of the misfits'
    moduli, as a median does. There a tiny term counts in full where `tells` is positive, and hardly where negative.
    """
    found = work[0]
    least, moved = _least_squares(edges, logs, current, work)
    for _ in range(_MEDIAN_ROUNDS if least < _OUTLIER else 0):
        for edge in range(len(logs)):
            misfit = _misfit(edges, logs, found, edge)
            slope = 1.0 if misfit > -1 or tells[edge] > 0 else _SLACK if tells[edge] < 0 else _TINY
            current[edge] = weights[edge] * (0.5 / _BOUND if is_weak[edge] else 1.0) * slope / max(abs(misfit), 1.0)
        least, moved = _least_squares(edges, logs, current, work)
        if moved < _SETTLED:
            break
    for _ in range(_ROUNDS - 1):
        if least >= _NEGLIGIBLE:
            return
        for edge in range(len(logs)):
            under = max(_NEGLIGIBLE - _misfit(edges, logs, found, edge), 0.0)
            current[edge] = weights[edge] / (1 + under**2) * (_BOUND if under > -_OUTLIER else 1.0)
        least, moved = _least_squares(edges, logs, current, work)


@fastmath_inline
def _misfit(edges: Array, logs: Array, found: Array, edge: int) -> float:
    return logs[edge] + found[edges[0, edge]] + found[edges[1, edge]] + found[edges[2, edge]]


@fastmath_kernel
def _least_squares(edges: Array, logs: Array, weights: Array, work: Array) -> tuple[float, float]:
    """Minimise Σ weight · misfit² by conjugate gradients. Return the least misfit, and the most that any one moved."""
    found = work[0]
    residual = work[1]
    search = work[2]
    image = work[3]
    inverse = work[4]
    scaled = work[5]
    start = work[6]
    residual[:] = 0
    inverse[:] = 1e-12
    search[:] = 0
    for i in range(len(found)):
        start[i] = found[i]
    for edge in range(len(logs)):
        misfit = _misfit(edges, logs, found, edge)
        for end in range(3):
            residual[edges[end, edge]] -= weights[edge] * misfit
            inverse[edges[end, edge]] += weights[edge]
    before = 1.0
    for _ in range(100 + len(found)):
        for i in range(len(found)):
            scaled[i] = residual[i] / inverse[i]
        size = dot(residual, scaled)
        if not size > 1e-14:
            break
        for i in range(len(found)):
            search[i] = scaled[i] + size / before * search[i]
        before = size
        image[:] = 0
        for edge in range(len(logs)):
            change = weights[edge] * (search[edges[0, edge]] + search[edges[1, edge]] + search[edges[2, edge]])
            for end in range(3):
                image[edges[end, edge]] += change
        length = size / dot(search, image)
        axpy(found, length, search)
        axpy(residual, -length, image)
    least = moved = 0.0
    for edge in range(len(logs)):
        misfit = _misfit(edges, logs, found, edge)
        least = min(least, misfit)
        moved = max(moved, abs(misfit - _misfit(edges, logs, start, edge)))
    return least, moved
