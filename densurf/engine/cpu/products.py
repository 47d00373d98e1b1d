"""Small matrix products whose sums stay in the registers.

AVX-512 holds all the sums at once. Other processors have a quarter of the room, and make four passes.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from densurf.engine.cpu.vector import LANES, SQUARE, TILE, call, floats_of, spread

_FEATURES = vars(config)["CPU_FEATURES"] or cpu_target.target_context.codegen().magic_tuple()[2]
AVX_512 = "+avx512f" in _FEATURES
_HALVES = 1 if AVX_512 else 2
_WIDTH = LANES // _HALVES
_REGISTER = ir.VectorType(ir.DoubleType(), _WIDTH)
_index = ir.IntType(64)


@intrinsic
def _tile(typing: Any, left: Any, right: Any, strides: Any, depth: Any, out: Any) -> Any:
    """out[r, v] = sum over k < depth of left[k, r] * right[k, v], for 8 floats r and 3 lanes v.

    `left` and `right` are arrays that start at the first entry, and `strides` are the floats between their
    consecutive k.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, out = (floats_of(context, builder, signature, arguments, i) for i in (0, 1, 4))
        left_stride, right_stride = cgutils.unpack_tuple(builder, arguments[2])
        for columns, rows in product(_halves(range(0, LANES * TILE, _WIDTH)), _halves(range(LANES))):
            sums = _zeros(builder, [LANES * TILE * r + v for r, v in product(rows, columns)])
            with cgutils.for_range(builder, arguments[3]) as loop:
                floats = builder.gep(left, [builder.mul(loop.index, left_stride)])
                start = builder.gep(right, [builder.mul(loop.index, right_stride)])
                vectors = [builder.load(_register(builder, start, _index(v)), align=8) for v in columns]
                for r in rows:
                    factor = spread(builder, builder.load(builder.gep(floats, [_index(r)])), _REGISTER)
                    for v, vector in zip(columns, vectors, strict=True):
                        _accumulate(builder, sums[LANES * TILE * r + v], factor, vector)
            _write(builder, sums, out)

    return types.none(left, right, types.UniTuple(types.int64, 2), types.int64, out), emit


@intrinsic
def _square(typing: Any, left: Any, at_left: Any, right: Any, at_right: Any, depth: Any, out: Any) -> Any:
    """out[4 j + i] = sum over k < depth of left[k, i] * right[k, j], for 4 lanes i and 4 lanes j.

    Each array comes with the lanes (start, step in k, step in i or j).
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = {i: floats_of(context, builder, signature, arguments, i) for i in (0, 2, 5)}

        def entry(position: int, k: Any, i: int, lane: int) -> Any:
            start, along, across = cgutils.unpack_tuple(builder, arguments[position + 1])
            at = builder.add(builder.add(start, builder.mul(k, along)), builder.mul(_index(i), across))
            floats = builder.add(builder.mul(at, _index(LANES)), _index(lane))
            return builder.load(_register(builder, arrays[position], floats), align=8)

        for columns, lane in product(_halves(range(SQUARE)), range(0, LANES, _WIDTH)):
            places = {(j, i): (SQUARE * j + i) * LANES + lane for j, i in product(columns, range(SQUARE))}
            sums = _zeros(builder, list(places.values()))
            with cgutils.for_range(builder, arguments[4]) as loop:
                lefts = [entry(0, loop.index, i, lane) for i in range(SQUARE)]
                rights = {j: entry(2, loop.index, j, lane) for j in columns}
                for (j, i), place in places.items():
                    _accumulate(builder, sums[place], rights[j], lefts[i])
            _write(builder, sums, arrays[5])

    steps = types.UniTuple(types.int64, 3)
    return types.none(left, steps, right, steps, types.int64, out), emit


def _halves(whole: range) -> list[range]:
    size = len(whole) // _HALVES
    return [whole[at : at + size] for at in range(0, len(whole), size)]


def _register(builder: Any, floats: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(floats, [offset]), _REGISTER.as_pointer())


def _zeros(builder: Any, places: Sequence[int]) -> dict[int, Any]:
    """A sum for each place in the output, which is counted in floats."""
    sums = {place: cgutils.alloca_once(builder, _REGISTER) for place in places}
    for total in sums.values():
        builder.store(ir.Constant(_REGISTER, None), total)
    return sums


def _accumulate(builder: Any, total: Any, left: Any, right: Any) -> None:
    builder.store(call(builder, "fmuladd", [left, right, builder.load(total)]), total)


def _write(builder: Any, sums: dict[int, Any], out: Any) -> None:
    for place, total in sums.items():
        builder.store(builder.load(total), _register(builder, out, _index(place)), align=8)


tile: Callable[..., Any] = _tile
square: Callable[..., Any] = _square
