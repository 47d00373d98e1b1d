"""Where a fit's search ended."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.engine.flatness import flat_directions
from densurf.engine.laplace import Mode
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import Sensitivities, sensitivities
from densurf.engine.verification import Verified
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

    @classmethod
    def of(cls, verified: Verified) -> "Optimum":
        """That of the first member."""
        solution, derivatives, _ = verified
        return cls(
            solution.theta[0],
            solution.latent[0],
            float(solution.value[0]),
            derivatives.hessian[0],
            verified.covariance()[0],
            derivatives.latent[0],
        )

    @property
    def held(self) -> np.ndarray:
        """Which parameters are fixed or at a bound, and so have no variance."""
        return np.asarray(np.diagonal(self.covariance) == 0)

    @cached_property
    def flat(self) -> np.ndarray:
        """The directions (parameters, any) that the data do not determine, as `flat_directions` has them."""
        return flat_directions(self.curvature, self.held)

    @np.errstate(over="ignore", invalid="ignore")  # A total that overflows is reported by the checks.
    def variances_of(self, jacobian: np.ndarray, given: np.ndarray | float) -> np.ndarray:
        """Those of estimates with a `jacobian` (any, parameters), whose variances `given` theta are known.

        They are given + d'Vd (Kass and Steffey 1989). One that comes mostly from flat directions is NaN.
        """
        variances = given + np.sum(jacobian @ self.covariance * jacobian, axis=1)
        along_flat = np.sum((jacobian @ self.flat) ** 2, axis=1)
        return np.where(along_flat > np.abs(variances - along_flat), np.nan, variances)

    @np.errstate(over="ignore", invalid="ignore")
    def covariance_of(self, jacobian: np.ndarray, given: np.ndarray) -> np.ndarray:
        """As `variances_of`, for a whole matrix (any, any)."""
        undetermined = np.isnan(self.variances_of(jacobian, np.diagonal(given)))
        return blanked(given + jacobian @ self.covariance @ jacobian.T, undetermined)

    def eta(self, problem: Problem) -> np.ndarray:
        """Each part's predictor at the segments in turn, with the offset."""
        model = problem.model
        fixed = model.fixed @ self.theta[: len(model.effects)]
        return np.asarray(problem.batch.offset[0] + fixed + model.design @ self.latent)[
            problem.predictor_rows
        ]

    def family_theta(self, problem: Problem) -> np.ndarray:
        return self.theta[problem.model.block_parameters[-1]]

    def fitted(self, problem: Problem) -> np.ndarray:
        """Each segment's expected response."""
        return problem.family.moments(self.eta(problem), self.family_theta(problem))[0]

    def standard_errors(
        self, outer: np.ndarray, inner: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Those (rows,) of a'u + b'theta, for rows a of `inner` and b of `outer`. `solve` applies H^-1.

        `outer` needs only its leading columns, those of the fixed effects.
        """
        jacobian = inner @ self.latent_slopes.T
        jacobian[:, : outer.shape[1]] += outer
        given = np.sum(solve(inner) * inner, axis=1) if inner.any() else 0.0
        return np.asarray(np.sqrt(np.maximum(self.variances_of(jacobian, given), 0)))

    def mode(self, problem: Problem, solver: Solver) -> Mode:
        return solver.evaluate(problem.batch, self.theta[None], self.latent).mode

    def slopes(self, problem: Problem, solver: Solver) -> Sensitivities:
        preconditioner = solver.preconditioner(problem.batch, self.theta, self.latent)
        return sensitivities(solver, problem.batch, self.theta[None], self.latent[None], preconditioner)


def blanked(covariance: np.ndarray, undetermined: np.ndarray) -> np.ndarray:
    """A covariance with NaN in some rows and their columns."""
    return np.where(undetermined | undetermined[:, None], np.nan, covariance)
