"""Transects drawn with replacement, and the detection functions that are refitted to their sightings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed, source_of
from densurf._support.streams import drawn, integers_below
from densurf.distance.detection import Detection
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.engine.backend import Backend
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, header_of

_ENOUGH_VARIANCE = 0.8
"""With less of the variance than this, the CV is over a tenth too small."""


class Informed(NamedTuple):
    """A detection function, with the survey's `sightings` that it was fitted to: None if another's.

    `platform` is None for a function that serves the whole survey.
    """

    function: Detection
    sightings: pd.DataFrame | None
    platform: str | None = None


def informed_functions(survey: Survey, detection: AnyDetection | None) -> list[Informed]:
    """Each detection function, in the order of the parameters."""
    if detection is None:
        return []
    own = detection.is_fitted_to(survey)
    if isinstance(detection, Platforms):
        return [
            Informed(function, detection[name].sightings if own else None, name)
            for name, function in detection.functions.items()
        ]
    return [Informed(detection, survey.observations if own else None)]


class TransectSampler:
    """The units that a bootstrap draws: the transects, in a pool for each stratum and platform.

    Sightings that inform detection but lie on no segment, such as another year's, are units of their own, in
    a pool of their own. With `strata` false, a label is one transect in every stratum, as where strata are
    repeats or species. Each value of a column `time` has its own pools.

    `transects` (segments,) is each segment's unit, and `pools` the number of transects in each pool. For each
    unit, `pool` is its pool, `sizes` the number of units there, and `firsts` the first of them.
    """

    def __init__(
        self, survey: Survey, detection: AnyDetection | None, *, strata: bool = True, time: str | None = None
    ) -> None:
        self.functions = informed_functions(survey, detection)
        self.segments = segments = survey.segments
        pool = segments["Region.Label"].astype(str) if strata else pd.Series("the survey", segments.index)
        for column in filter(None, [detection.column if isinstance(detection, Platforms) else None, time]):
            pool = pool + " (" + as_labels(segments[header_of(segments, column, "resampling")]) + ")"
        labels = pd.DataFrame({"pool": pool, "transect": segments["Transect.Label"].astype(str)})
        self.transects = labels.groupby(list(labels), sort=True).ngroup().to_numpy()
        self.pools = labels.drop_duplicates().groupby("pool", sort=True).size()
        sizes = self.pools.to_numpy()
        self._units: list[np.ndarray | None] = []
        for _, sightings, _ in self.functions:
            if sightings is None:
                self._units.append(None)
                continue
            segment = sightings["segment"].to_numpy(int)
            loose = pd.factorize(sightings["object"][segment < 0], sort=True)[0]
            units = self.transects[segment]
            units[segment < 0] = sizes.sum() + loose
            self._units.append(units)
            sizes = np.append(sizes, loose.max(initial=-1) + 1)
        self.pool = np.repeat(np.arange(len(sizes)), sizes)
        self.sizes = np.repeat(sizes, sizes)
        self.firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)

    def __len__(self) -> int:
        return int(self.pools.sum())

    def freedom(self, *, pooled: bool = False) -> int:
        """The degrees of freedom among the transects: within their pools, or all `pooled` in one."""
        return len(self) - (1 if pooled else len(self.pools))

    def require_several(self, *, pooled: bool = False) -> None:
        if self.freedom(pooled=pooled) < 1:
            raise InputError(
                f"{source_of(self.segments)}: no stratum has more than one transect, so there is nothing to "
                'resample. Give the transects in `Transect.Label`, or for a model use kind = "parametric".'
            )

    def cautions(self, variances: np.ndarray | None = None, otherwise: str = "") -> list[str]:
        """`variances` are those of a transect's weight in each pool, if it is not drawn with replacement.

        `otherwise` ends each remedy with another.
        """
        warnings = []
        sizes = self.pools.to_numpy()
        if single := list(self.pools.index[sizes == 1]):
            warnings.append(
                f"Only one transect lies in {listed(single)}, so the bootstrap gives it no variance and "
                f"the CV is too small. Merge it with a neighbouring stratum{otherwise}."
            )
        # Drawing k transects from k gives (k - 1) / k of the variance of their total.
        variances = 1 - 1 / sizes if variances is None else variances
        retained = np.average(variances[sizes > 1], weights=sizes[sizes > 1])
        if retained < _ENOUGH_VARIANCE:
            warnings.append(
                f"With so few transects in a stratum, resampling them gives only about {retained:.0%} of "
                f"the variance between them, so the CV is too small. Merge strata{otherwise}."
            )
        return warnings

    def resampled(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """How often each unit is drawn, with replacement within its pool: (batch, units)."""
        count = len(self.sizes)

        def times(rng: np.random.Generator, rows: slice) -> np.ndarray:
            batch = rows.stop - rows.start
            chosen = integers_below(rng, self.sizes, batch)
            chosen += self.firsts
            chosen += count * np.arange(batch)[:, None]
            return np.bincount(chosen.ravel(), minlength=chosen.size).reshape(batch, count).astype(float)

        return drawn(rngs, times)

    def weights(self, units: np.ndarray) -> tuple[np.ndarray, list[np.ndarray | None]]:
        """From the `units`' weights (batch, units), the segments' and those of each function's sightings."""
        return units[:, self.transects], [None if own is None else units[:, own] for own in self._units]

    def parameters(
        self, units: np.ndarray, rngs: Sequence[np.random.Generator], backend: Backend
    ) -> tuple[np.ndarray, np.ndarray]:
        """Detection parameters (batch, parameters) for the `units`' weights, and which are usable.

        A function fitted to another survey cannot be refitted, so its parameters are drawn.
        """
        blocks = [np.empty((len(units), 0))]
        usable = np.ones(len(units), dtype=bool)
        for (function, _, _), of_sightings in zip(self.functions, self._units, strict=True):
            if of_sightings is None:
                blocks.append(function.draws(rngs))
            else:
                parameters, converged = function.refit_units(units, of_sightings, backend)
                blocks.append(np.where(converged[:, None], parameters, function.estimates))
                usable &= converged
        return np.hstack(blocks), usable
