"""The covariance of each cell with a total, given theta: minus the cell's derivative in a tilt eps * total.

The tilt acts as further observations on the cells, and adds to both H and r. The derivative is a central
difference along the mode's first-order path. Each pass over the cells is one compiled function of a block.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Array, Factor, Factorising, Neighbourhood
from densurf.engine.correction import CellBlock, Correction, LatentGaussian, combine
from densurf.engine.laplace import Mode

_TILT = 1e-4
"""The tilt, in units of the total's spread. Truncation then errs by 1e-8, and rounding by less."""


class _Tilted(NamedTuple):
    """`size` (batch, 1) is eps, and `latent` the mode under it. `variance` (batch,) is the plug-in's."""

    theta: Array
    size: Array
    latent: Array
    variance: Array


class _Kernels(NamedTuple):
    """The two compiled steps that use a factor of the tilted H."""

    factorise: Callable[[Any, Array], tuple[Factor, Any, Array]]
    shift: Callable[[Factor, Array], Array]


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
        self.add_skew = self.backend.compile(self._add_skew)
        self._own_kernels = self._compiled(self.system)

    def covariances(self, mode: Mode, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Plug-in and corrected, each (rows, cells). Member i's total has `shares[i]` of each cell."""
        rows = len(shares)
        shares = self.laplace.pad(shares, mode.latent.shape[0])
        sums = self._sums(mode, shares)
        surfaces = []
        for sign in (-1.0, 1.0):
            tilted, hessian, third = self.move(mode, *sums, sign)
            gaussian = self._gaussian(tilted, hessian, third, shares, self._own_kernels)
            surfaces.append(self.correction.surface(*gaussian, rows))
        down, up = surfaces
        step = 2 * self.backend.fetch(tilted.size)[:rows]
        return (down.plug_in - up.plug_in) / step, (down.corrected - up.corrected) / step

    def near(
        self, mode: Mode, shares: np.ndarray, near: Neighbourhood, error: float
    ) -> tuple[LatentGaussian, float]:
        """One member under a small tilt, and that tilt, for a forward difference.

        The corrected total's variance may have this relative `error`.
        """
        tilted, hessian, third = self.move(mode, *self._sums(mode, shares), 1.0)
        step = self.backend.fetch(tilted.size).item()
        kernels = self._compiled(near.within(error, step**2 * self.backend.fetch(tilted.variance).item()))
        return self._gaussian(tilted, hessian, third, shares, kernels), step

    def _compiled(self, system: Factorising) -> _Kernels:
        def factorise(hessian: Any, third: Array) -> tuple[Factor, Any, Array]:
            factor = system.factorise(hessian, third.shape[0])
            inverse = system.invert(factor)
            leverage = system.leverages(inverse, self.laplace.rows, third.shape[0])
            return factor, inverse, self.laplace.design.adjoint(leverage * third)

        def shift(factor: Factor, skew: Array) -> Array:
            return system.solve(factor, skew) / 2

        return _Kernels(self.backend.compile(factorise), self.backend.compile(shift))

    def _counted(self, shares: np.ndarray) -> Iterator[tuple[CellBlock, Array]]:
        """The blocks that any total counts, each with its shares."""
        for span, block in self.correction.blocks(lambda span: shares[:, span].any()):
            yield block, self.backend.send(shares[:, span])

    def _sums(self, mode: Mode, shares: np.ndarray) -> tuple[Array, Array]:
        batch, size = mode.latent.shape
        sums = self.backend.send(np.zeros((batch, size))), self.backend.send(np.zeros(batch))
        for block, own in self._counted(shares):
            sums = self.add_gradient(block, own, mode, *sums)
        return sums

    def _gaussian(
        self, tilted: _Tilted, hessian: Any, third: Array, shares: np.ndarray, kernels: _Kernels
    ) -> LatentGaussian:
        for block, own in self._counted(shares):
            hessian = self.add_hessian(block, own, tilted, hessian)
        factor, inverse, skew = kernels.factorise(hessian, third)
        for block, own in self._counted(shares):
            skew = self.add_skew(block, own, tilted, inverse, skew)
        return LatentGaussian(tilted.theta, tilted.latent, inverse, kernels.shift(factor, skew))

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
        variance = xp.abs(xp.sum(gradient * path, axis=1))
        scale = spread + xp.sqrt(variance)
        size = (sign * _TILT / xp.where(scale > 0, scale, 1.0))[:, None]
        latent = mode.latent - size * path
        loss = self.laplace.loss(mode.inputs, latent)
        tilted = _Tilted(mode.inputs.theta, size, latent, variance)
        return tilted, self.laplace.hessian(mode.inputs, loss), loss.third

    def _add_hessian(self, block: CellBlock, shares: Array, tilted: _Tilted, hessian: Any) -> Any:
        abundance, derivatives = self.correction.abundance(block, tilted.theta, tilted.latent)
        for rows, second in zip(block.rows, derivatives.second, strict=True):
            hessian = self.system.add(hessian, rows, tilted.size * shares * abundance * second)
        return hessian

    def _add_skew(self, block: CellBlock, shares: Array, tilted: _Tilted, inverse: Any, skew: Array) -> Array:
        abundance, derivatives = self.correction.abundance(block, tilted.theta, tilted.latent)
        leverages = self.correction.leverages(block, inverse, shares.shape[0])
        counted = tilted.size * shares * abundance
        return skew + block.adjoint([counted * combine(third, leverages) for third in derivatives.third])
