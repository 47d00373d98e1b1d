"""The likelihood of distances given detection, for a batch of parameters and of weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.engine.optimiser import Bounds
from densurf.engine.parameter import COMPLEX_STEP
from densurf.likelihoods.detection.cases import Cases
from densurf.likelihoods.detection.curve import Curve, Settings

LARGEST_SHAPE = 50.0
"""A hazard-rate of this shape is a step to any survey's eye, and the likelihood is flat beyond it."""


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in sorted order, and which of them each row is."""
    order = np.lexsort(matrix.T[::-1]) if matrix.shape[1] else np.arange(len(matrix))
    ordered = matrix[order]
    fresh = np.ones(len(matrix), dtype=bool)
    fresh[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    which = np.empty(len(matrix), dtype=np.int64)
    which[order] = np.cumsum(fresh) - 1
    return ordered[fresh], which


def jacobian(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """An analytic function's exact derivatives at points (batch, inputs): (batch, outputs, inputs)."""
    batch, count = points.shape
    probes = points[:, None, :] + 1j * COMPLEX_STEP * np.eye(count)
    values = function(probes.reshape(batch * count, count))
    return values.imag.reshape(batch, count, values.shape[1]).transpose(0, 2, 1) / COMPLEX_STEP


def whitening(matrix: np.ndarray) -> np.ndarray:
    """A change of basis that makes the columns orthogonal, with a largest entry of 1."""
    if matrix.shape[1] == 0:
        return np.zeros((0, 0))
    orthogonal, triangle = np.linalg.qr(matrix)
    return np.linalg.inv(triangle) * np.sign(np.diag(triangle)) / np.abs(orthogonal).max(axis=0)


@dataclass(frozen=True, eq=False)
class DistanceLikelihood:
    """Sightings between `lower` and `upper` (sightings,), equal for an exact distance, with their `design`.

    Fits move a working point, in which the design's columns and the adjustment terms are whitened, so that
    neither units nor the scale of a covariate matter. Identical sightings are evaluated once, as one case.
    """

    curve: Curve
    lower: np.ndarray
    upper: np.ndarray
    design: np.ndarray

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, row = distinct_rows(self.design)
        binned = self.upper > self.lower
        return rows, *distinct_rows(np.column_stack([binned, row, self.lower, self.upper]))

    @property
    def rows(self) -> np.ndarray:
        """The distinct rows of the design."""
        return self._distinct[0]

    @property
    def case(self) -> np.ndarray:
        """The case of each sighting: (sightings,)."""
        return self._distinct[2]

    @cached_property
    def row(self) -> np.ndarray:
        """The distinct row of each case: (cases,)."""
        return self._distinct[1][:, 1].astype(np.int64)

    @property
    def scale_columns(self) -> slice:
        first = int(self.curve.key_function.has_shape)
        return slice(first, first + self.design.shape[1])

    @property
    def count(self) -> int:
        return self.scale_columns.stop + len(self.curve.adjustments.orders)

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray]:
        return whitening(self.rows), whitening(self.curve.adjustments.terms(np.linspace(0, 1, 101)))

    @cached_property
    def whitened(self) -> np.ndarray:
        return self.rows @ self._bases[0]

    @cached_property
    def arrays(self) -> Cases:
        binned, _, lower, upper = self._distinct[1].T
        exact = int(np.sum(binned == 0))
        return Cases(
            self.curve, self.whitened[None], self.row[None], lower[None], upper[None], exact, self._bases[1]
        )

    @property
    def bounds(self) -> Bounds:
        lower = np.full(self.count, -np.inf)
        upper = np.full(self.count, np.inf)
        if self.curve.key_function.has_shape:
            lower[0] = np.log(self.curve.key_function.least_shape)
            upper[0] = np.log(LARGEST_SHAPE)
        return Bounds(lower, upper)

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """The reported parameters at working points (batch, parameters)."""
        columns = self.scale_columns
        coefficients = np.einsum("jk,bk->bj", self._bases[0], points[:, columns])
        adjusting = self.curve.adjustments.coefficients(self.settings(points).weights)
        return np.concatenate([points[:, : columns.start], coefficients, adjusting], axis=1)

    def settings(self, points: np.ndarray) -> Settings:
        """The curves of the distinct rows at working points."""
        return self.arrays.settings(points)

    def constraints(self, points: np.ndarray) -> np.ndarray:
        return self.curve.constraints(self.settings(points))

    def case_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum weights (batch, sightings) over each case: (batch, cases)."""
        order = np.argsort(self.case, kind="stable")
        starts = np.searchsorted(self.case[order], np.arange(len(self.row)))
        return np.add.reduceat(weights[:, order], starts, axis=1)

    def objective(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log-likelihood (batch,) and its gradient, for weights (batch, cases)."""
        return self.arrays.objective(points, weights)

    @np.errstate(all="ignore")
    def cases(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log densities (batch, cases) without `constant`, and scores (batch, parameters, cases)."""
        log_density, derivatives = self.arrays.log_densities(points)
        return log_density, self._chain(derivatives, self.whitened[self.row])

    def _chain(self, derivatives: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """A curve's derivatives (batch, rows, kinds) in the working point: (batch, parameters, rows)."""
        by_shape = derivatives[:, None, :, 0][:, : self.scale_columns.start]
        by_scale = derivatives[:, None, :, 1] * whitened.T
        by_weights = np.einsum("brj,jk->bkr", derivatives[..., 2:], self._bases[1])
        return np.concatenate([by_shape, by_scale, by_weights], axis=1)

    def log_probability_gradient(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The derivatives of log p in the working point, for any design: (rows, parameters)."""
        rows, row = distinct_rows(design)
        settings = self.curve.settings(self.parameters(point[None]), rows)
        derivatives = self.curve.log_integral(self.curve.left, self.curve.right, settings)[1]
        return self._chain(derivatives, rows @ self._bases[0])[0].T[row]

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter moves: log x for each exact radial distance."""
        radii = self.lower[(self.lower == self.upper) & (self.lower > 0)]
        return float(np.log(radii).sum()) if self.curve.point else 0.0
