"""Draws of all of a joint model's unknowns, and how far they can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_count
from densurf._support.errors import InputError, listed
from densurf._support.reporting import shown
from densurf._support.streams import require_seed, stream
from densurf.inference.predictive.posterior import SLOW_MIXING, SLOW_MIXING_WARNING, sample_posterior
from densurf.joint.problem import JointProblem
from densurf.joint.target import JointTarget
from densurf.model.approximation import Approximation
from densurf.model.check import Check

_FEWEST_DRAWS = 200
"""Five from each chain, the fewest that show how it mixes."""
_LARGEST_SHIFT = 0.5
_LARGEST_STRETCH = 0.15
"""How far the draws' mean, in standard errors, and their sd, as a share, may lie from the fit's."""
_MONTE_CARLO_ERRORS = 2.5
_LOW_ACCEPTANCE = 0.2
"""The step is tuned for 0.75, so a chain below this is stuck."""
_STUCK_SHARE = 0.1
_NAMED = 3


@dataclass(frozen=True, eq=False)
class JointDraws:
    """`theta` (draws, parameters) and `latent` (draws, latent), of which the first `count` were asked for.

    Successive draws come from each of the `chains` in turn. `acceptance` has each chain's mean.
    """

    theta: np.ndarray
    latent: np.ndarray
    count: int
    chains: int
    acceptance: np.ndarray
    autocorrelation: float

    @classmethod
    def of(
        cls, problem: JointProblem, approximation: Approximation, count: int, seed: int, *, held: bool = False
    ) -> "JointDraws":
        """By Hamiltonian Monte Carlo on the exact density. With `held`, only the latent values are drawn."""
        require_count(count, "draws", 2)
        require_seed(seed)
        if not np.isfinite(approximation.optimum.covariance).all():
            raise InputError(
                "The fit's parameters have no covariance, so they cannot be drawn. See its warnings, and try "
                "a simpler model or priors."
            )
        wanted = max(count, _FEWEST_DRAWS)
        with threadpool_limits(1, "blas"):
            target = JointTarget(problem, approximation, held=held)
            # The chains' points span the held parameters. With nothing else to draw, each gives one draw.
            chains = 2 * (len(target.theta) - target.effects) if target.effects + target.latent else wanted
            posterior = sample_posterior(target, wanted, stream(seed, 0), chains)
        chains, length, size = posterior.values.shape
        values = posterior.values.swapaxes(0, 1).reshape(chains * length, size)
        theta = np.tile(target.of_fit(posterior.theta), (length, 1))
        theta[:, target.drawn] = values[:, : target.effects]
        latent = values[:, target.effects :]
        return cls(theta, latent, count, chains, posterior.acceptance, posterior.autocorrelation)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return zip(self.theta[: self.count], self.latent[: self.count], strict=True)

    @property
    def sampler(self) -> dict[str, float]:
        """The sampler's diagnostics. `autocorrelation` is that of the slowest tenth of the unknowns."""
        return {
            "chains": self.chains,
            "acceptance": float(self.acceptance.mean()),
            "stuck_chains": int(np.sum(self.acceptance < _LOW_ACCEPTANCE)),
            "autocorrelation": self.autocorrelation,
        }

    @property
    def checks(self) -> tuple[Check, ...]:
        stuck = self.sampler["stuck_chains"]
        if stuck > _STUCK_SHARE * self.chains:
            symptom = f"{stuck} of the sampler's {self.chains} chains hardly moved."
            cause = "The posterior is too far from Gaussian for it, so the draws may be too narrow."
            return (Check("sampler", symptom, cause, "Use the fit's own estimates and standard errors."),)
        if self.autocorrelation > SLOW_MIXING:
            symptom, remedy = SLOW_MIXING_WARNING.split(". ")
            return (Check("sampler", f"{symptom}.", "The posterior is far from Gaussian.", remedy),)
        return ()

    def effective_sizes(self, values: np.ndarray) -> np.ndarray:
        """For `values` (count, any) of these draws, as if each chain were autoregressive of order one."""
        length = len(values) // self.chains
        if length < _FEWEST_DRAWS // 50:
            return np.full(values.shape[1], float(len(values)))
        chains = values[: length * self.chains].reshape(length, self.chains, -1)
        with np.errstate(all="ignore"):
            jumps = np.mean(np.diff(chains, axis=0) ** 2, axis=(0, 1))
            correlation = 1 - jumps / (2 * chains.var(axis=0, ddof=1).mean(axis=0))
        correlation = np.clip(np.nan_to_num(correlation), 0, 1)
        return np.asarray(np.maximum(len(values) * (1 - correlation) / (1 + correlation), 1))

    def beside(self, values: np.ndarray, totals: pd.DataFrame) -> pd.DataFrame:
        """A Total's draws (count, totals) against the fit: the `shift` in SEs, and `ratio` of sd to SE."""
        with np.errstate(all="ignore"):
            table = totals[["estimate", "se"]].assign(mean=values.mean(axis=0), sd=values.std(axis=0, ddof=1))
        return table.assign(
            shift=(table["mean"] - table["estimate"]) / table["se"],
            ratio=table["sd"] / table["se"],
            effective_size=self.effective_sizes(values),
        )


def check_agreement(subject: str, table: pd.DataFrame, count: int) -> Iterator[Check]:
    """From `JointDraws.beside`. Only the noise of few draws excuses a gap, and never that of slow chains."""
    noise = _MONTE_CARLO_ERRORS / count**0.5
    far = table["shift"].abs() > max(_LARGEST_SHIFT, noise)
    far |= (table["ratio"] - 1).abs() > max(_LARGEST_STRETCH, noise / 2**0.5)
    far = (far | ~np.isfinite(table["sd"])) & (table["se"] > 0)
    if not far.any():
        return
    worst = table[far].sort_values("ratio", key=lambda ratio: -np.abs(np.log(ratio)))
    gaps = [
        f"{'' if len(table) == 1 else f'at {label}, '}{shown(row['mean'])} (sd {shown(row['sd'])}) against "
        f"{shown(row['estimate'])} (SE {shown(row['se'])})"
        for label, row in worst.head(_NAMED).iterrows()
    ]
    more = f", and {len(worst) - _NAMED} more" if len(worst) > _NAMED else ""
    yield Check(
        "draws",
        f"The draws of {subject} differ from the fit: {'; '.join(gaps)}{more}.",
        "Its posterior is far from Gaussian, as where the data leave a field or a year very uncertain.",
        "Report the wider of the two intervals, and the draws' median if they have a long tail.",
    )


def undetermined_note(names: tuple[str, ...]) -> list[str]:
    if not names:
        return []
    held = listed([repr(name) for name in names])
    return [f"The draws hold {held} where the search ended, and so understate their spread."]
