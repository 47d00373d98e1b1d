"""Products with a sparse matrix, for members that are not packed into lanes."""

import numpy as np

from densurf.engine.jit import lean


@lean
def gather(matrix: tuple, entries: np.ndarray, out: np.ndarray) -> None:
    """out = M z, for M by rows as (starts, columns, values)."""
    starts, columns, values = matrix
    for member in range(len(entries)):
        source = entries[member]
        for row in range(len(starts) - 1):
            total = 0.0
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total += values[at] * source[np.uint64(columns[at])]
            out[member, row] = total


@lean
def gather_by_fours(matrix: tuple, entries: np.ndarray, out: np.ndarray) -> None:
    """As `gather`, and thrice as quick for several members, since no addition waits for the last."""
    starts, columns, values = matrix
    last = len(entries) - 1
    for first in range(0, len(entries), 4):
        members = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        sources = entries[members[0]], entries[members[1]], entries[members[2]], entries[members[3]]
        for row in range(len(starts) - 1):
            a = b = c = d = 0.0
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                value, column = values[at], np.uint64(columns[at])
                a += value * sources[0][column]
                b += value * sources[1][column]
                c += value * sources[2][column]
                d += value * sources[3][column]
            out[members[0], row] = a
            out[members[1], row] = b
            out[members[2], row] = c
            out[members[3], row] = d


@lean
def scatter(matrix: tuple, weights: np.ndarray, entries: np.ndarray) -> None:
    """entries += M'w."""
    starts, columns, values = matrix
    for member in range(len(entries)):
        target = entries[member]
        for row in range(len(starts) - 1):
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                target[np.uint64(columns[at])] += weights[member, row] * values[at]
