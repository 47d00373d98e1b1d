"""What a family plugin provides: a density for the engine, and the distribution's facts for the analysis."""

from collections.abc import Sequence
from typing import ClassVar, Literal, Protocol, runtime_checkable

import numpy as np

from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Density
from densurf.engine.parameter import Parameter
from densurf.likelihoods.taylor import Taylor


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


class Coupling(Protocol):
    """The density of a response that depends on several predictors at once.

    Its negative log density is `joint_loss + normaliser`. The loss need not be convex.
    """

    @property
    def predictors(self) -> tuple[str, ...]:
        """The name of each predictor. Each has its own effects and terms."""

    @property
    def offset_in(self) -> int:
        """The predictor that takes the log of the area searched. The mean must go as its exponential."""

    def levels(self, y: np.ndarray, exposure: np.ndarray) -> list[float]:
        """Each predictor's start, without the offset, for responses (rows,) on these areas."""

    def joint_loss(self, y: Taylor, etas: Sequence[Taylor], theta: Sequence[Taylor]) -> Taylor:
        """The part that depends on the predictors. Its derivatives follow from the arithmetic."""

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        """As a `Family`'s."""

    def log_mean(self, etas: Sequence[Taylor]) -> Taylor:
        """The log of the mean response, by `Taylor`'s arithmetic, `exp`, `log` and `softplus` alone."""


@runtime_checkable
class CoupledFamily(ResponseFamily, Coupling, Protocol):
    """A response distribution with several predictors. On the host, `eta` holds each one's rows in turn.

    Examples
    --------
    >>> import densurf
    >>> isinstance(densurf.ZeroInflatedPoisson(), CoupledFamily)
    True
    """
