"""A Numba type of eight float64 lanes, one a replicate. LLVM maps it to the machine's widest registers.

An array of lanes is any C-contiguous float64 array, indexed in eights. Nothing here checks bounds.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from densurf.engine.cpu.recycling import recycled

LANES = 8
TILE = 3
SQUARE = 4
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_CACHE_LINE = 64


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="densurf_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that starts on a cache line, so that no lanes straddle two.

    `square` may read a few lanes past its end.
    """
    size = math.prod(shape)
    room = recycled(size + LANES * (1 + SQUARE))
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _CACHE_LINE // 8
    return room[skip : skip + size].reshape(shape)


def blocks(batch: int, count: int) -> np.ndarray:
    """Room for `count` lanes for each block of eight members: (blocks, count, 8)."""
    return aligned((-(-batch // LANES), count, LANES))


def floats_of(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> Any:
    """Emit the address of the array that is the argument at `position`."""
    return context.data_model_manager[signature.args[position]].get(builder, arguments[position], "data")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = floats_of(context, builder, signature, arguments, 0)
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [arguments[1]])


def call(builder: Any, name: str, arguments: Any) -> Any:
    """Emit one of LLVM's functions of floats, or of vectors of them."""
    floats = arguments[0].type
    suffix = f"v{floats.count}f64" if isinstance(floats, ir.VectorType) else "f64"
    kind = ir.FunctionType(floats, [floats] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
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


def spread(builder: Any, value: Any, vector: Any = VECTOR) -> Any:
    """Emit a float in every lane."""
    empty, index = ir.Constant(vector, ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, vector.count), None))


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, signature, arguments: spread(builder, arguments[0])


@intrinsic
def _root(typing: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda context, builder, signature, arguments: call(builder, "sqrt", arguments)


@intrinsic
def _lane_sum(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        while half := len(terms) // 2:
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float64(_lanes), emit


def _define(operation: Any, instruction: str) -> None:
    """One instruction. As an overload it would be a function, to be compiled, called and inlined."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _lanes if left == right == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)

# An intrinsic is called without its first argument, which a type checker cannot see.
load: Callable[..., Any] = _load
store: Callable[..., Any] = _store
splat: Callable[..., Any] = _splat
root: Callable[..., Any] = _root
lane_sum: Callable[..., Any] = _lane_sum
