"""Eight float64s that Numba adds and multiplies as one, in whatever SIMD registers there are.

A compiler vectorises loops over memory. A pack lets a recursion keep eight lanes in registers.
Numba's cache of a kernel does not notice edits to this file.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import njit, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pack = Any

LANES = 8

#: No kernel allocates, so none need count references to its arrays.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
kernel = njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
inline = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)

_FLOATS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)


class _PackType(types.Type):
    pass


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_PACK = _PackType("cpbackend.Pack")


def room(count: int) -> np.ndarray:
    """For so many packs, none of which straddles two cache lines."""
    flat = np.empty((count + 1) * LANES)
    return flat[-flat.ctypes.data // flat.itemsize % LANES :]


def _spread(builder: Any, x: Any) -> Any:
    if x.type == _FLOATS:
        return x
    first = builder.insert_element(_FLOATS(None), x, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    operands = (_PACK, _PACK), (_PACK, types.float64), (types.float64, _PACK)
    type_callable(operation)(lambda _: lambda a, b: _PACK if (a, b) in operands else None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The last two flags let the compiler drop all work on a factor that it knows to be zero.
        packs = (_spread(builder, x) for x in args)
        return getattr(builder, instruction)(*packs, flags=("contract", "nnan", "nsz"))

    for pair in operands:
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [args[1]], source_etype=_FLOATS)


@intrinsic
def spread(_: Any, x: Any) -> Any:
    """A number in every lane."""
    return _PACK(types.float64), lambda _, builder, __, args: _spread(builder, args[0])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous array of float64, taken as one of packs."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_FLOATS)

    return _PACK(array, types.intp), lower


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _PACK), lower


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    return types.float64(_PACK, types.intp), lambda _, b, __, args: b.extract_element(*args)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``where(a < b, then, otherwise)``, of packs or floats."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, then, otherwise = (_spread(builder, x) for x in args)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _PACK(a, b, then, otherwise), lower


@intrinsic
def sqrt(_: Any, pack: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(get_or_insert_function(builder.module, kind, name), args)

    return _PACK(_PACK), lower


@intrinsic
def argmax(_: Any, pack: Any) -> Any:
    """The first of the greatest lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def reduced(name: str, x: Any) -> Any:
            kind = ir.FunctionType(x.type.element, [x.type])
            function = get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}")
            return builder.call(function, [x])

        top = _spread(builder, reduced(f"fmax.v{LANES}f64", args[0]))
        is_top = builder.fcmp_ordered("==", args[0], top)
        lanes = builder.select(is_top, _BITS(list(range(LANES))), _BITS([LANES - 1] * LANES))
        return reduced(f"umin.v{LANES}i64", lanes)

    return types.int64(_PACK), lower


@intrinsic
def _binary(_: Any, pack: Any) -> Any:
    """The mantissa, from 1 up to 2, and the exponent of positive numbers."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, places = builder.bitcast(args[0], _BITS), _BITS([52] * LANES)
        exponent = builder.sub(builder.lshr(bits, places), _BITS([1023] * LANES))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), _FLOATS)
        exponent = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES))
        parts = mantissa, builder.sitofp(exponent, _FLOATS)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_PACK, 2)(_PACK), lower


@inline
def log(x: Pack) -> Pack:
    """By ``log y = 2 atanh s``, where ``s = (y - 1) / (y + 1)`` is at most 0.172 in size."""
    y, exponent = _binary(x)
    exponent, y = if_less(y, 2**0.5, exponent, exponent + 1.0), if_less(y, 2**0.5, y, 0.5 * y)
    s, series = (y - 1.0) / (y + 1.0), spread(0.0)
    for k in range(9, -1, -1):
        series = series * (s * s) + 2.0 / (2 * k + 1)
    return exponent * math.log(2.0) + s * series
