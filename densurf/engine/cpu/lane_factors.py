"""The sparse Cholesky factor and its selected inverse, with a replicate in each vector lane.

Lanes leave a panel too large for the first cache, so products run on squares of 4 x 4 entries. A square may
overhang its panel: what it reads there reaches only sums that are not used.
"""

import numpy as np

from densurf.engine.cpu.lanes import scatter
from densurf.engine.cpu.products import square
from densurf.engine.cpu.vector import SQUARE, load, root, splat, store
from densurf.engine.jit import inner, lean
from densurf.engine.symbolic import Supernodes


@lean
def factorise(
    nodes: Supernodes, terms: tuple, entries: np.ndarray, fresh: bool, work: np.ndarray, products: np.ndarray
) -> None:
    """Right-looking Cholesky in place, of `entries` (or zeros, if `fresh`) plus M'w for two `terms` (M, w).

    `products` (blocks, size / 4, 8) is multiplied by the reciprocals of the pivots, four to an entry.
    A pivot that is not positive leaves NaN or infinity in its lane.
    """
    first, row_starts, _, offsets, update_starts, updates = nodes
    for block in range(len(entries)):
        lower, own = entries[block], products[block]
        for entry in range(len(lower) if fresh else 0):
            store(lower, entry, splat(0.0))
        for matrix, weights in terms:
            scatter(matrix, weights, block, work, lower)
        for node in range(len(first) - 1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            panel = offsets[node]
            _factorise_panel(lower, panel, width, height, work)
            _update(lower, panel, width, height, updates[update_starts[node] :], work)
            for column in range(width):
                at = (first[node] + column) // SQUARE
                store(own, at, load(own, at) * load(lower, panel + column * (height + 1)))


@inner
def _factorise_panel(lower: np.ndarray, panel: int, width: int, height: int, sums: np.ndarray) -> None:
    for left in range(0, width, SQUARE):
        columns = min(SQUARE, width - left)
        for top in range(left, height if left else 0, SQUARE):
            square(lower, (panel + top, height, 1), lower, (panel + left, height, 1), left, sums)
            for j in range(columns):
                own = panel + (left + j) * height + top
                for i in range(max(left + j - top, 0), min(SQUARE, height - top)):
                    store(lower, own + i, load(lower, own + i) - load(sums, SQUARE * j + i))
        for column in range(left, left + columns):
            own = panel + column * height
            for before in range(panel + left * height, own, height):
                factor = load(lower, before + column)
                for row in range(column, height):
                    store(lower, own + row, load(lower, own + row) - factor * load(lower, before + row))
            reciprocal = splat(1.0) / root(load(lower, own + column))
            store(lower, own + column, reciprocal)
            for row in range(column + 1, height):
                store(lower, own + row, load(lower, own + row) * reciprocal)


@inner
def _update(
    lower: np.ndarray, panel: int, width: int, height: int, updates: np.ndarray, sums: np.ndarray
) -> None:
    """Subtract the products of the panel's rows below from the later columns."""
    below, start = height - width, panel + width
    if width == 1:
        at = np.uint64(0)
        for column in range(below):
            factor = load(lower, start + column)
            for row in range(column, below):
                store(lower, updates[at], load(lower, updates[at]) - factor * load(lower, start + row))
                at += np.uint64(1)
        return
    for left in range(0, below, SQUARE):
        for top in range(left, below, SQUARE):
            square(lower, (start + top, height, 1), lower, (start + left, height, 1), width, sums)
            for column in range(left, min(left + SQUARE, below)):
                origin = column * below - column * (column + 1) // 2
                for row in range(max(top, column), min(top + SQUARE, below)):
                    target = updates[np.uint64(origin + row)]
                    store(
                        lower, target, load(lower, target) - load(sums, SQUARE * (column - left) + row - top)
                    )


@lean
def invert(nodes: Supernodes, factor: np.ndarray, work: np.ndarray, inverse: np.ndarray) -> None:
    """Takahashi's recursion: H^-1 on the factor's pattern, from the last column back."""
    first, row_starts, _, offsets, update_starts, updates = nodes
    sums, front = work[: SQUARE**2], work[SQUARE**2 :]
    for block in range(len(factor)):
        lower, out = factor[block], inverse[block]
        for node in range(len(first) - 2, -1, -1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            if width == 1:
                _invert_column(lower, out, offsets[node], height, updates[update_starts[node] :], front)
                continue
            at = np.uint64(update_starts[node])
            for column in range(width, height):
                for row in range(column, height):
                    value = load(out, updates[at])
                    store(front, column * height + row, value)
                    store(front, row * height + column, value)
                    at += np.uint64(1)
            for right in range(width, 0, -SQUARE):
                _invert_columns(lower, out, offsets[node], height, right, front, sums)


@inner
def _invert_column(
    lower: np.ndarray, out: np.ndarray, own: int, height: int, updates: np.ndarray, sums: np.ndarray
) -> None:
    """A supernode of one column reads each entry of the inverse below it once, where it lies."""
    for row in range(1, height):
        store(sums, row, splat(0.0))
    at, reciprocal = np.uint64(0), load(lower, own)
    pivot = reciprocal
    for column in range(1, height):
        entry = load(lower, own + column)
        total = load(sums, column) + entry * load(out, updates[at])
        at += np.uint64(1)
        for row in range(column + 1, height):
            value = load(out, updates[at])
            total += value * load(lower, own + row)
            store(sums, row, load(sums, row) + value * entry)
            at += np.uint64(1)
        total *= reciprocal
        store(out, own + column, splat(0.0) - total)
        pivot += total * entry
    store(out, own, pivot * reciprocal)


@inner
def _invert_columns(
    lower: np.ndarray,
    out: np.ndarray,
    panel: int,
    height: int,
    right: int,
    front: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Up to four columns before `right`. `front` holds the symmetric inverse on the rows from `right`."""
    left = max(right - SQUARE, 0)
    for top in range(right, height, SQUARE):
        columns = (panel + left * height + right, 1, height)
        square(front, (right * height + top, height, 1), lower, columns, height - right, sums)
        for j in range(right - left):
            for i in range(min(SQUARE, height - top)):
                store(out, panel + (left + j) * height + top + i, load(sums, SQUARE * j + i))
    for column in range(right - 1, left - 1, -1):
        own = panel + column * height
        reciprocal = load(lower, own + column)
        for near in range(column + 1, right):
            entry, total = load(lower, own + near), splat(0.0)
            for row in range(column + 1, right):
                total += load(lower, own + row) * load(front, near * height + row)
            for row in range(right, height):
                value = load(front, near * height + row)
                total += load(lower, own + row) * value
                store(out, own + row, load(out, own + row) + entry * value)
            store(out, own + near, total)
        pivot, scale = reciprocal, splat(0.0) - reciprocal
        for row in range(column + 1, height):
            value = load(out, own + row) * scale
            pivot -= value * load(lower, own + row)
            store(out, own + row, value)
            store(front, column * height + row, value)
            store(front, row * height + column, value)
        store(out, own + column, pivot * reciprocal)
        store(front, column * height + column, pivot * reciprocal)
