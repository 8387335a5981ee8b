"""Record how a program's coefficients follow from a problem's constants, and replay that for new constants.

Each number has a slot. Slot 0 holds 0 and slot 1 holds 1. The constants' entries come next, and then the results of the
instructions. An instruction adds weight · first · second to its target, after one of the operations below.
"""

from typing import NamedTuple

import numpy as np

from hjdist._sdp.compiling import compiled
from hjdist._util.arrays import Array

NOTHING, UNIT, FIRST_CONSTANT = range(3)  # slots
PRODUCT, CONJUGATE, REAL_PART, RECIPROCAL = range(4)


class _Instructions(NamedTuple):
    operations: Array
    targets: Array
    firsts: Array
    seconds: Array
    weights: Array


class _MatrixProduct(NamedTuple):
    start: int
    left: Array
    right: Array


class Tape:
    """A list of instructions, under construction until `finish`."""

    def __init__(self, constants: int) -> None:
        self.size = FIRST_CONSTANT + constants
        self._steps: list[_Instructions | _MatrixProduct] = []
        self._pending: list[list[Array]] = []

    def record(
        self,
        operation: int,
        firsts: Array,
        seconds: Array | int = UNIT,
        weights: Array | complex = 1.0,
        sums: Array | None = None,
    ) -> Array:
        """Record an instruction for each of `firsts`, and return the new slots. Those with equal `sums` share one."""
        targets = np.arange(len(firsts)) if sums is None else sums
        given = operation, self.size + targets, firsts, seconds, weights
        types = np.int8, np.uint32, np.uint32, np.uint32, complex
        self._pending.append([np.full(len(firsts), each, kind) for each, kind in zip(given, types, strict=True)])
        return self._take(targets.max(initial=-1) + 1)

    def multiply_matrices(self, left: Array, right: Array) -> Array:
        """Record the product of two dense matrices of slots, which BLAS computes."""
        self.finish()
        self._steps.append(_MatrixProduct(self.size, left, right))
        return self._take(len(left) * right.shape[1]).reshape(len(left), -1)

    def finish(self) -> None:
        if self._pending:
            self._steps.append(_Instructions(*map(np.concatenate, zip(*self._pending, strict=True))))
            self._pending = []

    @property
    def bytes(self) -> int:
        return sum(np.asarray(part).nbytes for step in self._steps for part in step)

    def replay(self, constants: Array) -> Array:
        """Return the number in every slot."""
        numbers = np.zeros(self.size, complex)
        numbers[UNIT] = 1
        numbers[FIRST_CONSTANT : FIRST_CONSTANT + len(constants)] = constants
        for step in self._steps:
            if isinstance(step, _Instructions):
                _execute(numbers, *step)
            else:
                product = numbers[step.left] @ numbers[step.right]
                numbers[step.start : step.start + product.size] = product.ravel()
        return numbers

    def _take(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)


@compiled
def times(first: complex, second: complex) -> complex:
    """Multiply two numbers. Real ones stay real even if one is infinite, as the limit in x ≤ ∞ is."""
    if first.imag == 0 and second.imag == 0:
        return complex(first.real * second.real, 0.0)
    return first * second


@compiled
def _execute(numbers: Array, operations: Array, targets: Array, firsts: Array, seconds: Array, weights: Array) -> None:
    for i in range(len(operations)):
        value = times(times(weights[i], numbers[firsts[i]]), numbers[seconds[i]])
        if operations[i] == CONJUGATE:
            value = value.conjugate()
        elif operations[i] == REAL_PART:
            value = complex(value.real, 0.0)
        elif operations[i] == RECIPROCAL:
            if value.imag == 0:
                value = complex(1 / value.real, 0.0)
            else:
                value = value.conjugate() * (1 / (value.real**2 + value.imag**2))
        numbers[targets[i]] += value
