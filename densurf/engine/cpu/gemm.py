"""The matrix product of the supernodal kernels.

Most of a factorisation's products are too small to repay BLAS's packing, and OpenBLAS does not always use
AVX-512 where there is one. So the operands are read where they lie, a tile at a time.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from densurf.engine.cpu import blas
from densurf.engine.cpu.blas import PLAIN
from densurf.engine.cpu.products import AVX_512
from densurf.engine.cpu.vector import LANES, VECTOR, call, spread
from densurf.engine.jit import kernel

_ROWS, _COLUMNS = (3 * LANES, 8) if AVX_512 else (LANES, 6)
"""A tile's sums fill three quarters of the registers."""

_LARGEST = np.inf if AVX_512 else 4e6
"""The multiplications above which BLAS is quicker."""

_DEPTH = 192
"""The terms summed at once: a tile's left operand then takes 36 kB, and stays in the first cache."""

ROOM = _ROWS * (_DEPTH + _COLUMNS)
"""The floats of working room that a product needs."""

_index = ir.IntType(64)


def _tile_of(vectors: int) -> Any:
    """out = scale * left right + (out if keep), for `vectors` * 8 rows and a tile's columns.

    Each operand is an address and its steps. Columns of `right` after the `last` repeat it.
    """

    @intrinsic
    def tile(typing: Any, left: Any, right: Any, out: Any, scale: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            def entry(address: Any, *offsets: Any) -> Any:
                pointer = builder.inttoptr(address, ir.DoubleType().as_pointer())
                for offset in offsets:
                    pointer = builder.gep(pointer, [offset])
                return pointer

            def register(pointer: Any, vector: int) -> Any:
                return builder.bitcast(builder.gep(pointer, [_index(LANES * vector)]), VECTOR.as_pointer())

            left_start, left_step, depth = cgutils.unpack_tuple(builder, arguments[0])
            right_start, along, across, last = cgutils.unpack_tuple(builder, arguments[1])
            out_start, out_step, keep = cgutils.unpack_tuple(builder, arguments[2])
            zero = ir.Constant(VECTOR, None)
            sums = [
                [cgutils.alloca_once_value(builder, zero) for _ in range(vectors)] for _ in range(_COLUMNS)
            ]
            column_offsets = [
                builder.mul(builder.select(builder.icmp_signed("<", last, column), last, column), across)
                for column in map(_index, range(_COLUMNS))
            ]
            with cgutils.for_range(builder, depth) as loop:
                lefts = entry(left_start, builder.mul(loop.index, left_step))
                loaded = [builder.load(register(lefts, vector), align=8) for vector in range(vectors)]
                for totals, offset in zip(sums, column_offsets, strict=True):
                    value = builder.load(entry(right_start, builder.mul(loop.index, along), offset))
                    factor = spread(builder, value, VECTOR)
                    for total, values in zip(totals, loaded, strict=True):
                        builder.store(call(builder, "fmuladd", [factor, values, builder.load(total)]), total)
            factor = spread(builder, arguments[3], VECTOR)
            kept = builder.icmp_signed("!=", keep, _index(0))
            for column, totals in enumerate(sums):
                outs = entry(out_start, builder.mul(_index(column), out_step))
                for vector, total in enumerate(totals):
                    before = builder.select(kept, builder.load(register(outs, vector), align=8), zero)
                    after = call(builder, "fmuladd", [factor, builder.load(total), before])
                    builder.store(after, register(outs, vector), align=8)

        three, four = types.UniTuple(types.int64, 3), types.UniTuple(types.int64, 4)
        return types.none(three, four, three, types.float64), emit

    return tile


_tile_8, _tile_16, _tile_24 = map(_tile_of, (1, 2, 3))


@kernel
def multiply(
    shape: tuple[int, int, int],
    scale: float,
    left: tuple[np.ndarray, int, int],
    right: tuple[np.ndarray, int, int],
    out: tuple[np.ndarray, int, bool],
    lower: bool,
    room: np.ndarray,
) -> None:
    """C = scale * A B, added to what C holds if it is kept. `shape` is C's rows and columns, and the depth.

    `left` and `right` are each a column-major array, its step between columns, and PLAIN or TRANSPOSED.
    `out` is an array, its step, and whether it is kept. With `lower`, C is undefined above its diagonal.
    """
    rows, columns, depth = shape
    a, a_step, a_turn = left
    b, b_step, b_turn = right
    c, c_step, keep = out
    if depth == 0 or rows * columns * depth > _LARGEST:
        blas.gemm(a_turn, b_turn, rows, columns, depth, scale, a, a_step, b, b_step, 1.0 * keep, c, c_step)
        return
    along, across = (1, b_step) if b_turn == PLAIN else (b_step, 1)
    edge = _ROWS * _DEPTH
    # Tiles take addresses, since choosing between two arrays would count references at every tile.
    a_address, b_address = np.int64(a.ctypes.data), np.int64(b.ctypes.data)
    c_address, room_address = np.int64(c.ctypes.data), np.int64(room.ctypes.data)
    for first in range(0, depth, _DEPTH):
        terms = min(_DEPTH, depth - first)
        kept = np.int64(keep or first > 0)
        for top in range(0, rows, _ROWS):
            # 1. Copy A's rows to the room, unless they can be read as whole vectors.
            height = min(_ROWS, rows - top)
            at_left = (a_address + 8 * (first * a_step + top), np.int64(a_step), terms)
            if a_turn != PLAIN or height % LANES:
                down, onward = (1, a_step) if a_turn == PLAIN else (a_step, 1)
                for row in range(height):
                    start = (top + row) * down + first * onward
                    for term in range(terms):
                        room[np.uint64(term * _ROWS + row)] = a[np.uint64(start + term * onward)]
                at_left = (room_address, np.int64(_ROWS), terms)

            # 2. Multiply. A tile that overhangs C goes by way of the room.
            for column in range(0, min(columns, top + height) if lower else columns, _COLUMNS):
                width = min(_COLUMNS, columns - column)
                at_right = (b_address + 8 * (first * along + column * across), along, across, width - 1)
                at_out = (c_address + 8 * (column * c_step + top), np.int64(c_step), kept)
                overhangs = width < _COLUMNS or height % LANES != 0
                if overhangs:
                    at_out = (room_address + 8 * edge, np.int64(_ROWS), np.int64(0))
                if AVX_512 and height > 2 * LANES:
                    _tile_24(at_left, at_right, at_out, scale)
                elif AVX_512 and height > LANES:
                    _tile_16(at_left, at_right, at_out, scale)
                else:
                    _tile_8(at_left, at_right, at_out, scale)
                for offset in range(width if overhangs else 0):
                    for row in range(height):
                        place = np.uint64((column + offset) * c_step + top + row)
                        c[place] = room[np.uint64(edge + offset * _ROWS + row)] + (c[place] if kept else 0.0)
