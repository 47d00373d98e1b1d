"""Draws from a joint fit's Gaussian approximation, and new responses from its families."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from densurf._support.errors import InputError
from densurf._support.streams import require_seed, stream
from densurf.engine.joint.gaussian import latent_sampler
from densurf.joint.parts import Likelihood, LogDensity, Process
from densurf.joint.problem import RESPONSE, JointProblem
from densurf.joint.tables import observed
from densurf.likelihoods.parts import log_density
from densurf.model.approximation import Approximation
from densurf.model.optimum import Optimum
from densurf.model.sources import NewResponses

_AT_ONCE = 64


def require_count(count: Any, name: str, least: int = 2) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is {count!r}. Give a whole number from {least}.")


def posterior(approximation: Approximation, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Draws of theta from N(estimate, V), within its bounds, and of the latent values about their mean given
    each.
    """
    require_count(count, "draws")
    require_seed(seed)
    values, vectors = np.linalg.eigh(
        approximation.optimum.covariance - approximation.optimum.flat @ approximation.optimum.flat.T
    )
    spread = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    sampler, size = (
        latent_sampler(approximation.solver.laplace, approximation.mode),
        len(approximation.optimum.theta),
    )
    for first in range(0, count, _AT_ONCE):
        numbers = range(first, min(first + _AT_ONCE, count))
        normals = np.array(
            [
                stream(seed, number).standard_normal(size + len(approximation.optimum.latent))
                for number in numbers
            ]
        )
        theta = approximation.solver.model.bounds.clip(
            approximation.optimum.theta + normals[:, :size] @ spread
        )
        latent = (
            approximation.mean_latent
            + (theta - approximation.optimum.theta) @ approximation.optimum.latent_slopes
            + sampler(normals[:, size:])
        )
        yield from zip(theta, latent, strict=True)


def deviance(problem: JointProblem, theta: np.ndarray, latent: np.ndarray) -> float:
    """Minus twice the log density of the data, given all the unknowns. A Process belongs to their prior."""
    total = 0.0
    for source in problem.sources:
        values = problem.bound[source.name].values(theta, latent)
        if isinstance(source, Likelihood):
            (y, weights), own = observed(source), theta[problem.layout.own[source.name]]
            kept = weights > 0
            total += weights[kept] @ log_density(source.family, y[kept], values[None, kept], own[None])[0]
        elif isinstance(source, LogDensity):
            total += values.sum()
    return -2 * float(total)


def require_drawable(problem: JointProblem, refused: tuple[type, ...]) -> None:
    """Refuse a model with a source of one of these very classes, or with weights that are not 0 or 1."""
    remedy = "Simulate the data yourself, and give them to `refit`."
    for source in problem.sources:
        if type(source) in refused:
            raise InputError(f"{source.name}: densurf cannot draw from a {type(source).__name__}. {remedy}")
        if isinstance(source, Likelihood) and not np.isin(observed(source)[1], (0, 1)).all():
            raise InputError(
                f"{source.name}: weights other than 0 and 1 do not say how to draw data. {remedy}"
            )


@dataclass(frozen=True, eq=False)
class SimulatedColumns:
    """A replicate's new responses, as the columns that `refit` takes."""

    responses: NewResponses

    @classmethod
    def of(cls, problem: JointProblem, optimum: Optimum, seed: int, new_field: bool) -> "SimulatedColumns":
        """About the fitted terms, or a `new_field` from the prior of each."""
        require_seed(seed)
        densities = tuple(type(source) for source in problem.sources if isinstance(source, LogDensity))
        require_drawable(problem, (*densities, Process) if new_field else densities)
        fields = problem.layout.fields(optimum.theta) if new_field else []
        return cls(NewResponses(problem.data_sources, optimum.theta, optimum.latent, seed, fields))

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        drawn = self.responses(range(replicate, replicate + 1))[0]
        pairs = zip(self.responses.sources, drawn, strict=True)
        return {source.name: {RESPONSE: response[0]} for source, response in pairs}
