"""Replicates that weight a survey's transects anew: resampled, weighted continuously, or left out."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed, source_of
from densurf._support.streams import drawn, streams
from densurf.distance.design_based.encounter import unlabelled_transects
from densurf.engine.model import Batch
from densurf.inference.bootstrap.schemes import Resample
from densurf.model.fit import Fit
from densurf.survey.survey import Survey

TransectKind: TypeAlias = Literal["nonparametric", "weighted", "jackknife"]

_ENOUGH_VARIANCE = 0.8
_LEAST_SHAPE = 0.5
"""Below this, a Dirichlet puts most weights near zero, which is what continuous weights are to avoid."""


@dataclass(frozen=True, eq=False)
class Transects:
    """The transect of each of the `segments`, numbered by stratum, and the number in each of the `strata`."""

    segments: np.ndarray
    strata: pd.Series

    @classmethod
    def of(cls, survey: Survey) -> "Transects":
        labels = survey.segments[["Region.Label", "Transect.Label"]].astype(str)
        codes = labels.groupby(list(labels), sort=True).ngroup().to_numpy()
        return cls(codes, labels.drop_duplicates().groupby("Region.Label", sort=True).size())

    def __len__(self) -> int:
        return int(self.strata.sum())

    def freedom(self, kind: TransectKind) -> int:
        """The degrees of freedom among them. The jackknife takes no account of strata."""
        return len(self) - (1 if kind == "jackknife" else len(self.strata))

    def require_several(self, survey: Survey, kind: TransectKind) -> None:
        if self.freedom(kind) < 1:
            raise InputError(
                f"{source_of(survey.segments)}: no stratum has more than one transect, so there is nothing "
                'to resample. Give the transects in `Transect.Label`, or use kind = "parametric".'
            )


def refits_detection(fit: Fit) -> bool:
    """A detection function fitted to another survey cannot be refitted to this one's transects."""
    observed = fit.survey.observations is not None
    return fit.detection is not None and observed and fit.detection.is_fitted_to(fit.survey)


class Reweighted:
    """New weights on the transects, with detection refitted to their sightings.

    Sightings that inform detection but lie on no segment, such as another year's, are units of their own, in
    a stratum of their own. Where detection cannot be refitted, its parameters are drawn, or in a jackknife
    held. A jackknife of `count` replicates deals the units into that many groups, and leaves out each.
    """

    def __init__(
        self, fit: Fit, kind: TransectKind, count: int, seed: int, block: int = 1, backend: str = "cpu"
    ) -> None:
        self.fit, self.kind, self.count, self.seed = fit, kind, count, seed
        self.block = block
        self.backend = backend
        self.transects = Transects.of(fit.survey)
        self.transects.require_several(fit.survey, kind)
        sizes = self.transects.strata.to_numpy()
        self.sightings: np.ndarray | None = None
        if refits_detection(fit):
            observations = fit.survey.observations
            assert observations is not None
            segment = observations["segment"].to_numpy(int)
            loose = pd.factorize(observations["object"][segment < 0], sort=True)[0]
            self.sightings = self.transects.segments[segment]
            self.sightings[segment < 0] = sizes.sum() + loose
            sizes = np.append(sizes, loose.max(initial=-1) + 1)
        # For each unit: its stratum, the number of units there, and the first of them.
        self.strata = np.repeat(np.arange(len(sizes)), sizes)
        self.sizes = np.repeat(sizes, sizes)
        self.firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)

    @property
    def warnings(self) -> list[str]:
        warnings = unlabelled_transects(self.fit.survey)
        if self.kind == "jackknife":
            return warnings
        strata = self.transects.strata
        if single := list(strata.index[strata == 1]):
            warnings.append(
                f"Only one transect lies in {listed(single)}, so the bootstrap gives it no variance and "
                'the CV is too small. Merge it with a neighbouring stratum, or use kind = "jackknife".'
            )
        sizes = strata[strata > 1].to_numpy()
        retained = np.average(self._weight_variances(sizes), weights=sizes)
        if retained < _ENOUGH_VARIANCE:
            warnings.append(
                f"With so few transects in a stratum, resampling them gives only about {retained:.0%} of "
                'the variance between them, so the CV is too small. Merge strata, or use kind = "jackknife".'
            )
        return warnings

    def __call__(self, replicates: range) -> Resample:
        rngs = streams(self.seed, replicates, self.block)
        units = self._weights(replicates, rngs)
        counts = self.fit.problem.counts
        data, usable = counts.batch, np.ones(len(units), dtype=bool)
        if counts.detection is not None and self.sightings is not None:
            backend = self.fit.problem.solver(self.backend).backend
            parameters, usable = counts.detection.refit_units(units, self.sightings, backend)
            data = counts.at(np.where(usable[:, None], parameters, counts.detection.estimates))
        elif counts.detection is not None and self.kind != "jackknife":
            data = counts.at(counts.detection.draws(rngs))
        return Resample(
            Batch(data.response, data.offset, units.take(self.transects.segments, axis=1)), usable
        )

    def _weights(self, replicates: range, rngs: list[np.random.Generator]) -> np.ndarray:
        """Those of the units: (replicates, units)."""
        sizes, count = self.sizes, len(self.sizes)
        if self.kind == "jackknife":
            return np.asarray(np.arange(count) % self.count != np.array(replicates)[:, None], dtype=float)
        shapes = _shapes(sizes)

        def resampled(rng: np.random.Generator, rows: slice) -> np.ndarray:
            batch = rows.stop - rows.start
            chosen = (
                self.firsts + rng.integers(sizes, size=(batch, count)) + count * np.arange(batch)[:, None]
            )
            return np.bincount(chosen.ravel(), minlength=chosen.size).reshape(batch, count).astype(float)

        def weighted(rng: np.random.Generator, rows: slice) -> np.ndarray:
            amounts = rng.standard_gamma(shapes, size=(rows.stop - rows.start, count))
            strata = self.strata + count * np.arange(len(amounts))[:, None]
            return np.asarray(amounts * sizes / np.bincount(strata.ravel(), amounts.ravel())[strata])

        return drawn(rngs, resampled if self.kind == "nonparametric" else weighted)

    def _weight_variances(self, sizes: np.ndarray) -> np.ndarray:
        """In strata of these sizes. A variance of 1 gives a stratum's total its unbiased variance."""
        divisors = sizes if self.kind == "nonparametric" else sizes * _shapes(sizes) + 1
        return np.asarray((sizes - 1) / divisors)


def _shapes(sizes: np.ndarray) -> np.ndarray:
    """Dirichlet weights with this shape, scaled to a mean of 1, have a variance of 1 (after Rubin 1981)."""
    return np.maximum(1 - 2 / sizes, _LEAST_SHAPE)
