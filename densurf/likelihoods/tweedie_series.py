"""The Tweedie density's series over the number j of gamma amounts (Dunn and Smyth 2005).

The terms form a bell in j. Where it is too wide for a fixed number of them, every few are taken: by Poisson
summation that changes the sum by less than 1e-11.
"""

from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import TypeAlias

from densurf.engine.backend import Array, Mathematics

TERMS = 56
_SHARED_TERMS = (20, 28, 36, 48, 72, 112, 176)
_TAIL = 12
_FEWEST_COLUMNS = 16
_FEWEST = 1024
"""Fewer responses than this take less time to sum than to split."""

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
        batch, width = self.peak.shape
        if width < _FEWEST_COLUMNS or batch * width < _FEWEST:
            return self._shared(_SHARED_TERMS)
        return self.ops.shortcut(self.peak >= 0, self._in_parts, self._windowed)

    def _in_parts(self) -> Sums:
        """The engine puts the largest responses first, and often only those need many terms."""
        width = self.peak.shape[1]
        parts = (
            replace(self, rate=self.rate[:, own], peak=self.peak[:, own], reach=self.reach[:, own])
            for own in starmap(slice, pairwise((0, width // _FEWEST_COLUMNS, width // 4, width)))
        )
        found = zip(*(part._shared(_SHARED_TERMS) for part in parts), strict=True)
        log_sum, count, digamma = (self.ops.xp.concat(each, axis=1) for each in found)
        return log_sum, count, digamma

    def _shared(self, counts: tuple[int, ...]) -> Sums:
        """Where every bell lies within the first terms, all responses share their gamma functions."""
        if not counts:
            return self._windowed()
        return self.ops.shortcut(
            self.peak + self.reach + _TAIL <= counts[0],
            lambda: self._leading(counts[0]),
            lambda: self._shared(counts[1:]),
        )

    def _leading(self, count: int) -> Sums:
        """The sums over the first `count` terms, as two products of small matrices."""
        xp = self.ops.xp
        top = self._top()
        j = self._first(count)
        own = xp.stack([self.rate, top, xp.ones_like(top)], axis=2)
        one = xp.ones_like(j * self.shape[..., None])
        weights = self._weights(own @ xp.concat([j * one, -one, -self._log_divisor(j)], axis=1))
        sums = weights @ xp.concat([one, j * one, self._digamma(j)], axis=1).mT
        return top + xp.log(sums[..., 0]), sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]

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
