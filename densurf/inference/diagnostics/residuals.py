"""The survey's residuals, beside those of surveys that are simulated from the fit and then refitted."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from densurf._support.streams import stream
from densurf.inference.diagnostics.nearby import NearbySurfaces
from densurf.likelihoods.parts import AnyFamily
from densurf.model.checks.scores import mean_scores

_ENTRIES_AT_ONCE = 2**17
"""A batch of this many numbers stays in the cache."""

_SOLVES_AT_ONCE = 40
"""A large factor is read from memory once for a batch of solves, and so many hide the wait."""

_MOST_ENTRIES = 2**20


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
    def of(
        cls, family: AnyFamily, theta: np.ndarray, observed: np.ndarray, eta: np.ndarray, uniforms: np.ndarray
    ) -> "Residuals":
        below, upto = family.cdf(observed, eta, theta)
        zero = family.cdf(np.zeros_like(observed), eta, theta)[1]
        return cls(
            observed, family.moments(eta, theta)[0], below, upto, below + uniforms * (upto - below), zero
        )

    @property
    def scores(self) -> np.ndarray:
        return mean_scores(self.below, self.upto)


class Refitted(NamedTuple):
    """A source's simulated `responses` (data sets, rows), their own fits' `eta`, and a uniform for each."""

    responses: np.ndarray
    eta: np.ndarray
    uniforms: np.ndarray


@singledispatch
def refitted_simulations(fit: Any, simulations: int, seed: int) -> Iterator[dict[str, Refitted]]:
    """New surveys by source, a batch at a time, less any whose mode is not found. A joint fit has its own.

    A fitted surface is smoother than the truth, so each survey is of a surface drawn from its posterior.
    It also follows its own data, so each survey's terms are refitted. The outer parameters are few, and stay.
    """
    problem = fit.problem
    surfaces = NearbySurfaces(fit)
    theta = fit.optimum.family_theta(problem)
    entries = problem.model.rows + problem.model.latent
    size = max(1, _ENTRIES_AT_ONCE // entries, min(_SOLVES_AT_ONCE, _MOST_ENTRIES // entries))
    for first in range(1, simulations + 1, size):
        streams = [stream(seed, each) for each in range(first, min(first + size, simulations + 1))]
        truths = zip(streams, surfaces.drawn(streams), strict=True)
        responses = np.array([problem.family.sample(rng, eta, theta) for rng, eta in truths])
        uniforms = np.array([rng.random(responses.shape[1]) for rng in streams])
        refitted = surfaces.refitted(responses)
        if (found := np.isfinite(refitted).all(axis=1)).any():
            yield {"segments": Refitted(responses[found], refitted[found], uniforms[found])}
