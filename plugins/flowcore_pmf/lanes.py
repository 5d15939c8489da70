"""Complex arithmetic on eight frequencies at once, one in each lane of the processor's vectors.

Every frequency of a window goes through the same steps on the same cells. With frequency last, a
cell is one cache line, so an unfolding is read in place at full speed, whatever its shape. Numba
keeps no vector in a register across a loop, so this module gives its kernels one as a type.

An array in lanes is float32, (groups, items, 2, LANES), with the real parts first.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from flowcore.numerics import kernel

LANES = 8  # the float32 numbers in a 256-bit register
_LINE = 64  # bytes in a cache line
_ROWS_AHEAD = 12
_HALF = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract",)  # lets a product and a sum become one instruction


def zeros(groups: int, items: int) -> np.ndarray:
    """An array in lanes in which no item straddles two cache lines."""
    shape = groups, items, 2, LANES
    spare = np.zeros(math.prod(shape) + _LINE // 4, np.float32)
    return spare[-spare.ctypes.data % _LINE // 4 :][: math.prod(shape)].reshape(shape)


def take(packed: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A copy of the groups where `chosen` is true."""
    out = zeros(int(chosen.sum()), packed.shape[1])
    return packed.take(np.flatnonzero(chosen), 0, out, "clip")


def pack(columns: np.ndarray) -> np.ndarray:
    """Complex (items, frequencies) to lanes. Zeros fill the last group."""
    packed = zeros(-(-columns.shape[1] // LANES), len(columns))
    _exchange(packed, columns.astype(np.complex64, copy=False), True)
    return packed


def unpack(packed: np.ndarray, columns: np.ndarray) -> None:
    """Lanes to complex (items, frequencies), as many as `columns` has."""
    _exchange(packed, columns, False)


@kernel
def _exchange(packed: np.ndarray, columns: np.ndarray, into_lanes: bool) -> None:
    items, count = columns.shape
    for item in range(items):
        # Rows lie too far apart for the processor to foresee.
        if item + _ROWS_AHEAD < items:
            for column in range(0, count, LANES):
                prefetch(columns, (item + _ROWS_AHEAD, column))
            prefetch(columns, (item + _ROWS_AHEAD, count - 1))
        for group in range(len(packed)):
            first = group * LANES
            for lane in range(LANES if first + LANES < count else count - first):
                if into_lanes:
                    value = columns[item, first + lane]
                    packed[group, item, 0, lane] = value.real
                    packed[group, item, 1, lane] = value.imag
                else:
                    real, imaginary = packed[group, item, 0, lane], packed[group, item, 1, lane]
                    columns[item, first + lane] = complex(real, imaginary)


class _Vector(types.Type):
    """A complex number in each lane."""


_VECTOR = _Vector("flowcore_pmf.lanes")


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(_HALF, 2))


def _vector(builder: Any, real: Any, imaginary: Any) -> Any:
    blank = ir.ArrayType(_HALF, 2)(ir.Undefined)
    return builder.insert_value(builder.insert_value(blank, real, 0), imaginary, 1)


def _halves(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_value(vector, half) for half in (0, 1)]


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Of an item's two halves, from the arguments (array, group, item)."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    group, item = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    at = builder.add(builder.mul(group, builder.extract_value(array.shape, 1)), item)
    halves = builder.bitcast(array.data, ir.ArrayType(_HALF, 2).as_pointer())
    return [builder.gep(halves, [at, ir.IntType(32)(half)]) for half in (0, 1)]


def _require_lanes(array: Any) -> None:
    if (array.dtype, array.ndim, array.layout) != (types.float32, 4, "C"):
        raise TypeError(f"An array in lanes is contiguous float32 on four axes, not {array}.")


@intrinsic
def load(_: Any, array: Any, group: Any, item: Any) -> Any:
    """The vector array[group, item]."""
    _require_lanes(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _addresses(context, builder, signature, values)
        return _vector(builder, *(builder.load(place, align=4) for place in places))

    return _VECTOR(array, group, item), generate


@intrinsic
def store(_: Any, array: Any, group: Any, item: Any, vector: Any) -> Any:
    """Write a vector to array[group, item]."""
    _require_lanes(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = _addresses(context, builder, signature, values)
        for half, place in zip(_halves(builder, values[3]), places, strict=True):
            builder.store(half, place, align=4)

    return types.void(array, group, item, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the first cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        made = context.make_array(array)(context, builder, values[0])
        place = cgutils.get_item_pointer(
            context, builder, array, made, cgutils.unpack_tuple(builder, values[1])
        )
        address, number = builder.bitcast(place, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[number] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *map(number, (0, 3, 1))])  # to read, to keep, as data

    return types.void(array, types.UniTuple(types.intp, array.ndim)), generate


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The vector whose every real and imaginary part is this number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half, single = _HALF(ir.Undefined), context.cast(builder, values[0], number, types.float32)
        for lane in range(LANES):
            half = builder.insert_element(half, single, ir.IntType(32)(lane))
        return _vector(builder, half, half)

    return _VECTOR(number), generate


@intrinsic
def roots(_: Any, energy: Any, least: Any) -> Any:
    """The root of the real part and its inverse, each in both parts; zeros unless over `least`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, floor = (builder.extract_value(value, 0) for value in values)
        kind = ir.FunctionType(_HALF, [_HALF])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        root, enough = builder.call(sqrt, [real]), builder.fcmp_ordered(">", real, floor)
        both = root, builder.fdiv(_HALF([1.0] * LANES), root)
        halves = [builder.select(enough, each, _HALF([0.0] * LANES)) for each in both]
        vectors = [_vector(builder, half, half) for half in halves]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(_VECTOR, 2)(_VECTOR, _VECTOR), generate


def _accumulation(*terms: list[tuple[int, int, int]]) -> Callable[..., Any]:
    """(total, a, b) to a new total. Each part gains terms of (sign, part of a, part of b)."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        total, a, b = (_halves(builder, value) for value in values)
        for part, products in enumerate(terms):
            for sign, i, j in products:
                step = builder.fadd if sign > 0 else builder.fsub
                total[part] = step(total[part], builder.fmul(a[i], b[j], flags=_FUSE), flags=_FUSE)
        return _vector(builder, *total)

    return intrinsic(lambda _, total, a, b: (_VECTOR(_VECTOR, _VECTOR, _VECTOR), generate))


add_product = _accumulation([(1, 0, 0), (-1, 1, 1)], [(1, 1, 0), (1, 0, 1)])
"""total + a b."""
subtract_product = _accumulation([(-1, 0, 0), (1, 1, 1)], [(-1, 1, 0), (-1, 0, 1)])
"""total - a b."""
add_conjugate = _accumulation([(1, 0, 0), (1, 1, 1)], [(1, 1, 0), (-1, 0, 1)])
"""total + a conj(b)."""
add_scaled = _accumulation([(1, 0, 0)], [(1, 1, 1)])
"""total + a b, where real parts multiply real parts, and imaginary ones imaginary."""
subtract_scaled = _accumulation([(-1, 0, 0)], [(-1, 1, 1)])
"""total - a b, likewise."""
