"""Replicates that weight a survey's transects anew: resampled, weighted continuously, or left out."""

from typing import Literal, TypeAlias

import numpy as np

from densurf._support.streams import drawn, streams
from densurf.distance.design_based.encounter import unlabelled_transects
from densurf.distance.resampling import TransectSampler, informed_functions
from densurf.engine.model import Batch
from densurf.inference.bootstrap.schemes import Resample
from densurf.model.fit import Fit

TransectKind: TypeAlias = Literal["nonparametric", "weighted", "jackknife"]

_LEAST_SHAPE = 0.5
"""Below this, a Dirichlet puts most weights near zero, which is what continuous weights are to avoid."""


def refits_detection(fit: Fit) -> bool:
    """A detection function fitted to another survey cannot be refitted to this one's transects."""
    functions = informed_functions(fit.survey, fit.detection)
    return bool(functions) and all(each.sightings is not None for each in functions)


class Reweighted:
    """New weights on the transects, with detection refitted to their sightings.

    Where detection cannot be refitted, its parameters are drawn, or in a jackknife held. A jackknife of
    `count` replicates deals the units into that many groups, and leaves out each.
    """

    def __init__(
        self, fit: Fit, kind: TransectKind, count: int, seed: int, block: int = 1, backend: str = "cpu"
    ) -> None:
        self.fit, self.kind, self.count, self.seed = fit, kind, count, seed
        self.block = block
        self.backend = backend
        self.sampler = TransectSampler(fit.survey, fit.detection)
        self.sampler.require_several(pooled=kind == "jackknife")

    @property
    def warnings(self) -> list[str]:
        warnings = unlabelled_transects(self.fit.survey)
        if self.kind == "jackknife":
            return warnings
        sizes = self.sampler.pools.to_numpy()
        variances = (sizes - 1) / (sizes * _shapes(sizes) + 1) if self.kind == "weighted" else None
        return warnings + self.sampler.cautions(variances, ', or use kind = "jackknife"')

    def __call__(self, replicates: range) -> Resample:
        rngs = streams(self.seed, replicates, self.block)
        units, problem = self._weights(replicates, rngs), self.fit.problem
        data, usable = problem.counts.batch, np.ones(len(units), dtype=bool)
        # A jackknife that must hold one function holds all, since the delta method then adds their error.
        if refits_detection(self.fit) if self.kind == "jackknife" else self.sampler.functions:
            parameters, usable = self.sampler.parameters(units, rngs, problem.solver(self.backend).backend)
            data = problem.counts.at(parameters)
        return Resample(Batch(data.response, data.offset, units.take(self.sampler.transects, axis=1)), usable)

    def _weights(self, replicates: range, rngs: list[np.random.Generator]) -> np.ndarray:
        """Those of the units: (replicates, units)."""
        sizes, count = self.sampler.sizes, len(self.sampler.sizes)
        if self.kind == "jackknife":
            return np.asarray(np.arange(count) % self.count != np.array(replicates)[:, None], dtype=float)
        if self.kind == "nonparametric":
            return self.sampler.resampled(rngs)
        shapes = _shapes(sizes)

        def weighted(rng: np.random.Generator, rows: slice) -> np.ndarray:
            amounts = rng.standard_gamma(shapes, size=(rows.stop - rows.start, count))
            pools = self.sampler.pool + count * np.arange(len(amounts))[:, None]
            return np.asarray(amounts * sizes / np.bincount(pools.ravel(), amounts.ravel())[pools])

        return drawn(rngs, weighted)


def _shapes(sizes: np.ndarray) -> np.ndarray:
    """Dirichlet weights with this shape, scaled to a mean of 1, have a variance of 1 (after Rubin 1981)."""
    return np.maximum(1 - 2 / sizes, _LEAST_SHAPE)
