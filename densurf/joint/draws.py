"""Draws from a joint fit's Gaussian approximation, and new responses from its families."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from densurf._support.errors import InputError
from densurf._support.streams import require_seed, stream
from densurf.engine.joint.gaussian import latent_sampler
from densurf.engine.sampling import GaussianSampler
from densurf.joint.parts import Likelihood, LogDensity, Process
from densurf.joint.problem import RESPONSE, JointProblem
from densurf.joint.tables import observed
from densurf.joint.uncertainty import Peak
from densurf.likelihoods.parts import log_density

_AT_ONCE = 64


def require_count(count: Any, name: str, least: int = 2) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is {count!r}. Give a whole number from {least}.")


def posterior(peak: Peak, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Draws of theta from N(estimate, V), within its bounds, and of the latent values about their mean given
    each.
    """
    require_count(count, "draws")
    require_seed(seed)
    values, vectors = np.linalg.eigh(peak.information.covariance)
    spread = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    sampler, size = latent_sampler(peak.solver.laplace, peak.mode), len(peak.theta)
    for first in range(0, count, _AT_ONCE):
        numbers = range(first, min(first + _AT_ONCE, count))
        normals = np.array(
            [stream(seed, number).standard_normal(size + len(peak.latent)) for number in numbers]
        )
        theta = peak.solver.model.bounds.clip(peak.theta + normals[:, :size] @ spread)
        latent = mean_latent(peak) + (theta - peak.theta) @ peak.slopes.latent[0] + sampler(normals[:, size:])
        yield from zip(theta, latent, strict=True)


def mean_latent(peak: Peak) -> np.ndarray:
    return np.asarray(peak.mode.latent[0] - peak.mode.shift[0])


def deviance(problem: JointProblem, theta: np.ndarray, latent: np.ndarray) -> float:
    """Minus twice the log density of the data, given all the unknowns. A Process belongs to their prior."""
    total = 0.0
    for source in problem.sources:
        values = problem.programs[source.name].values(theta, latent)
        if isinstance(source, Likelihood):
            (y, weights), own = observed(source), theta[problem.layout.own[source.name]]
            kept = weights > 0
            total += weights[kept] @ log_density(source.family, y[kept], values[None, kept], own[None])[0]
        elif isinstance(source, LogDensity):
            total += values.sum()
    return -2 * float(total)


@dataclass(frozen=True, eq=False)
class NewResponses:
    """A replicate's responses from the fitted families, about the fitted terms or a `new_field` from their
    priors.
    """

    problem: JointProblem
    theta: np.ndarray
    latent: np.ndarray
    seed: int
    new_field: bool

    def __post_init__(self) -> None:
        require_seed(self.seed)
        remedy = "Simulate the data yourself, and give them to `refit`."
        for source in self.problem.sources:
            if isinstance(source, LogDensity) or (self.new_field and isinstance(source, Process)):
                kind = type(source).__name__
                raise InputError(f"{source.name}: densurf cannot draw from a {kind}. {remedy}")
            if isinstance(source, Likelihood) and not np.isin(observed(source)[1], (0, 1)).all():
                raise InputError(
                    f"{source.name}: weights other than 0 and 1 do not say how to draw data. {remedy}"
                )

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        rng, latent, found = stream(self.seed, replicate), self.latent.copy(), {}
        for own, sampler in self._samplers if self.new_field else ():
            latent[own] = sampler(rng.standard_normal((1, own.stop - own.start)))[0]
        for each in self.problem.likelihoods:
            eta = np.where(
                self._counted[each.name], self.problem.programs[each.name].values(self.theta, latent), 0.0
            )
            found[each.name] = {
                RESPONSE: each.family.sample(rng, eta, self.theta[self.problem.layout.own[each.name]])
            }
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_samplers"}

    @cached_property
    def _counted(self) -> dict[str, np.ndarray]:
        return {each.name: observed(each)[1] > 0 for each in self.problem.likelihoods}

    @cached_property
    def _samplers(self) -> list[tuple[slice, GaussianSampler]]:
        layout = self.problem.layout
        return [
            (
                layout.latent[name],
                GaussianSampler(term.precision.combination.at(self.theta[layout.own[name]])),
            )
            for name, term in layout.terms.items()
        ]
