"""Delta families, for trawls: one predictor for whether anything is caught, and another for how much.

Each has its own copy of the model's terms. The offset, the log of the area swept, enters the amount alone.
A predictor `eta` is (..., 2 * rows): the logits of encounter, then the logs of the positive means.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.gamma import Gamma
from densurf.likelihoods.lognormal import LogNormal
from densurf.likelihoods.protocol import Family


class Encounter:
    """The density of a presence or absence, with the logit link."""

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        xp = ops.xp
        value = xp.logaddexp(eta, xp.zeros_like(eta))
        present, absent = xp.exp(eta - value), xp.exp(-value)
        return Derivatives(
            value - y * eta, present - y, present * absent, present * absent * (absent - present)
        )

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return []

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return ops.xp.zeros_like(y), []


class Delta:
    """Zero, or else a draw from the family `amount`."""

    name: ClassVar[str]
    amount: ClassVar[Family]
    support: ClassVar[Literal["non-negative"]] = "non-negative"

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return self.amount.parameters(y[y > 0])

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return self.amount.describe(theta)

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, rest = _halves(eta)
        mean, variance = self.amount.moments(rest, theta)
        return present * mean, present * (variance + (1 - present) * mean**2)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, rest = _halves(eta)
        upto = np.where(y >= 0, 1 - present, 0.0) + present * self.amount.cdf(y, rest, theta)[1]
        return np.where(y > 0, upto, 0.0), upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        present, rest = _halves(eta)
        return np.where(rng.random(present.shape) < present, self.amount.sample(rng, rest, theta), 0.0)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        logit, rest = np.split(eta, 2, axis=-1)
        amount = self.amount.deviance(np.where(y > 0, y, 1.0), rest, theta)
        return np.where(y > 0, amount - 2 * special.log_expit(logit), -2 * special.log_expit(-logit))


@dataclass(frozen=True)
class DeltaGamma(Delta):
    """Zeros, and gamma amounts."""

    name: ClassVar[str] = "delta_gamma"
    amount: ClassVar[Family] = Gamma()


@dataclass(frozen=True)
class DeltaLogNormal(Delta):
    """Zeros, and log-normal amounts."""

    name: ClassVar[str] = "delta_lognormal"
    amount: ClassVar[Family] = LogNormal()


def _halves(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logit, rest = np.split(eta, 2, axis=-1)
    return special.expit(logit), rest
