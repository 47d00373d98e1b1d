"""The design-based estimate on transects drawn with replacement, with detection refitted to each draw."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.streams import stream
from densurf.distance.design_based.records import MOST_FAILED, TransectBootstrap
from densurf.distance.design_based.strata import Stratum
from densurf.distance.design_based.variance import CountedRows
from densurf.distance.detection import Detection
from densurf.distance.detection.goodness import chi_squared_ratios
from densurf.distance.detection.ranking import criterion_of, ranked_detections
from densurf.distance.factors import product
from densurf.distance.platforms import Platforms
from densurf.distance.resampling import Informed, TransectSampler
from densurf.likelihoods.detection import fitting

_ENTRIES_AT_ONCE = 2_000_000
"""Replicates times segments or sightings in one batch: about 16 MB an array."""


def rankings_for(
    reselect: bool | pd.DataFrame, tally: CountedRows, functions: Sequence[Informed]
) -> list[pd.DataFrame | None]:
    """The candidates among which each detection function is chosen again, if any."""
    if reselect is False:
        return [None] * len(functions)
    if isinstance(tally.detection, Platforms) and reselect is True:
        rankings = [tally.detection[informed.platform].ranking for informed in functions]
    else:
        alone = isinstance(reselect, pd.DataFrame) and isinstance(tally.detection, Detection)
        rankings = [reselect] if alone else []
    if not any(len(ranked_detections(ranking)) > 1 for ranking in rankings):
        raise InputError(
            "`reselect` needs candidate detection functions. In Python, give it the table from "
            "rank_detections, or True for platforms that have `candidates`. In a run file, give `candidates`."
        )
    for (function, sightings, _), ranking in zip(functions, rankings, strict=True):
        alike = [
            fit.window == function.window and np.array_equal(fit.used, function.used)
            for fit in ranked_detections(ranking)
        ]
        if alike and (sightings is None or not all(alike)):
            raise InputError(
                "To be chosen again, the detection function and its candidates must be fitted to this "
                "survey's sightings, with one truncation."
            )
    return rankings


@dataclass(frozen=True, eq=False)
class DesignResampler:
    """`covered` (segments,) is each one's weighted area, and `segment` (rows,) that of each count."""

    tally: CountedRows
    sampler: TransectSampler
    rankings: list[pd.DataFrame | None]
    covered: np.ndarray
    segment: np.ndarray

    def run(
        self, strata: dict[str, Stratum], total: Stratum, replicates: int, seed: int
    ) -> TransectBootstrap:
        sightings = sum(len(informed.function.used) for informed in self.sampler.functions)
        size = max(1, _ENTRIES_AT_ONCE // max(len(self.covered), len(self.segment), sightings))
        chosen = Counter[str]()
        densities = []
        for start in range(0, replicates, size):
            streams = [stream(seed, number) for number in range(start, min(start + size, replicates))]
            times, present = self._resample(streams, chosen)
            densities.append([self._density(each, times, present) for each in (total, *strata.values())])
        return TransectBootstrap(np.hstack(densities).T, seed, dict(chosen.most_common()))

    def _resample(
        self, streams: list[np.random.Generator], chosen: Counter[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How often each segment is drawn (batch, segments), and what each row stands for (batch, rows)."""
        tally, table = self.tally, self.tally.table
        times, weights = self.sampler.weights(self.sampler.resampled(streams))
        probability = np.tile(product(tally.factors.values(), table), (len(streams), 1))
        for informed, ranking, own in zip(self.sampler.functions, self.rankings, weights, strict=True):
            rows = np.arange(len(table))
            if isinstance(tally.detection, Platforms):
                rows = tally.detection.rows(table, str(informed.platform))
            if own is None:
                probability[:, rows] *= informed.function.probability(
                    table.iloc[rows], informed.function.draws(streams)
                )
            else:
                refitted, names = _refitted(informed.function, ranking, own, table.iloc[rows])
                probability[:, rows] *= refitted
                chosen.update(
                    name if informed.platform is None else f"{informed.platform}: {name}" for name in names
                )
        # The multipliers get log-normal errors with a mean of 1 and their own CVs.
        for factor in tally.factors.values():
            loadings = factor.loadings(table) if len(table) else np.zeros((0, 0))
            squares = np.sum(loadings**2, axis=1)
            scaled = loadings * np.sqrt(np.log1p(squares) / np.where(squares > 0, squares, 1.0))[:, None]
            normals = np.array([rng.standard_normal(loadings.shape[1]) for rng in streams])
            probability *= np.exp(np.einsum("bk,rk->br", normals, scaled) - np.log1p(squares) / 2)
        return times, times[:, self.segment] * tally.weight * tally.count / probability

    def _density(self, stratum: Stratum, times: np.ndarray, present: np.ndarray) -> np.ndarray:
        """NaN where a replicate has no detection function, or none of a sample's transects."""
        density = np.zeros(len(times))
        for sample in stratum.samples:
            covered = np.sum(times[:, sample.segments] * self.covered[sample.segments], axis=1)
            density += (
                sample.share * present[:, sample.rows].sum(axis=1) / np.where(covered > 0, covered, np.nan)
            )
        return density


def _refitted(
    function: Detection, ranking: pd.DataFrame | None, weights: np.ndarray, table: pd.DataFrame
) -> tuple[np.ndarray, list[str]]:
    """Each replicate's p (batch, rows), NaN where no fit converged, and the candidates that were chosen."""
    candidates = ranked_detections(ranking) or [function]
    weights = weights[:, function.used]
    fits = [fitting.refit(each.likelihood, each.point, weights) for each in candidates]
    log_likelihoods = np.array([np.where(fit.converged, -fit.value, np.nan) for fit in fits]).T
    usable = np.isfinite(log_likelihoods).any(axis=1)
    best = np.zeros(len(weights), dtype=np.int64)
    names = []
    if ranking is not None:
        criterion = criterion_of(ranking)
        ratios = np.full(log_likelihoods.shape, np.nan)
        if criterion.needs_ratios:
            pairs = zip(candidates, fits, strict=True)
            ratios = np.array(
                [chi_squared_ratios(each.likelihood, fit.point, weights) for each, fit in pairs]
            ).T
        for replicate in np.flatnonzero(usable):
            order = criterion.order(candidates, log_likelihoods[replicate], ratios[replicate])
            best[replicate] = order.best[0]
            usable[replicate] = np.isfinite(order.scores[order.best[0]])
        names = list(ranking["model"].to_numpy()[best[usable]])
    probability = np.full((len(weights), len(table)), np.nan)
    for index, (candidate, fit) in enumerate(zip(candidates, fits, strict=True)):
        if (own := usable & (best == index)).any():
            probability[own] = candidate.probability(table, candidate.likelihood.parameters(fit.point[own]))
    # Where nothing was seen the estimate is 0, whatever the detection function.
    probability[~weights.any(axis=1)] = 1.0
    return probability, names


def bootstrap_cautions(bootstrap: TransectBootstrap) -> list[str]:
    count = len(bootstrap.densities)
    totals = bootstrap.densities[:, 0]
    lost = int(np.sum(~np.isfinite(totals)))
    warnings = []
    if lost:
        effect = "cannot be estimated" if lost > MOST_FAILED * count else "may be too small"
        warnings.append(
            f"In {lost:,} of {count:,} bootstrap replicates the detection function did not converge, or no "
            f"transect of a stratum was drawn. They are left out, so the bootstrap's CV {effect}. Simplify "
            "the detection function, or merge strata."
        )
    if lost <= MOST_FAILED * count:
        low, high = np.nanquantile(totals, [0.025, 0.975])
        if np.nanstd(totals) > (high - low) / 2:
            warnings.append(
                "A few wild bootstrap replicates carry most of the variance: the SD is about twice what the "
                "interval implies, or more. Quote the interval, or simplify the detection function."
            )
    return warnings
