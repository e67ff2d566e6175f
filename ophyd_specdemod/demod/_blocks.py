"""A block of 40 single-precision numbers that compiled code holds in vector registers.

The smoother's loops are so short that numba's own vectoriser spends three quarters of their time
on setting them up. Blocks add and multiply like arrays, also with a number on the right.
"""

import operator
from functools import reduce
from typing import Any

import numba.extending
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

_LANES, _PARTS = 8, 5
# Its annotations take the typing context for an argument of the call.
intrinsic: Any = numba.extending.intrinsic

BLOCK = _LANES * _PARTS
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), _LANES), ir.IntType(32)


class _BlockType(types.Type):
    pass


_BLOCK_TYPE, _LAYOUT = _BlockType("Block"), ir.ArrayType(_VECTOR, _PARTS)
register_model(_BlockType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LAYOUT))


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> list[Any]:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())
    return [builder.gep(first, [_INDEX(part)]) for part in range(_PARTS)]


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if kind == _BLOCK_TYPE:
        return list(cgutils.unpack_tuple(builder, value, _PARTS))
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(None), single, _INDEX(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, _LANES)(None))] * _PARTS


@intrinsic
def filled(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _parts(context, builder, value, *values))

    return _BLOCK_TYPE(value), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous array of float32, at a flat index."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, *values)
        return cgutils.pack_array(builder, [builder.load(at, align=4) for at in addresses])

    return _BLOCK_TYPE(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        for part, address in enumerate(_addresses(context, builder, array, *values[:2])):
            builder.store(builder.extract_value(values[2], part), address, align=4)

    return types.void(array, index, block), generate


@intrinsic
def total(_: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sums = reduce(builder.fadd, _parts(context, builder, block, *values))
        for apart in (4, 2, 1):
            lanes = ir.VectorType(_INDEX, _LANES)([lane ^ apart for lane in range(_LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, lanes))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(block), generate


def _elementwise(function: Any, emit: Any) -> None:
    @lower_builtin(function, _BlockType, _BlockType)
    @lower_builtin(function, _BlockType, types.Number)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (
            _parts(context, builder, *side) for side in zip(signature.args, values, strict=True)
        )
        return cgutils.pack_array(
            builder, [emit(builder, *pair) for pair in zip(*sides, strict=True)]
        )

    type_callable(function)(lambda _: lambda left, right: left if left == _BLOCK_TYPE else None)


def at_least(a: Any, b: Any) -> Any:
    raise NotImplementedError("Only for compiled code.")


_elementwise(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_elementwise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_elementwise(at_least, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
