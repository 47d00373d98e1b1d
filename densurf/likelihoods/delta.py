"""Delta families, for trawls: one predictor for whether anything is caught, and another for how much.

Under the logit link the two parts are independent, and the offset, the log of the area swept, enters the
amount alone. Under the Poisson link (Thorson 2018) the predictors are the logs of n, the density of groups,
and of w, their mean weight. A haul of area a catches something with chance p = 1 - exp(-a n), and then
a n w / p on average. A predictor `eta` is (..., 2 * rows): the first part's rows, then the second's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from densurf._support.errors import InputError, suggest
from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.bernoulli import Bernoulli
from densurf.likelihoods.gamma import Gamma
from densurf.likelihoods.lognormal import LogNormal
from densurf.likelihoods.protocol import Family
from densurf.likelihoods.taylor import Taylor

DeltaLink: TypeAlias = Literal["logit", "poisson"]


class Encounter:
    """The density of a presence or absence, with the logit link."""

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        xp = ops.xp
        value = xp.logaddexp(eta, xp.zeros_like(eta))
        present = xp.exp(eta - value)
        absent = xp.exp(-value)
        return Derivatives(
            value - y * eta, present - y, present * absent, present * absent * (absent - present)
        )

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        return []

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        return ops.xp.zeros_like(y), []


@dataclass(frozen=True)
class PoissonLink:
    """The coupled density of a delta family whose positive amounts follow `amount`."""

    amount: Family
    predictors: ClassVar[tuple[str, ...]] = ("encounter", "amount")
    offset_in: ClassVar[int] = 0

    def levels(self, y: np.ndarray, exposure: np.ndarray) -> list[float]:
        groups = -np.log1p(-(np.count_nonzero(y) + 0.5) / (len(y) + 1)) / exposure.mean()
        return [np.log(groups), np.log(y.sum() / exposure.sum() / groups)]

    def joint_loss(self, y: Taylor, etas: Sequence[Taylor], theta: Sequence[Taylor]) -> Taylor:
        caught = y > 0
        encounter = etas[0].loss(Bernoulli(), y)  # Where anything was caught, this is -log p.
        amount = (etas[0] + etas[1] + encounter).loss(self.amount, y.where(caught, 1.0), theta)
        return encounter + amount.where(caught, 0.0)

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        xp = ops.xp
        caught = y > 0
        value, slopes = self.amount.normaliser(ops, xp.where(caught, y, 1.0), theta)
        return xp.where(caught, value, 0.0), [xp.where(caught, slope, 0.0) for slope in slopes]

    def log_mean(self, etas: Sequence[Taylor]) -> Taylor:
        return etas[0] + etas[1]


@dataclass(frozen=True)
class Delta:
    """Zero, or else a draw from the family `amount`."""

    link: DeltaLink = "logit"

    name: ClassVar[str]
    amount: ClassVar[Family]
    support: ClassVar[Literal["non-negative"]] = "non-negative"
    predictors: ClassVar[tuple[str, ...]] = PoissonLink.predictors

    def __post_init__(self) -> None:
        if self.link not in get_args(DeltaLink):
            raise InputError(
                f"The {self.name} family has no link {self.link!r}. "
                + suggest(str(self.link), get_args(DeltaLink))
            )

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        return self.amount.parameters(y[y > 0])

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return self.amount.describe(theta)

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_present, log_absent, log_amount = self._logs(eta)
        present = np.exp(log_present)
        mean, variance = self.amount.moments(log_amount, theta)
        return present * mean, present * (variance + np.exp(log_absent) * mean**2)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_present, _, log_amount = self._logs(eta)
        present = np.exp(log_present)
        upto = np.where(y >= 0, 1 - present, 0.0) + present * self.amount.cdf(y, log_amount, theta)[1]
        return np.where(y > 0, upto, 0.0), upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        log_present, _, log_amount = self._logs(eta)
        caught = rng.random(log_present.shape) < np.exp(log_present)
        return np.where(caught, self.amount.sample(rng, log_amount, theta), 0.0)

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        log_present, log_absent, log_amount = self._logs(eta)
        amount = self.amount.deviance(np.where(y > 0, y, 1.0), log_amount, theta)
        return np.where(y > 0, amount - 2 * log_present, -2 * log_absent)

    def _logs(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The logs of the chances of a catch and of none, and of the mean of a positive catch."""
        first, second = np.split(eta, 2, axis=-1)
        if self.link == "logit":
            return special.log_expit(first), special.log_expit(-first), second
        groups = np.exp(first)
        log_present = first + np.log(special.exprel(-groups))
        return log_present, -groups, first + second - log_present


@dataclass(frozen=True)
class DeltaGamma(Delta):
    """Zeros and gamma amounts, for trawls. Its predictors are "encounter" and "amount".

    Each has its own copy of the formula and the terms, unless the formula is given by part or a term is
    `InPart`.

    Parameters
    ----------
    link : {"logit", "poisson"}
        With "logit", the predictors are the logit of catching anything and the log of the mean positive
        catch, which takes the offset. With "poisson" they are the log density of groups, which takes the
        offset, and their log weight. A larger haul is then also likelier to catch something.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> hauls = pd.DataFrame({"catch": rng.gamma(4, 2.5, 200) * (rng.random(200) < 0.6), "area": 1.0})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family=densurf.DeltaGamma(link="poisson"))
    >>> len(fit.coefficients)
    2
    """

    name: ClassVar[str] = "delta_gamma"
    amount: ClassVar[Family] = Gamma()


@dataclass(frozen=True)
class DeltaLogNormal(Delta):
    """Zeros and log-normal amounts, for trawls. Its predictors are those of `DeltaGamma`.

    Parameters
    ----------
    link : {"logit", "poisson"}
        With "logit", the predictors are the logit of catching anything and the log of the mean positive
        catch, which takes the offset. With "poisson" they are the log density of groups, which takes the
        offset, and their log weight. A larger haul is then also likelier to catch something.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> hauls = pd.DataFrame({"catch": rng.gamma(4, 2.5, 200) * (rng.random(200) < 0.6), "area": 1.0})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> len(densurf.fit(survey, family=densurf.DeltaLogNormal()).coefficients)
    2
    """

    name: ClassVar[str] = "delta_lognormal"
    amount: ClassVar[Family] = LogNormal()
