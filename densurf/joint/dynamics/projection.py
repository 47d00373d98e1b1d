"""Run a fitted population forward, for forecasts and for simulated surveys."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.streams import require_seed, stream
from densurf.engine.sampling import GaussianSampler
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import require_drawable
from densurf.joint.expressions import Expression
from densurf.joint.layout import Layout
from densurf.joint.problem import RESPONSE
from densurf.joint.result import JointFit
from densurf.joint.sharing import Distances

_MOST_COUNTED = 30.0
"""The log of a mean count beyond which no family can draw."""


@dataclass(frozen=True, eq=False)
class Steps:
    """The dynamics of a fit over `rows`, which repeat the sites of `first` for each step.

    `process` names the noise, and `feedback` is density dependence as an expression of `states`.
    """

    fit: JointFit
    process: str
    states: Any
    feedback: Expression
    rate: Expression
    first: pd.DataFrame
    rows: pd.DataFrame | None

    @property
    def layout(self) -> Layout:
        return self.fit.live().problem.layout

    @property
    def positions(self) -> np.ndarray:
        """Those of the states among the latent values: (times, sites)."""
        return np.arange(self.layout.size)[self.layout.latent[self.states.name]].reshape(-1, len(self.first))

    def run(self, theta: np.ndarray, latent: np.ndarray, begin: int, rng: np.random.Generator) -> np.ndarray:
        """The log densities (steps, sites) that follow the states of time `begin`.

        One that grows without limit stays infinite.
        """
        if self.rows is None:
            return np.empty((0, len(self.first)))
        rate, feedback = self._programs
        path = rate.values(theta, latent).reshape(-1, len(self.first))
        path += self._noise(theta, rng.standard_normal(path.shape))
        # The feedback reads the first states, so each step's are put in their place.
        positions, moving = self.positions, latent.copy()
        now = latent[positions[begin]]
        for step in path:
            moving[positions[0]] = np.where(np.isfinite(now), now, 0.0)
            step += now + feedback.values(theta, moving)
            now = step
        return path

    @cached_property
    def _programs(self) -> tuple[BoundExpression, BoundExpression]:
        return BoundExpression(self.rate, self.rows, self.layout), BoundExpression(
            self.feedback, self.first, self.layout
        )

    @cached_property
    def _places(self) -> np.ndarray:
        """Each site's position among the values of correlated noise."""
        return np.asarray(self.layout.noise[self.process].term.design(self.first).indices)  # type: ignore[attr-defined]

    def _noise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        term, own = self.layout.noise[self.process], theta[self.layout.own[self.process]]
        field = getattr(term, "term", None)
        if field is None:
            return term.describe(own)["sd"] * normals
        return np.asarray(GaussianSampler(field.precision.combination.at(own))(normals)[:, self._places])


@dataclass(frozen=True, eq=False)
class NewSurveys:
    """A replicate's responses about a new population. Distances are resampled from those that were seen."""

    steps: Steps
    theta: np.ndarray
    latent: np.ndarray
    seed: int

    @classmethod
    def of(cls, steps: Steps, seed: int) -> "NewSurveys":
        require_seed(seed)
        problem, _, approximation = steps.fit.live()
        require_drawable(problem)
        return cls(steps, approximation.optimum.theta, approximation.mean_latent, seed)

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        rng, latent, problem = stream(self.seed, replicate), self.latent.copy(), self.steps.fit.live().problem
        latent[self.steps.positions[1:]] = self.steps.run(self.theta, self.latent, 0, rng)
        found = {}
        for data in problem.data_sources:
            eta = data.predictor(self.theta, latent[None])
            if data.family.support != "real" and not (eta < _MOST_COUNTED).all():
                raise InputError(
                    f"{data.name}: a population simulated from this fit grows without limit. Simulate from a "
                    "model whose density dependence is zero or negative."
                )
            found[data.name] = {RESPONSE: data.sample([rng], self.theta, latent[None])[0]}
        for source in problem.sources:
            if isinstance(source, Distances):
                found[source.name] = source.resampled(rng)
        return found
