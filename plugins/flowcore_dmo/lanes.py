"""A vector of `LANES` floats for kernels, with arithmetic, loads and stores.

Left to vectorise a loop with eight running sums, LLVM unrolls it until the sums no longer fit in
the registers, and reaches a third of this speed. Positions count the elements of a contiguous
array from its start, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_FLOATS, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))
_Lowered = tuple[Any, Callable[..., Any]]


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _Lanes()


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, **options)


@intrinsic
def load(typing: Any, array: Any, position: Any) -> _Lowered:
    """From an array of float32 or int8."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, signature, arguments), align=1)
        return values if array.dtype == types.float32 else builder.sitofp(values, _FLOATS)

    return _VECTOR(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> _Lowered:
    """To an array of float32, or of int8 if the values are whole and in its range."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, pointer = arguments[2], _pointer(context, builder, signature, arguments)
        if array.dtype != types.float32:
            values = builder.trunc(
                builder.fptosi(values, _INTEGERS), ir.VectorType(ir.IntType(8), LANES)
            )
        builder.store(values, pointer, align=1)

    return types.void(array, types.intp, _VECTOR), build


@intrinsic
def splat(typing: Any, value: Any) -> _Lowered:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_FLOATS(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INTEGERS(None))

    return _VECTOR(types.float32), build


@intrinsic
def total(typing: Any, vector: Any) -> _Lowered:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.FloatType()(-0.0)
        return _call(builder, "vector.reduce.fadd", zero.type, zero, *arguments, fastmath=["fast"])

    return types.float32(_VECTOR), build


def _function(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> _Lowered:
        return _VECTOR(_VECTOR), lambda _, builder, __, given: _call(builder, name, _FLOATS, *given)

    return apply


def _operator(instruction: str) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Products may fuse with sums, but sums keep their order.
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    return build


def _result(context: Any) -> Callable[..., Any]:
    return lambda a, b: _VECTOR if a == b == _VECTOR else None


rint, sqrt = _function("rint"), _function("sqrt")
for _symbol, _name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    type_callable(_symbol)(_result)
    lower_builtin(_symbol, _Lanes, _Lanes)(_operator(_name))
