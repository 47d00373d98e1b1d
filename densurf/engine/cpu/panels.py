"""Supernodal kernels on BLAS, for one member's large factor. See `engine.supernodal` for the schedule.

A panel's diagonal block holds L11^-1, with zeros above, so that all else is matrix products. A kernel with
`top` and `bottom` works on those rows of one panel, so that several cores can share it.
"""

from typing import NamedTuple

import numpy as np

from densurf.engine.cpu.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, gemv, potrf, trmm, trtri
from densurf.engine.cpu.gemm import multiply
from densurf.engine.jit import kernel
from densurf.engine.supernodal import Panels

# NumPy's constants have one type in a kernel, where each literal would compile `multiply` again.
_KEEP = np.True_
_OVERWRITE = _WHOLE = np.False_


class Workspace(NamedTuple):
    """One core's: a place for each unknown and each row of a panel, a panel, a square, and `gemm.ROOM`."""

    place_of: np.ndarray
    places: np.ndarray
    block: np.ndarray
    square: np.ndarray
    room: np.ndarray


@kernel
def _shape(panels: Panels, panel: int) -> tuple[int, int]:
    """Its width and height."""
    width = panels.first[panel + 1] - panels.first[panel]
    return width, panels.row_starts[panel + 1] - panels.row_starts[panel]


@kernel
def _find_places(panels: Panels, update: int, places: np.ndarray) -> None:
    """The place in the target of each of the source's rows from `low`. Both lists of rows are sorted."""
    source, target, low, _ = panels.updates[update]
    rows = panels.rows[panels.row_starts[source] + low : panels.row_starts[source + 1]]
    target_rows = panels.rows[panels.row_starts[target] :]
    place = np.uint64(rows[0] - panels.first[target])
    for index in range(len(rows)):
        while target_rows[place] != rows[index]:
            place += np.uint64(1)
        places[index] = place


@kernel
def factorise(
    panels: Panels, chosen: np.ndarray, matrix: np.ndarray, factor: np.ndarray, work: Workspace
) -> bool:
    """Left-looking Cholesky of whole subtrees. Returns whether every pivot was positive."""
    for panel in chosen:
        width, height = _shape(panels, panel)
        assemble_rows(panels, panel, np.int64(0), height, matrix, factor, work)
        if not factorise_diagonal(panels, panel, factor):
            return False
        divide_rows(panels, panel, width, height, factor)
    return True


@kernel
def assemble_rows(
    panels: Panels, panel: int, top: int, bottom: int, matrix: np.ndarray, factor: np.ndarray, work: Workspace
) -> None:
    """Rows of the Schur complement: the matrix's entries, less the products of the earlier panels."""
    width, height = _shape(panels, panel)
    target = factor[panels.offsets[panel] :]
    rows = panels.rows[panels.row_starts[panel] :]
    place_of, places, block, _, room = work
    for row in range(height):
        place_of[rows[row]] = row

    # 1. The matrix's own entries.
    for column in range(width):
        values = target[column * height + top : column * height + bottom]
        for row in range(len(values)):
            values[row] = 0.0
    for entry in range(panels.entry_starts[panel], panels.entry_starts[panel + 1]):
        place = panels.places[entry] - panels.offsets[panel]
        if bottom - top == height or top <= place % height < bottom:
            target[place] = matrix[entry]

    # 2. Each update, on those of its rows [start, stop) that are in the range.
    for update in panels.incoming[panels.incoming_starts[panel] : panels.incoming_starts[panel + 1]]:
        source, _, low, high = panels.updates[update]
        depth, stride = _shape(panels, source)
        source_rows = panels.rows[panels.row_starts[source] :]
        start, stop = low, stride
        while start < stop and source_rows[start] < rows[top]:
            start += 1
        while start < stop and source_rows[stop - 1] > rows[bottom - 1]:
            stop -= 1
        count = stop - start
        columns = min(high, stop) - low
        if count == 0:
            continue
        for row in range(count):
            places[row] = place_of[source_rows[start + row]]
        left = (factor[panels.offsets[source] + start :], stride, PLAIN)
        right = (factor[panels.offsets[source] + low :], stride, TRANSPOSED)
        first_column = place_of[source_rows[low]]
        first_row = np.int64(places[0])
        adjacent = np.int64(places[count - 1]) - first_row == count - 1
        adjacent &= place_of[source_rows[low + columns - 1]] - first_column == columns - 1

        # An update whose rows and columns are adjacent in the target is subtracted where it lies.
        out = (
            (target[first_column * height + first_row :], height, _KEEP)
            if adjacent
            else (block, count, _OVERWRITE)
        )
        multiply((count, columns, depth), -1.0, left, right, out, start == low, room)
        for column in range(0 if adjacent else columns):
            values = block[column * count :]
            target_column = target[place_of[source_rows[low + column]] * height :]
            for row in range(np.uint64(max(low + column - start, 0)), np.uint64(count)):
                target_column[places[row]] += values[row]


@kernel
def factorise_diagonal(panels: Panels, panel: int, factor: np.ndarray) -> bool:
    width, height = _shape(panels, panel)
    block = factor[panels.offsets[panel] :]
    status = np.zeros(1, np.int32)
    potrf(LOWER, width, block, height, status)
    if status[0] != 0:
        return False
    trtri(LOWER, PLAIN, width, block, height, status)
    for column in range(width):
        for row in range(column):
            block[column * height + row] = 0.0
    return True


@kernel
def divide_rows(panels: Panels, panel: int, top: int, bottom: int, factor: np.ndarray) -> None:
    """L21 = S21 L11^-T."""
    width, height = _shape(panels, panel)
    block = factor[panels.offsets[panel] :]
    trmm(RIGHT, LOWER, TRANSPOSED, PLAIN, bottom - top, width, 1.0, block, height, block[top:], height)


@kernel
def invert(
    panels: Panels, chosen: np.ndarray, factor: np.ndarray, inverse: np.ndarray, work: Workspace
) -> None:
    """Takahashi's recursion by blocks over whole subtrees, from their roots down.

    With W = -Z22 L21: Z21 = W L11^-1, and Z11 = L11^-T (I - L21'W) L11^-1.
    """
    for index in range(len(chosen) - 1, -1, -1):
        width, height = _shape(panels, chosen[index])
        invert_rows(panels, chosen[index], width, height, factor, inverse, work)
        invert_diagonal(panels, chosen[index], factor, inverse, work.square)


@kernel
def invert_rows(
    panels: Panels,
    panel: int,
    top: int,
    bottom: int,
    factor: np.ndarray,
    inverse: np.ndarray,
    work: Workspace,
) -> None:
    """Rows of Z21. Their part of -L21'W is left in the workspace's square."""
    width, height = _shape(panels, panel)
    lower = factor[panels.offsets[panel] :]
    out = inverse[panels.offsets[panel] :]
    _, places, block, square, room = work
    for column in range(width):
        values = out[column * height + top : column * height + bottom]
        for row in range(len(values)):
            values[row] = 0.0

    for update in range(panels.outgoing_starts[panel], panels.outgoing_starts[panel + 1]):
        # 1. Find Z22's columns [low, high) in the later panel, on the rows [start, stop) that are needed.
        _, target, low, high = panels.updates[update]
        if low >= bottom:
            break
        start, stop = (top, bottom) if high <= top else (low, height)
        columns = high - low
        _find_places(panels, update, places)
        needed = places[start - low : stop - low]
        step = _shape(panels, target)[1]
        known = inverse[panels.offsets[target] :]
        adjacent = np.int64(needed[-1]) - np.int64(needed[0]) == len(needed) - 1
        if adjacent and np.int64(places[columns - 1]) - np.int64(places[0]) == columns - 1:
            known = known[np.int64(places[0]) * step + np.int64(needed[0]) :]
        else:
            for column in range(columns):
                values = known[np.int64(places[column]) * step :]
                gathered = block[column * len(needed) :]
                for row in range(len(needed)):
                    gathered[row] = values[needed[row]]
            known, step = block, len(needed)

        # 2. They multiply rows [low, high) of L21.
        row = max(top, low)
        into = (out[row:], height, _KEEP)
        left = (known[row - start :], step, PLAIN)
        multiply((bottom - row, width, columns), -1.0, left, (lower[low:], height, PLAIN), into, _WHOLE, room)

        # 3. Their mirror image above the diagonal multiplies the rows after those.
        count, depth = min(bottom, high) - row, height - high
        if count > 0 and depth > 0:
            left = (known[(row - low) * step + columns :], step, TRANSPOSED)
            multiply((count, width, depth), -1.0, left, (lower[high:], height, PLAIN), into, _WHOLE, room)

    count = bottom - top
    left = (lower[top:], height, TRANSPOSED)
    multiply(
        (width, width, count),
        -1.0,
        left,
        (out[top:], height, PLAIN),
        (square, width, _OVERWRITE),
        _WHOLE,
        room,
    )
    trmm(RIGHT, LOWER, PLAIN, PLAIN, count, width, 1.0, lower, height, out[top:], height)


@kernel
def invert_diagonal(
    panels: Panels, panel: int, factor: np.ndarray, inverse: np.ndarray, square: np.ndarray
) -> None:
    """Z11, on both sides of its diagonal, from the `square` -L21'W."""
    width, height = _shape(panels, panel)
    lower = factor[panels.offsets[panel] :]
    out = inverse[panels.offsets[panel] :]
    for column in range(width):
        for row in range(width):
            out[column * height + row] = square[column * width + row] + (row == column)
    trmm(RIGHT, LOWER, PLAIN, PLAIN, width, width, 1.0, lower, height, out, height)
    trmm(LEFT, LOWER, TRANSPOSED, PLAIN, width, width, 1.0, lower, height, out, height)


@kernel
def _apply(
    shape: tuple[int, int, int],
    matrix: tuple[np.ndarray, int, int],
    x: np.ndarray,
    out: np.ndarray,
    room: np.ndarray,
) -> None:
    """out = M x, or M'x, for `shape` = (vectors, rows of out, rows of x). Both are stored by rows."""
    count, rows, depth = shape
    values, step, turn = matrix
    if count == 1 and depth > 0:
        stored_rows, stored_columns = (rows, depth) if turn == PLAIN else (depth, rows)
        gemv(turn, stored_rows, stored_columns, 1.0, values, step, x, 1, 0.0, out, 1)
    else:
        transposed = (values, step, PLAIN + TRANSPOSED - turn)
        multiply(shape, 1.0, (x, count, PLAIN), transposed, (out, count, _OVERWRITE), _WHOLE, room)


@kernel
def forward(
    panels: Panels, chosen: np.ndarray, factor: np.ndarray, x: np.ndarray, front: np.ndarray, room: np.ndarray
) -> None:
    """The steps of x = L^-1 x that belong to the `chosen` panels. `x` is (size, count)."""
    count = x.shape[1]
    flat = front.reshape(-1)
    for panel in chosen:
        width, height = _shape(panels, panel)
        lower = factor[panels.offsets[panel] :]
        own = x[panels.first[panel] : panels.first[panel + 1]].reshape(-1)
        rows = panels.rows[panels.row_starts[panel] + width : panels.row_starts[panel + 1]]
        _apply((count, width, width), (lower, height, PLAIN), own, flat, room)
        for index in range(len(own)):
            own[index] = flat[index]
        _apply((count, len(rows), width), (lower[width:], height, PLAIN), own, flat, room)
        for index in range(len(rows)):
            row = np.uint64(rows[index])
            for vector in range(count):
                x[row, vector] -= front[index, vector]


@kernel
def backward(
    panels: Panels, chosen: np.ndarray, factor: np.ndarray, x: np.ndarray, front: np.ndarray, room: np.ndarray
) -> None:
    """The steps of x = L^-T x that belong to the `chosen` panels."""
    count = x.shape[1]
    flat = front.reshape(-1)
    for step in range(len(chosen) - 1, -1, -1):
        panel = chosen[step]
        width, height = _shape(panels, panel)
        lower = factor[panels.offsets[panel] :]
        own = x[panels.first[panel] : panels.first[panel + 1]].reshape(-1)
        rows = panels.rows[panels.row_starts[panel] + width : panels.row_starts[panel + 1]]
        below = front[width:]
        for index in range(len(rows)):
            row = np.uint64(rows[index])
            for vector in range(count):
                below[index, vector] = x[row, vector]
        _apply((count, width, len(rows)), (lower[width:], height, TRANSPOSED), flat[len(own) :], flat, room)
        for index in range(len(own)):
            flat[index] = own[index] - flat[index]
        _apply((count, width, width), (lower, height, TRANSPOSED), flat, own, room)
