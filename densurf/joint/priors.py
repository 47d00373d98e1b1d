"""Priors for parameters that are estimated as logs. Each is called for its negative log density."""

import math
from dataclasses import dataclass
from typing import Any

from densurf._support.arguments import require_number


@dataclass(frozen=True)
class VariancePrior:
    """An inverse gamma prior on a variance, for a parameter that is the log of its sd.

    Parameters
    ----------
    shape, rate : float
        The variance v has a density in proportion to v^-(shape + 1) exp(-rate / v).

    Examples
    --------
    >>> priors = {"field log_sd": densurf.joint.VariancePrior(shape=2, rate=2)}
    >>> round(priors["field log_sd"](0.0), 3)
    -0.079
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        require_number(self.shape, "shape", above=0)
        require_number(self.rate, "rate", above=0)

    def __call__(self, log_sd: Any) -> Any:
        constant = math.lgamma(self.shape) - self.shape * math.log(self.rate) - math.log(2)
        return 2 * self.shape * log_sd + self.rate * math.e ** (-2 * log_sd) + constant


@dataclass(frozen=True)
class RatePrior:
    """A gamma prior on a positive number, such as calls an hour, for a parameter that is its log.

    Parameters
    ----------
    mean, sd : float
        Those of the number itself.

    Examples
    --------
    >>> from densurf import joint
    >>> log_rate = joint.Effects("log call rate", "0 + factor(day)", prior=joint.RatePrior(mean=3, sd=2))
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        require_number(self.mean, "mean", above=0)
        require_number(self.sd, "sd", above=0)

    def __call__(self, log_rate: Any) -> Any:
        shape, scale = (self.mean / self.sd) ** 2, self.sd**2 / self.mean
        return math.e**log_rate / scale - shape * (log_rate - math.log(scale)) + math.lgamma(shape)
