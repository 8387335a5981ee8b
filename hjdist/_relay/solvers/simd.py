"""A SIMD number type for compiled code, which holds one float for each of several programs.

Each operation on it is a vector instruction, so code written for one program advances WIDTH of them at once. Lanes
never mix, so a program's result does not depend on its lane or on its neighbours. A float stands for itself in every
lane. Comparisons give a Mask, and `where` takes the place of `if`.
"""

import math
import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from hjdist._sdp.compiling import compiled, widened
from hjdist._util.arrays import Array

WIDTH = 8
Lanes = Annotated[Any, "lanes"]  # for annotations: Python never holds one, nor a Mask
Mask = Any

_VECTOR, _BITS, _INT32 = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH), ir.IntType(32)
_REALS = (types.Float, types.Integer)
_Function = TypeVar("_Function", bound=Callable[..., object])


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _REALS) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, _REALS) else None


class _MaskType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        # Numba takes a comparison for a bool until it has seen that an operand is Lanes.
        return self if isinstance(other, types.Boolean) else None


_LANES, _MASK = _LanesType(f"Lanes{WIDTH}"), _MaskType(f"Mask{WIDTH}")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _declared_type(annotation: Any, given: Any) -> Any:
    """Return the type to compile for: Lanes where the annotation says so, and never a literal constant."""
    if annotation is Lanes:
        return _LANES
    if set(parts := get_args(annotation)) == {Lanes}:
        return types.UniTuple(_LANES, len(parts))
    return types.unliteral(given)


def _of_lanes(**options: bool) -> Callable[[_Function], _Function]:
    # Python cannot call a function of Lanes, so it needs no entry from there.
    decorate = compiled(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)
    return lambda function: widened(decorate(function), _declared_type)


allocating_kernel = _of_lanes()  # it may make arrays
kernel = _of_lanes(_nrt=False)  # it makes none, and so counts no references
inline_kernel = _of_lanes(_nrt=False, forceinline=True)  # a kernel that is built into its callers
# Its function takes Numba's typing context and the types of the arguments. Callers pass the arguments alone.
_primitive: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def to_lanes(values: Array) -> Array:
    """Regroup an array (programs, ...) as (groups, ..., WIDTH). The last program fills the spare lanes."""
    groups = -(-len(values) // WIDTH)
    padded = values.take(np.arange(groups * WIDTH), axis=0, mode="clip").reshape(groups, WIDTH, -1)
    return np.ascontiguousarray(padded.swapaxes(1, 2), float).reshape(groups, *values.shape[1:], WIDTH)


def from_lanes(values: Array, count: int) -> Array:
    """Undo `to_lanes`, for `count` programs."""
    return values.reshape(len(values), -1, WIDTH).swapaxes(1, 2).reshape(-1, *values.shape[1:-1])[:count]


@_primitive
def as_lanes(typing: Any, floats: Any) -> Any:
    """View a contiguous array of floats (..., WIDTH) as an array of Lanes (...)."""
    if not (isinstance(floats, types.Array) and floats.dtype == types.float64 and floats.layout == "C"):
        return None
    result = types.Array(_LANES, floats.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, view = context.make_array(floats)(context, builder, arguments[0]), context.make_array(result)
        view = view(context, builder)
        view.meminfo, view.parent = source.meminfo, source.parent
        view.nitems = builder.sdiv(source.nitems, source.nitems.type(WIDTH))
        view.itemsize = source.itemsize.type(8 * WIDTH)
        view.data = builder.bitcast(source.data, view.data.type)
        view.shape = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, source.shape)[:-1])
        view.strides = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, source.strides)[:-1])
        context.nrt.incref(builder, floats, arguments[0])
        return view._getvalue()

    return result(floats), generate


@allocating_kernel
def zeros(shape: tuple[int, ...]) -> Array:
    """Return an array of zero Lanes, aligned to the lines of the processor's cache."""
    count = WIDTH
    for length in shape:
        count *= length
    floats = np.zeros(count + WIDTH)
    first = -np.int64(floats.ctypes.data // floats.itemsize) % WIDTH
    return as_lanes(floats[first : first + count].reshape((*shape, WIDTH)))


@_primitive
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _LANES(_MASK, _LANES, _LANES), lambda context, builder, signature, arguments: builder.select(*arguments)


@_primitive
def in_every_lane(typing: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda context, builder, signature, arguments: arguments[0]


@_primitive
def first_lane(typing: Any, value: Any) -> Any:
    return types.float64(_LANES), lambda context, builder, _, arguments: builder.extract_element(*arguments, _INT32(0))


@_primitive
def in_any_lane(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_MASK), generate


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
@lower_cast(types.IntegerLiteral, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, source, types.float64), _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


def _define(function: Any, signature: Any, generate: Callable[..., Any]) -> None:
    """Let compiled code call `function` wherever at least one operand is of these types."""

    def match(*operands: Any) -> Any:
        fits = len(operands) == len(signature.args) and signature.args[0] in operands
        return signature if fits else None

    unary = len(signature.args) == 1
    type_callable(function)(lambda context: (lambda a: match(a)) if unary else (lambda a, b: match(a, b)))
    lower_builtin(function, *signature.args)(lambda context, builder, _, arguments: generate(builder, *arguments))


def _llvm_function(name: str, suffix: str = "") -> Callable[..., Any]:
    def generate(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64{suffix}")
        return builder.call(function, operands)

    return generate


def _define_all() -> None:
    for name, instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            # "contract" allows fused multiply-adds, and no other liberty.
            _define(
                function,
                _LANES(_LANES, _LANES),
                lambda builder, a, b, how=instruction: getattr(builder, how)(a, b, flags=["contract"]),
            )
    for function, sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
        _define(function, _MASK(_LANES, _LANES), lambda builder, a, b, sign=sign: builder.fcmp_ordered(sign, a, b))
    for function, sign in ((min, "<"), (max, ">")):
        _define(
            function,
            _LANES(_LANES, _LANES),
            lambda builder, a, b, sign=sign: builder.select(builder.fcmp_ordered(sign, b, a), b, a),
        )
    for function, name in ((math.sqrt, "sqrt"), (math.exp, "exp"), (abs, "fabs")):
        _define(function, _LANES(_LANES), _llvm_function(name))
    _define(operator.pow, _LANES(_LANES, types.int32), _llvm_function("powi", ".i32"))
    _define(operator.neg, _LANES(_LANES), lambda builder, a: builder.fneg(a))
    _define(operator.and_, _MASK(_MASK, _MASK), lambda builder, a, b: builder.and_(a, b))
    _define(operator.or_, _MASK(_MASK, _MASK), lambda builder, a, b: builder.or_(a, b))
    _define(operator.invert, _MASK(_MASK), lambda builder, a: builder.xor(a, _BITS([1] * WIDTH)))


_define_all()
