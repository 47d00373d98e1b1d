"""Geometric counts: P(y) = m^y / (1 + m)^(y + 1), for the mean m = exp(eta)."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.extend import Array, Derivatives, Mathematics, Parameter, Sensitivity


@dataclass(frozen=True)
class Geometric:
    name: ClassVar[str] = "geometric"
    support: ClassVar[Literal["counts"]] = "counts"

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return ()

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        mean = ops.xp.exp(eta)
        more = mean / (1 + mean)
        second = (y + 1) * more * (1 - more)
        value = (y + 1) * ops.xp.log1p(mean) - y * eta
        return Derivatives(value, (y + 1) * more - y, second, second * (1 - 2 * more))

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return []

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return ops.xp.zeros_like(y), []

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        more = special.expit(eta)
        return 1 - more ** np.maximum(np.ceil(y), 0), 1 - more ** np.maximum(np.floor(y) + 1, 0)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return rng.geometric(special.expit(-eta)) - 1.0

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * (special.rel_entr(y, np.exp(eta)) - special.rel_entr(y + 1, np.exp(eta) + 1))
