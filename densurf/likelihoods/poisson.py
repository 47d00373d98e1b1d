"""Poisson counts."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter


@dataclass(frozen=True)
class Poisson:
    """Counts whose variance equals their mean.

    Examples
    --------
    >>> plots = pd.DataFrame({"pups": np.random.default_rng(1).poisson(4, 200), "area": 1.0})
    >>> survey = densurf.read_survey(plots, transect="plot", response="pups", units="km")
    >>> round(densurf.fit(survey, family=densurf.Poisson()).fitted.mean().item())
    4
    """

    name: ClassVar[str] = "poisson"
    support: ClassVar[Literal["counts"]] = "counts"

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return ()

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        mean = ops.xp.exp(eta)
        return Derivatives(mean - y * eta, mean - y, mean, mean)

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return []

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return ops.gammaln(y + 1), []

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(eta)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def upto(count: np.ndarray) -> np.ndarray:
            return np.where(count < 0, 0.0, special.pdtr(np.maximum(count, 0), np.exp(eta)))

        return upto(np.ceil(y) - 1), upto(np.floor(y))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(np.exp(eta)), dtype=float)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(2 * special.kl_div(y, np.exp(eta)))
