"""Gamma amounts."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.parameters import positive, require_positive


@dataclass(frozen=True)
class Gamma:
    """Positive amounts with variance mean^2 / shape.

    Parameters
    ----------
    shape : float, optional
        Hold it fixed. By default it is estimated.

    Examples
    --------
    >>> catch = np.random.default_rng(1).gamma(4, 2.5, 200)
    >>> hauls = pd.DataFrame({"catch": catch, "area": 1.0})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> round(densurf.fit(survey, family=densurf.Gamma()).family_parameters["shape"])
    5
    """

    shape: float | None = None

    name: ClassVar[str] = "gamma"
    support: ClassVar[Literal["positive"]] = "positive"

    def __post_init__(self) -> None:
        require_positive(self.name, "shape", self.shape)

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return (positive("shape", self.shape, 1.0, (1e-4, 1e5)),)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"shape": float(np.exp(theta[0]))}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        shape = ops.xp.exp(theta)
        ratio = y * ops.xp.exp(theta - eta)
        return Derivatives(shape * eta + ratio, shape - ratio, ratio, -ratio)

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return [Sensitivity(*self.loss(ops, y, eta, theta)[:3])]

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        shape, log_y = ops.xp.exp(theta), ops.xp.log(y)
        value = ops.gammaln(shape) - shape * (theta + log_y) + log_y
        return value, [shape * (ops.digamma(shape) - theta - log_y - 1)]

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(2 * eta - theta[0])

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upto = special.gammainc(np.exp(theta[0]), np.maximum(y, 0) * np.exp(theta[0] - eta))
        return upto, upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        # A small shape can underflow to zero, which the family cannot take back as data.
        return np.maximum(rng.gamma(np.exp(theta[0]), np.exp(eta - theta[0])), np.finfo(float).tiny)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(2 * (y * np.exp(-eta) - 1 + eta - np.log(y)))
