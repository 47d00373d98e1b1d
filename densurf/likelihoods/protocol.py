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
        """The family's parameters.

        Parameters
        ----------
        y : array of shape (rows,)
            The responses, to which the starts should be suited.

        Returns
        -------
        tuple of Parameter
            Each with its start and bounds, in the order of `theta`.
        """

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        """The parameters on their natural scales.

        Parameters
        ----------
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        dict
            The values by name, as `Fit.family_parameters` shows them.
        """

    def moments(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the response.

        Parameters
        ----------
        eta : array of shape (..., rows)
            The predictor, with the offset.
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        mean, variance : array
            One value for each row.
        """

    def cdf(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function, on both sides of any step.

        Parameters
        ----------
        y : array
            The responses.
        eta : array of shape (..., rows)
            The predictor, with the offset.
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        below, up_to : array
            P(Y < y) and P(Y <= y).
        """

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Draw responses.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.
        eta : array of shape (..., rows)
            The predictor, with the offset.
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        array
            One response for each row.
        """

    def deviance(self, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The unit deviances.

        Parameters
        ----------
        y : array
            The responses.
        eta : array of shape (..., rows)
            The predictor, with the offset.
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        array
            Each observation's, not divided by any dispersion.
        """


@runtime_checkable
class Family(ResponseFamily, Density, Protocol):
    """What a response distribution with one predictor, the log of its mean, must have.

    It is a frozen dataclass whose fields, plain numbers or None, are its keys in a run file. Its negative log
    density is `loss + normaliser`. Those two and `sensitivities` run on the backend, and the other methods on
    the host, with NumPy.

    Attributes
    ----------
    name : str
        The name of its entry point in the group `densurf.families`.
    support : {"binary", "counts", "non-negative", "positive", "real"}
        The responses that it takes. Binary and count families give probabilities, and the rest densities. A
        real one has no log link.

    Examples
    --------
    >>> family = densurf.NegativeBinomial()
    >>> y, eta, theta = np.array([0.0, 3.0]), np.log([2.0, 2.0]), np.zeros(1)
    >>> [parameter.name for parameter in family.parameters(y)], family.describe(theta)
    (['log_theta'], {'theta': 1.0})
    >>> mean, variance = family.moments(eta, theta)
    >>> below, up_to = family.cdf(y, eta, theta)
    >>> draws = family.sample(np.random.default_rng(1), eta, theta)
    >>> deviances = family.deviance(y, eta, theta)
    >>> from types import SimpleNamespace
    >>> from scipy import special
    >>> ops = SimpleNamespace(xp=np, gammaln=special.gammaln, digamma=special.digamma)
    >>> loss = family.loss(ops, y[None], eta[None], theta[None])
    >>> rest, _ = family.normaliser(ops, y[None], theta[None])
    >>> np.allclose(np.exp(-loss.value - rest), up_to - below)
    True
    >>> len(family.sensitivities(ops, y[None], eta[None], theta[None]))
    1
    """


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
    >>> isinstance(densurf.ZeroInflatedPoisson(), densurf.extend.CoupledFamily)
    True
    """
