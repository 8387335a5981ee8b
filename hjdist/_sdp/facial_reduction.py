"""Facial reduction: restore the interior where a constraint confines a matrix to a subspace, as zero-forcing does.

With A ⪰ 0 and X ⪰ 0, tr(A X) ≤ 0 holds just where X = V Y Vᴴ, with Y ⪰ 0 and V a basis of A's null space. In X a
violation of ε is worth √ε, so rounding alone would spoil the proof of an optimum. In Y there is no such constraint.
"""

from typing import NamedTuple

import numpy as np

from hjdist._sdp.check import Evaluation
from hjdist._sdp.lmi import ROOT_TWO
from hjdist._sdp.presolve import variable_cones
from hjdist._sdp.program import (
    BLOCK,
    OPTIMAL,
    ROUNDING,
    ZERO,
    Answer,
    ConeList,
    Program,
    fits_in_memory,
    matrices_of,
    per_structure,
    places,
    sum_by_index,
)
from hjdist._util.arrays import Array

# Such a constraint mostly has no finite multiplier. One this far over the others leaves the duals right to its inverse.
_MULTIPLIER = 1e7


class _Block(NamedTuple):
    """A block whose rows are `factors` · x[columns], and the orthonormal basis V that it is confined to."""

    rows: Array
    columns: Array
    factors: Array
    basis: Array

    @property
    def is_complex(self) -> bool:
        return len(self.rows) == len(self.basis) ** 2

    def matrices(self, packed: Array, order: int) -> Array:
        first, second = places(BLOCK, order, self.is_complex)
        where = order**2 * np.arange(len(packed))[:, None] + first * order + second
        matrices = matrices_of(packed.ravel(), order, where.ravel())
        return matrices if self.is_complex else matrices.real

    def turned(self, packed: Array, turn: Array) -> Array:
        """Return T M Tᴴ for each row of packed matrices M."""
        matrices = turn @ self.matrices(packed, turn.shape[1]) @ turn.conj().T
        first, second = places(BLOCK, len(turn), self.is_complex)
        entries = matrices[:, first, second]
        return np.where(first < second, -entries.imag, entries.real) * np.where(first == second, 1, ROOT_TWO)

    def inwards(self, packed: Array) -> Array:
        return self.turned(packed, self.basis.conj().T)


class Face:
    """A program restricted to a face of its cones, with the maps back to the given program.

    `program` has each Y in place of its X, after the other unknowns and cones. The confining rows are left empty.
    """

    def __init__(self, given: Program, signs: Array, blocks: list[_Block]) -> None:
        self._given = given
        self._signs = signs
        self._blocks = blocks
        self._is_kept_row = ~np.isin(np.arange(len(given.offset)), np.concatenate([each.rows for each in blocks]))
        self._is_kept = ~np.isin(np.arange(len(given.cost)), np.concatenate([each.columns for each in blocks]))
        self._row_of = row_of = np.cumsum(self._is_kept_row) - 1
        is_read = (self._is_kept_row & (signs == 0))[given.rows]
        plain = is_read & self._is_kept[given.columns]
        entries = [(row_of[given.rows[plain]], np.cumsum(self._is_kept)[given.columns[plain]] - 1, given.values[plain])]
        costs = [given.cost[self._is_kept]]
        assert given.groups is not None
        all_groups = [np.unique(given.groups[self._is_kept], return_inverse=True)[1]]
        added = ConeList()
        for number, block in enumerate(blocks):
            start = sum(map(len, costs))
            rows, table = _coefficients(given, block, is_read)
            table = np.vstack([table, given.cost[block.columns] / block.factors])
            turned = block.inwards(table)
            turned[np.linalg.norm(turned, axis=1) <= ROUNDING * np.linalg.norm(table, axis=1)] = 0
            lines, columns = np.nonzero(turned[:-1])
            own = added.add(BLOCK, 1, block.basis.shape[1], is_complex=block.is_complex)[0]
            entries.append((row_of[rows[lines]], start + columns, turned[lines, columns]))
            entries.append((row_of[-1] + 1 + own, start + np.arange(len(own)), np.ones(len(own))))
            costs.append(turned[-1])
            all_groups.append(np.full(len(own), all_groups[0].max(initial=-1) + 1 + number))
        self._starts = np.cumsum([len(each) for each in costs])[:-1]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        offset = np.append(given.offset[self._is_kept_row], np.zeros(added.rows))
        cones = given.cones.only(self._is_kept_row[given.cones.starts[:-1]]).followed_by(added.cones())
        self.program = Program(rows, columns, values, offset, np.concatenate(costs), cones, np.concatenate(all_groups))

    def point(self, x: Array) -> Array:
        """Map the reduced program's x to the given program's."""
        kept, *parts = np.split(x, self._starts)
        point = np.zeros(len(self._given.cost))
        point[self._is_kept] = kept
        for block, part in zip(self._blocks, parts, strict=True):
            point[block.columns] = block.turned(part[None], block.basis)[0] / block.factors
        return point

    def evaluation(self, found: Evaluation) -> Evaluation:
        """Map the given program's rows to the reduced one's."""
        return found._replace(rows=self._row_of[found.rows])

    def answer(self, answer: Answer) -> Answer:
        """Map an answer to the reduced program back to the given one, duals included."""
        given = self._given
        y = np.zeros(len(given.offset))
        y[self._is_kept_row] = answer.y[: self._is_kept_row.sum()]
        y[self._signs != 0] = 0
        cost = given.cost * (answer.status == OPTIMAL)
        left = cost - given.transposed_times(y)
        for block in self._blocks:
            rows, table = _coefficients(given, block, self._signs[given.rows] != 0)
            needed = _MULTIPLIER * np.linalg.norm(left[block.columns] / block.factors) / np.linalg.norm(table, axis=1)
            y[rows] = -self._signs[rows] * np.maximum(abs(y[rows]), needed)
        left = cost - given.transposed_times(y)
        for block in self._blocks:
            y[block.rows] = left[block.columns] / block.factors
        return answer._replace(x=self.point(answer.x), y=y)


class _Candidates(NamedTuple):
    """The rows without a constant that hold only matrix variables, and so may confine them."""

    owning: Array  # the entries of A in the variables' own blocks, by row
    entries: Array  # those of the candidates that lie on a variable's diagonal
    owners: Array  # and for each, that variable's own entry


@per_structure
def _candidates(program: Program) -> _Candidates:
    cones = program.cones
    has_constant = sum_by_index(cones.cone, program.offset, len(cones.kinds)) > 0
    is_matrix = variable_cones(program) & (cones.orders > 1) & ~has_constant
    owning = np.flatnonzero(is_matrix[cones.cone[program.rows]])
    owning = owning[np.argsort(program.rows[owning])]
    owner = np.full(len(program.cost), -1)
    owner[program.columns[owning]] = owning
    owners = owner[program.columns]
    may_confine = ((cones.row_kinds == ZERO) | cones.is_inequality) & (program.offset == 0)
    may_confine[program.rows[owners < 0]] = False
    entries = np.flatnonzero(may_confine[program.rows] & (cones.first == cones.second)[program.rows[owners]])
    return _Candidates(owning, entries, owners[entries])


def find_face(program: Program) -> Face | None:
    """Return the program on its face, or None if no constraint confines a matrix, or one leaves nothing of it."""
    owning, entries, owners = _candidates(program)
    if not len(entries):
        return None
    cones = program.cones
    lines = program.rows[entries]
    on_diagonal = np.sign(program.values[entries]) * np.sign(program.values[owners])
    signs = np.sign(sum_by_index(lines, on_diagonal, len(program.offset)))
    signs[lines[on_diagonal != signs[lines]]] = 0
    signs *= (signs < 0) | (cones.row_kinds == ZERO)
    if not signs.any():
        return None

    blocks = []
    ranges = []
    is_involved = np.isin(program.columns[owning], program.columns[signs[program.rows] != 0])
    for cone in np.unique(cones.cone[program.rows[owning[is_involved]]]).tolist():
        own = owning[cones.cone[program.rows[owning]] == cone]
        block = _Block(program.rows[own], program.columns[own], program.values[own], np.eye(cones.orders[cone]))
        if not fits_in_memory(100 * len(own) * len(np.unique(program.rows[np.isin(program.columns, block.columns)]))):
            return None
        rows, table = _coefficients(program, block, signs[program.rows] != 0)
        if not len(rows):  # an earlier block has shown that they do not confine
            continue
        forms = block.matrices(table * signs[rows, None], len(block.basis))
        blocks.append(block)
        ranges.append(dict(zip(rows.tolist(), map(_range_if_semidefinite, forms), strict=True)))
        signs[[row for row, vectors in ranges[-1].items() if vectors is None]] = 0

    confined = []
    for block, by_row in zip(blocks, ranges, strict=True):
        if vectors := [each for row, each in by_row.items() if signs[row] and each is not None]:
            axes, sizes, _ = np.linalg.svd(np.hstack(vectors))
            confined.append(block._replace(basis=axes[:, np.count_nonzero(sizes > ROUNDING * sizes[0]) :]))
    if not confined or not all(block.basis.size for block in confined):
        return None
    return Face(program, signs, confined)


def _coefficients(program: Program, block: _Block, is_wanted: Array) -> tuple[Array, Array]:
    """Return the rows in which the block has wanted entries, and the packed A of each one's tr(A X)."""
    place = np.full(len(program.cost), -1)
    place[block.columns] = np.arange(len(block.columns))
    chosen = is_wanted & (place[program.columns] >= 0)
    rows, lines = np.unique(program.rows[chosen], return_inverse=True)
    table = np.zeros((len(rows), len(block.columns)))
    table[lines, place[program.columns[chosen]]] = program.values[chosen]
    return rows, table / block.factors


def _range_if_semidefinite(form: Array) -> Array | None:
    """Return unit columns that span a semidefinite form's range, or None for an indefinite form.

    The form is judged with 1 on its diagonal, so that units do not matter.
    """
    roots = np.sqrt(form.diagonal().real)
    if form[roots == 0].any():
        return None
    roots[roots == 0] = 1
    values, vectors = np.linalg.eigh(form / np.outer(roots, roots))
    if values[0] < -1e-2 * ROUNDING * values[-1] * len(form):
        return None
    vectors = roots[:, None] * vectors[:, values > 1e-2 * ROUNDING * values[-1] * len(form)]
    return vectors / np.linalg.norm(vectors, axis=0)
