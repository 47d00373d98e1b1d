"""Key functions: the probability of detection at a distance x, given a scale sigma and perhaps a shape b.

Arguments broadcast. `log_derivatives` is analytic, so that it can be differentiated by a complex step.
"""

from types import SimpleNamespace
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import special

from densurf.engine.backend import Array

Functions: TypeAlias = Any
"""A backend, or `HOST`: the array namespace `xp`, with `gammaln` and `digamma`."""
HOST = SimpleNamespace(xp=np, gammaln=special.gammaln, digamma=special.digamma)

_SATURATED = 6.0
"""Past this log hazard, exp(-hazard) is under 1e-175: g is 1, and the hazard itself could overflow."""
_SERIES_LIMIT = 16.0
"""Past this hazard at the truncation, g is within 1e-7 of 1, and the alternating series loses as much."""
_SERIES_TERMS = 60
"""16^60 / 60! is 2e-10."""
_SMALL_HAZARD = 1.0
_FEW_TERMS = 17
"""1 / 18! is 2e-16. Surveys are truncated where g is well under 0.63, and so the hazard is smaller."""


class Key(Protocol):
    has_scale: bool
    has_shape: bool
    logarithmic: bool
    """Whether panels after the first are integrated in log x."""
    least_shape: float

    def value(self, log_x: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray: ...

    def log_derivatives(
        self, log_x: Array, log_scale: Array, shape: Array, ops: Functions = HOST
    ) -> tuple[Array, Array, Array]:
        """The log of the key, and its derivatives in log sigma and log b."""

    def breaks(self, lower: Array, log_scale: Array, shape: Array, ops: Functions = HOST) -> list[Array]:
        """Rising distances that cut x > `lower` into panels on which the key is close to a polynomial."""


class Uniform:
    """g(x) = 1."""

    has_scale, has_shape, logarithmic = False, False, False
    least_shape = 1.0

    def value(self, log_x: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.ones(np.broadcast(log_x, log_scale).shape)

    def log_derivatives(
        self, log_x: Array, log_scale: Array, shape: Array, ops: Functions = HOST
    ) -> tuple[Array, Array, Array]:
        zero = ops.xp.zeros_like(log_x + log_scale)
        return zero, zero, zero

    def breaks(self, lower: Array, log_scale: Array, shape: Array, ops: Functions = HOST) -> list[Array]:
        return []


class HalfNormal:
    """g(x) = exp(-x^2 / (2 sigma^2))."""

    has_scale, has_shape, logarithmic = True, False, False
    least_shape = 1.0

    def value(self, log_x: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * np.exp(2 * (log_x - log_scale)))

    def log_derivatives(
        self, log_x: Array, log_scale: Array, shape: Array, ops: Functions = HOST
    ) -> tuple[Array, Array, Array]:
        square = ops.xp.exp(2 * (log_x - log_scale))
        return -0.5 * square, square, ops.xp.zeros_like(square)

    def breaks(self, lower: Array, log_scale: Array, shape: Array, ops: Functions = HOST) -> list[Array]:
        return [ops.xp.sqrt(lower**2 + 2 * fall * ops.xp.exp(2 * log_scale)) for fall in (3.0, 12.0, 30.0)]


class HazardRate:
    """g(x) = 1 - exp(-(x / sigma)^-b)."""

    has_scale, has_shape, logarithmic = True, True, True
    least_shape = 1.0
    """Below it, g has an infinite slope at 0."""

    def value(self, log_x: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(shape * (log_scale - log_x)))

    def log_derivatives(
        self, log_x: Array, log_scale: Array, shape: Array, ops: Functions = HOST
    ) -> tuple[Array, Array, Array]:
        xp = ops.xp
        log_hazard = shape * (log_scale - log_x)
        log_hazard = xp.where(xp.real(log_hazard) < _SATURATED, log_hazard, _SATURATED)
        hazard = xp.exp(log_hazard)
        value = -xp.expm1(-hazard)
        slope = hazard * (1 - value) / value
        return xp.log(value), shape * slope, log_hazard * slope

    def breaks(self, lower: Array, log_scale: Array, shape: Array, ops: Functions = HOST) -> list[Array]:
        # In t = b log(x / sigma) the key is 1 below -3.2, a shoulder around 0, and then exp(-t).
        start = ops.xp.maximum(log_scale, ops.xp.log(lower))
        return [ops.xp.exp(start + t / shape) for t in (-3.2, -0.9, 2.6, 8.0, 16.0, 28.0)]


class GammaKey:
    """g(x) = (r exp(1 - r))^b, for r = x / apex. It is 0 on the line, and 1 at the apex.

    The apex is sigma b^(b + 1) exp(-b) / Gamma(b + 1), which makes sigma the integral of g over all
    distances, as in mrds. It takes no adjustments, so nothing differentiates it by a complex step.
    """

    has_scale, has_shape, logarithmic = True, True, True
    least_shape = 0.01
    """By then the curve is an exponential one that peaks on the line."""

    def log_apex(self, log_scale: Array, shape: Array, ops: Functions = HOST) -> Array:
        return log_scale + (shape + 1) * ops.xp.log(shape) - shape - ops.gammaln(shape + 1)

    def value(self, log_x: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        log_ratio = log_x - self.log_apex(log_scale, shape)
        return np.exp(shape * (log_ratio - np.expm1(log_ratio)))

    def log_derivatives(
        self, log_x: Array, log_scale: Array, shape: Array, ops: Functions = HOST
    ) -> tuple[Array, Array, Array]:
        log_ratio = log_x - self.log_apex(log_scale, shape, ops)
        by_scale = shape * ops.xp.expm1(log_ratio)
        log_key = shape * log_ratio - by_scale
        apex_by_shape = 1 + shape * (ops.xp.log(shape) - ops.digamma(shape + 1))
        return log_key, by_scale, log_key + by_scale * apex_by_shape

    def breaks(self, lower: Array, log_scale: Array, shape: Array, ops: Functions = HOST) -> list[Array]:
        # In u = log(x / mode), the log of x g(x) falls by (b + 1) (exp(u) - 1 - u) on either side.
        xp = ops.xp
        log_mode = self.log_apex(log_scale, shape, ops) + xp.log1p(1 / shape)
        falls = [fall / (shape + 1) for fall in (2.0, 6.0, 14.0, 28.0)]
        steps = [fall + xp.sqrt(2 * fall) for fall in falls]
        sides = [*(-step for step in reversed(steps)), 0.0, *(xp.log1p(step) for step in steps)]
        return [xp.exp(log_mode + side) for side in sides]


def hazard_rate_integral(x: float, power: int, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The integral of t^(power - 1) g(t) from 0 to x, for log_scale (batch, rows) and shape (batch, 1).

    With z = (sigma / x)^b and c = power / b, it is x^power / power times
    Gamma(1 - c) z^c + c sum over n >= 1 of (-z)^n / (n! (n - c)). It is NaN near a pole, where c is whole.
    """
    if x == 0:
        return np.zeros(log_scale.shape)
    # With the batch on the last axis, each term of the series is one long vector operation.
    ratio = np.ascontiguousarray(log_scale.T) - np.log(x)
    c = power / shape[:, 0]
    z = np.exp(shape[:, 0] * ratio)
    series = _hazard_series(z, c, _FEW_TERMS)
    large = z > _SMALL_HAZARD
    if (members := np.flatnonzero(large.any(axis=0))).size:
        longer = _hazard_series(z.take(members, axis=1), c[members], _SERIES_TERMS)
        series[:, members] = np.where(large[:, members], longer, series[:, members])
    mean = np.where(z > _SERIES_LIMIT, 1.0, special.gamma(1 - c) * np.exp(power * ratio) + series)
    return np.where(np.abs(c - np.maximum(np.round(c), 1)) < 1e-2, np.nan, mean * x**power / power).T


def _hazard_series(z: np.ndarray, c: np.ndarray, terms: int) -> np.ndarray:
    """c times the sum of (-z)^n / (n! (n - c)) from n = 1, for z (rows, batch) and c (batch,)."""
    n = np.arange(terms, 0, -1)[:, None]
    series = np.zeros(z.shape)
    for coefficient in (-1.0) ** n / special.factorial(n) * c / (n - c):
        series += coefficient
        series *= z
    return series


KEYS: dict[str, Key] = {
    "half_normal": HalfNormal(),
    "hazard_rate": HazardRate(),
    "uniform": Uniform(),
    "gamma": GammaKey(),
}
