"""Vectors of 16 float32 for kernels, which LLVM maps onto whatever registers a processor has.

The compiler vectorises a loop only through memory. A filter that runs along time keeps its state
in registers this way, for 16 channels at once. Arithmetic is that of the kernel, and nothing checks
bounds: a place is an index into the flattened, C-contiguous float32 array.

A *strip* is four times as long, to spread the cost of finding it, and may overhang its array.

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

WIDTH, STRIP = 16, 64
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, name: str, element: Any, width: int = WIDTH) -> None:
        self.llvm = ir.VectorType(element, width)
        super().__init__(name)


_FLOATS, _FLAGS = _Vector("floats", ir.FloatType()), _Vector("flags", ir.IntType(1))
_STRIP = _Vector("strip", ir.FloatType(), STRIP)
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def aligned_zeros(*shape: int) -> Array:
    """Float32 that begins on a cache line, so that no vector straddles two."""
    room = np.zeros(np.prod(shape) + WIDTH, np.float32)
    first = -room.ctypes.data // 4 % WIDTH
    return room[first : first - WIDTH].reshape(shape)


def aligned(array: Array) -> Array:
    copy = aligned_zeros(*array.shape)
    copy[:] = array
    return copy


def _define(function: Any, result: _Vector, emit: Callable[..., Any], *takes: _Vector) -> None:
    def typer(*given: Any) -> _Vector | None:
        return result if given == takes else None

    named = (lambda a: typer(a)) if len(takes) == 1 else (lambda a, b: typer(a, b))
    type_callable(function)(lambda _: named)
    lower_builtin(function, *takes)(lambda _, builder, __, values: emit(builder, *values))


def _call(name: str, result: Any) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return emit


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, first, second: builder.fcmp_ordered(sign, first, second)


_define(operator.add, _FLOATS, ir.IRBuilder.fadd, _FLOATS, _FLOATS)
_define(operator.sub, _FLOATS, ir.IRBuilder.fsub, _FLOATS, _FLOATS)
_define(operator.mul, _FLOATS, ir.IRBuilder.fmul, _FLOATS, _FLOATS)
_define(operator.lt, _FLAGS, _compare("<"), _FLOATS, _FLOATS)
_define(operator.gt, _FLAGS, _compare(">"), _FLOATS, _FLOATS)
_define(operator.ge, _FLAGS, _compare(">="), _FLOATS, _FLOATS)
_define(abs, _FLOATS, _call(f"llvm.fabs.v{WIDTH}f32", _FLOATS.llvm), _FLOATS)
_define(operator.add, _STRIP, ir.IRBuilder.fadd, _STRIP, _STRIP)
_define(operator.mul, _STRIP, ir.IRBuilder.fmul, _STRIP, _STRIP)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    )


def _spread(builder: Any, value: Any, width: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, one, one, [0] * width)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), _FLOATS.llvm.as_pointer())


def _are_floats(*arrays: Any) -> bool:
    return all(each.dtype == types.float32 and each.layout == "C" for each in arrays)


@intrinsic
def spread(_context: Any, _value: Any) -> Any:
    """One number in every place."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _spread(builder, values[0], WIDTH)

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


@intrinsic
def strip_of(_context: Any, _value: Any) -> Any:
    return _STRIP(types.float32), lambda _, builder, __, values: _spread(builder, values[0], STRIP)


def _overhang(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> tuple[Any, ...]:
    """A strip's pointer, whether all of it lies within the array, and which of its lanes do."""
    size = context.make_array(kind)(context, builder, array).nitems
    pointer = _pointer(context, builder, kind, array, place)
    last = builder.sub(size, size.type(STRIP))
    within = builder.icmp_signed(">=", builder.or_(place, builder.sub(last, place)), size.type(0))
    first, end = (_spread(builder, builder.trunc(each, _INDEX), STRIP) for each in (place, size))
    lanes = builder.icmp_unsigned("<", builder.add(first, first.type(list(range(STRIP)))), end)
    return builder.bitcast(pointer, _STRIP.llvm.as_pointer()), within, lanes


@intrinsic
def read_strip(_context: Any, array: Any, _place: Any) -> Any:
    """What lies outside the array reads as 0."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer, within, lanes = _overhang(context, builder, array, *values)
        masked = _call(f"llvm.masked.load.v{STRIP}f32.p0", _STRIP.llvm)
        strip = cgutils.alloca_once(builder, _STRIP.llvm)
        with builder.if_else(within, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=4), strip)
            with part:
                builder.store(masked(builder, pointer, _INDEX(4), lanes, _STRIP.llvm(None)), strip)
        return builder.load(strip)

    return (_STRIP(array, types.intp), generate) if _are_floats(array) else None


@intrinsic
def write_strip(_context: Any, array: Any, _place: Any, _strip: Any) -> Any:
    """What lies outside the array is dropped."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        pointer, within, lanes = _overhang(context, builder, array, *values[:2])
        masked = _call(f"llvm.masked.store.v{STRIP}f32.p0", ir.VoidType())
        with builder.if_else(within, likely=True) as (whole, part):
            with whole:
                builder.store(values[2], pointer, align=4)
            with part:
                masked(builder, values[2], pointer, _INDEX(4), lanes)

    return (types.none(array, types.intp, _STRIP), generate) if _are_floats(array) else None
