"""Restate second-order and exponential cones as blocks of order 2, which is all that the built-in solver takes."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hjdist._sdp.lmi import ROOT_TWO
from hjdist._sdp.program import (
    BLOCK,
    EXPONENTIAL,
    SECOND_ORDER,
    Answer,
    ConeList,
    Cones,
    Postsolve,
    Program,
    RowMap,
    per_structure,
)
from hjdist._util.arrays import Array

_ROOTS = 4  # square roots, and nodes of the quadrature, in the approximation of a logarithm
_NODES = 6
BLOCKS_PER_EXPONENTIAL = _ROOTS + _NODES


class _Restatement(NamedTuple):
    mapping: RowMap  # from the given rows to the new ones
    rows: Array  # of all the entries: first those of the mapped A, and then those of the new unknowns
    columns: Array
    values: Array  # of the new unknowns
    costs: Array
    cones: Cones


def in_small_blocks(program: Program) -> tuple[Program, Postsolve]:
    """Return a program with only blocks and equalities, which has the given one's unknowns and then new ones."""
    if not (new := _restatement(program)):
        return program, lambda answer: answer
    values = np.concatenate([new.mapping.of_entries(program.values), new.values])
    offset = new.mapping.of_rows(program.offset)
    blocks = Program(new.rows, new.columns, values, offset, np.concatenate([program.cost, new.costs]), new.cones)

    def postsolve(answer: Answer) -> Answer:
        return answer._replace(x=answer.x[: len(program.cost)], y=new.mapping.transposed(answer.y))

    return blocks if values.all() else blocks.without_zeros(), postsolve


@per_structure
def _restatement(program: Program) -> _Restatement | None:
    cones = program.cones
    is_restated = (cones.kinds == SECOND_ORDER) | (cones.kinds == EXPONENTIAL)
    if not is_restated.any():
        return None
    added = ConeList()
    tables = []
    for kind, size in zip(cones.kinds[is_restated], np.diff(cones.starts)[is_restated].tolist(), strict=True):
        if kind == EXPONENTIAL:
            added.add(BLOCK, BLOCKS_PER_EXPONENTIAL, 2)
            added.add(BLOCK, 1)
        else:
            added.add(BLOCK, (size - 1) // 2, 2, is_complex=True)
        tables.append(_exponential_blocks() if kind == EXPONENTIAL else _second_order_blocks(size))
    rows = sparse.eye_array(len(cones.cone), format="csr")
    is_kept = ~is_restated[cones.cone]
    own, new = (sparse.block_diag(parts, format="coo") for parts in zip(*tables, strict=True))
    mapping = RowMap(sparse.vstack([rows[is_kept], own @ rows[~is_kept]]), program)
    return _Restatement(
        mapping,
        np.append(mapping.rows, np.count_nonzero(is_kept) + new.row.astype(int)),
        np.append(mapping.columns, len(program.cost) + new.col.astype(int)),
        new.data,
        np.zeros(new.shape[1]),
        cones.only(~is_restated).followed_by(added.cones()),
    )


def _second_order_blocks(size: int) -> tuple[Any, Any]:
    """Return the blocks of one cone (a, v, d), as rows in its own rows and in its new unknowns.

    Each of the n blocks takes two entries of √n·v, with a + s and d on its diagonal. The new unknowns s add up to 0.
    """
    count = (size - 1) // 2
    blocks = 4 * np.arange(count)
    roots = (blocks + np.array([[1], [2]])).ravel()[: size - 2]
    rows = np.concatenate([blocks, roots, blocks + 3])
    columns = np.concatenate([np.zeros(count, int), np.arange(1, size - 1), np.full(count, size - 1)])
    values = np.concatenate([np.ones(count), np.full(size - 2, count**0.5), np.ones(count)])
    shares = np.arange(count - 1)
    places = np.append(blocks[:-1], np.full(count - 1, blocks[-1])), np.tile(shares, 2)
    return (
        sparse.coo_array((values, (rows, columns)), (4 * count, size)),
        sparse.coo_array((np.repeat([1.0, -1.0], count - 1), places), (4 * count, count - 1)),
    )


@cache
def _exponential_blocks() -> tuple[Any, Any]:
    """Return the blocks of one cone (u, v, w), as rows in those three, and in its roots and its integrands.

    The cone says u ≤ v ln(w/v). After Fawzi, Saunderson and Parrilo, take k square roots of w/v, which leaves a number
    z/v near 1, and then Gauss' quadrature of ln(1 + d) = ∫ d/(1 + t d) dt over [0, 1]. Each root and each node t is one
    block. The error is under 1e-9 while w/v lies between 1e-4 and 1e4, and the answer is checked against the true cone.
    """
    u, v, root, *new = np.eye(3 + _ROOTS + _NODES)
    rows = []
    for next_root in new[:_ROOTS]:
        rows += [root, ROOT_TWO * next_root, v]
        root = next_root
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for t, integrand in zip((nodes + 1) / 2, new[_ROOTS:], strict=True):
        rows += [root - v - integrand, np.sqrt(2 * t) * integrand, v - t * integrand]
    table = np.array([*rows, 2**_ROOTS * (weights / 2) @ new[_ROOTS:] - u])
    return sparse.coo_array(table[:, :3]), sparse.coo_array(table[:, 3:])
