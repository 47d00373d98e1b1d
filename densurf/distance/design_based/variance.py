"""A stratum's density with its variance: between transects, from detection, and from the multipliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from densurf.distance.design_based.encounter import ESTIMATORS
from densurf.distance.design_based.records import StratumEstimate
from densurf.distance.design_based.strata import Sample, Stratum
from densurf.distance.factors import Factor
from densurf.distance.platforms import AnyDetection, Platforms

SingleTransect: TypeAlias = Literal["poisson", "pooled"]


class Variance(NamedTuple):
    value: float
    freedom: float


@dataclass(frozen=True, eq=False)
class CountedRows:
    """The `table` of what was counted. Each row has a number, its `count`, and a design `weight`.

    `probability` is that of counting an animal in the covered area, with every multiplier. `estimators`
    names each platform's variance between transects, and `samples` are all of the survey's.
    """

    table: pd.DataFrame
    count: np.ndarray
    weight: np.ndarray
    probability: np.ndarray
    detection: AnyDetection | None
    factors: dict[str, Factor]
    estimators: dict[str, str]
    single_transect: SingleTransect | None
    samples: Sequence[Sample]
    of_sightings: bool

    def estimate(self, stratum: Stratum, repeats: Sequence[StratumEstimate] = ()) -> StratumEstimate:
        """Where the stratum is the mean of random `repeats`, they stand for its transects in the variance."""
        samples = stratum.samples
        rows = np.concatenate([sample.rows for sample in samples])
        terms = np.concatenate([sample.expansion * self._present(sample) for sample in samples])
        density = float(terms.sum())
        known = stratum.area, stratum.covered_area, stratum.transects, float(self.count[rows].sum()), density
        if density == 0:
            return StratumEstimate(*known, math.nan, math.nan, math.nan, math.nan)

        # Each source of error is a squared CV with its degrees of freedom.
        table = self.table.iloc[rows]
        shares = terms / density
        variances = [_between_repeats(repeats)] if repeats else self._between_transects(samples)
        encounter = [Variance(value / density**2, freedom) for value, freedom in variances]
        detection = self._of_detection(table, shares)
        multipliers = [
            Variance(factor.cv_of_total(table, shares) ** 2, factor.degrees_of_freedom)
            for factor in self.factors.values()
        ]
        cvs = [math.sqrt(sum(value for value, _ in source)) for source in (encounter, detection, multipliers)]
        return StratumEstimate(
            *known, cvs[0], cvs[1], cvs[2], _satterthwaite(encounter + detection + multipliers)
        )

    def _present(self, sample: Sample) -> np.ndarray:
        """The weighted number of animals that each of a sample's rows stands for."""
        return np.asarray(self.weight[sample.rows] * self.count[sample.rows] / self.probability[sample.rows])

    def _totals(self, sample: Sample) -> np.ndarray:
        return np.bincount(sample.row_transect, self._present(sample), minlength=len(sample.covered))

    def _of_detection(self, table: pd.DataFrame, shares: np.ndarray) -> list[Variance]:
        detection = self.detection
        if isinstance(detection, Platforms):
            functions = [(each, detection.rows(table, name)) for name, each in detection.functions.items()]
        else:
            functions = [] if detection is None else [(detection, np.arange(len(table)))]
        return [
            Variance(function.cv(table.iloc[rows], shares[rows]) ** 2, function.n - len(function.names))
            for function, rows in functions
            if rows.size
        ]

    def _between_transects(self, samples: Sequence[Sample]) -> list[Variance]:
        """The variance of the density, from each sample. Samples on the same transects are not independent.

        Their errors then have the correlations of their transects' residuals.
        """
        variances = []
        for sample in samples:
            value, freedom = self._of_sample(sample)
            variances.append(Variance(value * sample.expansion**2, freedom))
        lines, line = np.unique(np.concatenate([sample.lines for sample in samples]), return_inverse=True)
        if len(lines) == len(line):
            return variances
        scaled = []
        alone = 0.0
        for sample, (value, _) in zip(samples, variances, strict=True):
            totals = self._totals(sample)
            residuals = totals - sample.covered * totals.sum() / sample.covered.sum()
            if len(totals) > 1 and (length := np.linalg.norm(residuals)) > 0:
                scaled.append(residuals * math.sqrt(value) / length)
            else:
                scaled.append(np.zeros(len(totals)))
                alone += value
        together = float(np.sum(np.bincount(line, np.concatenate(scaled)) ** 2))
        return [Variance(together + alone, min(_satterthwaite(variances), max(len(lines) - 1, 1)))]

    def _of_sample(self, sample: Sample) -> Variance:
        """The variance of the number in the covered area."""
        if len(sample.covered) < 2:
            return self._of_single_transect(sample)
        estimator = self.estimators[sample.platform]
        variance, freedom = ESTIMATORS[estimator](self._totals(sample), sample.covered)
        if estimator == "kingsley" and sample.coverage <= 1:
            # The finite population correction spares what was photographed, but not what was missed there.
            probability = self.probability[sample.rows]
            missed = np.maximum(1 - probability, 0) * self.weight[sample.rows]
            variance += sample.coverage * (np.sum(missed * self._present(sample) / probability) - variance)
        return Variance(variance, freedom)

    def _of_single_transect(self, sample: Sample) -> Variance:
        """That of sightings which fall at random, perhaps times the overdispersion of the other samples."""
        if self.single_transect == "poisson":
            return Variance(self._at_random(sample), math.inf)
        others = [other for other in self.samples if len(other.covered) > 1 and self._at_random(other) > 0]
        if self.single_transect is None or not others:
            return Variance(math.nan, math.nan)
        variances = [self._of_sample(other) for other in others]
        ratios = [value / self._at_random(other) for other, (value, _) in zip(others, variances, strict=True)]
        freedoms = [freedom for _, freedom in variances]
        overdispersion = max(float(np.average(ratios, weights=freedoms)), 1.0)
        return Variance(overdispersion * self._at_random(sample), sum(freedoms))

    def _at_random(self, sample: Sample) -> float:
        """Sightings are Poisson. A column of counts does not show them, so there it is the animals."""
        present = self._present(sample)
        if self.of_sightings:
            return float(present @ present)
        return float(present @ (self.weight / self.probability)[sample.rows])


def _between_repeats(repeats: Sequence[StratumEstimate]) -> Variance:
    if len(repeats) < 2:
        return Variance(math.nan, math.nan)
    covered = np.array([repeat.covered_area for repeat in repeats])
    variance, freedom = ESTIMATORS["R3"](covered * [repeat.density for repeat in repeats], covered)
    return Variance(float(variance / covered.sum() ** 2), freedom)


def _satterthwaite(variances: Sequence[Variance]) -> float:
    unsure = sum(value**2 / freedom for value, freedom in variances)
    return float(sum(value for value, _ in variances) ** 2 / unsure) if unsure else math.inf
