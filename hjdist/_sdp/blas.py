"""SciPy's BLAS and LAPACK, called from compiled code. Matrices are flat arrays of their rows.

Fortran reads such an array as the transpose, which for a Hermitian matrix is the conjugate.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from hjdist._sdp.compiling import compiled
from hjdist._util.arrays import Array

AS_IS, TRANSPOSED, ADJOINT = map(ord, "NTC")
_UPPER, _LOWER, _VECTORS = map(ord, "ULV")
EIGEN_WORK = 34  # times the order, which is enough for LAPACK's blocked code
# None of these allocates, so counting references to their arrays would only cost time.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "_nrt": False}
routine = compiled(**_OPTIONS)
built_in = compiled(**_OPTIONS, forceinline=True)  # a routine that becomes part of its callers


def _fortran(library: str, name: str) -> Any:
    """A function of one tuple, which holds the arguments. It is linked by name, so its callers can be kept on disk."""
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


@routine
def multiply(result: Array, left: Array, right: Array, shape: tuple[int, int, int], forms: tuple[int, int]) -> None:
    """The complex product, where `shape` is (rows, inner, columns) once each factor has taken its form."""
    rows, inner, columns = shape
    left_width = inner if forms[0] == AS_IS else rows
    right_width = columns if forms[1] == AS_IS else inner
    _zgemm(
        (forms[1], forms[0], columns, rows, inner, 1 + 0j, right, right_width, left, left_width, 0j, result, columns)
    )


@routine
def gram(result: Array, matrix: Array, rows: int, columns: int) -> None:
    """The upper triangle of MᵀM, for a real M."""
    _dsyrk((_LOWER, AS_IS, columns, rows, 1.0, matrix, columns, 0.0, result, columns))


@routine
def update_panel(factor: Array, order: int, first: int, start: int, height: int) -> None:
    """Take the rows from `first` to `start` of a real Cholesky factor out of the next `height` rows."""
    above = factor[first * order + start :]
    panel = factor[start * order + start :]
    _dgemm(
        (AS_IS, TRANSPOSED, order - start, height, start - first, -1.0, above, order, above, order, 1.0, panel, order)
    )


@routine
def factor_in_place(matrix: Array, order: int) -> bool:
    """Turn the lower triangle of a Hermitian matrix into L with L Lᴴ equal to it, if it is positive definite."""
    return _zpotrf((_UPPER, order, matrix, order, 0)) == 0


@routine
def diagonalise(matrix: Array, values: Array, work: Array) -> bool:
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
