"""The analysis of a sparse pattern as a block tridiagonal matrix with a dense border.

XLA cannot give a thread a loop of its own, so the sparse factorisation for JAX is a short chain of batched
dense ones. Reverse Cuthill-McKee ordering brings a mesh of n nodes into a band about sqrt(n) wide. Nearly
full columns, such as fixed effects under REML, go last and form the border.

A member's matrix is `count` panels and then the border's own corner, each by rows. A panel holds one block
of columns: its diagonal block, the block below, and the border's rows.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from densurf.engine.backend import Matrix
from densurf.engine.structure import lower_triangles

_NARROWEST = 8


class Band:
    """`rank` (size,) is each latent value's place among `count` blocks of `width`, and then the `border`."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        degree = np.diff(pattern.indptr)
        # A full row would make the band as wide as the matrix. Try each power of two as the limit.
        limits = 2 ** np.arange(int(np.median(degree)).bit_length(), int(degree.max()).bit_length() + 1)
        inner, width = min(
            (_ordered(pattern, np.flatnonzero(degree <= limit)) for limit in limits),
            key=lambda each: _operations(len(each[0]), each[1], len(degree) - len(each[0])),
        )
        self.count, self.width, self.border = -(-len(inner) // width), width, len(degree) - len(inner)
        self.height, self.banded = 2 * width + self.border, self.count * width
        self.entries = self.banded * self.height + self.border**2
        self.operations = _operations(self.banded, width, self.border)
        self.rank = np.full(len(degree), -1)
        self.rank[inner] = np.arange(len(inner))
        self.rank[self.rank < 0] = self.banded + np.arange(self.border)
        self.spare = np.arange(len(inner), self.banded)

    def positions(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Where the lower triangle holds the entries between two arrays of places."""
        row, column = np.maximum(one, other), np.minimum(one, other)
        block, within = np.divmod(column, self.width)
        inside = row < self.banded
        down = np.where(inside, row - block * self.width, 2 * self.width + row - self.banded)
        if np.any(inside & (down >= 2 * self.width)):
            raise ValueError("A design fills entries outside the analysed band. Analyse it with the others.")
        corner = self.banded * self.height + (row - self.banded) * self.border + column - self.banded
        return np.where(column < self.banded, (block * self.height + down) * self.width + within, corner)

    def entries_of(self, matrices: tuple[sparse.csr_array, ...]) -> sparse.csr_array:
        """(matrices, entries): each symmetric matrix's lower triangle."""
        held = lower_triangles(
            matrices, lambda row, column: self.positions(self.rank[row], self.rank[column])
        )
        return sparse.csr_array(held, shape=(len(matrices), self.entries))

    def pairs_of(self, design: Matrix) -> sparse.csr_array:
        """(rows, entries): the lower triangle of each row's outer product with itself."""
        held = sparse.csr_array(design, dtype=float, copy=True)
        held.sum_duplicates()
        counts = np.diff(held.indptr).astype(np.int64)
        first = np.repeat(held.indptr[:-1], counts)
        partners = np.arange(held.nnz) - first + 1
        one = np.repeat(np.arange(held.nnz), partners)
        other = np.arange(len(one)) - (np.cumsum(partners) - partners - first)[one]
        positions = self.positions(self.rank[held.indices[one]], self.rank[held.indices[other]])
        starts = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        pairs = (held.data[one] * held.data[other], positions, starts)
        return sparse.csr_array(pairs, shape=(len(counts), self.entries))


def _ordered(pattern: sparse.csr_array, inner: np.ndarray) -> tuple[np.ndarray, int]:
    """The `inner` values in an order of small bandwidth, and that bandwidth."""
    links = sparse.csr_array(pattern[inner][:, inner])
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    entries = sparse.coo_array(links[order][:, order])
    return inner[order], max(int(np.abs(entries.row - entries.col).max()), _NARROWEST)


def _operations(banded: int, width: int, border: int) -> float:
    """About the arithmetic of a factorisation and a selected inverse."""
    return 4.0 * banded * (width + border) ** 2 + 6.0 * banded * width * (width + border) + 3.0 * border**3
