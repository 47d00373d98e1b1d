"""Supernodal sparse kernels on BLAS, a member at a time, for large factors. A factor is (batch, entries)."""

import numpy as np

from densurf.engine.cpu.blas import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    potrf,
    potri,
    symm,
    syrk,
    trsm,
)
from densurf.engine.cpu.jit import kernel, reassociating
from densurf.engine.symbolic import Supernodes


@kernel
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


@kernel
def scatter(matrix: tuple, weights: np.ndarray, entries: np.ndarray) -> None:
    """entries += M'w."""
    starts, columns, values = matrix
    for member in range(len(entries)):
        target = entries[member]
        for row in range(len(starts) - 1):
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                target[np.uint64(columns[at])] += weights[member, row] * values[at]


@kernel
def factorise(nodes: Supernodes, entries: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Right-looking Cholesky, in place. Returns whether each member was positive definite."""
    first, row_starts, _, offsets, update_starts, updates = nodes
    status, positive = np.zeros(1, np.int32), np.ones(len(entries), np.bool_)
    for member in range(len(entries)):
        lower = entries[member]
        for node in range(len(first) - 1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            below, top, bottom = height - width, lower[offsets[node] :], lower[offsets[node] + width :]
            potrf(LOWER, width, top, height, status)
            if status[0] != 0:
                positive[member] = False
                break
            if below == 0:
                continue
            trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, below, width, 1.0, top, height, bottom, height)
            syrk(LOWER, PLAIN, below, width, 1.0, bottom, height, 0.0, work, below)
            at = np.uint64(update_starts[node])
            for column in range(below):
                for source in range(np.uint64(column * below + column), np.uint64(column * below + below)):
                    lower[np.uint64(updates[at])] -= work[source]
                    at += np.uint64(1)
    return positive


@kernel
def solve(nodes: Supernodes, factor: np.ndarray, vectors: np.ndarray) -> None:
    """H^-1 b in place, in the permuted order."""
    first, row_starts, rows, offsets, _, _ = nodes
    front = np.empty(vectors.shape[1])
    for member in range(len(vectors)):
        lower, x = factor[min(member, len(factor) - 1)], vectors[member]
        for turn in range(2 * (len(first) - 1)):
            forward = turn < len(first) - 1
            node = turn if forward else 2 * len(first) - 3 - turn
            width, own = first[node + 1] - first[node], rows[row_starts[node] : row_starts[node + 1]]
            for row in range(len(own)):
                front[row] = x[own[row]]
            _substitute(lower[offsets[node] :], width, front[: len(own)], forward)
            for row in range(len(own) if forward else width):
                x[own[row]] = front[row]


@reassociating
def _substitute(panel: np.ndarray, width: int, front: np.ndarray, forward: bool) -> None:
    height = len(front)
    for step in range(width):
        column = step if forward else width - 1 - step
        entries, rest = panel[column * height + column + 1 : (column + 1) * height], front[column + 1 :]
        value = front[column]
        if forward:
            value /= panel[column * height + column]
            for row in range(len(rest)):
                rest[row] -= value * entries[row]
        else:
            for row in range(len(rest)):
                value -= rest[row] * entries[row]
            value /= panel[column * height + column]
        front[column] = value


@kernel
def invert(nodes: Supernodes, inverse: np.ndarray, work: np.ndarray, front: np.ndarray) -> None:
    """Takahashi's recursion by blocks, over a copy of the factor.

    With Y = L21 L11^-1: Z21 = -Z22 Y, and Z11 = (L11 L11')^-1 - Y'Z21.
    """
    first, row_starts, _, offsets, update_starts, updates = nodes
    status = np.zeros(1, np.int32)
    for member in range(len(inverse)):
        out = inverse[member]
        for node in range(len(first) - 2, -1, -1):
            width, height = first[node + 1] - first[node], row_starts[node + 1] - row_starts[node]
            below, top, bottom = height - width, out[offsets[node] :], out[offsets[node] + width :]
            if below == 0:
                potri(LOWER, width, top, height, status)
                continue
            at = np.uint64(update_starts[node])
            for column in range(below):
                for target in range(np.uint64(column * below + column), np.uint64(column * below + below)):
                    front[target] = out[np.uint64(updates[at])]
                    at += np.uint64(1)
            for column in range(width):
                for row in range(below):
                    work[column * below + row] = bottom[column * height + row]
            trsm(RIGHT, LOWER, PLAIN, PLAIN, below, width, 1.0, top, height, work, below)
            symm(LEFT, LOWER, below, width, -1.0, front, below, work, below, 0.0, bottom, height)
            potri(LOWER, width, top, height, status)
            gemm(TRANSPOSED, PLAIN, width, width, below, -1.0, work, below, bottom, height, 1.0, top, height)
