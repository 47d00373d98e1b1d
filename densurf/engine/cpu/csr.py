"""Products with a sparse matrix, a member at a time."""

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
def scatter(matrix: tuple, weights: np.ndarray, entries: np.ndarray) -> None:
    """entries += M'w."""
    starts, columns, values = matrix
    for member in range(len(entries)):
        target = entries[member]
        for row in range(len(starts) - 1):
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                target[np.uint64(columns[at])] += weights[member, row] * values[at]
