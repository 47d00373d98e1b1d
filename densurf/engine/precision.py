"""The prior precision of a block of latent values: fixed matrices with coefficients that vary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from densurf.engine.parameter import COMPLEX_STEP, Parameter


@dataclass(frozen=True)
class Combination:
    """The matrix sum_k c_k(theta) S_k, for symmetric sparse S_k of one size.

    Parameters
    ----------
    matrices : tuple of scipy.sparse.csr_array
        The fixed matrices S_k.
    coefficients : callable
        `coefficients(xp, theta)` maps (batch, parameters) to (batch, matrices) with the functions of the
        array namespace `xp`. It is differentiated by a complex step, so it must be analytic: no `abs`, no
        comparisons.

    Examples
    --------
    >>> from scipy import sparse
    >>> identity = sparse.eye_array(5, format="csr")
    >>> ridge = densurf.extend.Combination((identity,), lambda xp, theta: xp.exp(-2 * theta))
    >>> ridge.coefficients(np, np.zeros((1, 1))).tolist()
    [[1.0]]
    """

    matrices: tuple[sparse.csr_array, ...]
    coefficients: Callable[[Any, Any], Any]

    @property
    def size(self) -> int:
        return int(self.matrices[0].shape[0])

    def at(self, theta: np.ndarray) -> sparse.csr_array:
        """The matrix itself, at one vector of parameters."""
        weights = self.coefficients(np, np.asarray(theta, dtype=float)[None])[0]
        return sparse.csr_array(sum(c * matrix for c, matrix in zip(weights, self.matrices, strict=True)))

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """dc/dtheta, exact to rounding: (batch, matrices, parameters)."""
        batch, count = theta.shape
        moved = theta[:, None, :] + 1j * COMPLEX_STEP * np.eye(count)
        slopes = np.imag(self.coefficients(np, moved.reshape(batch * count, count))) / COMPLEX_STEP
        return slopes.reshape(batch, count, len(self.matrices)).transpose(0, 2, 1)


@dataclass(frozen=True)
class Precision:
    """The precision Q(theta) of a term's latent values.

    Parameters
    ----------
    parameters : tuple of Parameter
        Those in theta, in order.
    combination : Combination
        Q itself, which must be positive definite.
    determinant : tuple of (float, Combination), optional
        The log determinant of Q, as a sum of powers times those of simpler positive definite factors in the
        same parameters. A factor whose matrices are all diagonal costs O(size), and so does a small one of
        two matrices. Any other is factorised at each evaluation, as Q itself is by default.

    Examples
    --------
    >>> from scipy import sparse
    >>> from densurf.extend import Combination, Parameter, Precision
    >>> ridge = Combination((sparse.eye_array(5, format="csr"),), lambda xp, theta: xp.exp(-2 * theta))
    >>> Precision((Parameter("log_sd", 0.0),), ridge).size
    5
    """

    parameters: tuple[Parameter, ...]
    combination: Combination
    determinant: tuple[tuple[float, Combination], ...] = ()

    @property
    def size(self) -> int:
        return self.combination.size

    @property
    def factors(self) -> tuple[tuple[float, Combination], ...]:
        return self.determinant or ((1.0, self.combination),)
