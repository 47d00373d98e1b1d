"""The survey's residuals, beside those of surveys that are simulated from the fit and then refitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from densurf.analysis.diagnostics.scores import mean_scores
from densurf.analysis.fit import Fit
from densurf.analysis.streams import stream
from densurf.engine.backend import Matrix
from densurf.engine.model import Batch
from densurf.engine.sampling import GaussianSampler
from densurf.likelihoods import parts

_ENTRIES_AT_ONCE = 2**18
_HEADROOM = 3.0
_MODE_TOLERANCE = 1e-2
"""The Newton decrement of a refit: a tenth of a standard error, over all the latent values together."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """Some data sets against their own fits. Each array is (data sets, segments).

    `below` is P(Y < y), `upto` is P(Y <= y), `pit` is uniform between them (Dunn and Smyth 1996), and
    `zero` is P(Y = 0).
    """

    observed: np.ndarray
    fitted: np.ndarray
    below: np.ndarray
    upto: np.ndarray
    pit: np.ndarray
    zero: np.ndarray

    @classmethod
    def of(cls, fit: Fit, observed: np.ndarray, eta: np.ndarray, uniforms: np.ndarray) -> "Residuals":
        family, theta = fit.problem.family, fit.optimum.family_theta(fit.problem)
        below, upto = family.cdf(observed, eta, theta)
        zero = family.cdf(np.zeros_like(observed), eta, theta)[1]
        return cls(
            observed, family.moments(eta, theta)[0], below, upto, below + uniforms * (upto - below), zero
        )

    @property
    def scores(self) -> np.ndarray:
        return mean_scores(self.below, self.upto)


def observed_residuals(fit: Fit, seed: int) -> Residuals:
    uniforms = stream(seed, 0).random((1, len(fit.observed)))
    return Residuals.of(fit, fit.observed[None], fit.optimum.eta(fit.problem)[None], uniforms)


def simulated_residuals(fit: Fit, simulations: int, seed: int) -> Iterator[Residuals]:
    """New surveys, a batch at a time, less any whose mode is not found.

    A fitted surface is smoother than the truth, so each survey is of a surface drawn from its posterior.
    It also follows its own data, so each survey's terms are refitted. The outer parameters are few, and stay.
    """
    problem, surfaces = fit.problem, _Surfaces(fit)
    theta, size = fit.optimum.family_theta(problem), max(1, _ENTRIES_AT_ONCE // problem.model.rows)
    size = min(size, problem.solver().capacity)
    for first in range(1, simulations + 1, size):
        streams = [stream(seed, each) for each in range(first, min(first + size, simulations + 1))]
        truths = zip(streams, surfaces.drawn(streams), strict=True)
        responses = np.array([problem.family.sample(rng, eta, theta) for rng, eta in truths])
        uniforms = np.array([rng.random(responses.shape[1]) for rng in streams])
        refitted = surfaces.refitted(responses)
        if (found := np.isfinite(refitted).all(axis=1)).any():
            yield Residuals.of(fit, responses[found], refitted[found], uniforms[found])


class _Surfaces:
    """Predictors (data sets, rows) near a fit's own."""

    def __init__(self, fit: Fit) -> None:
        self.problem, self.optimum, self.eta = fit.problem, fit.optimum, fit.optimum.eta(fit.problem)
        if self.problem.model.latent:
            self.laplace = self.problem.solver().laplace
            self.mode = self.optimum.mode(self.problem, self.problem.solver())
            self.sampler = GaussianSampler(self._hessian())

    def drawn(self, streams: Sequence[np.random.Generator]) -> np.ndarray:
        """From the Gaussian approximation, about the posterior mean u - r."""
        model = self.problem.model
        if not model.latent:
            return np.tile(self.eta, (len(streams), 1))
        moves = (
            self.sampler(np.array([rng.standard_normal(model.latent) for rng in streams])) - self.mode.shift
        )
        # Where nothing was seen the Gaussian has an upper tail that the posterior lacks, and it can overflow.
        highest = self.eta.reshape(self.problem.parts, -1).max(axis=1) + _HEADROOM
        return np.minimum(self.eta + (model.design @ moves.T).T, highest.repeat(model.rows // len(highest)))

    def refitted(self, responses: np.ndarray) -> np.ndarray:
        """At each data set's mode, and NaN where there is none."""
        problem, optimum, data, count = self.problem, self.optimum, self.problem.counts.batch, len(responses)
        if not problem.model.latent:
            return np.tile(self.eta, (count, 1))
        batch = self.laplace.load(parts.stacked(problem.family, Batch(responses, data.offset, data.weights)))
        theta, latent = (np.tile(values, (count, 1)) for values in (optimum.theta, optimum.latent))
        end = self.laplace.evaluate(
            batch, np.arange(count), theta, latent, guide=self.mode.factor, tolerance=_MODE_TOLERANCE
        )
        moves = np.where(np.isfinite(end.value)[:, None], end.mode.latent - optimum.latent, np.nan)
        return np.asarray(self.eta + (problem.model.design @ moves.T).T)

    def _hessian(self) -> Matrix:
        model, theta = self.problem.model, self.optimum.theta
        terms = zip(model.precisions, model.precision_parameters, strict=True)
        blocks = [precision.combination.at(theta[own]) for precision, own in terms]
        flat = model.latent - sum(block.shape[0] for block in blocks)
        prior = sparse.block_diag([*blocks, sparse.csr_array((flat, flat))], format="csr")
        weights = sparse.diags_array(self.laplace.loss(self.mode.inputs, self.mode.latent).second[0])
        return prior + model.design.T @ (weights @ model.design)
