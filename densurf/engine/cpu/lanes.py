"""Sparse kernels with a replicate in each vector lane, for factors small enough to stay in cache.

A factor is (blocks, entries, 8), with the reciprocal of each pivot on its diagonal. Spare lanes of the last
block repeat its last member, so a factor of one member is already spread over a whole block.
"""

import numpy as np
from numba import njit

from densurf.engine.cpu.jit import kernel
from densurf.engine.cpu.vector import LANES, load, root, splat, store
from densurf.engine.symbolic import Supernodes


@kernel
def _pack(vectors: np.ndarray, block: int, lanes: np.ndarray) -> None:
    for lane in range(LANES):
        member = vectors[min(block * LANES + lane, len(vectors) - 1)]
        for index in range(len(member)):
            lanes[index, lane] = member[index]


@kernel
def _unpack(lanes: np.ndarray, block: int, vectors: np.ndarray) -> None:
    for lane in range(min(LANES, len(vectors) - block * LANES)):
        member = vectors[block * LANES + lane]
        for index in range(len(member)):
            member[index] = lanes[index, lane]


@kernel
def _gather(matrix: tuple, source: np.ndarray, target: np.ndarray) -> None:
    starts, columns, values = matrix
    for row in range(len(starts) - 1):
        total = splat(0.0)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += splat(values[at]) * load(source, columns[at])
        store(target, row, total)


@kernel
def multiply(matrix: tuple, vectors: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out = M x for each member, for M by rows as (starts, columns, values)."""
    source, target = work[: vectors.shape[1]], work[vectors.shape[1] :]
    for block in range(-(-len(vectors) // LANES)):
        _pack(vectors, block, source)
        _gather(matrix, source, target)
        _unpack(target, block, out)


@kernel
def gather(matrix: tuple, entries: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out = M z, for z in the factor's layout."""
    for block in range(len(entries)):
        _gather(matrix, entries[block], work)
        _unpack(work, block, out)


@kernel
def scatter(matrix: tuple, weights: np.ndarray, work: np.ndarray, entries: np.ndarray) -> None:
    """entries += M'w."""
    starts, columns, values = matrix
    for block in range(len(entries)):
        _pack(weights, block, work)
        target = entries[block]
        for row in range(len(starts) - 1):
            weight = load(work, row)
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                store(target, columns[at], load(target, columns[at]) + weight * splat(values[at]))


@kernel
def factorise(nodes: Supernodes, entries: np.ndarray, work: np.ndarray, reciprocals: np.ndarray) -> None:
    """Right-looking Cholesky, in place. A pivot that is not positive leaves NaN or infinity in its lane."""
    first, row_starts, _, offsets, update_starts, updates = nodes
    for block in range(len(entries)):
        lower = entries[block]
        for node in range(len(first) - 1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            panel, at = offsets[node], np.uint64(update_starts[node])
            for column in range(height):
                if column < width:
                    own = panel + column * height
                    _products(lower, panel, height, column, column, work)
                    reciprocal = splat(1.0) / root(load(lower, own + column) - load(work, column))
                    store(lower, own + column, reciprocal)
                    for row in range(column + 1, height):
                        store(lower, own + row, (load(lower, own + row) - load(work, row)) * reciprocal)
                    for lane in range(min(LANES, len(reciprocals) - block * LANES)):
                        reciprocals[block * LANES + lane, first[node] + column] = lower[own + column, lane]
                else:
                    _products(lower, panel, height, width, column, work)
                    for row in range(column, height):
                        store(lower, updates[at], load(lower, updates[at]) - load(work, row))
                        at += np.uint64(1)


@njit(inline="always")
def _products(lower: np.ndarray, panel: int, height: int, width: int, row: int, out: np.ndarray) -> None:
    """out[i] = the inner product of rows i and `row` over the panel's first `width` columns, for i >= row."""
    other = row
    while other + 4 <= height:
        a = b = c = d = splat(0.0)
        for column in range(width):
            start = panel + column * height
            factor = load(lower, start + row)
            a += factor * load(lower, start + other)
            b += factor * load(lower, start + other + 1)
            c += factor * load(lower, start + other + 2)
            d += factor * load(lower, start + other + 3)
        store(out, other, a)
        store(out, other + 1, b)
        store(out, other + 2, c)
        store(out, other + 3, d)
        other += 4
    for last in range(other, height):
        a = splat(0.0)
        for column in range(width):
            a += load(lower, panel + column * height + row) * load(lower, panel + column * height + last)
        store(out, last, a)


@kernel
def solve(
    nodes: Supernodes,
    order: np.ndarray,
    factor: np.ndarray,
    vectors: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = H^-1 b, by forward and back substitution."""
    first, row_starts, rows, offsets, _, _ = nodes
    given, x = work[: len(order)], work[len(order) :]
    for block in range(-(-len(vectors) // LANES)):
        lower = factor[min(block, len(factor) - 1)]
        _pack(vectors, block, given)
        for index in range(len(order)):
            store(x, index, load(given, order[index]))
        for node in range(len(first) - 1):
            start, height = row_starts[node], row_starts[node + 1] - row_starts[node]
            for column in range(first[node + 1] - first[node]):
                own = offsets[node] + column * height
                value = load(x, first[node] + column) * load(lower, own + column)
                store(x, first[node] + column, value)
                for row in range(column + 1, height):
                    target = rows[np.uint64(start + row)]
                    store(x, target, load(x, target) - value * load(lower, own + row))
        for node in range(len(first) - 2, -1, -1):
            start, height = row_starts[node], row_starts[node + 1] - row_starts[node]
            for column in range(first[node + 1] - first[node] - 1, -1, -1):
                own = offsets[node] + column * height
                value = load(x, first[node] + column)
                for row in range(height - 1, column, -1):
                    value -= load(x, rows[np.uint64(start + row)]) * load(lower, own + row)
                store(x, first[node] + column, value * load(lower, own + column))
        for index in range(len(order)):
            store(given, order[index], load(x, index))
        _unpack(given, block, out)


@kernel
def invert(nodes: Supernodes, factor: np.ndarray, front: np.ndarray, inverse: np.ndarray) -> None:
    """Takahashi's recursion: H^-1 on the factor's pattern, from the last column back.

    `front` holds the dense symmetric inverse on one supernode's rows.
    """
    first, row_starts, _, offsets, update_starts, updates = nodes
    for block in range(len(factor)):
        lower, out = factor[block], inverse[block]
        for node in range(len(first) - 2, -1, -1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            at = np.uint64(update_starts[node])
            for column in range(width, height):
                for row in range(column, height):
                    value = load(out, updates[at])
                    store(front, column * height + row, value)
                    store(front, row * height + column, value)
                    at += np.uint64(1)
            for column in range(width - 1, -1, -1):
                own = offsets[node] + column * height
                reciprocal = load(lower, own + column)
                scale = splat(0.0) - reciprocal
                row = column + 1
                while row + 4 <= height:
                    a = b = c = d = splat(0.0)
                    for other in range(column + 1, height):
                        entry, start = load(lower, own + other), other * height + row
                        a += entry * load(front, start)
                        b += entry * load(front, start + 1)
                        c += entry * load(front, start + 2)
                        d += entry * load(front, start + 3)
                    store(out, own + row, a * scale)
                    store(out, own + row + 1, b * scale)
                    store(out, own + row + 2, c * scale)
                    store(out, own + row + 3, d * scale)
                    row += 4
                for last in range(row, height):
                    a = splat(0.0)
                    for other in range(column + 1, height):
                        a += load(lower, own + other) * load(front, last * height + other)
                    store(out, own + last, a * scale)
                pivot = reciprocal
                for row in range(column + 1, height):
                    value = load(out, own + row)
                    pivot -= value * load(lower, own + row)
                    store(front, column * height + row, value)
                    store(front, row * height + column, value)
                store(out, own + column, pivot * reciprocal)
                store(front, column * height + column, pivot * reciprocal)
