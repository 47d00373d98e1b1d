"""A Numba type of eight float64 lanes, one a replicate. LLVM maps it to the machine's widest registers.

An array of lanes is any C-contiguous float64 array, indexed in eights. Nothing here checks bounds.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
TILE = 3
SQUARE = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_CACHE_LINE = 64


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="densurf_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that starts on a cache line, so that no lanes straddle two.

    `square` may read a few lanes past its end.
    """
    size = math.prod(shape)
    room = np.empty(size + LANES * (1 + SQUARE))
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _CACHE_LINE // 8
    return room[skip : skip + size].reshape(shape)


def blocks(batch: int, count: int) -> np.ndarray:
    """Room for `count` lanes for each block of eight members: (blocks, count, 8)."""
    return aligned((-(-batch // LANES), count, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _call(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, arguments)


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, types.int64), emit


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, types.int64, _lanes), emit


def _spread(builder: Any, value: Any) -> Any:
    empty, index = ir.Constant(_VECTOR, ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, LANES), [0] * LANES))


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, signature, arguments: _spread(
        builder, arguments[0]
    )


@intrinsic
def _root(typing: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda context, builder, signature, arguments: _call(builder, "sqrt", arguments)


@intrinsic
def _tile(typing: Any, left: Any, right: Any, strides: Any, depth: Any, out: Any) -> Any:
    """out[r, v] = sum over k < depth of left[k, r] * right[k, v], for 8 floats r and 3 lanes v.

    `left` and `right` are arrays that start at the first entry, and `strides` are the floats between their
    consecutive k. The 24 sums stay in registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1, 4)
        )
        left_stride, right_stride = cgutils.unpack_tuple(builder, arguments[2])
        sums, index = _zeros(builder, LANES * TILE), ir.IntType(64)
        with cgutils.for_range(builder, arguments[3]) as loop:
            floats = builder.gep(left, [builder.mul(loop.index, left_stride)])
            start = builder.bitcast(
                builder.gep(right, [builder.mul(loop.index, right_stride)]), _VECTOR.as_pointer()
            )
            lanes = [builder.load(builder.gep(start, [index(v)]), align=8) for v in range(TILE)]
            for r in range(LANES):
                factor = _spread(builder, builder.load(builder.gep(floats, [index(r)])))
                for each, total in zip(lanes, sums[r * TILE : (r + 1) * TILE], strict=True):
                    builder.store(_call(builder, "fmuladd", [factor, each, builder.load(total)]), total)
        _write(builder, sums, builder.bitcast(out, _VECTOR.as_pointer()))

    return types.none(left, right, types.UniTuple(types.int64, 2), types.int64, out), emit


@intrinsic
def _square(typing: Any, left: Any, at_left: Any, right: Any, at_right: Any, depth: Any, out: Any) -> Any:
    """out[4 j + i] = sum over k < depth of left[k, i] * right[k, j], for 4 lanes i and 4 lanes j.

    Each array comes with the lanes (start, step in k, step in i or j). The 16 sums stay in registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        index = ir.IntType(64)

        def lanes(position: int) -> Any:
            data = context.make_array(signature.args[position])(context, builder, arguments[position]).data
            return builder.bitcast(data, _VECTOR.as_pointer())

        def four(position: int, k: Any) -> list[Any]:
            start, along, across = cgutils.unpack_tuple(builder, arguments[position + 1])
            first = builder.gep(arrays[position], [builder.add(start, builder.mul(k, along))])
            places = (builder.gep(first, [builder.mul(index(i), across)]) for i in range(SQUARE))
            return [builder.load(place, align=8) for place in places]

        arrays, sums = {position: lanes(position) for position in (0, 2)}, _zeros(builder, SQUARE**2)
        with cgutils.for_range(builder, arguments[4]) as loop:
            for pair, total in zip(product(four(2, loop.index), four(0, loop.index)), sums, strict=True):
                builder.store(_call(builder, "fmuladd", [*pair, builder.load(total)]), total)
        _write(builder, sums, lanes(5))

    steps = types.UniTuple(types.int64, 3)
    return types.none(left, steps, right, steps, types.int64, out), emit


def _zeros(builder: Any, count: int) -> list[Any]:
    sums = [cgutils.alloca_once(builder, _VECTOR) for _ in range(count)]
    for total in sums:
        builder.store(ir.Constant(_VECTOR, [0.0] * LANES), total)
    return sums


def _write(builder: Any, sums: list[Any], target: Any) -> None:
    for position, total in enumerate(sums):
        builder.store(builder.load(total), builder.gep(target, [ir.IntType(64)(position)]), align=8)


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _lanes(_lanes, _lanes), emit

    @overload(operation)
    def choose(left: Any, right: Any) -> Any:
        def both(left: Any, right: Any) -> Any:
            return apply(left, right)  # type: ignore[call-arg]

        return both if left == right == _lanes else None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)

# An intrinsic is called without its first argument, which a type checker cannot see.
load: Callable[..., Any] = _load
store: Callable[..., Any] = _store
splat: Callable[..., Any] = _splat
root: Callable[..., Any] = _root
tile: Callable[..., Any] = _tile
square: Callable[..., Any] = _square
