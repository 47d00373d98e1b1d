"""Sparse kernels with a replicate in each vector lane, for factors small enough to stay in cache.

A factor is (blocks, entries, 8), with the reciprocal of each pivot on its diagonal. Spare lanes of the last
block repeat its last member, so a factor of one member is already spread over a whole block.
"""

import numpy as np

from densurf.engine.cpu.vector import LANES, load, splat, store
from densurf.engine.jit import inner, lean
from densurf.engine.symbolic import Supernodes


@inner
def _pack(vectors: np.ndarray, block: int, lanes: np.ndarray) -> None:
    for lane in range(LANES):
        member = vectors[min(block * LANES + lane, len(vectors) - 1)]
        for index in range(len(member)):
            lanes[index, lane] = member[index]


@inner
def _unpack(lanes: np.ndarray, block: int, vectors: np.ndarray) -> None:
    for lane in range(min(LANES, len(vectors) - block * LANES)):
        member = vectors[block * LANES + lane]
        for index in range(len(member)):
            member[index] = lanes[index, lane]


@inner
def _gather(matrix: tuple, source: np.ndarray, target: np.ndarray) -> None:
    starts, columns, values = matrix
    for row in range(len(starts) - 1):
        total = splat(0.0)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += splat(values[at]) * load(source, columns[at])
        store(target, row, total)


@lean
def multiply(matrix: tuple, vectors: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out = M x for each member, for M by rows as (starts, columns, values)."""
    source, target = work[: vectors.shape[1]], work[vectors.shape[1] :]
    for block in range(-(-len(vectors) // LANES)):
        _pack(vectors, block, source)
        _gather(matrix, source, target)
        _unpack(target, block, out)


@lean
def gather(matrix: tuple, entries: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out = M z, for z in the factor's layout."""
    for block in range(len(entries)):
        _gather(matrix, entries[block], work)
        _unpack(work, block, out)


@lean
def scatter(matrix: tuple, weights: np.ndarray, block: int, work: np.ndarray, target: np.ndarray) -> None:
    """target += M'w, for one block."""
    starts, columns, values = matrix
    _pack(weights, block, work)
    for row in range(len(starts) - 1):
        weight = load(work, row)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            store(target, columns[at], load(target, columns[at]) + weight * splat(values[at]))


@lean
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
