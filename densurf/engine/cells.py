"""The cells that a total is summed over, and how their abundance depends on the predictors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from densurf.engine.backend import Array, Matrix

_BLOCK = 8192
"""The cells whose designs are made at once: 32 MB for a dense basis of 500 columns."""


class LinkDerivatives(NamedTuple):
    """A cell's density m as a function of predictors eta_j = x_j'beta + a_j'u, each (batch, cells).

    Its gradient in u is m sum_j first[j] a_j, and its Hessian m sum_j second[j] a_j a_j'.
    The derivative of m second[j] along a_k is m third[k][j].
    """

    density: Array
    first: Sequence[Array | float]
    second: Sequence[Array | float]
    third: Sequence[Sequence[Array | float]]


class Link(Protocol):
    def __call__(self, xp: Any, etas: Sequence[Array]) -> LinkDerivatives: ...

    def log_variance(self, derivatives: LinkDerivatives, leverages: Sequence[Array]) -> Array:
        """The variance of log m, to first order."""


class LogLink:
    """m = exp(eta)."""

    def __call__(self, xp: Any, etas: Sequence[Array]) -> LinkDerivatives:
        return LinkDerivatives(xp.exp(etas[0]), [1.0], [1.0], [[1.0]])

    def log_variance(self, derivatives: LinkDerivatives, leverages: Sequence[Array]) -> Array:
        return leverages[0]


class HurdleLink:
    """m = logistic(eta_0) exp(eta_1).

    A third predictor, the sum of the two, carries the mixed term: ab' + ba' = (a + b)(a + b)' - aa' - bb'.
    """

    def __call__(self, xp: Any, etas: Sequence[Array]) -> LinkDerivatives:
        present = 1 / (1 + xp.exp(-etas[0]))
        absent = 1 / (1 + xp.exp(etas[0]))
        second = [-2 * present * absent, present, absent]
        changes = [second[0] * (absent - present), present * absent, -present * absent]
        along_encounter = [absent * value + change for value, change in zip(second, changes, strict=True)]
        third = [along_encounter, second, [0.0] * 3]
        return LinkDerivatives(present * xp.exp(etas[1]), [absent, 1.0, 0.0], second, third)

    def log_variance(self, derivatives: LinkDerivatives, leverages: Sequence[Array]) -> Array:
        absent = derivatives.first[0]
        encounter, amount, both = leverages
        return absent**2 * encounter + amount + absent * (both - encounter - amount)


@dataclass(frozen=True, eq=False)
class Cells:
    """`area` (cells,), and `predictors(span)`: the (X*, A*) of each of the link's predictors on those cells.

    Designs are made a block at a time, so that a grid of any size needs little memory.
    """

    area: np.ndarray
    predictors: Callable[[slice], Sequence[tuple[np.ndarray, Matrix]]]
    link: Link

    @property
    def blocks(self) -> list[slice]:
        count = len(self.area)
        return [slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK)]
