"""The covariance of each cell with a total, given theta: minus the cell's derivative in a tilt eps * total.

The tilt acts as further observations on the cells, and adds to both H and r. The derivative is a central
difference along the mode's first-order path. Each pass over the cells is one compiled function of a block.
"""

from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Array, Factor
from densurf.engine.correction import CellAbundance, CellBlock, Correction, combine
from densurf.engine.laplace import Mode

_TILT = 1e-4
"""The tilt, in units of the total's spread. Truncation then errs by 1e-8, and rounding by less."""


class _Tilted(NamedTuple):
    """`size` (batch, 1) is eps, and `latent` the mode under it."""

    theta: Array
    size: Array
    latent: Array


class Tilt:
    def __init__(self, correction: Correction) -> None:
        self.correction = correction
        self.laplace = correction.laplace
        self.backend = correction.backend
        self.xp = self.backend.xp
        self.system = self.laplace.system
        self.add_gradient = self.backend.compile(self._add_gradient)
        self.move = self.backend.compile(self._move)
        self.add_hessian = self.backend.compile(self._add_hessian)
        self.factorise = self.backend.compile(self._factorise)
        self.add_skew = self.backend.compile(self._add_skew)
        self.shift = self.backend.compile(self._shift)

    def covariances(self, mode: Mode, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Plug-in and corrected, each (rows, cells). Member i's total has `shares[i]` of each cell."""
        rows = len(shares)
        batch, size = mode.latent.shape
        shares = self.laplace.pad(shares, batch)
        send = self.backend.send
        sums = send(np.zeros((batch, size))), send(np.zeros(batch))
        for span, block in self.correction.blocks():
            sums = self.add_gradient(block, send(shares[:, span]), mode, *sums)
        surfaces = []
        for sign in (-1.0, 1.0):
            tilted, hessian, third = self.move(mode, *sums, sign)
            surfaces.append(self._surface(tilted, hessian, third, shares, rows))
        down, up = surfaces
        step = 2 * self.backend.fetch(tilted.size)[:rows]
        return (down.plug_in - up.plug_in) / step, (down.corrected - up.corrected) / step

    def _surface(
        self, tilted: _Tilted, hessian: Any, third: Array, shares: np.ndarray, rows: int
    ) -> CellAbundance:
        send = self.backend.send
        for span, block in self.correction.blocks():
            hessian = self.add_hessian(block, send(shares[:, span]), tilted, hessian)
        factor, inverse, skew = self.factorise(hessian, third)
        for span, block in self.correction.blocks():
            skew = self.add_skew(block, send(shares[:, span]), tilted, inverse, skew)
        return self.correction.surface(tilted.theta, tilted.latent, inverse, self.shift(factor, skew), rows)

    def _add_gradient(
        self, block: CellBlock, shares: Array, mode: Mode, gradient: Array, spread: Array
    ) -> tuple[Array, Array]:
        """Add a block's part of the total's gradient in u, and of its leverage."""
        abundance, derivatives = self.correction.abundance(block, mode.inputs.theta, mode.latent)
        counted = shares * abundance
        leverage = self.system.leverages(mode.inverse, block.rows[0], shares.shape[0])
        return (
            gradient + block.adjoint([counted * first for first in derivatives.first]),
            spread + self.xp.sum(self.xp.abs(counted) * leverage, axis=1),
        )

    def _move(self, mode: Mode, gradient: Array, spread: Array, sign: float) -> tuple[_Tilted, Any, Array]:
        """A tilt small beside the total's spread, with the observations' own H and l3 at its mode."""
        xp = self.xp
        path = self.system.solve(mode.factor, gradient)
        scale = spread + xp.sqrt(xp.abs(xp.sum(gradient * path, axis=1)))
        size = (sign * _TILT / xp.where(scale > 0, scale, 1.0))[:, None]
        latent = mode.latent - size * path
        loss = self.laplace.loss(mode.inputs, latent)
        return _Tilted(mode.inputs.theta, size, latent), self.laplace.hessian(mode.inputs, loss), loss.third

    def _add_hessian(self, block: CellBlock, shares: Array, tilted: _Tilted, hessian: Any) -> Any:
        abundance, derivatives = self.correction.abundance(block, tilted.theta, tilted.latent)
        for rows, second in zip(block.rows, derivatives.second, strict=True):
            hessian = self.system.add(hessian, rows, tilted.size * shares * abundance * second)
        return hessian

    def _factorise(self, hessian: Any, third: Array) -> tuple[Factor, Any, Array]:
        factor = self.system.factorise(hessian, third.shape[0])
        inverse = self.system.invert(factor)
        leverage = self.system.leverages(inverse, self.laplace.rows, third.shape[0])
        return factor, inverse, self.laplace.design.adjoint(leverage * third)

    def _add_skew(self, block: CellBlock, shares: Array, tilted: _Tilted, inverse: Any, skew: Array) -> Array:
        abundance, derivatives = self.correction.abundance(block, tilted.theta, tilted.latent)
        leverages = self.correction.leverages(block, inverse, shares.shape[0])
        counted = tilted.size * shares * abundance
        return skew + block.adjoint([counted * combine(third, leverages) for third in derivatives.third])

    def _shift(self, factor: Factor, skew: Array) -> Array:
        return self.system.solve(factor, skew) / 2
