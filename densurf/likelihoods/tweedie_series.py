"""The Tweedie density's series over the number j of gamma amounts (Dunn and Smyth 2005).

The terms form a bell in j. Where it is too wide for a fixed number of them, every few are taken: by Poisson
summation that changes the sum by less than 1e-11.
"""

from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import TypeAlias

from densurf.engine.backend import Array, Mathematics

_TERMS = 56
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
            lambda: self._over(self._first(counts[0]), 1.0),
            lambda: self._shared(counts[1:]),
        )

    def _windowed(self) -> Sums:
        xp = self.ops.xp
        low = xp.clip(xp.floor(self.peak - self.reach), min=1.0)
        stride = xp.ceil((self.peak + self.reach + _TAIL - low) / (_TERMS - 1))
        return self._over(low[..., None] + stride[..., None] * (self._first(_TERMS) - 1), stride)

    def _first(self, count: int) -> Array:
        """1 to `count`, on the device: (1, 1, count)."""
        xp = self.ops.xp
        return xp.cumulative_sum(xp.ones_like(xp.broadcast_to(self.shape[:1, :], (1, count))), axis=1)[
            None, ...
        ]

    def _over(self, j: Array, stride: Array | float) -> Sums:
        ops, xp, total_shape = self.ops, self.ops.xp, j * self.shape[..., None]
        terms = j * self.rate[..., None] - (ops.gammaln(j + 1) + ops.gammaln(total_shape))
        top = xp.max(terms, axis=2)
        # The floor spares the processor its slow path for results that underflow.
        weights = xp.exp(xp.clip(terms - top[..., None], min=-100.0))
        total = xp.sum(weights, axis=2)
        means = (xp.vecdot(weights, each, axis=-1) / total for each in (j, j * ops.digamma(total_shape)))
        return top + xp.log(stride * total), next(means), next(means)
