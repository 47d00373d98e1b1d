"""New responses from a joint model's families, and the deviance of its own."""

from dataclasses import dataclass

import numpy as np

from densurf._support.errors import InputError
from densurf._support.streams import require_seed, stream
from densurf.joint.parts import Likelihood, LogDensity, Process
from densurf.joint.problem import RESPONSE, JointProblem
from densurf.joint.sharing import Distances
from densurf.joint.tables import observed
from densurf.likelihoods.parts import log_density
from densurf.model.optimum import Optimum
from densurf.model.sources import NewResponses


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


def require_drawable(problem: JointProblem) -> None:
    """Refuse a model with a density of the user's own, or with weights that are not 0 or 1."""
    remedy = "Simulate the data yourself, and give them to `refit`."
    for source in problem.sources:
        if isinstance(source, LogDensity) and not isinstance(source, Distances):
            raise InputError(f"{source.name}: densurf cannot draw from a LogDensity. {remedy}")
        if isinstance(source, Likelihood) and not np.isin(observed(source)[1], (0, 1)).all():
            raise InputError(
                f"{source.name}: weights other than 0 and 1 do not say how to draw data. {remedy}"
            )


def require_simulable(problem: JointProblem, new_field: bool) -> None:
    require_drawable(problem)
    for source in problem.sources:
        if new_field and isinstance(source, Process):
            raise InputError(
                f"{source.name}: densurf cannot draw from a Process. Turn `new_field` off, to keep "
                "the states as fitted."
            )


@dataclass(frozen=True, eq=False)
class SimulatedColumns:
    """A replicate's new responses, as the columns that `refit` takes. Its `distances` are resampled."""

    responses: NewResponses
    distances: tuple[Distances, ...] = ()

    @classmethod
    def of(cls, problem: JointProblem, optimum: Optimum, seed: int, new_field: bool) -> "SimulatedColumns":
        """About the fitted terms, or a `new_field` from the prior of each."""
        require_seed(seed)
        require_simulable(problem, new_field)
        fields = problem.layout.fields(optimum.theta) if new_field else []
        distances = tuple(source for source in problem.sources if isinstance(source, Distances))
        return cls(NewResponses(problem.data_sources, optimum.theta, optimum.latent, seed, fields), distances)

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        drawn = self.responses(range(replicate, replicate + 1))[0]
        pairs = zip(self.responses.sources, drawn, strict=True)
        columns = {source.name: {RESPONSE: response[0]} for source, response in pairs}
        for index, source in enumerate(self.distances):
            columns[source.name] = source.resampled(stream(self.responses.seed, replicate, index))
        return columns
