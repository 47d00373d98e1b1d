"""Draws of the latent values from their Gaussian approximation at a mode, on either path."""

from typing import Any

import numpy as np
from scipy import sparse

from densurf.engine.cpu.whitening import Whitening
from densurf.engine.joint.laplace import PieceLaplace
from densurf.engine.joint.updates import gram_root
from densurf.engine.structure import host_hessian


class ModeWhitening:
    """R, with R R' = H^-1 at one member's mode. Vectors are (count, latent)."""

    def __init__(self, laplace: Any, mode: Any) -> None:
        precision = laplace.prior.matrix(mode.inputs.theta[0])
        self._left = self._right = np.empty((0, laplace.model.latent))
        if not isinstance(laplace, PieceLaplace):
            weights = laplace.loss(mode.inputs, mode.latent).second[0]
            self._base = Whitening(sparse.csr_array(host_hessian(precision, laplace.model.design, weights)))
            return
        weights = mode.factor.values.weights[0]
        self._base = Whitening(sparse.csr_array(host_hessian(precision, laplace.probes, weights)))
        for update in mode.factor.values.updates:
            # With J H0^-1 J' = G G', the update changes the covariance of G^-1 J x from I to (I + G'DG)^-1.
            root = gram_root(update.rows @ update.solved.T)
            values, vectors = np.linalg.eigh(root.T @ update.core @ root)
            # G^-T (I - (I + G'DG)^-1/2) G^-1, written so that G, which may be singular, is never inverted.
            stretch = np.sqrt(1 + values)
            pushed = update.core @ root @ vectors
            shrink = (
                update.core / 2 - (pushed * (stretch + 2) / (2 * stretch * (stretch + 1) ** 2)) @ pushed.T
            )
            self._left, self._right = update.rows, shrink @ update.solved

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """R z."""
        without_update = self._base.apply(vectors)
        return np.asarray(without_update - without_update @ self._left.T @ self._right)

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        """R'g."""
        return self._base.adjoint(vectors - vectors @ self._right.T @ self._left)
