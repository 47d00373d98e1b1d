"""What a family plugin provides: a density for the engine, and the distribution's facts for the analysis."""

from typing import ClassVar, Literal, Protocol, runtime_checkable

import numpy as np

from densurf.engine.family import Density
from densurf.engine.parameter import Parameter


class ResponseFamily(Protocol):
    """A frozen dataclass whose fields, plain numbers or None, are its keys in a run file.

    These methods run on the host. `eta` (..., rows) includes the offset, and `theta` is (parameters,).
    """

    name: ClassVar[str]
    """The name of its entry point in the group `densurf.families`."""

    @property
    def support(self) -> Literal["binary", "counts", "non-negative", "positive", "real"]:
        """Binary and count families give probabilities, the rest densities. A real one has no log link."""

    def parameters(self, y: np.ndarray) -> tuple[Parameter, ...]:
        """Its parameters, with starts that suit the responses (rows,)."""

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        """The parameters on their natural scales."""

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance."""

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y <= y)."""

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray: ...

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each observation's unit deviance, not divided by any dispersion."""


@runtime_checkable
class Family(ResponseFamily, Density, Protocol):
    """A response distribution with one predictor, the log of its mean."""
