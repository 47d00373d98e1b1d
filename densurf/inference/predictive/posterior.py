"""Draws of a model's effects and latent values.

The Gaussian at the mode overstates the field wherever nothing was counted: the likelihood of a zero cuts off
the upper tail and leaves the lower. So that Gaussian only whitens a Markov chain on the exact density, one
chain for each point of the hyperparameters' posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from densurf._support.errors import InputError
from densurf._support.memory import require_memory
from densurf.engine.backend import Matrix
from densurf.inference.predictive.hamiltonian import Chains
from densurf.inference.predictive.hyperparameters import hyperparameter_points
from densurf.inference.predictive.target import Target
from densurf.model.predictor import side_by_side

SLOW_MIXING = 0.8
"""The correlation of successive draws at which a thousand are worth about a hundred."""
SLOW_MIXING_WARNING = (
    "Successive draws of the surface are much alike, so they are worth under a tenth of their number. Ask "
    "for more draws, or give the terms' parameters priors."
)

_CHAINS = 40
"""In a set: the fewest of which one lies in each 2.5% tail of a hyperparameter."""
_DRAWS_A_SET = 2000
"""A chain's warm-up takes 20 moves, so it is given at least 50 draws before more chains are added."""
_MOST_SETS = 10
_BYTES_A_VALUE = 24
"""The draws, the chains' own copy, and one temporary."""
_WATCHED = 200
"""The values whose mixing is measured: enough to place their slowest tenth."""
_LARGEST_PREDICTOR = np.log(1e13)
"""A random count with a mean far above this would overflow an integer."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """`values` is (chains, draws a chain, effects + latent).

    `theta` (chains, parameters) is each chain's point, and `family_theta` the family's part of it.
    `acceptance` is each chain's mean.
    """

    values: np.ndarray
    theta: np.ndarray
    family_theta: np.ndarray
    autocorrelation: float
    acceptance: np.ndarray

    def predictors(
        self, designs: Sequence[tuple[np.ndarray, Matrix]], offset: np.ndarray, part: int = -1
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each chain's eta (draws a chain, parts * rows) and family parameters, from `Problem.designs`.

        `offset` is (rows,), or has one for each draw. It enters the predictor of this `part`.
        """
        matrices = [side_by_side(list(pair), offset.shape[-1]) for pair in designs]
        offsets = np.broadcast_to(offset, (*self.values.shape[:2], offset.shape[-1]))
        for values, theta, chain_offset in zip(self.values, self.family_theta, offsets, strict=True):
            etas = [(matrix @ values.T).T for matrix in matrices]
            etas[part] = np.minimum(etas[part] + chain_offset, _LARGEST_PREDICTOR)
            yield np.hstack(etas), theta


def require_draws(draws: int) -> None:
    if isinstance(draws, bool) or not isinstance(draws, Integral) or not 200 <= draws <= 1_000_000:
        raise InputError(f"draws is {draws!r}. Give a whole number from 200 to 1,000,000.")


def sample_posterior(target: Target, draws: int, rng: np.random.Generator, fewest: int = 0) -> Posterior:
    """At least `draws` draws, from at least the `fewest` chains."""
    size = target.effects + target.latent
    require_memory(
        _BYTES_A_VALUE * draws * size, f"{draws:,} draws of {size:,} values", "Ask for fewer draws."
    )
    chains = _CHAINS * int(np.clip(draws // _DRAWS_A_SET, 1, _MOST_SETS))
    chains = max(chains, fewest + fewest % 2)
    theta = hyperparameter_points(target, chains, rng)
    conditional = target.given(theta)
    values = np.tile(conditional.centre, (chains, -(-draws // chains), 1))
    autocorrelation = 0.0
    acceptance = np.ones(chains)
    if conditional.free.size:
        sampler = Chains(conditional, conditional.metric(), conditional.starts(), rng)
        sampler.warm_up()
        drawn = sampler.sample(values.shape[1])
        values[:, :, conditional.free] = drawn
        autocorrelation = _autocorrelation(drawn)
        acceptance = sampler.acceptance
    return Posterior(values, theta, theta[:, target.family_parameters], autocorrelation, acceptance)


def _autocorrelation(values: np.ndarray) -> float:
    """Of successive `values` (chains, draws a chain, size), in the slowest tenth. A stuck chain has 1."""
    watched = values[..., np.unique(np.linspace(0, values.shape[2] - 1, _WATCHED).astype(int))]
    variances = watched.var(axis=1, ddof=1)
    squared_jumps = np.mean(np.diff(watched, axis=1) ** 2, axis=1)
    return float(np.quantile(np.mean(1 - squared_jumps / np.maximum(2 * variances, 1e-300), axis=0), 0.9))
