"""Outer parameters: their starts, bounds and priors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, get_args

import numpy as np

from densurf._support.errors import InputError, suggest

COMPLEX_STEP = 1e-30

Role = Literal["range", "anisotropy", "sd", "smoothing", "power", "inverse_dispersion"]
_ROLES_BY_NAME: dict[str, Role] = {"log_range": "range", "log_sd": "sd", "log_lambda": "smoothing"}
"""Plugins written for 0.1.0 state no roles, and were checked by these names."""


@dataclass(frozen=True)
class Normal:
    """A normal prior on a fixed effect or a parameter, for the `priors` of a model.

    Calling it gives the negative log density.

    Parameters
    ----------
    mean : float
        Its centre. An effect is in the units of its covariate, and a parameter on the scale that its name
        states, such as `log_sd`.
    sd : float
        Its standard deviation, above zero. To hold a parameter fixed, give its value in place of a prior.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> priors = {"depth": densurf.Normal(0, 0.001)}
    >>> fit = densurf.fit(survey, formula="depth", priors=priors, detection=detection)
    >>> bool(abs(fit.coefficients.loc["depth", "estimate"]) < 0.002)
    True
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        finite = all(
            isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
            for value in (self.mean, self.sd)
        )
        if not finite or self.sd <= 0:
            raise InputError(
                f"A normal prior has mean {self.mean!r} and sd {self.sd!r}. Give finite numbers, with an sd "
                "above zero. To hold a parameter fixed, give its value in place of a prior."
            )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / self.sd) ** 2 / 2 + math.log(self.sd * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class Parameter:
    """One outer parameter on its working scale, where a change of 1 is large but not absurd.

    Parameters
    ----------
    name : str
        Its name in messages and in `priors`. Let it state the scale, as "log_sd" does.
    start : float
        Where the search begins.
    lower, upper : float
        Its bounds. Equal ones hold it fixed.
    prior : callable, optional
        Maps values (batch,) to their negative log density on the working scale. It is differentiated by a
        complex step, so it must be analytic: no `abs`, and no comparisons.
    other_starts : tuple of float
        Where the likelihood may have several peaks, a cold fit also tries these, and keeps the best.
    loadings : tuple of float
        With these, the prior is that of their product with the model's first parameters instead.
    role : str, optional
        What it means, so that a fit can check it. A term's may be the log of a "range" in the units of the
        coordinates, of an "sd" on the predictor's scale, or of the "smoothing" weight on a penalty; or it
        may shape the range's "anisotropy". A family's may be "power", the logit of p - 1 for a variance that
        goes as mean^p, or "inverse_dispersion", the log of theta for a variance of mean + mean^2 / theta.

    Examples
    --------
    >>> spread = densurf.extend.Parameter("log_spread", start=0.0, lower=-7.0, upper=4.0, role="sd")
    >>> spread.fixed_at(1.0).fixed
    True
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[np.ndarray], np.ndarray] | None = None
    other_starts: tuple[float, ...] = ()
    loadings: tuple[float, ...] = ()
    role: Role | None = None

    def __post_init__(self) -> None:
        if self.role is None:
            stem = "log_lambda" if self.name.startswith("log_lambda") else self.name.split("[")[0]
            object.__setattr__(self, "role", _ROLES_BY_NAME.get(stem))
        elif self.role not in get_args(Role):
            raise InputError(
                f"The parameter '{self.name}' cannot have the role {self.role!r}. "
                + suggest(str(self.role), get_args(Role))
            )

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    def fixed_at(self, value: float) -> "Parameter":
        return replace(self, start=value, lower=value, upper=value, prior=None, other_starts=())


def prior_loss(parameters: Sequence[Parameter], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The priors' summed negative log density (batch,) at `theta` (batch, parameters), and its gradient."""
    value, gradient = np.zeros(len(theta)), np.zeros_like(theta)
    for index, parameter in enumerate(parameters):
        if parameter.prior is not None:
            loadings = np.array(parameter.loadings or (1.0,))
            own = slice(len(loadings)) if parameter.loadings else slice(index, index + 1)
            density = parameter.prior(theta[:, own] @ loadings + 1j * COMPLEX_STEP)
            value += np.real(density)
            gradient[:, own] += np.outer(np.imag(density) / COMPLEX_STEP, loadings)
    return value, gradient
