"""The survey's residuals, beside those of surveys that are simulated from the fit and then refitted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from densurf.analysis.diagnostics.scores import mean_scores
from densurf.analysis.fit import Fit
from densurf.analysis.streams import stream
from densurf.engine.model import Batch
from densurf.likelihoods import parts

_ENTRIES_AT_ONCE = 2**18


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
    """New responses on the fitted surface, a batch at a time, less any whose mode is not found.

    A flexible surface follows its own data, so true residuals are smaller than the family says. Refitting
    each simulation's terms gives it the same bias. The outer parameters are few, and stay as they are.
    """
    problem, optimum = fit.problem, fit.optimum
    eta, theta = optimum.eta(problem), optimum.family_theta(problem)
    size = max(1, min(problem.solver().capacity, _ENTRIES_AT_ONCE // len(eta)))
    for first in range(1, simulations + 1, size):
        streams = [stream(seed, each) for each in range(first, min(first + size, simulations + 1))]
        responses = np.array([problem.family.sample(rng, eta, theta) for rng in streams])
        uniforms = np.array([rng.random(responses.shape[1]) for rng in streams])
        refitted = eta + (problem.model.design @ (_modes(fit, responses) - optimum.latent).T).T
        if (found := np.isfinite(refitted).all(axis=1)).any():
            yield Residuals.of(fit, responses[found], refitted[found], uniforms[found])


def _modes(fit: Fit, responses: np.ndarray) -> np.ndarray:
    """(data sets, latent), and NaN where there is none."""
    problem, optimum, data = fit.problem, fit.optimum, fit.problem.counts.batch
    if problem.model.latent == 0:
        return np.empty((len(responses), 0))
    batch = parts.stacked(problem.family, Batch(responses, data.offset, data.weights))
    end = problem.solver().evaluate(batch, np.tile(optimum.theta, (len(responses), 1)), optimum.latent)
    return np.where(np.isfinite(end.value)[:, None], end.mode.latent, np.nan)
