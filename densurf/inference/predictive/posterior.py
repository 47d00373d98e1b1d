"""Draws of a model's effects and latent values.

The Gaussian at the mode overstates the field wherever nothing was counted: the likelihood of a zero cuts off
the upper tail and leaves the lower. So that Gaussian only whitens a Markov chain on the exact density, one
chain for each point of the hyperparameters' posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import sparse

from densurf._support.errors import InputError
from densurf._support.memory import require_memory
from densurf.engine.backend import Matrix
from densurf.engine.cpu.whitening import Whitening
from densurf.engine.model import Batch
from densurf.engine.parameter import prior_loss
from densurf.engine.solver import Solver
from densurf.engine.structure import host_hessian
from densurf.inference.predictive.hamiltonian import Chains, Metric
from densurf.inference.predictive.hyperparameters import hyperparameter_points
from densurf.model.optimum import Optimum
from densurf.model.predictor import side_by_side

SLOW_MIXING = 0.8
"""The correlation of successive draws at which a thousand are worth about a hundred."""
SLOW_MIXING_WARNING = (
    "Successive draws of the surface are much alike, so they are worth under a tenth of their number. Ask "
    "for more draws, or give the terms' parameters priors."
)

_CHAINS = 40
_SHARED_METRIC = 0.8
"""Chains whose hyperparameters round to the same multiples of this share one factorisation."""
_UNDETERMINED = 100.0
_LARGEST_PREDICTOR = np.log(1e13)
"""A random count with a mean far above this would overflow an integer."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """`values` is (chains, draws a chain, effects + latent), and `family_theta` (chains, parameters)."""

    values: np.ndarray
    family_theta: np.ndarray
    autocorrelation: float

    def predictors(
        self, designs: Sequence[tuple[np.ndarray, Matrix]], offset: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each chain's eta (draws a chain, parts * rows) and family parameters, from `Problem.designs`.

        `offset` is (rows,), or has one for each draw.
        """
        matrices = [side_by_side(list(pair), offset.shape[-1]) for pair in designs]
        offsets = np.broadcast_to(offset, (*self.values.shape[:2], offset.shape[-1]))
        for values, theta, own in zip(self.values, self.family_theta, offsets, strict=True):
            etas = [(matrix @ values.T).T for matrix in matrices]
            etas[-1] = np.minimum(etas[-1] + own, _LARGEST_PREDICTOR)
            yield np.hstack(etas), theta


def require_draws(draws: int) -> None:
    if isinstance(draws, bool) or not isinstance(draws, Integral) or not 200 <= draws <= 1_000_000:
        raise InputError(f"draws is {draws!r}. Give a whole number from 200 to 1,000,000.")


def sample_posterior(
    solver: Solver, batch: Batch, optimum: Optimum, draws: int, rng: np.random.Generator
) -> Posterior:
    """At least `draws` draws, for a `solver` on the CPU and a `batch` of one."""
    model = solver.model
    size = len(model.effects) + model.latent
    require_memory(24 * draws * size, f"{draws:,} draws of {size:,} values", "Ask for fewer draws.")
    chains = _CHAINS * int(np.clip(draws // 2000, 1, 10))
    theta = hyperparameter_points(solver, batch, optimum, chains, rng)
    target = _Conditional(solver, batch, optimum, theta)
    values = np.tile(target.centre, (chains, -(-draws // chains), 1))
    autocorrelation = 0.0
    if target.free.size:
        sampler = Chains(target, target.metric(), np.tile(target.centre[target.free], (chains, 1)), rng)
        sampler.warm_up()
        values[:, :, target.free] = drawn = sampler.sample(values.shape[1])
        autocorrelation = _autocorrelation(drawn)
    return Posterior(values, theta[:, model.block_parameters[-1]], autocorrelation)


def _autocorrelation(values: np.ndarray) -> float:
    """Of successive `values` (chains, draws a chain, size), in the slowest tenth. A stuck chain has 1."""
    some = values[..., np.unique(np.linspace(0, values.shape[2] - 1, 200).astype(int))]
    squares, jumps = some.var(axis=1, ddof=1), np.mean(np.diff(some, axis=1) ** 2, axis=1)
    return float(np.quantile(np.mean(1 - jumps / np.maximum(2 * squares, 1e-300), axis=0), 0.9))


class _Conditional:
    """The negative log density of the free effects and the latent values, given each chain's `theta`."""

    def __init__(self, solver: Solver, batch: Batch, optimum: Optimum, theta: np.ndarray) -> None:
        self.laplace, self.model, self.optimum, self.theta = solver.laplace, solver.model, optimum, theta
        self.effects = len(self.model.effects)
        self.centre = np.concatenate([optimum.theta[: self.effects], optimum.latent])
        self.moving = np.flatnonzero([not effect.fixed for effect in self.model.effects])
        self.free = np.concatenate([self.moving, self.effects + np.arange(self.model.latent)])
        self.data = self.laplace.load(batch)
        self.coefficients = self.laplace.prior.coefficients(theta)
        # An effect that runs to infinity, as for a level with no animals, is tethered where the fit left it.
        variances, vectors = np.linalg.eigh(optimum.covariance[: self.effects, : self.effects])
        loose = vectors[:, variances > _UNDETERMINED]
        self.tether = loose @ loose.T

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        laplace, fixed = self.laplace, self.model.fixed
        effects = np.tile(self.centre[: self.effects], (len(points), 1))
        effects[:, self.moving] = points[:, : len(self.moving)]
        latent = np.ascontiguousarray(points[:, len(self.moving) :])
        eta = self.data.offset + effects @ fixed.T + laplace.design.apply(latent)
        loss, pull = (
            laplace.observations.loss(self.data, eta, self.theta),
            laplace.prior.times(self.coefficients, latent),
        )
        prior, slope = self._effects_prior(effects)
        value = loss.value.sum(axis=1) + np.einsum("cs,cs->c", latent, pull) / 2 + prior
        gradients = [(loss.first @ fixed + slope)[:, self.moving], laplace.design.adjoint(loss.first) + pull]
        return value, np.hstack(gradients)

    def metric(self) -> Metric:
        moves = _SHARED_METRIC * np.round((self.theta - self.optimum.theta) / _SHARED_METRIC)
        moves[:, : self.effects] = 0.0
        distinct, groups = np.unique(moves, axis=0, return_inverse=True)
        thetas = self.model.bounds.clip(self.optimum.theta + distinct)
        return Metric([Whitening(self._hessian(theta)) for theta in thetas], groups.ravel())

    def _effects_prior(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = prior_loss(self.model.effects, effects)
        away = (effects - self.centre[: self.effects]) @ self.tether
        return value + np.sum(away**2, axis=1) / 2, slope + away

    def _hessian(self, theta: np.ndarray) -> sparse.csr_array:
        model, prior = self.model, self.laplace.prior
        design = side_by_side([model.fixed, model.design], model.rows)
        eta = self.data.offset + design @ self.centre
        weights = self.laplace.observations.loss(self.data, eta, theta[None]).second[0]
        slopes = self._effects_prior(np.eye(self.effects + 1, self.effects))[1]  # The priors are quadratic.
        precision = sparse.block_diag([slopes[:-1] - slopes[-1], prior.matrix(theta)], format="csr")
        hessian = sparse.csr_array(host_hessian(sparse.csr_array(precision), design, weights))
        return sparse.csr_array(hessian[self.free][:, self.free])
