"""Exponential cones as blocks of order 2, after Fawzi, Saunderson and Parrilo's approximation of the logarithm.

The cone says u ≤ v ln(w/v). Take k square roots of w/v, which leaves a number z/v near 1, and then Gauss' quadrature of
ln(1 + d) = ∫ d/(1 + t d) dt over [0, 1]. Each root and each node t is one block. The error is under 1e-9 while w/v lies
between 1e-4 and 1e4, and the answer is checked against the true cone like any other.
"""

from functools import cache

import numpy as np
from scipy import sparse

from hjdist._sdp.presolve import Back
from hjdist._sdp.program import BLOCK, EXPONENTIAL, ROOT_TWO, Answer, ConeList, Program
from hjdist._util.arrays import Array

_ROOTS = 4
_NODES = 6


def without_exponentials(program: Program) -> tuple[Program, Back]:
    cones = program.cones
    is_kept = cones.row_kinds != EXPONENTIAL
    count = np.count_nonzero(~is_kept) // 3
    if not count:
        return program, lambda answer: answer
    added = ConeList()
    for _ in range(count):
        added.add(BLOCK, _ROOTS + _NODES, 2)
        added.add(BLOCK, 1)
    rows = sparse.eye_array(len(is_kept), format="csr")
    each = sparse.eye_array(count)
    mapping = sparse.vstack([rows[is_kept], sparse.kron(each, _table()[:, :3]) @ rows[~is_kept]], format="csr")
    given = sparse.csr_array((program.values, (program.rows, program.columns)), (len(is_kept), len(program.cost)))
    new = sparse.kron(each, _table()[:, 3:])
    matrix = sparse.hstack(
        [mapping @ given, sparse.vstack([sparse.coo_array((is_kept.sum(), new.shape[1])), new])], format="coo"
    )
    matrix.eliminate_zeros()
    blocks = Program(
        matrix.row.astype(int),
        matrix.col.astype(int),
        matrix.data,
        mapping @ program.offset,
        np.append(program.cost, np.zeros(new.shape[1])),
        cones.only(cones.kinds != EXPONENTIAL).followed_by(added.cones()),
    )

    def back(answer: Answer) -> Answer:
        return answer._replace(x=answer.x[: len(program.cost)], y=mapping.T @ answer.y)

    return blocks, back


@cache
def _table() -> Array:
    """One cone's rows, in (u, v, w) and then its new unknowns: the roots, and the integrand at each node."""
    u, v, root, *new = np.eye(3 + _ROOTS + _NODES)
    rows = []
    for next_root in new[:_ROOTS]:
        rows += [root, ROOT_TWO * next_root, v]
        root = next_root
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for t, integrand in zip((nodes + 1) / 2, new[_ROOTS:], strict=True):
        rows += [root - v - integrand, np.sqrt(2 * t) * integrand, v - t * integrand]
    return np.array([*rows, 2**_ROOTS * (weights / 2) @ new[_ROOTS:] - u])
