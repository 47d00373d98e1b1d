"""Each cell's abundance and its derivatives, summed over times in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.memory import require_memory
from densurf.engine.backend import Matrix
from densurf.engine.correction import Correction
from densurf.engine.solver import Solver
from densurf.engine.symbolic import OutsidePatternError
from densurf.model.fit import Fit

_STEP = 1e-4
"""In each of the variances' parameters, for a forward difference of the bias correction."""


@dataclass(frozen=True)
class CellSums:
    """`plug_in` and `corrected` are (cells,).

    `fixed` and `latent` are (cells, any): the plug-in abundance's gradients in the fixed effects and in the
    latent values. `correction` (cells, parameters) is that of the bias correction, at a fixed plug-in.
    """

    plug_in: np.ndarray
    corrected: np.ndarray
    fixed: np.ndarray
    latent: Matrix
    correction: np.ndarray

    def placed(self, positions: np.ndarray, count: int) -> "CellSums":
        """Among `count` cells, the rest of which have nothing."""
        if count == len(positions) and np.array_equal(positions, np.arange(count)):
            return self
        own = np.arange(len(positions))
        placing = sparse.csr_array((np.ones(len(own)), (positions, own)), shape=(count, len(own)))
        return CellSums(*(placing @ values for values in vars(self).values()))

    def __add__(self, other: "CellSums") -> "CellSums":
        """`other` may have further cells."""
        own = self.placed(np.arange(len(self.plug_in)), len(other.plug_in))
        return CellSums(*(values + getattr(other, name) for name, values in vars(own).items()))

    def __truediv__(self, count: int) -> "CellSums":
        return CellSums(*(values / count for values in vars(self).values()))


class CellSummation:
    """A fit's mode, and one a step along each parameter of its family and its terms, for any grid."""

    def __init__(self, fit: Fit) -> None:
        problem, optimum = fit.problem, fit.optimum
        self.problem = problem
        self.optimum = optimum
        is_moved = ~optimum.held & (np.arange(len(optimum.theta)) >= len(problem.model.effects))
        self.moved = np.flatnonzero(is_moved & bool(problem.model.latent))
        self._prepare(problem.solver())

    def __call__(self, table: pd.DataFrame) -> CellSums:
        """Those of one time's cells."""
        cells = self.problem.cells(table)
        try:
            return _stacked([self._block(table.iloc[span]) for span in cells.blocks])
        except OutsidePatternError:  # A sparse inverse has only the entries that its solver's cells read.
            self._prepare(Solver(self.problem.model, cells, self.solver.backend))
            return _stacked([self._block(table.iloc[span]) for span in cells.blocks])

    def _prepare(self, solver: Solver) -> None:
        optimum = self.optimum
        count = len(self.optimum.theta)
        steps = np.vstack([np.zeros(count), _STEP * np.eye(count)[self.moved]])
        require_memory(
            len(steps) * solver.laplace.member_bytes, "A season of this model", "Use a coarser mesh."
        )

        def modes(rows: slice) -> tuple[Any, int]:
            theta = optimum.theta + steps[rows]
            latent = optimum.latent + steps[rows] @ optimum.latent_slopes
            return solver.evaluate(self.problem.batch, theta, latent).mode, len(theta)

        self.solver = solver
        self.modes = solver.in_parts(len(steps), modes)

    def _block(self, table: pd.DataFrame) -> CellSums:
        cells = self.problem.cells(table)
        theta = self.optimum.theta
        latent = self.optimum.latent
        designs = cells.predictors(slice(None))
        correction = Correction(self.solver.laplace, cells, [designs])
        plug_in, corrected, _ = np.concatenate([correction(*mode) for mode in self.modes], axis=1)
        factors = np.divide(corrected, plug_in, out=np.ones_like(plug_in), where=plug_in > 0)
        slopes = np.zeros((len(table), len(theta)))
        slopes[:, self.moved] = (plug_in[0] * (factors[1:] - factors[0])).T / _STEP
        link = cells.link(
            np, [fixed @ theta[: fixed.shape[1]] + design @ latent for fixed, design in designs]
        )
        weights = [sparse.diags_array(plug_in[0] * first) for first in link.first]
        gradients = [
            [weight @ matrix for weight, matrix in zip(weights, matrices, strict=True)]
            for matrices in zip(*designs, strict=True)
        ]
        outer, inner = (sum(rest, first) for first, *rest in gradients)
        return CellSums(plug_in[0], corrected[0], outer, inner, slopes)


def _stacked(blocks: list[CellSums]) -> CellSums:
    """Consecutive blocks of cells as one."""
    columns = zip(*(vars(block).values() for block in blocks), strict=True)
    return CellSums(
        *(
            sparse.vstack(each, format="csr") if sparse.issparse(each[0]) else np.concatenate(each)
            for each in columns
        )
    )
