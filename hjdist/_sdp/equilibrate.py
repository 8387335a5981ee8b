"""Scale a program's rows and columns, so that its units cancel.

The unknowns come in groups that share a unit, such as the entries of a Hermitian matrix. A block M is scaled as D M D,
so each of its indices has a factor, and is called a node here. Take the norm of each entry's coefficients in each
group, with the objective as one more row and b as one more group. The factors bring the logarithms of these norms
nearest to 0, in least squares (Curtis and Reid). A change of units then changes the factors, and nothing else.
"""

import math
from dataclasses import dataclass

import numpy as np

from hjdist._sdp.linalg import axpy, dot, fastmath_kernel
from hjdist._sdp.lmi import offsets
from hjdist._sdp.program import BLOCK, EXPONENTIAL, Answer, Cones, Program, sum_by_index
from hjdist._util.arrays import Array

_ROUNDS = 4
_NEGLIGIBLE = -3.0  # the logarithm of a scaled norm under which it starts to count for less
_BOUND = 1e-2  # the weight of a bound on one unknown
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

    def rows_of(self, values: Array) -> Array:
        """Return the scaled program's rows, where the given one's have these values."""
        values = values * self.factors
        values[self.u_rows] += self.shears * values[self.u_rows + 1]
        return values

    def unscaled(self, answer: Answer) -> Answer:
        y = answer.y.copy()
        y[self.u_rows + 1] += self.shears * y[self.u_rows]
        return answer._replace(x=answer.x * self.units, y=y * self.factors / self.objective_scale)


def equilibrate(program: Program, groups: Array) -> ScaledProgram:
    """Scale a program by its coefficients alone. `groups` gives each unknown's group, counting from 0."""
    first, second, weights = _nodes(program.cones)
    objective = len(weights)
    # A plain bound is often far from binding, as in x ≥ 1e-12.
    is_bound = (np.bincount(program.rows, minlength=len(first)) == 1) & (program.cones.row_kinds == BLOCK)
    weights[np.bincount(first, ~is_bound, len(weights)) == 0] *= _BOUND
    constant = groups.max(initial=-1) + 1
    with_offset = np.flatnonzero(program.offset)
    with_cost = np.flatnonzero(program.cost)
    pairs = np.maximum(first, second) * (objective + 1) + np.minimum(first, second)
    pairs = np.concatenate(
        [pairs[program.rows], pairs[with_offset], np.full(len(with_cost), objective * (objective + 2))]
    )
    members = np.concatenate([groups[program.columns], np.full(len(with_offset), constant), groups[with_cost]])
    values = np.concatenate([program.values, program.offset[with_offset], program.cost[with_cost]])
    keys, logs = _log_norms(pairs * (constant + 1) + members, values)
    pairs, members = np.divmod(keys, constant + 1)
    highs, lows = np.divmod(pairs, objective + 1)

    # An entry off the diagonal says nothing new where the group is on the diagonal too, and may be mere rounding.
    on_diagonal = np.append((highs * (constant + 1) + members)[highs == lows], np.iinfo(int).max)
    ends = np.stack([highs, lows]) * (constant + 1) + members
    kept = (highs == lows) | (on_diagonal[np.searchsorted(on_diagonal, ends)] != ends).any(0)
    edges = np.stack([highs[kept], lows[kept], objective + 1 + members[kept]])
    logs = logs[kept]
    weights = np.append(weights, 1.0)[edges[0]]
    if len(w_nodes := first[_u_rows(program.cones) + 2]):
        edges = np.hstack([edges, [w_nodes, w_nodes, np.full(len(w_nodes), objective + 1 + constant)]])
        logs = np.append(logs, np.zeros(len(w_nodes)))
        weights = np.append(weights, np.full(len(w_nodes), _HINT))
    work = np.zeros((6, objective + constant + 2))
    _fit_log_scales(edges, logs, weights, weights.copy(), work)
    of_nodes = work[0, : objective + 1]
    of_groups = work[0, objective + 1 :]
    return scaled_by(
        program,
        np.exp(of_groups[groups] - of_groups[-1]),
        np.exp(of_nodes[first] + of_nodes[second] + of_groups[-1]),
        math.exp(2 * of_nodes[-1] + of_groups[-1]),
    )


def equilibrate_at(program: Program, sizes: Array) -> ScaledProgram:
    """Scale a program so that unknowns of these sizes become 1, and so do the terms on each cone's diagonal."""
    first, second, weights = _nodes(program.cones)
    terms = sum_by_index(program.rows, abs(program.values) * sizes[program.columns], len(first)) + abs(program.offset)
    of_nodes = sum_by_index(first[first == second], terms[first == second], len(weights))
    of_nodes = np.where(of_nodes > 0, of_nodes, 1.0) ** -0.5
    return scaled_by(program, sizes, of_nodes[first] * of_nodes[second], 1 / (abs(program.cost) @ sizes or 1.0))


def scaled_by(program: Program, units: Array, factors: Array, objective_scale: float) -> ScaledProgram:
    u_rows = _u_rows(program.cones)
    shears = np.log(factors[u_rows + 2] / factors[u_rows])
    rows = program.rows
    columns = program.columns
    values = program.values * factors[rows] * units[columns]
    offset = program.offset * factors
    if len(u_rows):
        offset[u_rows] += shears * offset[u_rows + 1]
        by_row = sum_by_index(u_rows + 1, shears, len(offset))[rows]
        moved = np.flatnonzero(by_row)
        keys = np.append(rows, rows[moved] - 1) * len(units) + np.append(columns, columns[moved])
        keys, index = np.unique(keys, return_inverse=True)
        values = sum_by_index(index, np.append(values, values[moved] * by_row[moved]), len(keys))
        rows, columns = np.divmod(keys[values != 0], len(units))
        values = values[values != 0]
    scaled = Program(rows, columns, values, offset, objective_scale * units * program.cost, program.cones)
    return ScaledProgram(scaled, units, factors, objective_scale, u_rows, shears)


def _u_rows(cones: Cones) -> Array:
    return cones.starts[:-1][cones.kinds == EXPONENTIAL]


def _nodes(cones: Cones) -> tuple[Array, Array, Array]:
    """Return each row's two nodes, and each node's weight. An exponential cone has one for u and v, and one for w."""
    counts = np.where(cones.kinds == BLOCK, cones.orders, 1 + (cones.kinds == EXPONENTIAL))
    starts = offsets(counts)[cones.cone]
    is_block = cones.row_kinds == BLOCK
    others = (cones.row_kinds == EXPONENTIAL) & (cones.first == 2)
    first = starts + np.where(is_block, cones.first, others)
    second = starts + np.where(is_block, cones.second, others)
    return first, second, (1 / counts).repeat(counts)


def _log_norms(keys: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct keys, rising, and the logarithm of the norm of each one's values."""
    if not len(keys):
        return keys, values
    by_key = np.argsort(keys, kind="stable")
    keys = keys[by_key]
    starts = np.flatnonzero(keys != np.append(-1, keys[:-1]))
    return keys[starts], np.log(np.maximum(np.add.reduceat(values[by_key] ** 2, starts), 1e-300)) / 2


@fastmath_kernel
def _fit_log_scales(edges: Array, logs: Array, weights: Array, current: Array, work: Array) -> None:
    """Find the p, into work[0], that minimises Σ weight · (log + p[a] + p[b] + p[g])² over the edges (a, b, g).

    Each round is by conjugate gradients. A term that comes out tiny hardly matters, and weighs less in the next one.
    """
    found = work[0]
    residual = work[1]
    search = work[2]
    image = work[3]
    inverse = work[4]
    scaled = work[5]
    for _ in range(_ROUNDS):
        residual[:] = 0
        inverse[:] = 1e-12
        for edge in range(len(logs)):
            misfit = logs[edge] + found[edges[0, edge]] + found[edges[1, edge]] + found[edges[2, edge]]
            for end in range(3):
                residual[edges[end, edge]] -= current[edge] * misfit
                inverse[edges[end, edge]] += current[edge]
        search[:] = 0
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
                change = current[edge] * (search[edges[0, edge]] + search[edges[1, edge]] + search[edges[2, edge]])
                for end in range(3):
                    image[edges[end, edge]] += change
            length = size / dot(search, image)
            axpy(found, length, search)
            axpy(residual, -length, image)
        is_settled = True
        for edge in range(len(logs)):
            misfit = logs[edge] + found[edges[0, edge]] + found[edges[1, edge]] + found[edges[2, edge]]
            current[edge] = weights[edge] / (1 + min(misfit - _NEGLIGIBLE, 0.0) ** 2)
            is_settled = is_settled and misfit >= _NEGLIGIBLE
        if is_settled:
            return
