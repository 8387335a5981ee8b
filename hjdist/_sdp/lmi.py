"""Linear matrix inequalities X_b(z) ⪰ 0 in real unknowns z, in the factored form that ipm.py takes.

A block has a frame: vectors p_a of its own order. It is a sum of entries z_i (w p_a p_bᴴ + w* p_b p_aᴴ). Which entries
there are, and their weights w, is the pattern. A batch of programs shares it, and all their data are in the frames.

The last two unknowns are levels. In a block with `powers`, the entries that grow are multiplied by e^(powers · levels).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hjdist._util.arrays import Array

ROOT_TWO = 2**0.5
ONE = -1  # stands for the constant among the unknowns


class Entry(NamedTuple):
    unknown: int
    first: int  # a
    second: int  # b
    weight: complex
    grows: bool = False


class Block(NamedTuple):
    order: int
    width: int  # of its frame
    entries: Sequence[Entry]
    powers: tuple[int, int] = (0, 0)


class Pattern(NamedTuple):
    """The sparsity pattern of a set of LMIs.

    A column is one unknown in one block, and a block's last column is its constant. Each `_at` holds offsets.
    """

    orders: Array  # by block
    powers: Array
    spans: Array  # 0 where the Jacobian is written out, and else how many vectors of the frame its unknowns use
    frame_at: Array
    square_at: Array  # of an order × order matrix
    diagonal_at: Array
    jacobian_at: Array
    column_at: Array
    unknowns: Array  # by column, rising within a block; the constant has the index after the last unknown
    grows: Array
    entry_at: Array
    first: Array  # by entry
    second: Array
    weights: Array
    envelope: Array  # by unknown, the first one that it shares a block with


class Unknowns:
    """A counter that hands out indices. Unknowns in few blocks should come first, to keep the Schur matrix sparse."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Array:
        """Return new indices. A Hermitian matrix takes (n, n), with its imaginary parts over the diagonal."""
        start = self.count
        self.count = self.count + int(np.prod(shape))
        return np.arange(start, self.count).reshape(shape)


def scalar(unknown: int | Array, vectors: Iterable[int], factor: float = 1.0, *, grows: bool = False) -> list[Entry]:
    """Return the entries of factor · z · Σ p pᴴ, over these vectors of the frame."""
    return [Entry(int(unknown), vector, vector, factor / 2, grows) for vector in vectors]


def congruence(matrix: Array, start: int, factor: float = 1.0, *, grows: bool = False) -> list[Entry]:
    """Return the entries of factor · P M Pᴴ. P is the frame from `start` on, and `matrix` has M's unknowns."""
    entries = []
    for (row, column), unknown in np.ndenumerate(matrix):
        weight = factor * (0.5 if row == column else 1 if row > column else 1j)
        entries.append(Entry(int(unknown), start + row, start + column, weight, grows))
    return entries


def trace(matrix: Array, vector: int, factor: float, *, grows: bool = False) -> list[Entry]:
    """Return the entries of factor · tr M · p pᴴ."""
    return [entry for unknown in matrix.diagonal() for entry in scalar(unknown, [vector], factor, grows=grows)]


def border(parts: Array, start: int, corner: int, factor: float = 1.0) -> list[Entry]:
    """Return the entries of factor · (P x pᴴ + p xᴴPᴴ). p is `corner`, and `parts` (n, 2) has Re x and Im x."""
    return [
        Entry(int(unknown), start + row, corner, factor * 1j**part) for (row, part), unknown in np.ndenumerate(parts)
    ]


def hermitian_from(values: Array) -> Array:
    """Return the Hermitian matrices (..., n, n) whose unknowns have these values."""
    lower = np.tril(values, -1) - 1j * np.triu(values, 1).swapaxes(-1, -2)
    return lower + lower.conj().swapaxes(-1, -2) + values * np.eye(values.shape[-1])


def offsets(lengths: Array | list[int]) -> Array:
    """Return where each of these consecutive runs starts, and then where the last one ends."""
    starts = np.zeros(len(lengths) + 1, int)
    np.cumsum(lengths, out=starts[1:])
    return starts


def pattern_of(blocks: Sequence[Block], count: int) -> Pattern:
    """Return the sparsity pattern of these blocks, which have `count` unknowns."""
    columns: list[tuple[int, list[Entry]]] = []
    sizes = []
    envelope = np.arange(count)
    for block in blocks:
        by_unknown: dict[int, list[Entry]] = defaultdict(list, {count: []})
        if any(block.powers):
            by_unknown |= {count - 2: [], count - 1: []}
        for entry in block.entries:
            by_unknown[count if entry.unknown == ONE else entry.unknown].append(entry)
        held = sorted(by_unknown)
        columns += [(unknown, by_unknown[unknown]) for unknown in held]
        sizes.append(len(held))
        envelope[held[:-1]] = np.minimum(envelope[held[:-1]], held[0])
    envelope[-1] = min(envelope[-1], count - 2)  # the objective may couple the levels
    orders, widths = np.array([(block.order, block.width) for block in blocks]).T
    entries = [entry for _, own in columns for entry in own]

    return Pattern(
        orders.copy(),
        np.array([block.powers for block in blocks], float),
        np.zeros(len(blocks), int),
        offsets(orders * widths),
        offsets(orders**2),
        offsets(orders),
        offsets(orders**2 * sizes),
        offsets(sizes),
        np.array([unknown for unknown, _ in columns]),
        np.array([any(entry.grows for entry in own) for _, own in columns]),
        offsets([len(own) for _, own in columns]),
        np.array([entry.first for entry in entries]),
        np.array([entry.second for entry in entries]),
        np.array([entry.weight for entry in entries], complex),
        envelope,
    )
