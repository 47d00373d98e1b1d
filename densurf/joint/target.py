"""A joint model's posterior, as the predictive sampler needs it."""

from functools import cached_property
from typing import Any

import numpy as np

from densurf._support.streams import stream
from densurf.engine.joint.gaussian import ModeWhitening
from densurf.engine.joint.solver import PieceSolver
from densurf.engine.joint.solves import solve_many
from densurf.engine.optimiser import Bounds
from densurf.engine.parameter import prior_loss
from densurf.inference.predictive.hamiltonian import Metric
from densurf.inference.predictive.target import SHARED_METRIC, UNDETERMINED, Marginal
from densurf.joint.expressions import Scalar
from densurf.joint.problem import JointProblem
from densurf.joint.terms import uses
from densurf.model.approximation import Approximation

_STEP = 1e-4
"""Of a central difference of the gradient in an effect, whose error is then about 1e-9."""
_SCALAR_SD = 0.5
"""A scalar that a chain holds is rescaled to this sd, since the sampler caps spreads as if on a log scale."""
_LEAST_CURVATURE = 1 / UNDETERMINED
_LARGE = 1000
"""The latent values above which a factor for each chain would not fit in a processor's cache."""
_CHAINS_A_METRIC = 8
"""The chains of a large model share a factor among so many, which the kernels take for the cost of one."""


class JointTarget:
    """The chains draw the latent values and the effects that act like them. Each holds the other parameters.

    Those are the families' and the terms', and any scalar that is bounded or enters nonlinearly: a product of
    a scalar and a field makes a funnel, which no one metric suits. With `held`, all of theta stays as fitted.
    The target's parameters are the fit's, in another `order` and over `scales`.
    """

    family_parameters = slice(0, 0)

    def __init__(self, problem: JointProblem, approximation: Approximation, *, held: bool = False) -> None:
        self.approximation = approximation
        self.solver: Any = approximation.solver
        optimum = approximation.optimum
        covariance = (optimum.covariance - optimum.flat @ optimum.flat.T) * (not held)
        self.drawn = np.empty(0, dtype=int) if held else _drawn_effects(problem, approximation)
        self.order = np.concatenate([self.drawn, np.setdiff1d(np.arange(len(optimum.theta)), self.drawn)])
        errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))[self.order]
        self.effects = len(self.drawn)
        self.is_held_effect = (self.order < problem.layout.effects) & ~np.isin(self.order, self.drawn)
        self.scales = np.where(self.is_held_effect & (errors > 1e-9), errors / _SCALAR_SD, 1.0)
        self.latent = len(optimum.latent)
        self.theta = optimum.theta[self.order] / self.scales
        self.covariance = covariance[np.ix_(self.order, self.order)] / np.outer(self.scales, self.scales)
        limits = self.solver.model.bounds
        self.bounds = Bounds(limits.lower[self.order] / self.scales, limits.upper[self.order] / self.scales)
        self._data = self.solver.laplace.load(problem.batch(self.solver, exact=True))

    def of_fit(self, theta: np.ndarray) -> np.ndarray:
        """The target's parameters (..., parameters) as the fit's."""
        return np.asarray((theta * self.scales)[..., np.argsort(self.order)])

    def marginal(self, theta: np.ndarray) -> Marginal:
        evaluation = self.evaluate(theta)
        value = float(evaluation.value[0])
        gradient = evaluation.gradient[0][self.order] * self.scales
        if not self.effects:
            return Marginal(value, 0.0, gradient)
        if not np.isfinite(value):
            return Marginal(np.nan, np.nan, gradient)
        curvatures, directions = np.linalg.eigh(self.effects_hessian(evaluation.mode)[0])
        if curvatures[0] <= 0:
            return Marginal(np.nan, np.nan, gradient)
        log_volume = float(np.log(curvatures).sum() / 2)
        newton_decrease = float(np.sum((gradient[: self.effects] @ directions) ** 2 / curvatures) / 2)
        return Marginal(value - newton_decrease + log_volume, log_volume, gradient)

    def given(self, theta: np.ndarray) -> "_JointConditional":
        return _JointConditional(self, theta)

    def evaluate(self, theta: np.ndarray) -> Any:
        """The Laplace objective at one `theta`, searching from the fit's mode."""
        latent = self.approximation.optimum.latent
        return self.solver.evaluate(self.approximation.batch, self.of_fit(theta)[None], latent)

    def energy(self, theta: np.ndarray, latent: np.ndarray, coefficients: np.ndarray) -> tuple[Any, Any, Any]:
        """The negative log density (rows,) at the fit's `theta`, and its gradients in the drawn effects and
        in the latent values. `coefficients` are the precisions', and terms of those alone are left out.
        """
        laplace, model = self.solver.laplace, self.solver.model
        eta = laplace.design.apply(latent)
        if isinstance(self.solver, PieceSolver):
            member = self._data.member(laplace.shared, 0)
            loss, in_eta, in_theta = laplace.density.gradients(eta, theta, member)
            in_effects = in_theta[:, self.drawn]
        else:
            eta = eta + self._data.offset + theta[:, : len(model.effects)] @ model.fixed.T
            derivatives = laplace.observations.loss(self._data, eta, theta)
            loss, in_eta = derivatives.value.sum(axis=1), derivatives.first
            in_effects = in_eta @ model.fixed[:, self.drawn]
        precision_times_latent = laplace.prior.times(coefficients, latent)
        prior, prior_gradient = prior_loss([model.parameters[at] for at in self.drawn], theta[:, self.drawn])
        value = loss + prior + np.einsum("cs,cs->c", latent, precision_times_latent) / 2
        return value, in_effects + prior_gradient, laplace.design.adjoint(in_eta) + precision_times_latent

    def effects_hessian(self, mode: Any) -> tuple[np.ndarray, np.ndarray]:
        """That of the drawn effects with the latent values at their best, and how those move with each."""
        if not self.effects:
            return np.empty((0, 0)), np.empty((0, self.latent))
        laplace = self.solver.laplace
        steps = _STEP * np.eye(len(self.order))[self.drawn]
        theta = np.asarray(mode.inputs.theta)[0] + np.vstack([steps, -steps])
        latent = np.tile(mode.latent[0], (len(theta), 1))
        gradients = self.energy(theta, latent, laplace.prior.coefficients(theta))[1:]
        direct, crossed = (np.subtract(*np.split(each, 2)) / (2 * _STEP) for each in gradients)
        slopes = -solve_many(laplace.system, mode.factor, crossed[None])[0] if self.latent else crossed
        hessian = direct + crossed @ slopes.T
        return (hessian + hessian.T) / 2, slopes


class _JointRoot:
    """R, with R R' the inverse Hessian of the drawn effects and the latent values together, at a mode."""

    def __init__(self, target: JointTarget, mode: Any) -> None:
        hessian, self._slopes = target.effects_hessian(mode)
        curvatures, directions = np.linalg.eigh(hessian)
        self._effects = directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        self._latent = ModeWhitening(target.solver.laplace, mode) if target.latent else None

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        effects = vectors[:, : len(self._effects)] @ self._effects.T
        if self._latent is None:
            return np.asarray(effects)
        latent = self._latent.apply(vectors[:, len(self._effects) :])
        return np.hstack([effects, latent + effects @ self._slopes])

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        latent = vectors[:, len(self._effects) :]
        effects = (vectors[:, : len(self._effects)] + latent @ self._slopes.T) @ self._effects
        return effects if self._latent is None else np.hstack([effects, self._latent.adjoint(latent)])


class _JointConditional:
    def __init__(self, target: JointTarget, theta: np.ndarray) -> None:
        self.target = target
        self.theta = theta
        self.centre = np.concatenate([target.theta[: target.effects], target.approximation.optimum.latent])
        self.free = np.arange(len(self.centre))
        self._of_fit = target.of_fit(theta)
        self._coefficients = target.solver.laplace.prior.coefficients(self._of_fit)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target, theta = self.target, self._of_fit.copy()
        theta[:, target.drawn] = points[:, : target.effects]
        latent = np.ascontiguousarray(points[:, target.effects :])
        value, in_effects, in_latent = target.energy(theta, latent, self._coefficients)
        return value, np.hstack([in_effects, in_latent])

    def metric(self) -> Metric:
        thetas, groups = self._points
        if not self._is_large or len(thetas) <= _CHAINS_A_METRIC:
            return Metric([_JointRoot(self.target, mode) for mode in self._modes], groups)
        ranks = np.argsort(np.argsort(self._stiffness()))
        groups = ranks // _CHAINS_A_METRIC
        means = [self.theta[groups == group].mean(axis=0) for group in range(groups.max() + 1)]
        return Metric([_JointRoot(self.target, self._mode(theta)) for theta in means], groups)

    def starts(self) -> np.ndarray:
        return self._starts.copy()

    @property
    def _is_large(self) -> bool:
        return self.target.latent > _LARGE

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points at which modes are found, and which is each chain's.

        Chains share one only if they hold the same scalars, which move the mode more than a variance.
        """
        target = self.target
        moves = self.theta - target.theta
        moves = np.where(target.is_held_effect, moves, SHARED_METRIC * np.round(moves / SHARED_METRIC))
        moves[:, : target.effects] = 0.0
        distinct, groups = np.unique(moves, axis=0, return_inverse=True)
        return target.bounds.clip(target.theta + distinct), groups.ravel()

    @cached_property
    def _modes(self) -> list[Any]:
        return [self._mode(theta) for theta in self._points[0]]

    @cached_property
    def _starts(self) -> np.ndarray:
        thetas, groups = self._points
        modes = map(self._mode, thetas) if self._is_large else self._modes
        centres = [
            np.append(np.asarray(mode.inputs.theta)[0, self.target.drawn], mode.latent[0]) for mode in modes
        ]
        return np.array(centres)[groups]

    def _mode(self, theta: np.ndarray) -> Any:
        """Any metric leaves the draws exact, so the fit's own mode stands in where none is found."""
        evaluation = self.target.evaluate(theta)
        return evaluation.mode if np.isfinite(evaluation.value[0]) else self.target.approximation.mode

    def _stiffness(self) -> np.ndarray:
        """Each chain's place along the direction in which the chains' Hessians differ most.

        Each Hessian is known by its product with one vector of white noise, under the fit's own metric.
        """
        root = _JointRoot(self.target, self.target.approximation.mode)
        probe = root.apply(stream(0).standard_normal((1, len(self.centre))))
        products = np.nan_to_num(root.adjoint(self(self._starts + _STEP * probe)[1] - self(self._starts)[1]))
        return np.asarray(np.linalg.svd(products - products.mean(axis=0), full_matrices=False)[0][:, 0])


def _drawn_effects(problem: JointProblem, approximation: Approximation) -> np.ndarray:
    """The positions in theta of the unbounded effects that the data determine, less the nonlinear scalars."""
    layout, optimum = problem.layout, approximation.optimum
    drawn = np.array([np.isinf([each.lower, each.upper]).all() for each in layout.parameters], dtype=bool)
    drawn &= np.diagonal(optimum.covariance) < UNDETERMINED
    drawn &= np.sum(optimum.flat**2, axis=1) < 1
    drawn[layout.effects :] = False
    for positions in layout.own.values():
        drawn[positions] = False
    nonlinear = [(each.expression, each.table) for each in problem.sources if each.name not in problem.linear]
    for unknown in uses(nonlinear) if layout.size else ():
        if isinstance(unknown, Scalar):
            drawn[layout.outer[unknown.name]] = False
    return np.flatnonzero(drawn)
