"""Where a fit's search ended."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from densurf.engine.laplace import Mode
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import Sensitivities, sensitivities
from densurf.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Optimum:
    """The engine's parameters `theta` and mode `latent`, with the Laplace objective's `value` there.

    `curvature` is the outer Hessian, `covariance` that of theta, and `latent_slopes` (parameters, latent) the
    mode's derivative in theta.
    """

    theta: np.ndarray
    latent: np.ndarray
    value: float
    curvature: np.ndarray
    covariance: np.ndarray
    latent_slopes: np.ndarray

    def eta(self, problem: Problem) -> np.ndarray:
        """The predictor at the engine's rows, with the offset."""
        model = problem.model
        fixed = model.fixed @ self.theta[: len(model.effects)]
        return np.asarray(problem.batch.offset[0] + fixed + model.design @ self.latent)

    def family_theta(self, problem: Problem) -> np.ndarray:
        return self.theta[problem.model.block_parameters[-1]]

    def fitted(self, problem: Problem) -> np.ndarray:
        """Each segment's expected response."""
        return problem.family.moments(self.eta(problem), self.family_theta(problem))[0]

    def standard_errors(
        self, outer: np.ndarray, inner: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Those (rows,) of a'u + b'theta, for rows a of `inner` and b of `outer`. `solve` applies H^-1.

        The variance is a'H^-1 a + d'Vd, with d = b + (du/dtheta) a (Kass and Steffey 1989). `outer` needs
        only its leading columns, those of the fixed effects.
        """
        slopes = inner @ self.latent_slopes.T
        slopes[:, : outer.shape[1]] += outer
        variance = np.sum(slopes @ self.covariance * slopes, axis=1)
        if inner.any():
            variance += np.sum(solve(inner) * inner, axis=1)
        return np.asarray(np.sqrt(np.maximum(variance, 0)))

    def mode(self, problem: Problem, solver: Solver) -> Mode:
        return solver.evaluate(problem.batch, self.theta[None], self.latent).mode

    def slopes(self, problem: Problem, solver: Solver) -> Sensitivities:
        preconditioner = solver.preconditioner(problem.batch, self.theta, self.latent)
        return sensitivities(solver, problem.batch, self.theta[None], self.latent[None], preconditioner)
