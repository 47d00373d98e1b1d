"""How errors in detection and in the multipliers reach each cell, by the delta method.

An error that differs between segments, as trackline detection does between years or sea states, changes the
surface most where those segments lie. So each total has a CV of its own, and totals are not wholly
correlated. The derivative is that of a full refit, by the implicit function theorem: a change in the data
moves the cells at fixed parameters, and moves the parameters by -V times the change in their gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from densurf.distance.carried import is_even
from densurf.distance.counts import Counts
from densurf.engine.model import Batch
from densurf.engine.solver import Solver
from densurf.likelihoods.parts import AnyFamily, stacked

Errors: TypeAlias = dict[str, np.ndarray]
"""For each source, (errors, cells): the change in log abundance for one SD of independent errors."""

_DIFFERENCE = 1e-4
_MODE_TOLERANCE = 1e-20
_EVEN = 1e-9


@dataclass(frozen=True, eq=False)
class Propagation:
    """A fit to `counts`, at `theta` (parameters,) with its `covariance`, and at the mode `latent`.

    `slopes` (parameters, cells) are the corrected cells' derivatives in theta. Where the cells are not the
    solver's, `surface` gives them (batch, cells) at other latent values (batch, latent).
    """

    solver: Solver
    family: AnyFamily
    counts: Counts
    theta: np.ndarray
    latent: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray
    propagate: bool = False
    surface: Callable[[np.ndarray], np.ndarray] | None = None

    def errors(self) -> tuple[Errors, Errors]:
        """The errors that are added to the model's variance, and those that it has in it already.

        Each Gaussian factor of a posterior adds the square of its own pull to the variance. So where the
        model carries an error, what that error does to a refit is its part of the model's variance.
        """
        counts = self.counts
        if not self.propagate:
            return {source: self._loadings(*errors) for source, errors in counts.errors.items()}, {}
        inside = {"detection": np.ones(counts.errors["detection"].shape[1], dtype=bool)}
        factors = counts.factors.values()
        sizes = [factor.loadings(counts.covariates).shape[1] for factor in factors]
        inside["multipliers"] = np.repeat([not is_even(factor, counts) for factor in factors], sizes).astype(
            bool
        )
        added = {source: self._loadings(*counts.errors[source][:, ~own]) for source, own in inside.items()}
        return added, {
            source: self._loadings(*counts.errors[source][:, own]) for source, own in inside.items()
        }

    def _loadings(self, response: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What an error does to all segments alike, it does to all cells. Only the rest needs the model."""
        cells, seen = self.slopes.shape[1], self.counts.batch.response[0] > 0
        if not np.isfinite(response.sum() + offset.sum()):
            return np.full((1, cells), np.nan)
        more, wider = response[:, seen].mean(axis=1), offset.mean(axis=1)
        rest = np.array([(response - more[:, None]) * seen, offset - wider[:, None]])
        sizes = np.abs(rest).max(axis=(0, 2))
        uneven, levels = (sizes > _EVEN) & (cells > 0), more - wider
        found = [np.full((1, cells), np.linalg.norm(levels[~uneven]))]
        if uneven.any():
            slopes = self._refitted(*rest[:, uneven] / sizes[uneven, None])
            found.append(levels[uneven, None] + sizes[uneven, None] * slopes)
        return np.vstack(found)

    def _refitted(self, response: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The derivatives of log abundance (directions, cells) along changes (directions, segments)."""
        data, steps = self.counts.batch, _DIFFERENCE * np.pad([response, offset], ((0, 0), (1, 0), (0, 0)))
        responses = data.response * np.exp(steps[0]) if response.any() else data.response
        batch = stacked(self.family, Batch(responses, data.offset + steps[1], data.weights))
        parts = self.solver.in_parts(len(batch), lambda rows: self._evaluated(batch[rows]))
        gradients, cells = map(np.concatenate, zip(*parts, strict=True))
        # Without a covariance the model has no CV, but a bootstrap may still give one.
        moves = (gradients[0] - gradients[1:]) @ np.nan_to_num(self.covariance)
        changes = (cells[1:] - cells[0] + moves @ self.slopes) / _DIFFERENCE
        return np.divide(changes, cells[0], out=np.zeros_like(changes), where=cells[0] != 0)

    def _evaluated(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Each member's gradient and corrected cells, at the fit's parameters."""
        solver = self.solver
        laplace = self.solver.laplace
        count = len(batch)
        theta, latent = (np.tile(each, (count, 1)) for each in (self.theta, self.latent))
        start = solver.backend.send(laplace.pad(latent))
        found = laplace.evaluate(
            laplace.load(batch), np.arange(count), theta, start, tolerance=_MODE_TOLERANCE
        )
        if self.surface is not None:
            return found.gradient, self.surface(solver.backend.fetch(found.mode.latent)[:count])
        return found.gradient, solver.correction(found.mode, count).corrected
