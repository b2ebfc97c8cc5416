"""How kernels are compiled, and float32 exp and log that the compiler can vectorise.

The C library's exp and log are scalar calls, which would take most of a spike's time.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.experimental import structref
from numba.extending import intrinsic

from placeloop.core.progress import under_way

Function = TypeVar("Function", bound=Callable[..., Any])
f32 = np.float32


class _Compiling(event.Listener):
    """Says why the first command after an install is slow. Compilations nest, under one lock."""

    def __init__(self) -> None:
        self._depth, self._chore = 0, ExitStack()

    def on_start(self, _event: Any) -> None:
        if not self._depth:
            self._chore.enter_context(under_way("Compiling, which is slow only the first time", 0))
        self._depth += 1

    def on_end(self, _event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._chore.close()


event.register("numba:compile", _Compiling())


def kernel(function: Function) -> Function:
    """Compile for finite input only: the optimiser may reorder sums and assume no NaN."""
    return _compiled(function, fastmath=True)


def strict_kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic, for input that may hold NaN."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """Like `kernel`, but unable to allocate, which spares it the counting of references."""
    return _compiled(function, fastmath=True, _nrt=False)


def view_kernel(function: Function) -> Function:
    """A part of a lean kernel that returns a view, which a lean kernel itself cannot."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **options: bool | str) -> Function:
    """Kernels are always inlined into their callers, so that results repeat to the last bit.

    Otherwise a caller runs the callee's own code in the process that compiles it, and a copy that
    was optimised again once it is cached, and the two may order their sums differently.
    """
    compiler = partial(numba.njit, nogil=True, error_model="numpy", forceinline=True, **options)
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # no cache folder can be written, so each process compiles afresh
        return compiler()(function)


def _bit_cast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def _as_bits(_context: Any, _value: Any) -> Any:
    return _bit_cast(numba.float32, numba.int32)


@intrinsic
def _as_float(_context: Any, _bits: Any) -> Any:
    return _bit_cast(numba.int32, numba.float32)


@kernel
def exp32(x: Any) -> Any:
    """e^x for x in [-80, 80], as 2^n e^r with |r| <= ln(2) / 2 and e^r by Taylor series."""
    n = np.floor(x * f32(1.4426950409) + f32(0.5))
    r = x - n * f32(0.6931471806)
    tail = f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720))
    series = f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * tail)))
    return series * _as_float(np.int32((np.int32(n) + 127) << 23))


@kernel
def log32(x: Any) -> Any:
    """ln x for normal x > 0, as n ln 2 + 2 artanh((m - 1) / (m + 1)) with m in [√½, √2)."""
    bits = _as_bits(x)
    n = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    m = _as_float(np.int32(bits - (n << 23)))
    s = (m - f32(1)) / (m + f32(1))
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7)))
    return f32(n) * f32(0.6931471806) + s * series


@lean_kernel
def least(values: Any) -> Any:
    """Of float32 values of 0 or more. Their bits sort alike, and those vectorise."""
    bits = np.int32(0x7FFFFFFF)
    for index in range(len(values)):
        bits = min(bits, _as_bits(values[index]))
    return _as_float(bits)


@lean_kernel
def least_index(values: Any) -> int:
    bits = _as_bits(least(values))
    first = np.int32(len(values))
    for index in range(len(values)):
        first = min(first, np.int32(index if _as_bits(values[index]) == bits else len(values)))
    return int(np.int64(first))


@lean_kernel
def greatest(values: Any) -> Any:
    """Of float32 values, through integers that sort alike, and whose maximum vectorises."""
    most = np.int32(-0x80000000)
    for index in range(len(values)):
        bits = _as_bits(values[index])
        most = max(most, np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)))
    return _as_float(np.int32(most ^ ((most >> 31) & 0x7FFFFFFF)))


@structref.register
class _BoxType(numba.types.StructRef):
    """Numba's type for a Box."""


class Box(structref.StructRefProxy):
    """Arrays that a kernel gets from `unboxed`. Passing dozens of them costs more than a step."""


structref.define_proxy(Box, _BoxType, ["value"])


@kernel
def boxed(value: Any) -> Any:
    return Box(value)


@intrinsic
def unboxed(_context: Any, box: Any) -> Any:
    """What it holds, on loan for this call, so that no reference to its arrays is counted."""
    held = box.field_dict["value"]

    def lent(builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):  # whose first member is its owner
            return builder.insert_value(value, value.type.elements[0](None), 0)
        for index, part in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
            member = lent(builder, part, builder.extract_value(value, index))
            value = builder.insert_value(value, member, index)
        return value

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        fields = structref._Utils(context, builder, box).get_data_struct(arguments[0])
        return lent(builder, held, fields.value)

    return held(box), generate
