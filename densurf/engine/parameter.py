"""Outer parameters: their starts, bounds and priors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from densurf._support.errors import InputError

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Normal:
    """A normal prior. Calling it gives the negative log density."""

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

    Equal bounds hold it fixed. `prior` maps values (batch,) to their negative log density on the working
    scale. It is differentiated by a complex step, so it must be analytic: no `abs`, and no comparisons.
    Where the likelihood may have several peaks, a cold fit also tries `other_starts`, and keeps the best.
    With `loadings`, the prior is that of their product with the model's first parameters instead.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[np.ndarray], np.ndarray] | None = None
    other_starts: tuple[float, ...] = ()
    loadings: tuple[float, ...] = ()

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
