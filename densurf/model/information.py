"""The expected information on all of a fit's coefficients, given its variances (Wood 2017, section 6.1.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from densurf.engine.family import Derivatives
from densurf.engine.laplace import Laplace
from densurf.model.approximation import Approximation


@dataclass(frozen=True, eq=False)
class FisherInformation:
    """F = B'WB + Q, where B is the fixed columns and then the latent ones.

    `means` (rows,) are the expected responses, of which some are `binary`. Without them, F is the observed
    information. F spans the fixed effects too, as H does under REML alone. Otherwise a term would be
    credited with the patterns that it shares with them, such as its mean.
    """

    approximation: Approximation
    means: np.ndarray | None
    binary: np.ndarray | bool

    @property
    def weights(self) -> np.ndarray:
        """The diagonal of W: (rows,)."""
        return np.asarray(self._derivatives.second[0])

    def shrinkage(self) -> list[float]:
        """tr(F^-1 Q) for each precision: the degrees of freedom that its penalty takes."""
        system, model = self._laplace.system, self._laplace.model
        traces = system.traces(system.invert(self._factor), 1)[0]
        if model.fixed.size:
            _, penalties, inverse = self._fixed
            traces = traces + np.tensordot(penalties, inverse, 2)
        ends = np.cumsum([len(precision.combination.matrices) for precision in model.precisions])
        return [float(part.sum()) for part in np.split(traces * self._coefficients, ends)[:-1]]

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """F^-1 b for each row b of `vectors` (count, effects + latent)."""
        outer, inner = np.split(vectors, [self._laplace.model.fixed.shape[1]], axis=1)
        solved = np.asarray(self._laplace.system.solve(self._factor, np.ascontiguousarray(inner)))
        if not outer.size:
            return solved
        mimics, _, inverse = self._fixed
        effects = (outer - inner @ mimics.T) @ inverse
        return np.hstack([effects, solved - effects @ mimics])

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """B c for each row c: (count, rows)."""
        model = self._laplace.model
        outer, inner = np.split(coefficients, [model.fixed.shape[1]], axis=1)
        return np.asarray(outer @ model.fixed.T + (model.design @ inner.T).T)

    def penalised(self, coefficients: np.ndarray) -> np.ndarray:
        """Q c for each row c: (count, effects + latent)."""
        outer, inner = np.split(coefficients, [self._laplace.model.fixed.shape[1]], axis=1)
        precision = self._laplace.prior.matrix(self.approximation.optimum.theta)
        return np.hstack([np.zeros_like(outer), (precision @ inner.T).T])

    @property
    def _laplace(self) -> Laplace:
        return cast(Laplace, self.approximation.solver.laplace)

    @property
    def _coefficients(self) -> np.ndarray:
        return np.asarray(self.approximation.mode.inputs.coefficients[0, : self._laplace.prior.count])

    @cached_property
    def _derivatives(self) -> Derivatives:
        mode, means, binary = self.approximation.mode, self.means, self.binary

        def loss(response: np.ndarray) -> np.ndarray:
            data = mode.inputs.data._replace(response=response[None])
            return np.array(self._laplace.loss(mode.inputs._replace(data=data), mode.latent))

        if means is None:
            return Derivatives(*loss(mode.inputs.data.response[0]))
        # A loss's second derivative is linear in the response, so its expectation is its value at the mean.
        expected = loss(np.where(binary, 0.0, means))
        if np.any(binary):
            expected += np.where(binary, means, 0.0) * (loss(np.where(binary, 1.0, means)) - expected)
        return Derivatives(*expected)

    @cached_property
    def _factor(self) -> Any:
        hessian = self._laplace.hessian(self.approximation.mode.inputs, self._derivatives)
        return self._laplace.system.factorise(hessian, 1)

    @cached_property
    def _fixed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F^-1 adds M' C^-1 M, where M fits the fixed columns by the terms, and C is the Schur complement.

        These are M (effects, latent), M S M' for each of the prior's matrices S, and C^-1.
        """
        laplace, weights = self._laplace, self.weights[:, None]
        fixed, design = laplace.model.fixed, laplace.model.design
        mimics = laplace.system.solve(self._factor, np.ascontiguousarray((design.T @ (weights * fixed)).T))
        penalties = np.array([mimics @ (matrix @ mimics.T) for matrix in laplace.prior.matrices])
        rest = fixed - design @ mimics.T
        complement = rest.T @ (weights * rest) + np.tensordot(self._coefficients, penalties, 1)
        return mimics, penalties, np.linalg.pinv(complement, hermitian=True)
