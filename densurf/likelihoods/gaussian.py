"""Gaussian measurements, for which the Laplace approximation is exact."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.parameters import positive, require_positive


@dataclass(frozen=True)
class Gaussian:
    """Measurements whose mean is the predictor itself, for joint models.

    Parameters
    ----------
    sd : float, optional
        Hold the standard deviation fixed. By default it is estimated.

    Examples
    --------
    >>> from densurf import joint
    >>> readings = pd.DataFrame({"celsius": [9.0, 10.0, 11.0, 12.0, 13.0]})
    >>> part = joint.Likelihood("readings", readings, "celsius", joint.Scalar("mean"), densurf.Gaussian())
    >>> round(joint.fit([part]).coefficients.loc["mean", "estimate"].item(), 2)
    11.0
    """

    sd: float | None = None

    name: ClassVar[str] = "gaussian"
    support: ClassVar[Literal["real"]] = "real"

    def __post_init__(self) -> None:
        require_positive(self.name, "sd", self.sd)

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        spread = float(y.std()) or 1.0
        return (positive("sd", self.sd, 0.7 * spread, (1e-4 * spread, 1e3 * spread)),)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"sd": float(np.exp(theta[0]))}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        precision = ops.xp.exp(-2 * theta)
        miss = eta - y
        zero = ops.xp.zeros_like(eta)
        return Derivatives(precision * miss**2 / 2, precision * miss, precision + zero, zero)

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return [Sensitivity(*(-2 * part for part in self.loss(ops, y, eta, theta)[:3]))]

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        value = theta + math.log(2 * math.pi) / 2 + ops.xp.zeros_like(y)
        return value, [ops.xp.ones_like(value)]

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return eta, np.full_like(eta, np.exp(2 * theta[0]))

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upto = special.ndtr((y - eta) * np.exp(-theta[0]))
        return upto, upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(rng.normal(eta, np.exp(theta[0])))

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray((y - eta) ** 2)
