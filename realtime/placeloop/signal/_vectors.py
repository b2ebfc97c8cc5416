"""Vectors of 16 float32 for kernels, which LLVM maps onto whatever registers a processor has.

The compiler vectorises a loop only through memory. A filter that runs along time keeps its state
in registers this way, for 16 channels at once. Arithmetic is IEEE, and nothing checks bounds: a
place is an index into the flattened, C-contiguous float32 array.

Numba's cache does not notice a change to this file; touch the kernels that use it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from placeloop.core.messages import Array

WIDTH = 16
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        self.llvm = ir.VectorType(element, WIDTH)
        super().__init__(name)


_FLOATS, _FLAGS = _Vector("floats", ir.FloatType()), _Vector("flags", ir.IntType(1))
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def aligned_zeros(*shape: int) -> Array:
    """Float32 that begins on a cache line, so that no vector straddles two."""
    room = np.zeros(np.prod(shape) + WIDTH, np.float32)
    first = -room.ctypes.data // 4 % WIDTH
    return room[first : first - WIDTH].reshape(shape)


def _define(function: Any, result: _Vector, emit: Callable[..., Any], *takes: _Vector) -> None:
    def typer(*given: Any) -> _Vector | None:
        return result if given == takes else None

    named = (lambda a: typer(a)) if len(takes) == 1 else (lambda a, b: typer(a, b))
    type_callable(function)(lambda _: named)
    lower_builtin(function, *takes)(lambda _, builder, __, values: emit(builder, *values))


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(value.type, [value.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, [value])

    return emit


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, first, second: builder.fcmp_ordered(sign, first, second)


_define(operator.add, _FLOATS, ir.IRBuilder.fadd, _FLOATS, _FLOATS)
_define(operator.sub, _FLOATS, ir.IRBuilder.fsub, _FLOATS, _FLOATS)
_define(operator.mul, _FLOATS, ir.IRBuilder.fmul, _FLOATS, _FLOATS)
_define(operator.lt, _FLAGS, _compare("<"), _FLOATS, _FLOATS)
_define(operator.gt, _FLAGS, _compare(">"), _FLOATS, _FLOATS)
_define(operator.ge, _FLAGS, _compare(">="), _FLOATS, _FLOATS)
_define(abs, _FLOATS, _call("fabs"), _FLOATS)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), picks))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), _FLOATS.llvm.as_pointer())


def _are_floats(*arrays: Any) -> bool:
    return all(each.dtype == types.float32 and each.layout == "C" for each in arrays)


@intrinsic
def spread(_context: Any, _value: Any) -> Any:
    """One number in every place."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        one = builder.insert_element(_FLOATS.llvm(ir.Undefined), values[0], _INDEX(0))
        return _shuffle(builder, one, one, [0] * WIDTH)

    return _FLOATS(types.float32), generate


@intrinsic
def where(_context: Any, _flags: Any, _chosen: Any, _otherwise: Any) -> Any:
    return _FLOATS(_FLAGS, _FLOATS, _FLOATS), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def bits(_context: Any, _flags: Any) -> Any:
    """The flags as a number, with the first in the lowest bit."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(WIDTH))

    return types.uint16(_FLAGS), generate


@intrinsic
def load(_context: Any, array: Any, _place: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *values), align=4)

    return (_FLOATS(array, types.intp), generate) if _are_floats(array) else None


@intrinsic
def store(_context: Any, array: Any, _place: Any, _vector: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, *values[:2]), align=4)

    return (types.none(array, types.intp, _FLOATS), generate) if _are_floats(array) else None


@intrinsic
def transpose(_context: Any, array: Any, _place: Any) -> Any:
    """Mirror the square of 16 vectors that begins there, by four perfect shuffles."""
    half = WIDTH // 2
    picks = [[at + n // 2 + n % 2 * WIDTH for n in range(WIDTH)] for at in (0, half)]

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        first = _pointer(context, builder, array, *values)
        places = [builder.gep(first, [_INDEX(row)]) for row in range(WIDTH)]
        rows = [builder.load(place, align=4) for place in places]
        for _ in range(4):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [_shuffle(builder, *pair, each) for pair in pairs for each in picks]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    return (types.none(array, types.intp), generate) if _are_floats(array) else None
