"""A detection curve of a given form: its values, its integrals and its monotonicity constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from densurf.engine.backend import Array
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.keys import KEYS, Key, hazard_rate_integral

NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)
NODES = (NODES[:, None] + 1) / 2
WEIGHTS = WEIGHTS[:, None] / 2
_CURVES_AT_ONCE = 2048
_SERIES_AT_ONCE = 32_768
"""Both keep their working arrays in the cache."""
_CHECKED_AT = np.linspace(0.0, 1.0, 101)[1:]
_SHARPNESS = 200.0
"""That of the smooth maximum over log scales, which is then within 0.4% of the true one at a tie."""
_POSITIVITY = 10.0
"""The weight of g(right) >= 0. It is heavy because the likelihood has no maximum once g may be negative."""


class Settings(NamedTuple):
    """What fixes a curve: `log_scale` (batch, rows), `shape` (batch, 1) and `weights` (batch, orders)."""

    log_scale: np.ndarray
    shape: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Curve:
    """The form of g(x) on [left, right]. Animals lie at x with density 1 beside a line and x round a point.

    Derivatives are those of a logarithm, on a last axis of log shape, log scale and then the weights.
    """

    key: str
    adjustments: Adjustments
    left: float
    right: float
    point: bool

    @property
    def key_function(self) -> Key:
        return KEYS[self.key]

    def settings(self, parameters: np.ndarray, design: np.ndarray) -> Settings:
        """From parameters (batch, [log shape], columns, coefficients) and a design (rows, columns)."""
        first = int(self.key_function.has_shape)
        last = first + design.shape[1]
        # einsum, unlike BLAS, rounds a replicate the same way in a batch of any size.
        log_scale = np.einsum("bk,rk->br", parameters[:, first:last], design)
        shape = np.exp(parameters[:, :1]) if first else np.ones((len(parameters), 1))
        return Settings(log_scale, shape, self.adjustments.weights(parameters[:, last:]))

    @np.errstate(all="ignore")
    def value(self, x: np.ndarray, settings: Settings) -> np.ndarray:
        """g at one distance a row: (batch, rows)."""
        key = self.key_function.value(np.log(x), settings.log_scale, settings.shape)
        return key * self._series(x, settings.weights)[0]

    @np.errstate(all="ignore")
    def log_value(self, x: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """log g at one distance a row (batch, rows), and its derivatives."""
        log_key, by_scale, by_shape = self.key_function.log_derivatives(
            np.log(x), settings.log_scale, settings.shape
        )
        derivatives = np.stack([by_shape, by_scale], axis=-1)
        if not self.adjustments.orders:
            return log_key, derivatives
        series, terms = self._series(x, settings.weights)
        return log_key + np.log(series), np.concatenate([derivatives, terms / series[..., None]], axis=-1)

    @np.errstate(all="ignore")
    def probability(self, settings: Settings) -> np.ndarray:
        """The mean of g over the area between `left` and `right`: (batch, rows)."""
        area = self.measure(self.left, self.right)
        if self.key != "hazard_rate" or self.adjustments.orders:
            return self.integral(self.left, self.right, settings) / area
        # A bootstrap asks for this many times over, and the series is several times quicker than quadrature.
        probability = np.empty(settings.log_scale.shape)
        size = max(1, _SERIES_AT_ONCE // max(1, probability[:1].size))
        for chunk in (slice(start, start + size) for start in range(0, len(probability), size)):
            near, far = (
                hazard_rate_integral(x, 1 + self.point, settings.log_scale[chunk], settings.shape[chunk])
                for x in (self.left, self.right)
            )
            probability[chunk] = (far - near) / area
        doubtful = ~np.all(probability > 1e-2, axis=1)
        doubted = Settings._make(part[doubtful] for part in settings)
        exact = self.integral(self.left, self.right, doubted) / area
        probability[doubtful] = np.where(probability[doubtful] > 1e-2, probability[doubtful], exact)
        return probability

    def measure(self, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray | float:
        """The integral that a perfect observer would have."""
        return (upper**2 - lower**2) / 2 if self.point else upper - lower

    def integral(
        self, lower: np.ndarray | float, upper: np.ndarray | float, settings: Settings
    ) -> np.ndarray:
        """The integral of g(x), or of x g(x) round a point, between limits (rows,): (batch, rows)."""
        return self._integrate(lower, upper, settings, derivatives=False)[..., 0]

    @np.errstate(all="ignore")
    def log_integral(
        self, lower: np.ndarray | float, upper: np.ndarray | float, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of `integral`, and its derivatives."""
        sums = self._integrate(lower, upper, settings, derivatives=True)
        return np.log(sums[..., 0]), sums[..., 1:] / sums[..., :1]

    @np.errstate(all="ignore")
    def constraints(self, settings: Settings) -> np.ndarray:
        """Values that are at most 0 where g falls from g(0) = 1 and stays positive: (batch, constraints).

        The widest key falls most slowly, so it alone is checked. This takes a complex step.
        """
        widest = np.take_along_axis(settings.log_scale, settings.log_scale.real.argmax(1)[:, None], 1).real
        # A smooth maximum keeps the constraints differentiable where two rows tie.
        nearness = np.exp(_SHARPNESS * (settings.log_scale - widest))
        widest = widest + np.log(nearness.sum(axis=1, keepdims=True)) / _SHARPNESS
        u = _CHECKED_AT
        fall = self.key_function.log_derivatives(np.log(u * self.right), widest, settings.shape)[1]
        series = self._series(u * self.right, settings.weights)[0]
        rise = u * np.einsum("bj,uj->bu", settings.weights, self.adjustments.derivatives(u))
        return np.concatenate([(rise - fall * series) / (u**2 + fall), -_POSITIVITY * series[:, -1:]], axis=1)

    def _series(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = self.adjustments.terms(x / self.right)
        return 1 + np.einsum("bj,rj->br", weights, terms), terms

    @np.errstate(all="ignore")
    def _integrate(
        self, lower: np.ndarray | float, upper: np.ndarray | float, settings: Settings, *, derivatives: bool
    ) -> np.ndarray:
        batch, rows = np.broadcast(lower, upper, settings.log_scale).shape
        flat = [
            np.broadcast_to(part, (batch, rows)).ravel()
            for part in (lower, upper, settings.log_scale, settings.shape)
        ]
        weights = np.repeat(settings.weights, rows, axis=0)
        sums = np.zeros((3 + weights.shape[1] if derivatives else 1, batch * rows))
        for start in range(0, batch * rows, _CURVES_AT_ONCE):
            chunk = slice(start, start + _CURVES_AT_ONCE)
            low, high, log_scale, shape = (part[chunk] for part in flat)
            for curves, x, log_x, rule in self._panels(low, high, log_scale, shape):
                on_panel = Settings(log_scale[curves], shape[curves], weights[chunk][curves])
                for total, integrand in zip(
                    sums, self._integrands(x, log_x, on_panel, derivatives), strict=True
                ):
                    # A running sum adds in the same order however many curves there are.
                    total[chunk][curves] += sum(integrand * rule)
        return np.where(np.isnan(flat[2] + flat[3]), np.nan, sums).T.reshape(batch, rows, len(sums))

    def _integrands(
        self, x: np.ndarray, log_x: np.ndarray, settings: Settings, derivatives: bool
    ) -> list[np.ndarray]:
        if derivatives:
            log_key, by_scale, by_shape = self.key_function.log_derivatives(
                log_x, settings.log_scale, settings.shape
            )
            key = np.exp(log_key)
        else:
            key = self.key_function.value(log_x, settings.log_scale, settings.shape)
        value = key
        terms = []
        if self.adjustments.orders:
            terms = list(np.moveaxis(self.adjustments.terms(x / self.right), -1, 0))
            value = key * (
                1 + sum(term * weight for term, weight in zip(terms, settings.weights.T, strict=True))
            )
        if not derivatives:
            return [value]
        return [value, value * by_shape, value * by_scale, *(key * term for term in terms)]

    def _panels(
        self, lower: np.ndarray, upper: np.ndarray, log_scale: np.ndarray, shape: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Gauss-Legendre rules: the curves that need one, and its x, log x and weights (nodes, curves)."""
        key = self.key_function
        edges = [lower, *(np.clip(edge, lower, upper) for edge in key.breaks(lower, log_scale, shape)), upper]
        if self.adjustments.orders:
            pieces = max(self.adjustments.orders) + 1
            edges += [np.clip(self.right * piece / pieces, lower, upper) for piece in range(1, pieces)]
            edges = list(np.sort(edges, axis=0))
        for index in range(len(edges) - 1):
            curves = np.flatnonzero(edges[index + 1] > edges[index])
            if curves.size == 0:
                continue
            start = edges[index][curves]
            end = edges[index + 1][curves]
            yield curves, *self.rule(np, start, end, NODES, WEIGHTS, first=index == 0)

    def rule(
        self, xp: Any, start: Array, end: Array, nodes: Array, weights: Array, *, first: bool
    ) -> tuple[Array, Array, Array]:
        """A panel's x, log x and weights, from `nodes` and `weights` on the unit interval."""
        if self.key_function.logarithmic and not first:
            span = xp.log(end / start)
            log_x = xp.log(start) + span * nodes
            x = xp.exp(log_x)
            rule = x * (span * weights)
        else:
            x = start + (end - start) * nodes
            log_x = xp.log(x)
            rule = (end - start) * weights
        return x, log_x, rule * x if self.point else rule
