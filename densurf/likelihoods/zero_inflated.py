"""Counts with extra zeros. The predictors are the logit of being occupied, and the log mean count if so.

A zero may come from either, which couples them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf.engine.backend import Array, Mathematics
from densurf.engine.parameter import Parameter
from densurf.likelihoods.negative_binomial import NegativeBinomial
from densurf.likelihoods.poisson import Poisson
from densurf.likelihoods.protocol import Family
from densurf.likelihoods.taylor import Taylor


class _ZeroInflated:
    count: ClassVar[Family]
    support: ClassVar[Literal["counts"]] = "counts"
    predictors: ClassVar[tuple[str, ...]] = ("occupancy", "count")
    offset_in: ClassVar[int] = 1

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return self.count.parameters(y)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return self.count.describe(theta)

    def levels(self, y: np.ndarray, exposure: np.ndarray) -> list[float]:
        occupied = min((1 + np.mean(y > 0)) / 2, 0.9)
        return [special.logit(occupied), np.log((y.sum() or 1.0) / exposure.sum() / occupied)]

    def joint_loss(self, y: Taylor, etas: Sequence[Taylor], theta: Sequence[Taylor]) -> Taylor:
        logit = etas[0]
        count = etas[1].loss(self.count, y, theta)
        # At zero the count's normaliser vanishes, so its loss is minus the log chance of a zero.
        return ((-logit).softplus() + count).where(y > 0, logit.softplus() - (logit - count).softplus())

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return self.count.normaliser(ops, y, theta)

    def log_mean(self, etas: Sequence[Taylor]) -> Taylor:
        return etas[1] - (-etas[0]).softplus()

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        occupied, log_count = _halves(eta)
        mean, variance = self.count.moments(log_count, theta)
        return occupied * mean, occupied * (variance + (1 - occupied) * mean**2)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        occupied, log_count = _halves(eta)
        below, upto = self.count.cdf(y, log_count, theta)
        return (1 - occupied) * (y > 0) + occupied * below, (1 - occupied) * (y >= 0) + occupied * upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        occupied, log_count = _halves(eta)
        return np.where(rng.random(occupied.shape) < occupied, self.count.sample(rng, log_count, theta), 0.0)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        logit, log_count = np.split(eta, 2, axis=-1)
        counted = self.count.deviance(y, log_count, theta) - 2 * special.log_expit(logit)
        return np.where(
            y > 0, counted, -2 * np.logaddexp(special.log_expit(-logit), -counted / 2).clip(max=0)
        )


@dataclass(frozen=True)
class ZeroInflatedPoisson(_ZeroInflated):
    """Poisson counts with extra zeros.

    Its predictors are "occupancy", the logit of being occupied, and "count", the log of the mean count if so.
    The offset enters the second.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"nests": rng.poisson(4, 200) * (rng.random(200) < 0.6), "area": 1.0})
    >>> survey = densurf.read_survey(plots, transect="plot", response="nests", units="km")
    >>> len(densurf.fit(survey, family=densurf.ZeroInflatedPoisson()).coefficients)
    2
    """

    name: ClassVar[str] = "zero_inflated_poisson"
    count: ClassVar[Family] = Poisson()


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Extra zeros, and negative binomial counts. Its predictors are "occupancy" and "count".

    Examples
    --------
    >>> densurf.ZeroInflatedNegativeBinomial().support
    'counts'
    """

    name: ClassVar[str] = "zero_inflated_negative_binomial"
    count: ClassVar[Family] = NegativeBinomial()


def _halves(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logit, log_count = np.split(eta, 2, axis=-1)
    return special.expit(logit), log_count
