"""The Tweedie distribution with power between 1 and 2: a Poisson number of gamma amounts."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.likelihoods.parameters import positive, require_positive
from densurf.likelihoods.tweedie_series import TERMS, Series

_POWERS = (1.01, 1.99)

_NEGLIGIBLE = 1e-17

_LARGEST_EXPONENT = 600.0
"""Short of overflow, so that a response of 0 whose mean has underflowed adds 0, and not NaN."""


@dataclass(frozen=True)
class Tweedie:
    """Zeros and positive amounts, with variance phi * mean^power. It is the default family.

    Parameters
    ----------
    power : float, optional
        Hold the power fixed, from 1.01 to 1.99. By default it is estimated.
    phi : float, optional
        Hold the dispersion fixed. By default it is estimated.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> fit = densurf.fit(survey, family=densurf.Tweedie(power=1.4), detection=detection)
    >>> round(fit.family_parameters["power"], 2)
    1.4
    """

    power: float | None = None
    phi: float | None = None

    name: ClassVar[str] = "tweedie"
    support: ClassVar[Literal["non-negative"]] = "non-negative"
    series_terms: ClassVar[int] = TERMS

    def __post_init__(self) -> None:
        require_positive(self.name, "phi", self.phi)
        require_kind("power", self.power, Real | None)
        if self.power is not None and not _POWERS[0] <= self.power <= _POWERS[1]:
            raise InputError(
                f"The Tweedie power is {self.power}. Give one from {_POWERS[0]} to {_POWERS[1]}; "
                "for a power of 1 use the poisson family, and for 2 the gamma family."
            )

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        power = self.power or 1.4
        mean = max(float(y.mean()), 1e-300)
        zeros = float(np.mean(y == 0))
        phi = max(float(y.var()), 0.01 * mean**2) / mean**power
        if 0 < zeros < 1:
            phi = min(phi, mean ** (2 - power) / (-np.log(zeros) * (2 - power)))
        start, lower, upper = (float(special.logit(p - 1)) for p in (power, *_POWERS))
        logit = Parameter("logit_power", start, lower, upper, role="power")
        return (
            positive("phi", self.phi, 0.7 * phi, (1e-9 * phi, 1e9 * phi)),
            logit if self.power is None else logit.fixed_at(logit.start),
        )

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"phi": float(np.exp(theta[0])), "power": float(1 + special.expit(theta[1]))}

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        above, below, rising, falling = _pieces(ops, y, eta, theta)
        upward, downward = below * rising, above * falling
        return Derivatives(
            rising * (1 / below) + falling * (1 / above),
            rising - falling,
            upward + downward,
            below * upward - above * downward,
        )

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        above, below, rising, falling = _pieces(ops, y, eta, theta)
        # The loss is proportional to 1 / phi.
        in_phi = Sensitivity(
            rising * (-1 / below) - falling * (1 / above),
            falling - rising,
            -below * rising - above * falling,
        )
        chain = above * below
        scaled = chain * eta
        in_power = Sensitivity(
            rising * (above / below) - falling * (below / above) + scaled * in_phi.value,
            scaled * in_phi.first,
            chain * in_phi.first + scaled * in_phi.second,
        )
        return [in_phi, in_power]

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        xp = ops.xp
        log_phi, above, below = theta[:, :1], *_gaps(ops, theta)
        shape = below / above
        seen = y > 0
        log_y = xp.log(xp.where(seen, y, 1.0))
        amount = log_y - xp.log(above) - log_phi
        rate = xp.where(seen, shape * amount - log_phi - xp.log(below), 0.0)
        peak = xp.where(seen, xp.exp(below * log_y - log_phi) / below, 0.0)
        log_sum, count, digamma = Series(ops, shape, rate, peak, 8 * xp.sqrt(peak * above)).sums()
        in_power = count * (1 / below - shape / above - amount / above**2) + digamma / above**2
        parts = (log_y - log_sum, count / above, -above * below * in_power)
        value, *slopes = (xp.where(seen, part, 0.0) for part in parts)
        return value, slopes

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(eta), np.exp(theta[0] + (1 + special.expit(theta[1])) * eta)

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, shape, scale = _compound(eta, theta)
        y, rate, scale = np.broadcast_arrays(y, rate, scale)
        upto = np.where(y >= 0, np.exp(-rate), 0.0)
        seen = y > 0
        rate = rate[seen]
        amount = y[seen] / scale[seen]
        # Outside a window of j, the gamma's and the Poisson's distribution functions are 1 or 0.
        centre = amount / shape
        reach = (8 * np.sqrt(amount) + 30) / shape
        low = np.maximum(np.floor(np.maximum(np.minimum(centre - reach, rate), rate - 8 * np.sqrt(rate))), 0)
        high = np.minimum(centre + reach, rate + 8 * np.sqrt(rate) + 30)
        total = special.pdtr(low, rate) * special.gammainc(np.maximum(low * shape, 1e-300), amount)
        j = low + 1
        while (going := np.flatnonzero(j <= high)).size:
            mass = np.exp(special.xlogy(j[going], rate[going]) - rate[going] - special.gammaln(j[going] + 1))
            term = mass * special.gammainc(j[going] * shape, amount[going])
            total[going] += term
            # Past the Poisson's mean, the terms only fall.
            high[going[(j[going] > rate[going]) & (term < _NEGLIGIBLE * total[going])]] = 0
            j += 1
        upto[seen] = np.minimum(total, 1.0)
        return np.where(seen, upto, 0.0), upto

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rate, shape, scale = _compound(eta, theta)
        return np.asarray(rng.gamma(shape * rng.poisson(rate), scale))

    def sampler(self, eta: np.ndarray, theta: np.ndarray) -> Callable[[np.random.Generator, int], np.ndarray]:
        """A quicker way to the draws (count, rows) of `sample` for `count` copies of `eta` (rows,)."""
        rate, shape, scale = _compound(eta, theta)

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            clusters = rng.poisson(rate, (count, len(rate)))
            seen = np.flatnonzero(clusters > 0)  # A gamma of shape 0 takes nothing from the stream.
            amounts = np.zeros(clusters.shape)
            amounts.put(seen, rng.standard_gamma(shape * clusters.take(seen)))
            return np.asarray(amounts * scale)

        return draw

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        above = special.expit(theta[1])
        below = special.expit(-theta[1])
        falling = y * np.exp(np.minimum(-above * eta, _LARGEST_EXPONENT))
        return np.asarray(2 * (np.exp(below * eta) / below + falling / above - y**below / (above * below)))


def _gaps(ops: Mathematics, theta: Array) -> tuple[Array, Array]:
    """power - 1 and 2 - power, each (batch, 1)."""
    above = 1 / (1 + ops.xp.exp(-theta[:, 1:2]))
    return above, 1 - above


def _pieces(ops: Mathematics, y: Array, eta: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """The gaps, then mean^(2 - power) / phi and y mean^(1 - power) / phi."""
    above, below = _gaps(ops, theta)
    falling = y * ops.xp.exp(ops.xp.clip(-above * eta - theta[:, :1], max=_LARGEST_EXPONENT))
    return above, below, ops.xp.exp(below * eta - theta[:, :1]), falling


def _compound(eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The Poisson rate, and each gamma amount's shape and scale."""
    above = special.expit(theta[1])
    below = special.expit(-theta[1])
    return np.exp(below * eta - theta[0]) / below, below / above, above * np.exp(above * eta + theta[0])
