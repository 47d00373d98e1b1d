"""Draws of the latent values from their Gaussian approximation at a mode, on either path."""

from collections.abc import Callable
from typing import Any

import numpy as np

from densurf.engine.joint.laplace import PieceLaplace
from densurf.engine.joint.updates import gram_root
from densurf.engine.sampling import GaussianSampler
from densurf.engine.structure import host_hessian


def latent_sampler(laplace: Any, mode: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Turns standard normals (draws, latent) into draws of N(0, H^-1), for one member's mode on the CPU."""
    if laplace.model.latent == 0:
        return lambda normals: normals
    precision = laplace.prior.matrix(mode.inputs.theta[0])
    if not isinstance(laplace, PieceLaplace):
        weights = laplace.loss(mode.inputs, mode.latent).second[0]
        return GaussianSampler(host_hessian(precision, laplace.model.design, weights))
    weights = laplace.hessian(mode.inputs, mode.latent).weights[0]
    sampler = GaussianSampler(host_hessian(precision, laplace.probes, weights))
    if not mode.factor.values.updates:
        return sampler
    # With J H0^-1 J' = R R', the update changes the covariance of R^-1 J x from I to (I + R'DR)^-1.
    update = mode.factor.values.updates[0]
    root = gram_root(update.rows @ update.solved.T)
    values, vectors = np.linalg.eigh(root.T @ update.core @ root)
    # R^-T (I - (I + R'DR)^-1/2) R^-1, written so that R, which may be singular, is never inverted.
    stretch, pushed = np.sqrt(1 + values), update.core @ root @ vectors
    shrink = update.core / 2 - (pushed * (stretch + 2) / (2 * stretch * (stretch + 1) ** 2)) @ pushed.T

    def draw(normals: np.ndarray) -> np.ndarray:
        sparse_draws = sampler(normals)
        return np.asarray(sparse_draws - sparse_draws @ update.rows.T @ shrink @ update.solved)

    return draw
