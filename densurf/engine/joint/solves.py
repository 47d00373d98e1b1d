"""Many solves with each member's factor."""

import numpy as np

from densurf.engine.backend import Factor, System
from densurf.engine.cpu.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, trsm
from densurf.engine.cpu.jit import kernel
from densurf.engine.cpu.sparse import PanelSystem
from densurf.engine.symbolic import Supernodes


def solve_many(system: System, factor: Factor, vectors: np.ndarray) -> np.ndarray:
    """H^-1 b for (batch, count, size)."""
    if isinstance(system, PanelSystem):
        by_rows = np.ascontiguousarray(vectors.transpose(0, 2, 1)[:, system.symbolic.order])
        for lower, own in zip(factor.values, by_rows, strict=True):
            _substitute(system.nodes, lower, own, np.empty((system.tallest, own.shape[1])))
        return np.ascontiguousarray(by_rows[:, system.symbolic.rank].transpose(0, 2, 1))
    if len(vectors) == 1:
        return np.asarray(system.solve(factor, vectors[0])[None])
    return np.stack([system.solve(factor, each) for each in vectors.transpose(1, 0, 2)], axis=1)


@kernel
def _substitute(nodes: Supernodes, lower: np.ndarray, x: np.ndarray, front: np.ndarray) -> None:
    """In place on x (size, count), reading the factor once each way. BLAS sees x transposed."""
    first, row_starts, rows, offsets, _, _ = nodes
    count, last = x.shape[1], len(first) - 2
    for turn in range(2 * (last + 1)):
        node = turn if turn <= last else 2 * last + 1 - turn
        width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
        below, own = rows[row_starts[node] + width : row_starts[node + 1]], x[first[node] :]
        top, bottom = lower[offsets[node] :], lower[offsets[node] + width :]
        if turn <= last:
            trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, count, width, 1.0, top, height, own, count)
            gemm(
                PLAIN,
                TRANSPOSED,
                count,
                len(below),
                width,
                1.0,
                own,
                count,
                bottom,
                height,
                0.0,
                front,
                count,
            )
            for at in range(len(below)):
                for column in range(count):
                    x[below[at], column] -= front[at, column]
        else:
            for at in range(len(below)):
                for column in range(count):
                    front[at, column] = x[below[at], column]
            gemm(PLAIN, PLAIN, count, width, len(below), -1.0, front, count, bottom, height, 1.0, own, count)
            trsm(RIGHT, LOWER, PLAIN, PLAIN, count, width, 1.0, top, height, own, count)
