"""Series that adjust a key: g(x) = key(x) (1 + sum a_j f_j(u)) / (1 + sum a_j f_j(0)), with u = x / right.

The same curve is key(x) (1 + sum w_j (f_j(u) - f_j(0))), which is linear in the weights w. Fits work with
the weights, and report the coefficients a.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e, polynomial

SERIES = ("cosine", "hermite", "polynomial")


@dataclass(frozen=True)
class Adjustments:
    """f_j(u) is cos(j pi u), the probabilists' Hermite polynomial He_j(u), or u^j, for j in `orders`."""

    series: str = "cosine"
    orders: tuple[int, ...] = ()

    def terms(self, u: np.ndarray) -> np.ndarray:
        """f_j(u) - f_j(0): (*u.shape, orders)."""
        return self._functions(u) - self._at_zero

    def derivatives(self, u: np.ndarray) -> np.ndarray:
        """The derivatives of `terms` in u."""
        if self.series == "cosine":
            frequencies = np.pi * np.array(self.orders)
            return -frequencies * np.sin(u[..., None] * frequencies)
        return np.moveaxis(polynomial.polyval(u, polynomial.polyder(self._powers)), 0, -1)

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients / (1 + np.sum(coefficients * self._at_zero, axis=-1, keepdims=True))

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        return weights / (1 - np.sum(weights * self._at_zero, axis=-1, keepdims=True))

    @cached_property
    def _at_zero(self) -> np.ndarray:
        return self._functions(np.zeros(()))

    def _functions(self, u: np.ndarray) -> np.ndarray:
        if self.series == "cosine" or not self.orders:
            return np.cos(u[..., None] * (np.pi * np.array(self.orders)))
        return np.moveaxis(polynomial.polyval(u, self._powers), 0, -1)

    @cached_property
    def _powers(self) -> np.ndarray:
        """The coefficients of each polynomial: (highest order + 1, orders)."""
        powers = np.eye(max(self.orders) + 1)[:, list(self.orders)]
        if self.series == "hermite":
            for column, order in enumerate(self.orders):
                powers[: order + 1, column] = hermite_e.herme2poly(powers[: order + 1, column])
        return powers
