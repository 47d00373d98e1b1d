"""Starting values learned from replicates already fitted.

Replicates that differ only through a few detection parameters lie on a smooth, low-dimensional surface.
Interpolating it puts a new replicate's start within the convergence test, so that one evaluation confirms it.
The test itself does not change: a poor prediction costs steps, never accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from densurf.engine.backend import Array
from densurf.engine.model import Batch
from densurf.engine.observations import Data

_KERNEL_SCALE = 2.0
"""Weighs each order of the polynomial against the last. The features are changes of well under 1."""

_NUGGET = 5e-10
"""The ridge, relative to the largest eigenvalue a replicate: about a solution's own squared error."""


@dataclass(frozen=True, eq=False)
class WarmStartRegression:
    """Kernel regression of the change in a solution on the change in its data.

    The kernel exp(x . x') - 1 spans the polynomials without a constant, and shrinks their higher orders.
    """

    base: Batch
    features: np.ndarray
    weights: np.ndarray

    @classmethod
    def learn(cls, base: Batch, batch: Batch, changes: np.ndarray) -> "WarmStartRegression":
        """`changes` (batch, values) are the members' solutions less that of `base`."""
        features = _features(np, base.response, base.offset, batch)[: len(changes)]
        values, vectors = np.linalg.eigh(_kernel(np, features, features))
        ridge = _NUGGET * values.max(initial=0) / max(len(values), 1)
        ridged = np.maximum(values, 0) + ridge + np.finfo(float).tiny ** 0.5
        return cls(base, features, (vectors / ridged) @ (vectors.T @ changes))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What `predicted_changes` takes, once they are on the device."""
        return self.base.response, self.base.offset, self.features, self.weights


def predicted_changes(xp: Any, regression: Sequence[Array], data: Data) -> Array:
    """Each member's solution less that of the base: (batch, values)."""
    response, offset, features, weights = regression
    return _kernel(xp, _features(xp, response, offset, data), features) @ weights


def _features(xp: Any, response: Array, offset: Array, data: Batch | Data) -> Array:
    """The change in each row's offset, less that in the log of its response."""
    seen = response > 0
    ratio = xp.where(seen, data.response, 1.0) / xp.where(seen, response, 1.0)
    return (data.offset - offset - xp.log(ratio)) / math.sqrt(response.shape[1])


def _kernel(xp: Any, left: Array, right: Array) -> Array:
    # Far from the base a polynomial says nothing, and the cap keeps a wild draw from overflowing.
    return xp.expm1(xp.clip(_KERNEL_SCALE * (left @ right.T), max=20.0))
