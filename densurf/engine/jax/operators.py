"""A sparse matrix that compiled JAX functions can take as an argument."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from densurf.engine.backend import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseOperator:
    """The entries in order of rows. Those past the last row are padding, which every product drops."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: sparse.csr_array, send: Callable[[np.ndarray], Array]) -> "SparseOperator":
        entries, (height, width) = sparse.coo_array(matrix), matrix.shape
        # Rounding the count up gives the blocks of a grid the same few shapes, and so the same code.
        spare = (0, -entries.nnz % (1 << max(entries.nnz.bit_length() - 3, 0)))
        index = np.int32 if max(height, width) < 2**31 else np.int64
        rows = np.pad(entries.row.astype(index), spare, constant_values=height)
        columns = np.pad(entries.col.astype(index), spare, constant_values=width)
        return cls(send(rows), send(columns), send(np.pad(entries.data.astype(float), spare)), matrix.shape)

    def apply(self, vectors: Array) -> Array:
        return self._product(vectors, self.columns, self.rows, self.shape[0])

    def adjoint(self, vectors: Array) -> Array:
        return self._product(vectors, self.rows, self.columns, self.shape[1])

    def _product(self, vectors: Array, sources: Array, targets: Array, count: int) -> Array:
        # With members as the fastest axis, each entry reads and writes one run of memory.
        terms = jnp.take(vectors.T, sources, axis=0, mode="clip") * self.values[:, None]
        return jax.ops.segment_sum(terms, targets, count, mode="drop").T
