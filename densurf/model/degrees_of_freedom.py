"""How many of its degrees of freedom a penalty takes from each term (Wood 2017, section 6.1.2)."""

from typing import cast

import numpy as np

from densurf.engine.family import Derivatives
from densurf.engine.laplace import Laplace
from densurf.model.approximation import Approximation


def shrinkage(
    approximation: Approximation, means: np.ndarray | None, binary: np.ndarray | bool
) -> list[float]:
    """tr(F^-1 Q) for each precision of a linear model, where F is the expected information.

    `means` (rows,) are the expected responses, of which some are `binary`. F spans the fixed effects too,
    as H does under REML alone. Otherwise a term would be credited with the patterns that it shares with
    them, such as its mean. Without `means`, F is the observed information.
    """
    laplace = cast(Laplace, approximation.solver.laplace)
    model = approximation.solver.model
    inputs = approximation.mode.inputs

    def loss(response: np.ndarray) -> np.ndarray:
        data = inputs.data._replace(response=response[None])
        return np.array(laplace.loss(inputs._replace(data=data), approximation.mode.latent))

    # A loss's second derivative is linear in the response, so its expectation is its value at the mean.
    if means is None:
        expected = loss(inputs.data.response[0])
    else:
        expected = loss(np.where(binary, 0.0, means))
        if np.any(binary):
            expected += np.where(binary, means, 0.0) * (loss(np.where(binary, 1.0, means)) - expected)
    system, derivatives = laplace.system, Derivatives(*expected)
    factor = system.factorise(laplace.hessian(inputs, derivatives), 1)
    traces = system.traces(system.invert(factor), 1)[0]
    coefficients = inputs.coefficients[0, : laplace.prior.count]
    fixed, design = model.fixed, model.design
    if fixed.size:
        # F^-1 adds B' C^-1 B, where B fits the fixed columns by the terms, and C is the Schur complement.
        weights = derivatives.second[0][:, None]
        mimics = system.solve(factor, np.ascontiguousarray((design.T @ (weights * fixed)).T))
        penalties = np.array([mimics @ (matrix @ mimics.T) for matrix in laplace.prior.matrices])
        rest = fixed - design @ mimics.T
        complement = rest.T @ (weights * rest) + np.tensordot(coefficients, penalties, 1)
        traces = traces + np.tensordot(penalties, np.linalg.pinv(complement, hermitian=True), 2)
    ends = np.cumsum([len(precision.combination.matrices) for precision in model.precisions])
    return [float(part.sum()) for part in np.split(traces * coefficients, ends)[:-1]]
