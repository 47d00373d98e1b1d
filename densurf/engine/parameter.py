"""Outer parameters: their starts, bounds and priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Parameter:
    """One outer parameter on its working scale, where a change of 1 is large but not absurd.

    Equal bounds hold it fixed. `prior` maps values (batch,) to their negative log density on the working
    scale. It is differentiated by a complex step, so it must be analytic: no `abs`, and no comparisons.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    def fixed_at(self, value: float) -> "Parameter":
        return replace(self, start=value, lower=value, upper=value, prior=None)
