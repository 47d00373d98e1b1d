"""The arithmetic of the likelihood of distances: log g, or its integral over a bin, less its whole integral.

One survey's cases serve a whole batch of parameters. The cases of many surveys are stacked, one for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from densurf.likelihoods.detection.curve import Curve, Settings

_ENTRIES_AT_ONCE = 100_000
"""Cases times parameter sets in one evaluation, so that its arrays stay in the cache."""


@dataclass(frozen=True, eq=False)
class Cases:
    """Distinct sightings. Each array has a first axis of surveys, of length 1 where a batch shares one.

    design: (surveys, rows, columns), the distinct rows of the scale's whitened design.
    row: (surveys, cases), the row of each case.
    lower, upper: (surveys, cases). They are equal for the first `exact` cases, and are bins for the rest.
    adjustment_basis: (orders, orders), from a working point to the adjustments' weights.
    """

    curve: Curve
    design: np.ndarray
    row: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    exact: int
    adjustment_basis: np.ndarray

    @classmethod
    def stacked(cls, surveys: Sequence["Cases"]) -> "Cases":
        """Surveys of exact distances under one curve. Each repeats its last case, to have no weight."""
        design, row, lower, upper = (
            padded([getattr(survey, name)[0] for survey in surveys], repeat=True)
            for name in ("design", "row", "lower", "upper")
        )
        return replace(surveys[0], design=design, row=row, lower=lower, upper=upper, exact=row.shape[1])

    def of(self, surveys: np.ndarray | slice) -> "Cases":
        """Some of the stacked surveys."""
        if len(self.row) == 1:
            return self
        arrays = {name: getattr(self, name)[surveys] for name in ("design", "row", "lower", "upper")}
        return replace(self, **arrays)

    def settings(self, points: np.ndarray) -> Settings:
        """The curves of the distinct rows, at working points (batch, parameters)."""
        first = int(self.curve.key_function.has_shape)
        last = first + self.design.shape[2]
        # einsum, unlike BLAS, rounds a replicate the same way in a batch of any size.
        log_scale = np.einsum("bk,brk->br", points[:, first:last], self.design)
        shape = np.exp(points[:, :1]) if first else np.ones((len(points), 1))
        return Settings(log_scale, shape, np.einsum("jk,bk->bj", self.adjustment_basis, points[:, last:]))

    def log_densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each case's log density (batch, cases), and its derivatives as a `Curve` gives them."""
        curve = self.curve
        settings = self.settings(points)
        log_scale = self._by_case(settings.log_scale)
        exact, binned = slice(0, self.exact), slice(self.exact, None)
        at_distances = settings._replace(log_scale=log_scale[:, exact])
        distances = self.lower[0, exact] if len(self.row) == 1 else self.lower[:, exact]
        values, derivatives = curve.log_value(distances, at_distances)
        if self.exact < self.row.shape[1]:
            in_bins = settings._replace(log_scale=log_scale[:, binned])
            masses, of_masses = curve.log_integral(self.lower[:, binned], self.upper[:, binned], in_bins)
            values = np.concatenate([values, masses], axis=1)
            derivatives = np.concatenate([derivatives, of_masses], axis=1)
        log_total, of_total = curve.log_integral(curve.left, curve.right, settings)
        return np.ascontiguousarray(values - self._by_case(log_total)), derivatives - self._by_case(of_total)

    @np.errstate(all="ignore")
    def objective(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log-likelihood (batch,) and its gradient, for weights (batch, cases)."""
        value = np.empty(len(points))
        gradient = np.empty(points.shape)
        size = max(1, _ENTRIES_AT_ONCE // self.row.shape[1])
        for start in range(0, len(points), size):
            chunk = slice(start, start + size)
            cases = self.of(chunk)
            log_density, derivatives = cases.log_densities(points[chunk])
            if not np.isfinite(log_density.sum() + derivatives.sum()):
                left_out = weights[chunk] == 0
                log_density[left_out] = 0.0
                derivatives[left_out] = 0.0
            value[chunk] = -np.sum(weights[chunk] * log_density, axis=1)
            gradient[chunk] = -cases._gradient(np.multiply(weights[chunk, None], derivatives.mT, order="C"))
        return value, gradient

    def _gradient(self, derivatives: np.ndarray) -> np.ndarray:
        """The sum of the cases' derivatives (batch, derivatives, cases), as one in the working point."""
        totals = derivatives.sum(axis=2)
        by_shape = totals[:, : int(self.curve.key_function.has_shape)]
        design = np.ascontiguousarray(self._by_case(self.design).mT)
        by_scale = np.einsum("bc,bjc->bj", derivatives[:, 1], design)
        by_weights = np.einsum("bj,jk->bk", totals[:, 2:], self.adjustment_basis)
        return np.concatenate([by_shape, by_scale, by_weights], axis=1)

    def _by_case(self, by_row: np.ndarray) -> np.ndarray:
        """From (batch, rows, ...) to (batch, cases, ...)."""
        if len(self.row) == 1:
            return np.asarray(by_row[:, self.row[0]])
        return np.asarray(by_row[np.arange(len(by_row))[:, None], self.row])


def padded(arrays: Sequence[np.ndarray], *, repeat: bool) -> np.ndarray:
    """Arrays as one, each brought to the greatest length by zeros, or by repeating its last row."""
    longest = max(map(len, arrays))
    widths = [[(0, longest - len(array))] + [(0, 0)] * (array.ndim - 1) for array in arrays]
    pairs = zip(arrays, widths, strict=True)
    return np.array([np.pad(array, width, "edge" if repeat else "constant") for array, width in pairs])
