"""Predictors near a fit's own: drawn from its posterior, or refitted to other responses."""

from collections.abc import Sequence

import numpy as np

from densurf.engine.model import Batch
from densurf.engine.sampling import GaussianSampler
from densurf.engine.structure import host_hessian
from densurf.likelihoods import parts
from densurf.model.fit import Fit

_HEADROOM = 3.0
_MOST_STEPS = 1000
_TOLERANCE = 1e-2
"""The Newton decrement of a refit: a tenth of a standard error, over all the latent values together."""


class NearbySurfaces:
    """Each method gives predictors (data sets, rows), with the outer parameters as they were fitted."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.model = fit.problem.model
        self.eta = fit.optimum.eta(fit.problem)
        self.rows = fit.problem.predictor_rows
        if not self.model.latent:
            return
        self.laplace = fit.problem.solver().laplace
        mode = fit.optimum.mode(fit.problem, fit.problem.solver())
        self.prior = self.laplace.prior.matrix(fit.optimum.theta)
        weights = self.laplace.loss(mode.inputs, mode.latent).second[0]
        self.sampler = GaussianSampler(host_hessian(self.prior, self.model.design, weights))
        self.shift = mode.shift

    def drawn(self, streams: Sequence[np.random.Generator]) -> np.ndarray:
        """From the Gaussian approximation, about the posterior mean u - r."""
        if not self.model.latent:
            return np.tile(self.eta, (len(streams), 1))
        moves = self.sampler(np.array([rng.standard_normal(self.model.latent) for rng in streams]))
        # Where nothing was seen, the Gaussian has an upper tail that the posterior lacks.
        highest = self.eta.reshape(self.fit.problem.parts, -1).max(axis=1) + _HEADROOM
        drawn = self.eta + self.laplace.design.apply(moves - self.shift)[:, self.rows]
        return np.asarray(np.minimum(drawn, highest.repeat(len(self.fit.observed))))

    def refitted(self, responses: np.ndarray) -> np.ndarray:
        """At each data set's mode, and NaN where none is found.

        These are conjugate gradients (Polak and Ribiere), with the fit's own factor as the preconditioner.
        Residuals need no determinant and few digits, so no data set needs a factorisation of its own.
        """
        count = len(responses)
        optimum = self.fit.optimum
        own = self.fit.problem.counts.batch
        eta = np.tile(self.eta, (count, 1))
        if not self.model.latent:
            return eta
        observations, design = self.laplace.observations, self.laplace.design
        data = self.laplace.load(
            parts.stacked(self.fit.problem.family, Batch(responses, own.offset, own.weights))
        )
        found = np.full_like(eta, np.nan)
        going = np.arange(count)
        eta = np.pad(eta, ((0, 0), (0, self.model.rows - eta.shape[1])))  # No loss reads the further rows.
        pull = np.tile(self.prior @ optimum.latent, (count, 1))
        direction, last_gradient, last = np.zeros_like(pull), np.zeros_like(pull), np.ones(count)
        for _ in range(_MOST_STEPS):
            loss = observations.loss(observations.select(data, going), eta, optimum.theta[None])
            gradient = design.adjoint(loss.first) + pull
            newton = self.fit.solve_latent(gradient)
            decrement = np.sum(gradient * newton, axis=1)
            found[going[decrement <= _TOLERANCE]] = eta[decrement <= _TOLERANCE, self.rows]
            if not (left := decrement > _TOLERANCE).any():
                break
            memory = np.maximum(decrement - np.sum(last_gradient * newton, axis=1), 0) / last
            direction = memory[:, None] * direction - newton
            change = design.apply(direction)
            tug = (self.prior @ direction.T).T
            curvature = np.sum(loss.second * change**2, axis=1) + np.sum(direction * tug, axis=1)
            length = -np.sum(gradient * direction, axis=1) / np.abs(curvature)
            step = _damped(length, np.abs(change).max(axis=1))
            state = (going, eta + step * change, pull + step * tug, direction, gradient, decrement)
            going, eta, pull, direction, last_gradient, last = (each[left] for each in state)
        return found


def _damped(newton: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A step (data sets, 1) that is sure to descend, if a loss's curvature grows no faster than exp(eta).

    A unit step moves no predictor by more than `reach`.
    """
    return np.asarray(np.sign(newton) * np.log1p(np.abs(newton) * reach) / np.maximum(reach, 1e-300))[:, None]
