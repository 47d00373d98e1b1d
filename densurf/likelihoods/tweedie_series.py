"""The Tweedie density's series over the number j of gamma amounts (Dunn and Smyth 2005).

The terms form a bell in j. Where it is too wide for a fixed number of them, every few are taken: by Poisson
summation that changes the sum by less than 1e-11.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from densurf.engine.backend import Array, Mathematics
from densurf.likelihoods.tweedie_ratios import sums_by_ratios

TERMS = 56
_TAIL = 12

Sums: TypeAlias = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Series:
    """The terms exp(j rate) / (j! Gamma(j shape)), which matter within `reach` of `peak`.

    `shape` is (batch, 1), and the others (batch, responses).
    """

    ops: Mathematics
    shape: Array
    rate: Array
    peak: Array
    reach: Array

    def sums(self) -> Sums:
        """The log of the sum, and the terms' means of j and of j digamma(j shape)."""
        if isinstance(self.rate, np.ndarray):
            shape = np.broadcast_to(self.shape, (len(self.rate), 1))
            sums, summed = sums_by_ratios(shape[:, 0], self.rate, self.peak, self.reach + _TAIL)
            if not summed.all():
                rest = (values[~summed] for values in (shape, self.rate, self.peak, self.reach))
                sums[:, ~summed] = Series(self.ops, *rest)._windowed()
            return sums[0], sums[1], sums[2]
        return self._windowed()

    def _windowed(self) -> Sums:
        xp = self.ops.xp
        top = self._top()
        low = xp.clip(xp.floor(self.peak - self.reach), min=1.0)
        stride = xp.ceil((self.peak + self.reach + _TAIL - low) / (TERMS - 1))
        j = low[..., None] + stride[..., None] * (self._first(TERMS) - 1)
        weights = self._weights(j * self.rate[..., None] - self._log_divisor(j) - top[..., None])
        total = xp.sum(weights, axis=2)
        count, digamma = (xp.vecdot(weights, each, axis=-1) / total for each in (j, self._digamma(j)))
        return top + xp.log(stride * total), count, digamma

    def _first(self, count: int) -> Array:
        """1 to `count`, on the device: (1, 1, count)."""
        xp = self.ops.xp
        return xp.cumulative_sum(xp.ones_like(xp.broadcast_to(self.shape[:1, :], (1, count))), axis=1)[
            None, ...
        ]

    def _top(self) -> Array:
        """About the log of the largest term, by Stirling's formula."""
        xp = self.ops.xp
        j = xp.clip(self.peak, min=1.0)
        return j * (self.rate - self.shape * xp.log(self.shape) + (1 + self.shape) * (1 - xp.log(j)))

    def _log_divisor(self, j: Array) -> Array:
        return self.ops.gammaln(j + 1) + self.ops.gammaln(j * self.shape[..., None])

    def _digamma(self, j: Array) -> Array:
        return j * self.ops.digamma(j * self.shape[..., None])

    def _weights(self, logs: Array) -> Array:
        # The floor spares the processor its slow path for results that underflow.
        return self.ops.xp.exp(self.ops.xp.clip(logs, min=-150.0))
