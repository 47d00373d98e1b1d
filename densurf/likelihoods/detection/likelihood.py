"""The likelihood of distances given detection, for a batch of parameters and of weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.engine.optimiser import Bounds
from densurf.engine.parameter import COMPLEX_STEP
from densurf.likelihoods.detection.curve import Curve, Settings

LARGEST_SHAPE = 50.0
_ENTRIES = 100_000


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

    @property
    def bounds(self) -> Bounds:
        lower, upper = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        if self.curve.key_function.has_shape:
            lower[0], upper[0] = 0.0, np.log(LARGEST_SHAPE)
        return Bounds(lower, upper)

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """The reported parameters at working points (batch, parameters)."""
        columns = self.scale_columns
        coefficients = np.einsum("jk,bk->bj", self._bases[0], points[:, columns])
        adjusting = self.curve.adjustments.coefficients(self._weights(points))
        return np.concatenate([points[:, : columns.start], coefficients, adjusting], axis=1)

    def settings(self, points: np.ndarray) -> Settings:
        """The curves of the distinct rows at working points."""
        log_scale = np.einsum("bk,rk->br", points[:, self.scale_columns], self.whitened)
        shape = np.exp(points[:, :1]) if self.scale_columns.start else np.ones((len(points), 1))
        return Settings(log_scale, shape, self._weights(points))

    def constraints(self, points: np.ndarray) -> np.ndarray:
        return self.curve.constraints(self.settings(points))

    def case_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum weights (batch, sightings) over each case: (batch, cases)."""
        order = np.argsort(self.case, kind="stable")
        starts = np.searchsorted(self.case[order], np.arange(len(self.row)))
        return np.add.reduceat(weights[:, order], starts, axis=1)

    @np.errstate(all="ignore")
    def objective(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log-likelihood (batch,) and its gradient, for weights (batch, cases)."""
        value, gradient = np.empty(len(points)), np.empty(points.shape)
        size = max(1, _ENTRIES // len(self.row))
        for start in range(0, len(points), size):
            chunk = slice(start, start + size)
            log_density, slopes = self._slopes(points[chunk])
            if not np.isfinite(log_density.sum() + slopes.sum()):
                left_out = weights[chunk] == 0
                log_density[left_out], slopes[left_out] = 0.0, 0.0
            value[chunk] = -np.sum(weights[chunk] * log_density, axis=1)
            gradient[chunk] = -self._summed(np.multiply(weights[chunk, None], slopes.mT, order="C"))
        return value, gradient

    def _summed(self, slopes: np.ndarray) -> np.ndarray:
        """The sum of `chain` over the cases, for slopes (batch, slopes, cases)."""
        totals, design = slopes.sum(axis=2), np.ascontiguousarray(self.whitened[self.row].T)
        by_weights = np.einsum("bj,jk->bk", totals[:, 2:], self._bases[1])
        by_scale = np.einsum("bc,jc->bj", slopes[:, 1], design)
        return np.concatenate([totals[:, : self.scale_columns.start], by_scale, by_weights], axis=1)

    @np.errstate(all="ignore")
    def cases(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log densities (batch, cases) without `constant`, and scores (batch, parameters, cases)."""
        log_density, slopes = self._slopes(points)
        return log_density, self.chain(slopes, self.whitened[self.row])

    def _slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curve, settings = self.curve, self.settings(points)
        binned, _, lower, upper = self._distinct[1].T
        exact, rest = slice(0, np.sum(binned == 0)), slice(np.sum(binned == 0), None)
        scales = settings.log_scale[:, self.row]
        parts = [curve.log_value(lower[exact], settings._replace(log_scale=scales[:, exact]))]
        if binned.any():
            parts.append(
                curve.log_integral(lower[rest], upper[rest], settings._replace(log_scale=scales[:, rest]))
            )
        log_total, total_slopes = curve.log_integral(curve.left, curve.right, settings)
        log_density = np.concatenate([part[0] for part in parts], axis=1) - log_total[:, self.row]
        slopes = np.concatenate([part[1] for part in parts], axis=1) - total_slopes[:, self.row]
        return np.ascontiguousarray(log_density), slopes

    def chain(self, slopes: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """A curve's slopes (batch, rows, slopes) as derivatives in the point: (batch, parameters, rows)."""
        by_shape = slopes[:, None, :, 0][:, : self.scale_columns.start]
        by_weights = np.einsum("brj,jk->bkr", slopes[..., 2:], self._bases[1])
        return np.concatenate([by_shape, slopes[:, None, :, 1] * whitened.T, by_weights], axis=1)

    def log_probability_gradient(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The derivatives of log p in the working point, for any design: (rows, parameters)."""
        rows, row = distinct_rows(design)
        settings = self.curve.settings(self.parameters(point[None]), rows)
        slopes = self.curve.log_integral(self.curve.left, self.curve.right, settings)[1]
        return self.chain(slopes, rows @ self._bases[0])[0].T[row]

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter moves: log x for each exact radial distance."""
        radii = self.lower[(self.lower == self.upper) & (self.lower > 0)]
        return float(np.log(radii).sum()) if self.curve.point else 0.0

    def _weights(self, points: np.ndarray) -> np.ndarray:
        return np.einsum("jk,bk->bj", self._bases[1], points[:, self.scale_columns.stop :])
