"""Compiled linear algebra on matrices, each a flat array of its rows.

A Hermitian matrix is packed as order² real numbers: its diagonal, √2 times the real parts under it, and √2 times their
imaginary parts in the mirrored places. Then tr(A B) is a plain dot product.
"""

import math

import numpy as np

from hjdist._sdp.blas import AS_IS, built_in, factor_in_place, multiply, routine
from hjdist._util.arrays import Array

ROOT_TWO = math.sqrt(2)
BLAS_ORDER = 6  # of a block, from which BLAS is quicker than plain loops
_SWEEPS = 30
_ORTHOGONAL = 1e-26  # a squared cosine
_LAPACK_ORDER = 14  # from here on LAPACK's Cholesky is the quicker


@built_in
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@built_in
def add_to(total: Array, factor: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@routine
def add_products(total: Array, sign: float, matrix: Array, pivot: int, start: int, stride: int, rows: int) -> None:
    """total[i] += sign · Σ_r matrix[pivot + r·stride] · matrix[start + r·stride + i], four rows at a time."""
    # Unsigned indices need no test for a negative one, which would keep the loops from being vectorised.
    at = np.uint64(pivot)
    origin = np.uint64(start)
    step = np.uint64(stride)
    count = np.uint64(len(total))
    for _ in range(rows // 4):
        a = sign * matrix[at]
        b = sign * matrix[at + step]
        c = sign * matrix[at + step + step]
        d = sign * matrix[at + step + step + step]
        if a != 0 or b != 0 or c != 0 or d != 0:
            second = origin + step
            third = origin + step + step
            fourth = origin + step + step + step
            for i in range(count):
                total[i] += (
                    a * matrix[origin + i] + b * matrix[second + i] + c * matrix[third + i] + d * matrix[fourth + i]
                )
        at = at + np.uint64(4) * step
        origin = origin + np.uint64(4) * step
    for _ in range(rows % 4):
        a = sign * matrix[at]
        for i in range(count):
            total[i] += a * matrix[origin + i]
        at = at + step
        origin = origin + step


@routine
def product(result: Array, left: Array, right: Array, order: int) -> None:
    if order >= BLAS_ORDER:
        multiply(result, left, right, (order, order, order), (AS_IS, AS_IS))
        return
    for i in range(order):
        for j in range(order):
            total = 0j
            for k in range(order):
                total += left[i * order + k] * right[k * order + j]
            result[i * order + j] = total


@routine
def unpack(packed: Array, order: int, matrix: Array) -> None:
    for i in range(order):
        matrix[i * order + i] = packed[i * order + i]
        for j in range(i):
            value = complex(packed[i * order + j] / ROOT_TWO, packed[j * order + i] / ROOT_TWO)
            matrix[i * order + j] = value
            matrix[j * order + i] = value.conjugate()


@routine
def add_both_ways(packed: Array, stride: int | np.int64, matrix: Array, order: int) -> None:
    """Add Tᵀ + conj(T) for this matrix T, to packed numbers that lie `stride` apart."""
    for i in range(order):
        packed[(i * order + i) * stride] += 2 * matrix[i * order + i].real
        for j in range(i):
            value = matrix[j * order + i] + matrix[i * order + j].conjugate()
            packed[(i * order + j) * stride] += ROOT_TWO * value.real
            packed[(j * order + i) * stride] += ROOT_TWO * value.imag


@routine
def cholesky(diagonal: Array, length: float, packed: Array, lower: Array) -> bool:
    """L with L Lᴴ = diag(diagonal) + length · packed, if that is positive definite. Only its lower part is written."""
    order = len(diagonal)
    scale = length / ROOT_TWO
    if order >= _LAPACK_ORDER:
        for row in range(order):
            lower[row * order + row] = diagonal[row] + length * packed[row * order + row]
            for k in range(row):
                lower[row * order + k] = complex(scale * packed[row * order + k], scale * packed[k * order + row])
        return factor_in_place(lower, order) and lower[order * order - 1].real > 0
    # With a constant for the order, the compiler unrolls the loops.
    if order == 2:
        return _cholesky_by_loops(diagonal, length, packed, lower, 2)
    if order == 3:
        return _cholesky_by_loops(diagonal, length, packed, lower, 3)
    if order == 4:
        return _cholesky_by_loops(diagonal, length, packed, lower, 4)
    return _cholesky_by_loops(diagonal, length, packed, lower, order)


@built_in
def _cholesky_by_loops(diagonal: Array, length: float, packed: Array, lower: Array, order: int) -> bool:
    scale = length / ROOT_TWO
    for column in range(order):
        pivot = diagonal[column] + length * packed[column * order + column]
        for k in range(column):
            pivot -= lower[column * order + k].real ** 2 + lower[column * order + k].imag ** 2
        if not pivot > 0:
            return False
        lower[column * order + column] = root = math.sqrt(pivot)
        for row in range(column + 1, order):
            value = complex(scale * packed[row * order + column], scale * packed[column * order + row])
            for k in range(column):
                value -= lower[row * order + k] * lower[column * order + k].conjugate()
            lower[row * order + column] = complex(value.real / root, value.imag / root)
    return True


@routine
def longest_step(diagonal: Array, packed: Array, longest: float, scratch: Array) -> float:
    """The greatest length up to `longest` that keeps diag(diagonal) + length · packed definite, less up to 0.4%."""
    if len(diagonal) == 1:
        return min(longest, -diagonal[0] / packed[0]) if packed[0] < 0 else longest
    if cholesky(diagonal, longest, packed, scratch):
        return longest
    low = longest / 2
    while low > 1e-12 and not cholesky(diagonal, low, packed, scratch):
        low /= 2
    width = low
    for _ in range(8):
        width /= 2
        if cholesky(diagonal, low + width, packed, scratch):
            low += width
    return low


@routine
def orthogonalise(rows: Array, order: int, companion: Array) -> None:
    """Turn pairs of rows until all are orthogonal (Hestenes' method), and turn the companion's rows alike."""
    if order == 2:
        _sweep(rows, 2, companion)
    elif order == 3:
        _sweep(rows, 3, companion)
    elif order == 4:
        _sweep(rows, 4, companion)
    elif order > 1:
        _sweep(rows, order, companion)


@built_in
def _sweep(rows: Array, order: int, companion: Array) -> None:
    for _ in range(_SWEEPS):
        worst = 0.0
        for i in range(order):
            for j in range(i):
                one = i * order
                other = j * order
                first = 0.0
                second = 0.0
                overlap = 0j
                for k in range(order):
                    a = rows[one + k]
                    b = rows[other + k]
                    first += a.real**2 + a.imag**2
                    second += b.real**2 + b.imag**2
                    overlap += a * b.conjugate()
                size = overlap.real**2 + overlap.imag**2
                if not size > _ORTHOGONAL * first * second:
                    continue
                worst = max(worst, size / (first * second))
                half = (second - first) / 2
                tangent = 1 / (half + math.copysign(math.sqrt(half**2 + size), half))  # over the overlap's modulus
                cosine = 1 / math.sqrt(1 + size * tangent**2)
                sine = complex(overlap.real * tangent * cosine, overlap.imag * tangent * cosine)
                for k in range(order):
                    _turn(rows, one + k, other + k, cosine, sine)
                    _turn(companion, one + k, other + k, cosine, sine)
        if order == 2 or worst**2 < _ORTHOGONAL:  # convergence is quadratic
            return


@built_in
def _turn(values: Array, one: int, other: int, cosine: float, sine: complex) -> None:
    a = values[one]
    b = values[other]
    values[one] = complex(cosine * a.real, cosine * a.imag) - sine * b
    values[other] = complex(cosine * b.real, cosine * b.imag) + sine.conjugate() * a
