"""Compiled dense linear algebra: plain loops for small matrices, and SciPy's BLAS and LAPACK for larger ones.

A matrix is a flat array of its rows. Fortran reads that as the transpose, which for a Hermitian matrix is the
conjugate.

A Hermitian matrix is packed (svec) as order² real numbers: its diagonal, √2 times the real parts under it, and √2 times
their imaginary parts in the mirrored places. Then tr(A B) is a plain dot product.
"""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from hjdist._sdp.compiling import compiled
from hjdist._sdp.lmi import ROOT_TWO
from hjdist._util.arrays import Array

AS_IS, TRANSPOSED, ADJOINT = map(ord, "NTC")
_UPPER, _LOWER, _VECTORS = map(ord, "ULV")
EIGEN_WORK = 34  # times the order, which is enough for LAPACK's blocked code
# None of these allocates, so counting references to their arrays would only cost time.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "_nrt": False}
fastmath_kernel = compiled(**_OPTIONS)
fastmath_inline = compiled(**_OPTIONS, forceinline=True)  # a kernel that becomes part of its callers
BLAS_ORDER = 6  # of a block, from which BLAS is quicker than plain loops
_JACOBI_SWEEPS = 30
_ORTHOGONAL = 1e-26  # a squared cosine
_LAPACK_ORDER = 14  # from here on LAPACK's Cholesky is the quicker


def _fortran(library: str, name: str) -> Any:
    """Bind a BLAS or LAPACK routine for compiled code, as a function of one tuple of arguments.

    It is linked by name, so that its callers can be cached on disk.
    """
    symbol = f"hjdist_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, given[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):  # its first byte also serves as a letter
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, declared, symbol), pointers)
        return builder.load(builder.bitcast(pointers[-1], cgutils.int32_t.as_pointer()))  # LAPACK's `info`

    return intrinsic(lambda _, arguments: (types.int32(arguments), generate))


_zgemm = _fortran("blas", "zgemm")
_dgemm = _fortran("blas", "dgemm")
_dsyrk = _fortran("blas", "dsyrk")
_zpotrf = _fortran("lapack", "zpotrf")
_zheevd = _fortran("lapack", "zheevd")


@fastmath_kernel
def gemm(result: Array, left: Array, right: Array, shape: tuple[int, int, int], forms: tuple[int, int]) -> None:
    """Compute the complex product. `shape` is (rows, inner, columns) once each factor has taken its form."""
    rows, inner, columns = shape
    left_width = inner if forms[0] == AS_IS else rows
    right_width = columns if forms[1] == AS_IS else inner
    _zgemm(
        (forms[1], forms[0], columns, rows, inner, 1 + 0j, right, right_width, left, left_width, 0j, result, columns)
    )


@fastmath_inline
def syrk(result: Array, matrix: Array, rows: int, columns: int) -> None:
    """Compute the upper triangle of MᵀM, for a real M."""
    _dsyrk((_LOWER, AS_IS, columns, rows, 1.0, matrix, columns, 0.0, result, columns))


@fastmath_inline
def update_panel(factor: Array, order: int, first: int, start: int, height: int) -> None:
    """Subtract the rows from `first` to `start` of a real Cholesky factor from the next `height` rows."""
    above = factor[first * order + start :]
    panel = factor[start * order + start :]
    _dgemm(
        (AS_IS, TRANSPOSED, order - start, height, start - first, -1.0, above, order, above, order, 1.0, panel, order)
    )


@fastmath_kernel
def potrf(matrix: Array, order: int) -> bool:
    """Overwrite a Hermitian matrix's lower triangle with its Cholesky factor. Return False if it is not definite."""
    return _zpotrf((_UPPER, order, matrix, order, 0)) == 0


@fastmath_inline
def heevd(matrix: Array, values: Array, work: Array) -> bool:
    """Turn a Hermitian U diag(values) Uᴴ into Uᴴ. `work` holds `eigen_work` complex numbers."""
    order = len(values)
    complex_size = order * (order + EIGEN_WORK)
    real_size = 2 * order * (order + 3)
    reals = work[complex_size:]
    integers = work[complex_size + real_size // 2 :]
    sizes = complex_size, real_size, 5 * order + 3
    return (
        _zheevd(
            (_VECTORS, _LOWER, order, matrix, order, values, work, sizes[0], reals, sizes[1], integers, sizes[2], 0)
        )
        == 0
    )


def eigen_work(order: int) -> Array:
    return np.zeros(order * (2 * order + EIGEN_WORK + 5) + 1, complex)


@fastmath_inline
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@fastmath_inline
def axpy(total: Array, factor: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@fastmath_inline
def add_products(total: Array, sign: float, matrix: Array, pivot: int, start: int, stride: int, rows: int) -> None:
    """Add sign · Σ_r matrix[pivot + r·stride] · matrix[start + r·stride + i] to total[i], four rows at a time."""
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


@fastmath_kernel
def product(result: Array, left: Array, right: Array, order: int) -> None:
    if order >= BLAS_ORDER:
        gemm(result, left, right, (order, order, order), (AS_IS, AS_IS))
        return
    for i in range(order):
        for j in range(order):
            total = 0j
            for k in range(order):
                total += left[i * order + k] * right[k * order + j]
            result[i * order + j] = total


@fastmath_kernel
def unpack(packed: Array, order: int, matrix: Array) -> None:
    for i in range(order):
        matrix[i * order + i] = packed[i * order + i]
        for j in range(i):
            value = complex(packed[i * order + j] / ROOT_TWO, packed[j * order + i] / ROOT_TWO)
            matrix[i * order + j] = value
            matrix[j * order + i] = value.conjugate()


@fastmath_kernel
def add_hermitian_part(packed: Array, stride: int | np.int64, matrix: Array, order: int) -> None:
    """Add Tᵀ + conj(T) for this matrix T, to packed numbers that lie `stride` apart."""
    for i in range(order):
        packed[(i * order + i) * stride] += 2 * matrix[i * order + i].real
        for j in range(i):
            value = matrix[j * order + i] + matrix[i * order + j].conjugate()
            packed[(i * order + j) * stride] += ROOT_TWO * value.real
            packed[(j * order + i) * stride] += ROOT_TWO * value.imag


@fastmath_kernel
def cholesky(diagonal: Array, length: float, packed: Array, lower: Array) -> bool:
    """Write the lower Cholesky factor of diag(diagonal) + length · packed. Return False if that is not definite."""
    order = len(diagonal)
    scale = length / ROOT_TWO
    if order >= _LAPACK_ORDER:
        for row in range(order):
            lower[row * order + row] = diagonal[row] + length * packed[row * order + row]
            for k in range(row):
                lower[row * order + k] = complex(scale * packed[row * order + k], scale * packed[k * order + row])
        return potrf(lower, order) and lower[order * order - 1].real > 0
    # With a constant for the order, the compiler unrolls the loops.
    if order == 2:
        return _cholesky_by_loops(diagonal, length, packed, lower, 2)
    if order == 3:
        return _cholesky_by_loops(diagonal, length, packed, lower, 3)
    if order == 4:
        return _cholesky_by_loops(diagonal, length, packed, lower, 4)
    return _cholesky_by_loops(diagonal, length, packed, lower, order)


@fastmath_inline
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


@fastmath_kernel
def max_step_length(diagonal: Array, packed: Array, longest: float, scratch: Array) -> float:
    """Return the longest step up to `longest` that keeps diag(diagonal) + step · packed definite, within 0.4%."""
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


@fastmath_inline
def orthogonalise(rows: Array, order: int, companion: Array) -> None:
    """Make the rows orthogonal by one-sided Jacobi (Hestenes) rotations, and rotate the companion's rows alike."""
    if order == 2:
        _jacobi_sweep(rows, 2, companion)
    elif order == 3:
        _jacobi_sweep(rows, 3, companion)
    elif order == 4:
        _jacobi_sweep(rows, 4, companion)
    elif order > 1:
        _jacobi_sweep(rows, order, companion)


@fastmath_inline
def _jacobi_sweep(rows: Array, order: int, companion: Array) -> None:
    for _ in range(_JACOBI_SWEEPS):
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
                    _rotate(rows, one + k, other + k, cosine, sine)
                    _rotate(companion, one + k, other + k, cosine, sine)
        if order == 2 or worst**2 < _ORTHOGONAL:  # convergence is quadratic
            return


@fastmath_inline
def _rotate(values: Array, one: int, other: int, cosine: float, sine: complex) -> None:
    a = values[one]
    b = values[other]
    values[one] = complex(cosine * a.real, cosine * a.imag) - sine * b
    values[other] = complex(cosine * b.real, cosine * b.imag) + sine.conjugate() * a
