"""Outer parameters: their starts, bounds and priors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Parameter:
    """One outer parameter on its working scale, where a change of 1 is large but not absurd.

    Equal bounds hold it fixed. `prior` maps values (batch,) to their negative log density on the working
    scale. It is differentiated by a complex step, so it must be analytic: no `abs`, and no comparisons.
    Where the likelihood may have several peaks, a cold fit also tries `other_starts`, and keeps the best.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[np.ndarray], np.ndarray] | None = None
    other_starts: tuple[float, ...] = ()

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
            density = parameter.prior(theta[:, index] + 1j * COMPLEX_STEP)
            value += np.real(density)
            gradient[:, index] = np.imag(density) / COMPLEX_STEP
    return value, gradient
