"""How each kind of bootstrap makes a replicate's data. Each replicate draws from its own stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed, source_of
from densurf._support.streams import stream
from densurf._support.transient import Portable, transient
from densurf.distance.design_based.encounter import unlabelled_transects
from densurf.engine.model import Batch
from densurf.model.fit import Fit
from densurf.model.sources import NewResponses
from densurf.tables.columns import require_columns
from densurf.tables.read import read_table

_ENOUGH_VARIANCE = 0.8


class Resample(NamedTuple):
    """`batch` has a row for each segment. `usable` is false where detection could not be refitted.

    `latent` (batch, latent) is the field behind each replicate's counts, where that is new.
    """

    batch: Batch
    usable: np.ndarray | bool = True
    latent: np.ndarray | None = None


class Scheme(Protocol):
    def __call__(self, replicates: range) -> Resample: ...


@dataclass(frozen=True, eq=False)
class DetectionDraws:
    """The counts as seen, under random detection parameters or given `draws` (replicates, parameters)."""

    fit: Fit
    seed: int
    draws: np.ndarray | None

    def __call__(self, replicates: range) -> Resample:
        detection = self.fit.detection
        if self.draws is not None or detection is None:
            parameters = None if self.draws is None else self.draws[replicates.start : replicates.stop]
        else:
            parameters = detection.draws([stream(self.seed, replicate) for replicate in replicates])
        return Resample(self.fit.problem.counts.at(parameters))


@dataclass(frozen=True, eq=False)
class NewCounts(Portable):
    """New responses from the fitted family, about the fitted field or a new one from its prior."""

    fit: Fit
    seed: int
    new_field: bool

    def __call__(self, replicates: range) -> Resample:
        (response,), latent = self._new_responses(replicates)
        data = self.fit.problem.counts.batch
        return Resample(Batch(response, data.offset, data.weights), latent=latent if self.new_field else None)

    @transient
    def _new_responses(self) -> NewResponses:
        problem, optimum = self.fit.problem, self.fit.optimum
        model, count = problem.model, len(problem.term_labels) if self.new_field else 0
        terms = list(zip(model.precision_latent, model.precisions, model.precision_parameters, strict=True))
        fields = [(span, term.combination.at(optimum.theta[own])) for span, term, own in terms[:count]]
        return NewResponses(self.fit.data_sources, optimum.theta, optimum.latent, self.seed, fields)


class Transects:
    """Transects drawn with replacement within strata, with detection refitted to their sightings.

    Sightings that inform detection but lie on no segment, such as another year's, are drawn one by one.
    A detection function fitted to another survey cannot be refitted, so its parameters are drawn.
    """

    def __init__(self, fit: Fit, seed: int) -> None:
        self.fit, self.seed = fit, seed
        segments, observations = fit.survey.segments, fit.survey.observations
        labels = segments[["Region.Label", "Transect.Label"]].astype(str)
        self.transects = labels.groupby(list(labels), sort=True).ngroup().to_numpy()
        strata = labels.drop_duplicates().groupby("Region.Label", sort=True).size()
        self.single = list(strata.index[strata == 1])
        if len(self.single) == len(strata):
            raise InputError(
                f"{source_of(segments)}: no stratum has more than one transect, so there is nothing to "
                'resample. Give the transects in `Transect.Label`, or use kind = "parametric".'
            )
        sizes = strata.to_numpy()
        # Drawing k transects from k gives (k - 1) / k of the variance of their total.
        self.retained = float(1 - np.sum(sizes > 1) / sizes[sizes > 1].sum())
        self.sightings: np.ndarray | None = None
        if fit.detection is not None and observations is not None and fit.detection.is_fitted_to(fit.survey):
            segment = observations["segment"].to_numpy(int)
            loose = pd.factorize(observations["object"][segment < 0], sort=True)[0]
            self.sightings = self.transects[segment]
            self.sightings[segment < 0] = sizes.sum() + loose
            sizes = np.append(sizes, loose.max(initial=-1) + 1)
        self.sizes, self.firsts = np.repeat(sizes, sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)

    @property
    def warnings(self) -> list[str]:
        warnings = unlabelled_transects(self.fit.survey)
        if self.single:
            warnings.append(
                f"Only one transect lies in {listed(self.single)}, so the bootstrap gives it no variance and "
                "the CV is too small. Merge it with a neighbouring stratum."
            )
        if self.retained < _ENOUGH_VARIANCE:
            warnings.append(
                f"With so few transects in a stratum, resampling them gives only about {self.retained:.0%} "
                "of the variance between them, so the CV is too small. Merge strata, or use another kind."
            )
        return warnings

    def __call__(self, replicates: range) -> Resample:
        streams = [stream(self.seed, replicate) for replicate in replicates]
        picks = (self.firsts + rng.integers(self.sizes) for rng in streams)
        times = np.array([np.bincount(pick, minlength=len(self.sizes)) for pick in picks], dtype=float)
        counts, weights = self.fit.problem.counts, times[:, self.transects]
        if counts.detection is None:
            return Resample(Batch(counts.batch.response, counts.batch.offset, weights))
        if self.sightings is None:
            data = counts.at(counts.detection.draws(streams))
            return Resample(Batch(data.response, data.offset, weights))
        parameters, usable = counts.detection.refit(times[:, self.sightings])
        data = counts.at(np.where(usable[:, None], parameters, counts.detection.estimates))
        return Resample(Batch(data.response, data.offset, weights), usable)


def read_draws(source: Any, names: Sequence[str]) -> np.ndarray:
    """Draws of the detection parameters, from an array or a table with a column for each.

    A factor's column may go without its level, as `turbid` for `turbid[yes]`, where that is unambiguous.
    """
    if isinstance(source, np.ndarray):
        if source.ndim != 2 or source.shape[1] != len(names) or not np.isfinite(source).all():
            raise InputError(
                f"The draws must be finite numbers, with a column for each of {', '.join(names)}."
            )
        return source.astype(float)
    table, stems = read_table(source, role="draws"), [name.split("[")[0] for name in names]
    columns = [
        stem if name not in table and stems.count(stem) == 1 else name
        for name, stem in zip(names, stems, strict=True)
    ]
    return require_columns(table, columns, "the detection bootstrap", numeric=True)[columns].to_numpy(float)
