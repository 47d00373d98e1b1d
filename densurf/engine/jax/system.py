"""Cholesky factors in JAX: dense, and along a bordered band. See `band` for the layout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from densurf.engine.backend import Array, Factor, Matrix, Structure
from densurf.engine.jax.band import Band
from densurf.engine.jax.operators import SparseOperator


def whiten(matrix: Array) -> Factor:
    """L^-1 from the lower triangles (batch, size, size). JAX fills a member that fails with NaN."""
    if matrix.shape[1] == 0:
        return Factor(matrix, jnp.zeros(len(matrix)))
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[1]), matrix.shape)
    root = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return Factor(root, 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1))


class _Chain(NamedTuple):
    """`roots` (count, batch, width, width) are the inverses of L's diagonal blocks, and `corner` of its last.

    `links` (count, batch, width + border, width) are L's rows below each: the next block, then the border.
    """

    roots: Array
    links: Array
    corner: Array


class BandSystem:
    """A matrix is (batch, entries). An inverse has the entries off its diagonal doubled."""

    def __init__(self, structure: Structure, band: Band, send: Callable[[np.ndarray], Array]) -> None:
        self.band, self._send = band, send
        self.member_bytes = 2 * 8 * band.entries
        self.solves_a_factorisation = band.operations / (8 * band.entries)
        self._penalties = SparseOperator.of(band.entries_of(structure.matrices), send)

    def rows(self, design: Matrix) -> SparseOperator:
        return SparseOperator.of(self.band.pairs_of(design), self._send)

    def assemble(self, coefficients: Array) -> Array:
        spare = self.band.positions(self.band.spare, self.band.spare)
        return self._penalties.adjoint(coefficients).at[:, spare].set(1.0)

    def add(self, matrix: Array, rows: SparseOperator, weights: Array) -> Array:
        return matrix + rows.adjoint(weights)

    def factorise(self, matrix: Array, batch: int) -> Factor:
        band, width = self.band, self.band.width

        def eliminate(update: Array, panel: Array) -> tuple[Array, Any]:
            """`update` is what the blocks before subtract from this one's rows and the border's."""
            block = whiten(panel[:, :width] - update[:, :width, :width])
            link = panel[:, width:].at[:, width:].add(-update[:, width:, :width]) @ block.values.mT
            return (link @ link.mT).at[:, width:, width:].add(update[:, width:, width:]), (block, link)

        panels, corner = jnp.split(matrix, [band.banded * band.height], axis=1)
        panels = panels.reshape(batch, band.count, band.height, width).swapaxes(0, 1)
        nothing = jnp.zeros((batch, width + band.border, width + band.border))
        update, (blocks, links) = jax.lax.scan(eliminate, nothing, panels)
        last = whiten(corner.reshape(batch, band.border, band.border) - update[:, width:, width:])
        total = blocks.log_determinant.sum(axis=0) + last.log_determinant
        return Factor(_Chain(blocks.values, links, last.values), total)

    def solve(self, factor: Factor, vectors: Array) -> Array:
        band, width, batch = self.band, self.band.width, len(vectors)
        roots, links, corner = factor.values
        if len(corner) != batch:
            roots, links, corner = roots[:, :1], links[:, :1], corner[:1]

        def forward(update: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            root, link, given = at
            found = root @ (given - update[:, :width])
            return (link @ found).at[:, width:].add(update[:, width:]), found

        def backward(known: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            root, link, given = at
            found = root.mT @ (given - link.mT @ known)
            return known.at[:, :width].set(found), found

        placed = jnp.zeros((batch, band.banded + band.border, 1)).at[:, band.rank, 0].set(vectors)
        blocks = placed[:, : band.banded].reshape(batch, band.count, width, 1).swapaxes(0, 1)
        nothing = jnp.zeros((batch, width + band.border, 1))
        update, halves = jax.lax.scan(forward, nothing, (roots, links, blocks))
        border = corner.mT @ (corner @ (placed[:, band.banded :] - update[:, width:]))
        known = nothing.at[:, width:].set(border)
        blocks = jax.lax.scan(backward, known, (roots, links, halves), reverse=True)[1]
        return jnp.hstack([blocks.swapaxes(0, 1).reshape(batch, -1), border[..., 0]])[:, band.rank]

    def invert(self, factor: Factor) -> Array:
        """Takahashi's recursion by blocks, from the last back."""
        width, border, (roots, links, corner) = self.band.width, self.band.border, factor.values
        batch, last = len(corner), corner.mT @ corner

        def recede(known: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            """`known` is the inverse on the next block's rows and the border's."""
            root, link = at
            multipliers = link @ root
            below = -known @ multipliers
            own, edge = root.mT @ root - multipliers.mT @ below, below[:, width:]
            panel = jnp.concat([own * (2 - jnp.eye(width)), 2 * below], axis=1)
            return jnp.block([[own, edge.mT], [edge, last]]), panel

        known = jnp.pad(last, ((0, 0), (width, 0), (width, 0)))
        panels = jax.lax.scan(recede, known, (roots, links), reverse=True)[1]
        parts = (panels.swapaxes(0, 1), last * (2 - jnp.eye(border)))
        return jnp.hstack([part.reshape(batch, part.size // batch) for part in parts])

    def traces(self, inverse: Array, batch: int) -> Array:
        return self._penalties.apply(inverse)

    def leverages(self, inverse: Array, rows: SparseOperator, batch: int) -> Array:
        return rows.apply(inverse)
