"""Starting values learned from replicates already fitted.

Replicates that differ only through a few detection parameters lie on a smooth, low-dimensional surface.
Interpolating it puts a new replicate's start within the convergence test, so that one evaluation confirms it.
The test itself does not change: a poor prediction costs steps, never accuracy.
"""

from dataclasses import dataclass

import numpy as np

from densurf.engine.model import Batch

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
        features = _features(base, batch)[: len(changes)]
        values, vectors = np.linalg.eigh(_kernel(features, features))
        ridge = _NUGGET * values.max(initial=0) / max(len(values), 1)
        ridged = np.maximum(values, 0) + ridge + np.finfo(float).tiny ** 0.5
        return cls(base, features, (vectors / ridged) @ (vectors.T @ changes))

    def __call__(self, batch: Batch) -> np.ndarray:
        return np.asarray(_kernel(_features(self.base, batch), self.features) @ self.weights)


def _features(base: Batch, batch: Batch) -> np.ndarray:
    """The change in each row's offset, less that in the log of its response."""
    seen = base.response > 0
    change = (
        batch.offset
        - base.offset
        - np.log(np.where(seen, batch.response, 1) / np.where(seen, base.response, 1))
    )
    return np.asarray(change / np.sqrt(change.shape[1]))


def _kernel(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Far from the base a polynomial says nothing, and the cap keeps a wild draw from overflowing.
    return np.asarray(np.expm1(np.minimum(_KERNEL_SCALE * left @ right.T, 20.0)))
