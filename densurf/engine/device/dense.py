"""Dense operators and systems as batched matrix products, in any array namespace.

A factor holds L^-1, so that after one batched triangular solve all else is a matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

from scipy import sparse

from densurf.engine.backend import Array, Backend, Factor, Matrix, Structure
from densurf.engine.structure import as_dense


class DenseOperator(NamedTuple):
    matrix: Array

    def apply(self, vectors: Array) -> Array:
        return vectors @ self.matrix.T

    def adjoint(self, vectors: Array) -> Array:
        return vectors @ self.matrix


class DenseSystem:
    """`whiten` takes matrices (batch, size, size) to the Factor of their inverse Cholesky factors."""

    def __init__(self, structure: Structure, backend: Backend, whiten: Callable[[Array], Factor]) -> None:
        self.backend, self.xp, self.size, self._whiten = backend, backend.xp, structure.size, whiten
        self.member_bytes = 8 * self.size**2
        self.solves_a_factorisation = self.size / 2
        flat = [matrix.reshape((1, self.size**2)) for matrix in structure.matrices]
        stacked = sparse.vstack([sparse.csr_array((0, self.size**2)), *flat], format="csr")
        self._penalties = backend.operator(stacked)

    def rows(self, design: Matrix) -> Array:
        # A product with a design makes a copy of it for each member.
        self.member_bytes = max(self.member_bytes, 8 * self.size * (self.size + design.shape[0]))
        return self.backend.send(as_dense(design))

    def assemble(self, coefficients: Array) -> Array:
        shape = (coefficients.shape[0], self.size, self.size)
        return self.xp.reshape(self._penalties.adjoint(coefficients), shape)

    def add(self, matrix: Array, rows: Array, weights: Array) -> Array:
        # Stacked, the members make one large product.
        scaled = self.xp.reshape(weights[:, None, :] * rows.T, (weights.shape[0] * self.size, rows.shape[0]))
        return matrix + self.xp.reshape(scaled @ rows, matrix.shape)

    def factorise(self, matrix: Array, batch: int) -> Factor:
        if self.size == 0:
            return Factor(matrix, self.xp.sum(matrix, axis=(1, 2)))
        return self._whiten(matrix)

    def solve(self, factor: Factor, vectors: Array) -> Array:
        root = factor.values
        if root.shape[0] != vectors.shape[0]:
            return vectors @ root[0, ...].T @ root[0, ...]
        return (vectors[:, None, :] @ self.xp.matrix_transpose(root) @ root)[:, 0, :]

    def invert(self, factor: Factor) -> Array:
        return factor.values

    def traces(self, inverse: Array, batch: int) -> Array:
        whole = self.xp.matrix_transpose(inverse) @ inverse
        return self._penalties.apply(self.xp.reshape(whole, (batch, self.size**2)))

    def leverages(self, inverse: Array, rows: Array, batch: int) -> Array:
        whitened = self.xp.reshape(inverse, (batch * self.size, self.size)) @ rows.T
        return self.xp.sum(self.xp.reshape(whitened * whitened, (batch, self.size, rows.shape[0])), axis=1)


def dense_operations(size: int) -> float:
    """About the arithmetic of one evaluation, with twice as many observations as latent values."""
    return 10.0 * size**3
