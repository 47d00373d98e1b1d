"""Negative binomial counts."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.parameters import positive, require_positive


@dataclass(frozen=True)
class NegativeBinomial:
    """Counts with variance mean + mean^2 / theta.

    Parameters
    ----------
    theta : float, optional
        Hold it fixed. By default it is estimated. The larger it is, the nearer the counts are to Poisson.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> fit = densurf.fit(survey, family=densurf.NegativeBinomial(), detection=detection)
    >>> round(fit.family_parameters["theta"], 1)
    0.9
    """

    theta: float | None = None

    name: ClassVar[str] = "negative_binomial"
    support: ClassVar[Literal["counts"]] = "counts"

    def __post_init__(self) -> None:
        require_positive(self.name, "theta", self.theta)

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        excess = max(float(y.var() - y.mean()), 0.2 * float(y.mean()) ** 2, 1e-12)
        log_theta = positive("theta", self.theta, 2 * float(y.mean()) ** 2 / excess, (1e-5, 1e5))
        return (replace(log_theta, role="inverse_dispersion"),)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"theta": float(np.exp(theta[0]))}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        ratio = ops.xp.exp(eta - theta)
        total = y + ops.xp.exp(theta)
        rest = 1 / (1 + ratio)
        pull = total * ratio * rest
        second = pull * rest
        return Derivatives(total * ops.xp.log1p(ratio) - y * eta, pull - y, second, second * (2 * rest - 1))

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        size = ops.xp.exp(theta)
        ratio = ops.xp.exp(eta - theta)
        loss = self.loss(ops, y, eta, theta)
        share = size * ratio / (1 + ratio)
        value = size * ops.xp.log1p(ratio) - loss.first - y
        return [Sensitivity(value, share - loss.second, share / (1 + ratio) - loss.third)]

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        size = ops.xp.exp(theta)
        value = ops.gammaln(y + 1) + (ops.gammaln(size) - ops.gammaln(y + size)) + y * theta
        return value, [size * (ops.digamma(size) - ops.digamma(y + size)) + y]

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta - theta[0])

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, chance = np.exp(theta[0]), special.expit(theta[0] - eta)

        def upto(count: np.ndarray) -> np.ndarray:
            return np.where(count < 0, 0.0, special.betainc(size, np.maximum(count, 0) + 1, chance))

        return upto(np.ceil(y) - 1), upto(np.floor(y))

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(rng.gamma(np.exp(theta[0]), np.exp(eta - theta[0]))), dtype=float)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        size = np.exp(theta[0])
        mean = np.exp(eta)
        return np.asarray(2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size)))
