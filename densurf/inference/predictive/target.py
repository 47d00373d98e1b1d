"""What the sampler needs of a posterior, and that posterior for a latent Gaussian model."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from densurf.engine.cpu.whitening import Whitening
from densurf.engine.laplace import Mode
from densurf.engine.model import Batch
from densurf.engine.optimiser import Bounds
from densurf.engine.parameter import prior_loss
from densurf.engine.solver import Solver
from densurf.engine.structure import host_hessian
from densurf.inference.predictive.hamiltonian import Metric
from densurf.model.optimum import Optimum
from densurf.model.predictor import side_by_side

SHARED_METRIC = 0.8
"""Chains whose hyperparameters round to the same multiples of this share one factorisation."""
UNDETERMINED = 100.0
"""The variance past which an effect is taken to run to infinity: a standard error of 10 on the log scale."""


class Marginal(NamedTuple):
    """The negative log posterior of the hyperparameters, with all else integrated out.

    `value` includes `log_volume`, which is log|S| / 2 for the Hessian S of the free effects, and is 0 where
    there are none. `gradient` (parameters,) is that of the Laplace objective alone.
    """

    value: float
    log_volume: float
    gradient: np.ndarray


class Conditional(Protocol):
    """The effects and latent values, given each chain's hyperparameters.

    `centre` (effects + latent,) is their mode in the fit, and `free` indexes those that are drawn.
    """

    centre: np.ndarray
    free: np.ndarray

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log density (chains,) of `points` (chains, free), and its gradient."""

    def metric(self) -> Metric: ...

    def starts(self) -> np.ndarray:
        """(chains, free), near each chain's mode."""


class Target(Protocol):
    """A fit's posterior. Its outer parameters are so many `effects`, then the hyperparameters.

    `family_parameters` picks out those that new responses are drawn with.
    """

    effects: int
    latent: int
    theta: np.ndarray
    covariance: np.ndarray
    bounds: Bounds
    family_parameters: slice

    def marginal(self, theta: np.ndarray) -> Marginal:
        """At one `theta` (parameters,), whose effects are near their best for its hyperparameters."""

    def given(self, theta: np.ndarray) -> Conditional:
        """For each chain's `theta` (chains, parameters)."""


class LatentTarget:
    """The Target of a `solver` on the CPU and a `batch` of one."""

    def __init__(self, solver: Solver, batch: Batch, optimum: Optimum) -> None:
        self.solver = solver
        self.batch = batch
        self.optimum = optimum
        self.effects = len(solver.model.effects)
        self.latent = solver.model.latent
        self.theta = optimum.theta
        self.covariance = optimum.covariance
        self.bounds = solver.model.bounds
        self.family_parameters = solver.model.block_parameters[-1]
        self.free_effects = np.flatnonzero([not effect.fixed for effect in solver.model.effects])
        # An effect that runs to infinity, as for a level with no animals, is tethered where the fit left it.
        variances, vectors = np.linalg.eigh(optimum.covariance[: self.effects, : self.effects])
        loose = vectors[:, variances > UNDETERMINED]
        self._tether = loose @ loose.T
        gradients = self.effects_prior(np.eye(self.effects + 1, self.effects))[1]
        self.effects_precision = gradients[:-1] - gradients[-1]  # The priors are quadratic.

    def effects_prior(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log prior (rows,) of `effects` (rows, effects), and its gradient."""
        value, gradient = prior_loss(self.solver.model.effects, effects)
        away = (effects - self.theta[: self.effects]) @ self._tether
        return value + np.sum(away**2, axis=1) / 2, gradient + away

    def marginal(self, theta: np.ndarray) -> Marginal:
        evaluation = self.solver.evaluate(self.batch, theta[None], self.optimum.latent)
        value = float(evaluation.value[0])
        gradient = evaluation.gradient[0]
        if not self.free_effects.size:
            return Marginal(value, 0.0, gradient)
        if not np.isfinite(value):
            return Marginal(np.nan, np.nan, gradient)
        curvatures, directions = np.linalg.eigh(self._effects_hessian(evaluation.mode))
        if curvatures[0] <= 0:
            return Marginal(np.nan, np.nan, gradient)
        log_volume = float(np.log(curvatures).sum() / 2)
        newton_decrease = float(np.sum((gradient[self.free_effects] @ directions) ** 2 / curvatures) / 2)
        return Marginal(value - newton_decrease + log_volume, log_volume, gradient)

    def given(self, theta: np.ndarray) -> Conditional:
        return _LatentConditional(self, theta)

    def _effects_hessian(self, mode: Mode) -> np.ndarray:
        """S = X'WX - X'WA H^-1 A'WX, with the priors', for the free effects."""
        laplace, free = self.solver.laplace, self.free_effects
        fixed = self.solver.model.fixed[:, free]
        weighted = np.ascontiguousarray(laplace.loss(mode.inputs, mode.latent).second * fixed.T)
        crossed = laplace.design.adjoint(weighted)
        explained = crossed @ laplace.system.solve(mode.factor, crossed).T
        return np.asarray(weighted @ fixed - explained + self.effects_precision[np.ix_(free, free)])


class _LatentConditional:
    def __init__(self, target: LatentTarget, theta: np.ndarray) -> None:
        self.target = target
        self.theta = theta
        self.laplace = target.solver.laplace
        self.model = target.solver.model
        self.centre = np.concatenate([target.theta[: target.effects], target.optimum.latent])
        self.free = np.concatenate([target.free_effects, target.effects + np.arange(target.latent)])
        self.data = self.laplace.load(target.batch)
        self.coefficients = self.laplace.prior.coefficients(theta)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        laplace, fixed, free = self.laplace, self.model.fixed, self.target.free_effects
        effects = np.tile(self.centre[: self.target.effects], (len(points), 1))
        effects[:, free] = points[:, : len(free)]
        latent = np.ascontiguousarray(points[:, len(free) :])
        eta = self.data.offset + effects @ fixed.T + laplace.design.apply(latent)
        loss = laplace.observations.loss(self.data, eta, self.theta)
        prior_gradient = laplace.prior.times(self.coefficients, latent)
        effects_prior, effects_prior_gradient = self.target.effects_prior(effects)
        value = loss.value.sum(axis=1) + np.einsum("cs,cs->c", latent, prior_gradient) / 2 + effects_prior
        effects_gradient = loss.first @ fixed + effects_prior_gradient
        latent_gradient = laplace.design.adjoint(loss.first) + prior_gradient
        return value, np.hstack([effects_gradient[:, free], latent_gradient])

    def starts(self) -> np.ndarray:
        return np.tile(self.centre[self.free], (len(self.theta), 1))

    def metric(self) -> Metric:
        moves = SHARED_METRIC * np.round((self.theta - self.target.theta) / SHARED_METRIC)
        moves[:, : self.target.effects] = 0.0
        distinct, groups = np.unique(moves, axis=0, return_inverse=True)
        thetas = self.model.bounds.clip(self.target.theta + distinct)
        return Metric([Whitening(self._hessian(theta)) for theta in thetas], groups.ravel())

    def _hessian(self, theta: np.ndarray) -> sparse.csr_array:
        model, prior = self.model, self.laplace.prior
        design = side_by_side([model.fixed, model.design], model.rows)
        eta = self.data.offset + design @ self.centre
        weights = self.laplace.observations.loss(self.data, eta, theta[None]).second[0]
        weights = np.maximum(weights, 0)  # A coupled family's may be negative, and a metric must be definite.
        precision = sparse.block_diag([self.target.effects_precision, prior.matrix(theta)], format="csr")
        hessian = sparse.csr_array(host_hessian(sparse.csr_array(precision), design, weights))
        return sparse.csr_array(hessian[self.free][:, self.free])
