"""Presence and absence, as whether a Poisson count is positive."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.poisson import Poisson


@dataclass(frozen=True)
class Bernoulli:
    """Presence or absence, with the complementary log-log link.

    P(present) = 1 - exp(-exp(eta)), so exp(eta) is still the expected count.

    Examples
    --------
    >>> plots = pd.DataFrame({"present": [0, 1] * 50, "area": 1.0})
    >>> survey = densurf.read_survey(plots, transect="plot", response="present", units="km")
    >>> round(densurf.fit(survey, family=densurf.Bernoulli()).fitted.mean().item(), 2)
    0.5
    """

    name: ClassVar[str] = "bernoulli"
    support: ClassVar[Literal["binary"]] = "binary"

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return ()

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        xp = ops.xp
        count = xp.exp(eta)
        present = -xp.expm1(-count)
        ratio = xp.exp(eta - count) / present
        excess = count + ratio - 1
        seen = (-xp.log(present), -ratio, ratio * excess, ratio * (count - excess * (excess + ratio)))
        return Derivatives(*(xp.where(y > 0, part, count) for part in seen))

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return []

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return ops.xp.zeros_like(y), []

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present = -np.expm1(-np.exp(eta))
        return present, present * (1 - present)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        absent = 1 - self.moments(eta, theta)[0]

        def upto(count: np.ndarray) -> np.ndarray:
            return np.where(count < 0, 0.0, np.where(count < 1, absent, 1.0))

        return upto(np.ceil(y) - 1), upto(y)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.minimum(Poisson().sample(rng, eta, theta), 1.0)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * np.where(y > 0, -np.log(self.moments(eta, theta)[0]), np.exp(eta))
