"""Abundance in each cell: the plug-in value, and the epsilon correction (Thorson and Kristensen 2016).

The corrected total is the derivative of the Laplace objective in a tilt eps * N, at zero. With cell
abundances m, it is the sum of m (1 + diag(A* H^-1 A*') / 2 - A* r): no further fit, and one pass over them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from densurf.engine.backend import Array, Matrix, Operator
from densurf.engine.cells import Cells, LinkDerivatives
from densurf.engine.contracts import CellAbundance
from densurf.engine.laplace import Laplace, Mode
from densurf.engine.spill import Spill

__all__ = ["CellAbundance", "CellBlock", "Correction", "LatentGaussian", "combine", "first_predictors"]

_CACHE_BYTES = 384 * 2**20
"""The prepared designs that are kept: those of two million cells under one field, or 40 years of 10,000."""

_ARRAYS_A_CELL = 4
"""The three of a surface, and one in passing."""


Predictors: TypeAlias = Sequence[tuple[np.ndarray, Matrix]]
"""The X* and A* of each of a link's predictors, on one block of cells."""


class CellBlock(NamedTuple):
    """Some cells on the device. It is an argument of compiled functions, so that blocks share their code."""

    area: Array
    fixed: tuple[Array, ...]
    designs: tuple[Operator, ...]
    rows: tuple[Any, ...]

    def adjoint(self, values: Sequence[Array]) -> Array:
        """sum_j A*_j' values[j]."""
        return sum(design.adjoint(weights) for design, weights in zip(self.designs, values, strict=True))


class LatentGaussian(NamedTuple):
    """What a surface needs of a `Mode`, which is far less than its factor."""

    theta: Array
    latent: Array
    inverse: Any
    shift: Array

    @classmethod
    def of(cls, mode: Mode) -> "LatentGaussian":
        return cls(mode.inputs.theta, mode.latent, mode.inverse, mode.shift)


class Correction:
    """A grid on a backend. Blocks are kept on the device while they fit, and otherwise sent again.

    `made` holds the `first_predictors`, if they have been made. It is emptied, to free their memory.
    """

    def __init__(self, laplace: Laplace, cells: Cells, made: list[Predictors] | None = None) -> None:
        self.laplace = laplace
        self.cells = cells
        self.backend = laplace.backend
        self.xp = laplace.xp
        self.cell_count = len(cells.area)
        self.member_bytes = 8 * _ARRAYS_A_CELL * self.cell_count
        made = made or first_predictors(cells)
        self._kept = [self._block(span, made.pop(0)) for span in cells.blocks[: len(made)]]
        self.predictor_count = len(self._kept[0].designs) if self._kept else 0
        self._spill = Spill()
        self._values = self.backend.compile(self._block_values)
        self._plug_in = self.backend.compile(self._block_plug_in)

    def __call__(self, mode: Mode, rows: int) -> CellAbundance:
        """The surface of the mode's first `rows` members, on the host."""
        return self.surface(*LatentGaussian.of(mode), rows)

    def surface(self, theta: Array, latent: Array, inverse: Any, shift: Array, rows: int) -> CellAbundance:
        values = np.empty((3, rows, len(self.cells.area)))
        for span, block in self.blocks():
            on_device = self._values(block, theta, latent, inverse, shift)
            values[:, :, span] = self.backend.fetch(on_device)[:, :rows]
        return CellAbundance(*values)

    def plug_in(self, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Each cell's abundance (rows, cells) at any `latent` (rows, latent), and one `theta` or one each."""
        rows = len(latent)
        padded = self.laplace.pad(latent)
        theta = self.laplace.pad(np.broadcast_to(theta, (rows, theta.shape[-1])), len(padded))
        given = self.backend.send(theta), self.backend.send(padded)
        blocks = [self.backend.fetch(self._plug_in(block, *given))[:rows] for _, block in self.blocks()]
        return np.hstack([np.empty((rows, 0)), *blocks])

    def blocks(self, wanted: Callable[[slice], Any] = lambda span: True) -> Iterator[tuple[slice, CellBlock]]:
        for index, span in enumerate(self.cells.blocks):
            if wanted(span):
                kept = index < len(self._kept)
                yield span, self._kept[index] if kept else self._block(span, self._predictors(span))

    def _predictors(self, span: slice) -> Predictors:
        """A spline's design takes far longer to make than to read, and a fit passes over it a dozen times."""
        if (stored := self._spill.get(span.start)) is not None:
            return list(zip(stored[::2], stored[1::2], strict=True))
        predictors = self.cells.predictors(span)
        arrays = [matrix for pair in predictors for matrix in pair if isinstance(matrix, np.ndarray)]
        if len(arrays) == 2 * len(predictors):
            self._spill.put(span.start, arrays)
        return predictors

    def abundance(self, block: CellBlock, theta: Array, latent: Array) -> tuple[Array, LinkDerivatives]:
        """The cells' abundance (batch, cells), and how it changes with their predictors."""
        etas = [
            theta[:, : fixed.shape[1]] @ fixed.T + design.apply(latent)
            for fixed, design in zip(block.fixed, block.designs, strict=True)
        ]
        derivatives = self.cells.link(self.xp, etas)
        return block.area * derivatives.density, derivatives

    def leverages(self, block: CellBlock, inverse: Any, batch: int) -> list[Array]:
        return [self.laplace.system.leverages(inverse, rows, batch) for rows in block.rows]

    def _block(self, span: slice, predictors: Predictors) -> CellBlock:
        return CellBlock(
            self.backend.send(self.cells.area[span]),
            tuple(self.backend.send(fixed) for fixed, _ in predictors),
            tuple(self.backend.operator(design) for _, design in predictors),
            tuple(self.laplace.system.rows(design) for _, design in predictors),
        )

    def _block_plug_in(self, block: CellBlock, theta: Array, latent: Array) -> Array:
        return self.abundance(block, theta, latent)[0]

    def _block_values(
        self, block: CellBlock, theta: Array, latent: Array, inverse: Any, shift: Array
    ) -> Array:
        return self.xp.stack(self.block_cells(block, theta, latent, inverse, shift))

    def block_cells(
        self, block: CellBlock, theta: Array, latent: Array, inverse: Any, shift: Array
    ) -> list[Array]:
        """The three arrays of a `CellAbundance`, on the device."""
        abundance, derivatives = self.abundance(block, theta, latent)
        leverages = self.leverages(block, inverse, latent.shape[0])
        shifts = [design.apply(shift) for design in block.designs]
        relative_bias = combine(derivatives.second, leverages) / 2 - combine(derivatives.first, shifts)
        log_variance = self.cells.link.log_variance(derivatives, leverages)
        return [abundance, abundance * (1 + relative_bias), log_variance]


def first_predictors(cells: Cells) -> list[Predictors]:
    """Those of as many blocks as will be kept."""
    made = []
    held = 0
    for span in cells.blocks:
        if held < _CACHE_BYTES:
            made.append(cells.predictors(span))
            held += sum(fixed.nbytes + _bytes(design) for fixed, design in made[-1])
    return made


def combine(factors: Sequence[Array | float], values: Sequence[Array]) -> Array:
    first, *others = (
        value if isinstance(factor, float) and factor == 1 else factor * value
        for factor, value in zip(factors, values, strict=True)
    )
    return sum(others, first)


def _bytes(design: Matrix) -> int:
    """About what a design takes once prepared: a dense one is packed twice, a sparse row has its pairs."""
    if isinstance(design, np.ndarray):
        return 3 * design.nbytes
    counts = np.diff(design.indptr).astype(np.int64)
    return int(np.sum(8 * counts * (counts + 5)))
