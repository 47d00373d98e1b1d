"""Any function of the latent values and parameters, corrected for bias, expansion each of many cells.

The epsilon correction of m(eta) is m + <Cov(eta), m''> / 2 - m' . (A r): `engine.correction` for any m.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Array
from densurf.engine.contracts import CellAbundance
from densurf.engine.joint.density import PieceSum, on_host
from densurf.engine.joint.laplace import PieceLaplace, PieceMode
from densurf.engine.joint.pieces import Data, Rows, SlotHessian, local_piece
from densurf.engine.model import spans

_TILT = 1e-4
"""The step of a central difference, in standard errors of the total: its errors are then near 1e-8."""


class PieceCells:
    """The rows of some functions, one after another, each with its data."""

    def __init__(self, functions: Sequence[Rows], data: Sequence[Data]) -> None:
        self.functions, self.data = functions, tuple(data)
        self.area = np.ones(sum(rows.count for rows in functions))
        self.density = PieceSum([local_piece(rows) for rows in functions])
        placed = zip(functions, spans([rows.count for rows in functions]), strict=True)
        self.slot_cell = np.concatenate([own.start + rows.slots.ravel() % rows.count for rows, own in placed])
        self.entry_cell = self.slot_cell[self.density.pairs[0]]
        self.expand = on_host(self._expand)

    def _expand(self, eta: Array, theta: Array, data: tuple[Data, ...]) -> tuple[Array, ...]:
        """Each cell's value, each slot's gradient, and each pair's entry of the Hessian."""
        import jax.numpy as jnp

        expansions = [
            (rows.values(eta[own], theta, given), *rows.derivatives(eta[own], theta, given))
            for rows, own, given in zip(self.functions, self.density.spans, data, strict=True)
        ]
        return tuple(
            jnp.concatenate([part.ravel() for part in parts]) for parts in zip(*expansions, strict=True)
        )


class _Expansion(NamedTuple):
    """`PieceCells.expand` for a batch."""

    values: np.ndarray
    gradients: np.ndarray
    entries: np.ndarray


class PieceCorrection:
    """`engine.correction.Correction` for PieceCells."""

    def __init__(self, laplace: PieceLaplace, cells: PieceCells) -> None:
        self.laplace = laplace
        self.cells = cells
        self.density = cells.density
        self.cell_count = len(cells.area)
        self.member_bytes = 32 * len(cells.entry_cell)
        self.design = laplace.backend.operator(cells.density.design)
        self.rows = laplace.base.rows(cells.density.probes)
        self._over_slots, self._over_entries = (
            sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), own)), (len(own), len(cells.area)))
            for own in (cells.slot_cell, cells.entry_cell)
        )

    def __call__(self, mode: PieceMode, rows: int) -> CellAbundance:
        with np.errstate(all="ignore"):
            values, corrected, variance = self.moments(mode)
            return CellAbundance(values, corrected, variance / values**2)

    def moments(self, mode: PieceMode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's plug-in value, its corrected value, and its variance given theta to first order."""
        expansion = self._expand(mode.inputs.theta, mode.latent)
        covariances = self._covariances(mode.factor, mode.inverse)
        first, second = self.density.pairs
        second_order = (expansion.entries * covariances) @ self._over_entries / 2
        first_order = (expansion.gradients * self.design.apply(mode.shift)) @ self._over_slots
        variance = (
            expansion.gradients[:, first] * expansion.gradients[:, second] * covariances
        ) @ self._over_entries
        return expansion.values, expansion.values + second_order - first_order, variance

    def covariances(self, mode: PieceMode, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance, given theta, of each cell with member i's total, which has `shares[i]` of each
        cell.

        It is minus the cell's derivative in a tilt by the total, taken along the mode's first-order path.
        """
        with np.errstate(all="ignore"):
            expansion = self._expand(mode.inputs.theta, mode.latent)
            gradient = self.design.adjoint(expansion.gradients * shares[:, self.cells.slot_cell])
            path = self.laplace.system.solve(mode.factor, gradient)
            traces = (
                expansion.entries
                * shares[:, self.cells.entry_cell]
                * self._covariances(mode.factor, mode.inverse)
            )
            scale = np.abs(traces).sum(axis=1) + np.sqrt(np.abs(np.sum(gradient * path, axis=1)))
            tilt = (_TILT / np.where(scale > 0, scale, 1.0))[:, None]
            down, up = (
                self.moments(self._tilted(mode, mode.latent - e * path, e * shares)) for e in (-tilt, tilt)
            )
            return (down[0] - up[0]) / (2 * tilt), (down[1] - up[1]) / (2 * tilt)

    def _tilted(self, mode: PieceMode, latent: np.ndarray, tilts: np.ndarray) -> PieceMode:
        """The tilt is one more piece, which adds to both H and r."""
        laplace, inputs = self.laplace, mode.inputs
        tilts = tilts[:, self.cells.entry_cell]
        hessian = laplace.hessian(inputs, latent)
        weights = (tilts * self._expand(inputs.theta, latent).entries) @ self.density.fold.T
        factor = laplace.factorise(inputs, hessian, (self.rows, weights))
        inverse = laplace.base.invert(factor.values.base)
        members = zip(
            self.design.apply(latent), inputs.theta, tilts * self._covariances(factor, inverse), strict=True
        )
        own = [
            self.density.skew(eta, theta, self.cells.data, SlotHessian(each, np.empty(0), np.empty((0, 0))))[
                0
            ]
            for eta, theta, each in members
        ]
        skew = laplace.skew(inputs, latent, factor, inverse)[0] + self.design.adjoint(np.array(own))
        return PieceMode(inputs, latent, factor, inverse, laplace.system.solve(factor, skew) / 2)

    def _expand(self, theta: np.ndarray, latent: np.ndarray) -> _Expansion:
        members = zip(self.design.apply(latent), theta, strict=True)
        expansions = [self.cells.expand(eta, own, self.cells.data) for eta, own in members]
        return _Expansion(*map(np.array, zip(*expansions, strict=True)))

    def _covariances(self, factor: Any, inverse: Any) -> np.ndarray:
        """The covariance of each pair of slots: (batch, entries)."""
        leverages = self.laplace.system.leverages(factor, inverse, self.density.probes, self.rows)
        return np.asarray(leverages @ self.density.fold)
