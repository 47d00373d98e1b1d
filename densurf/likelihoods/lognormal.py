"""Log-normal amounts, parametrised by their mean."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.gaussian import Gaussian
from densurf.likelihoods.parameters import positive, require_positive


@dataclass(frozen=True)
class LogNormal:
    """Positive amounts whose logs are normal. The predictor is the log of the mean, and not of the median.

    Parameters
    ----------
    sd : float, optional
        Hold the standard deviation of the logs fixed. By default it is estimated.

    Examples
    --------
    >>> catch = np.random.default_rng(1).gamma(4, 2.5, 200)
    >>> hauls = pd.DataFrame({"catch": catch, "area": 1.0})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> round(densurf.fit(survey, family=densurf.LogNormal()).family_parameters["sd"], 1)
    0.5
    """

    sd: float | None = None

    name: ClassVar[str] = "lognormal"
    support: ClassVar[Literal["positive"]] = "positive"

    def __post_init__(self) -> None:
        require_positive(self.name, "sd", self.sd)

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return (positive("sd", self.sd, max(0.7 * float(np.log(y).std()), 0.1), (1e-3, 20.0)),)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"sd": float(np.exp(theta[0]))}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        return Gaussian().loss(ops, ops.xp.log(y) + ops.xp.exp(2 * theta) / 2, eta, theta)

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        loss = self.loss(ops, y, eta, theta)
        variance = ops.xp.exp(2 * theta)
        return [Sensitivity(-2 * loss.value - variance * loss.first, -2 * loss.first - 1, -2 * loss.second)]

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        value = theta + math.log(2 * math.pi) / 2 + ops.xp.log(y)
        return value, [ops.xp.ones_like(value)]

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(2 * eta) * np.expm1(np.exp(2 * theta[0]))

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd = np.exp(theta[0])
        upto = special.ndtr((np.log(np.maximum(y, np.finfo(float).tiny)) - eta) / sd + sd / 2)
        return upto, upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(rng.lognormal(eta - np.exp(2 * theta[0]) / 2, np.exp(theta[0])))

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray((np.log(y) - eta + np.exp(2 * theta[0]) / 2) ** 2)
