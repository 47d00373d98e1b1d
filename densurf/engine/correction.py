"""Abundance in each cell: the plug-in value, and the epsilon correction (Thorson and Kristensen 2016).

The corrected total is the derivative of the Laplace objective in a tilt eps * N, at zero. With cell
abundances m, it is the sum of m (1 + diag(A* H^-1 A*') / 2 - A* r): no further fit, and one pass over the cells.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Array, Matrix, Operator
from densurf.engine.cells import Cells, Local
from densurf.engine.laplace import Laplace, Mode

_CACHE_BYTES = 256 * 2**20
_TILT = 1e-4


class Surface(NamedTuple):
    """Values for each cell, (batch, cells). `log_variance` is that of log abundance, given theta."""

    plug_in: np.ndarray
    corrected: np.ndarray
    log_variance: np.ndarray


class _Block:
    """Some cells on the device."""

    def __init__(self, laplace: Laplace, cells: Cells, span: slice) -> None:
        backend, predictors = laplace.backend, cells.predictors(span)
        self.span, self.link, self.xp, self.system = span, cells.link, backend.xp, laplace.system
        self.area = backend.send(cells.area[span])
        self.fixed = [backend.send(fixed) for fixed, _ in predictors]
        self.designs: list[Operator] = [backend.operator(design) for _, design in predictors]
        self.rows = [laplace.system.rows(design) for _, design in predictors]
        self.bytes = sum(fixed.nbytes + _bytes(design) for fixed, design in predictors)
        self.surface = backend.compile(self._surface)

    def local(self, theta: Array, latent: Array) -> tuple[Array, Local]:
        etas = [
            theta[:, : fixed.shape[1]] @ fixed.T + design.apply(latent)
            for fixed, design in zip(self.fixed, self.designs, strict=True)
        ]
        local = self.link(self.xp, etas)
        return self.area * local.density, local

    def leverages(self, inverse: Any, batch: int) -> list[Array]:
        return [self.system.leverages(inverse, rows, batch) for rows in self.rows]

    def pull_back(self, values: Sequence[Array]) -> Array:
        """sum_j A*_j' values[j]."""
        return sum(design.adjoint(each) for design, each in zip(self.designs, values, strict=True))

    def _surface(self, theta: Array, latent: Array, inverse: Any, shift: Array) -> Array:
        abundance, local = self.local(theta, latent)
        leverages = self.leverages(inverse, latent.shape[0])
        lift = _dot(local.bends, leverages) / 2 - _dot(local.slopes, [d.apply(shift) for d in self.designs])
        return self.xp.stack([abundance, abundance * (1 + lift), self.link.log_variance(local, leverages)])


class Correction:
    """A grid on a backend. Blocks are kept on the device while they fit, and otherwise made again."""

    def __init__(self, laplace: Laplace, cells: Cells) -> None:
        self.laplace, self.cells, self.backend, self.xp = laplace, cells, laplace.backend, laplace.xp
        self._kept: list[_Block] = []
        for span in cells.blocks:
            if sum(block.bytes for block in self._kept) < _CACHE_BYTES:
                self._kept.append(_Block(laplace, cells, span))

    def __call__(self, mode: Mode, rows: int) -> Surface:
        """The surface of the mode's first `rows` members, on the host."""
        return self._surface(mode.inputs.theta, mode.latent, mode.inverse, mode.shift, rows)

    def plug_in(self, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Each cell's abundance (rows, cells) at any `latent` (rows, latent), and one `theta` or one a row."""
        rows, send, pad = len(latent), self.backend.send, self.laplace.pad
        given = send(pad(np.broadcast_to(theta, (rows, theta.shape[-1])))), send(pad(latent))
        found = [self.backend.fetch(block.local(*given)[0])[:rows] for block in self._blocks()]
        return np.hstack([np.empty((rows, 0)), *found])

    def covariances(self, mode: Mode, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance, given theta, of each cell with a total: plug-in and corrected, each (rows, cells).

        Member i's total has `shares[i]` (rows, cells) of each cell. The covariance is minus the cell's
        derivative in the tilt, taken by a central difference along the mode's first-order path.
        """
        xp, system, rows = self.xp, self.laplace.system, len(shares)
        weights = self.backend.send(self.laplace.pad(shares))
        with np.errstate(all="ignore"):
            gradient, spread = xp.zeros_like(mode.latent), xp.zeros_like(mode.factor.log_determinant)
            for block in self._blocks():
                abundance, local = block.local(mode.inputs.theta, mode.latent)
                counted = weights[:, block.span] * abundance
                gradient = gradient + block.pull_back([counted * slope for slope in local.slopes])
                spread = spread + xp.sum(
                    xp.abs(counted) * block.leverages(mode.inverse, weights.shape[0])[0], axis=1
                )
            path = system.solve(mode.factor, gradient)
            scale = spread + xp.sqrt(xp.abs(xp.sum(gradient * path, axis=1)))
            tilt = (_TILT / xp.where(scale > 0, scale, 1.0))[:, None]
            down, up = (self._tilted(mode, mode.latent - e * path, e * weights, rows) for e in (-tilt, tilt))
        step = 2 * self.backend.fetch(tilt)[:rows]
        return (down.plug_in - up.plug_in) / step, (down.corrected - up.corrected) / step

    def _tilted(self, mode: Mode, latent: Array, tilts: Array, rows: int) -> Surface:
        """The tilt acts as further observations on the cells, and adds to both H and r."""
        laplace, system, theta, batch = self.laplace, self.laplace.system, mode.inputs.theta, latent.shape[0]
        loss = laplace.loss(mode.inputs, latent)
        hessian = laplace.hessian(mode.inputs, loss)
        for block in self._blocks():
            abundance, local = block.local(theta, latent)
            for each, bend in zip(block.rows, local.bends, strict=True):
                hessian = system.add(hessian, each, tilts[:, block.span] * abundance * bend)
        factor = system.factorise(hessian, batch)
        inverse = system.invert(factor)
        skew = laplace.design.adjoint(system.leverages(inverse, laplace.rows, batch) * loss.third)
        for block in self._blocks():
            abundance, local = block.local(theta, latent)
            leverages, tilted = block.leverages(inverse, batch), tilts[:, block.span] * abundance
            skew = skew + block.pull_back([tilted * _dot(twists, leverages) for twists in local.twists])
        return self._surface(theta, latent, inverse, system.solve(factor, skew) / 2, rows)

    def _surface(self, theta: Array, latent: Array, inverse: Any, shift: Array, rows: int) -> Surface:
        values = np.empty((3, rows, len(self.cells.area)))
        for block in self._blocks():
            values[:, :, block.span] = self.backend.fetch(block.surface(theta, latent, inverse, shift))[
                :, :rows
            ]
        return Surface(*values)

    def _blocks(self) -> Iterator[_Block]:
        yield from self._kept
        for span in self.cells.blocks[len(self._kept) :]:
            yield _Block(self.laplace, self.cells, span)


def _dot(factors: Sequence[Array | float], values: Sequence[Array]) -> Array:
    return sum(factor * value for factor, value in zip(factors, values, strict=True))


def _bytes(design: Matrix) -> int:
    """About what a design takes once prepared: a sparse row is held with the pairs of its entries."""
    if isinstance(design, np.ndarray):
        return design.nbytes
    counts = np.diff(design.indptr).astype(np.int64)
    return int(np.sum(8 * counts * (counts + 5)))
