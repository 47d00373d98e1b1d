"""From sightings, detection and multipliers to each segment's response and offset."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, rows_of, source_of
from densurf.distance.cautions import data_cautions, dominant_record
from densurf.distance.detection.window import observer_records
from densurf.distance.detection_covariates import with_fixed_covariates
from densurf.distance.factors import Factor, factors_of, product
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.engine.model import Batch
from densurf.likelihoods.parts import AnyFamily
from densurf.survey.sightings import is_double_observer
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column, require_columns

Response: TypeAlias = Literal["individuals", "groups", "horvitz_thompson", "horvitz_thompson_groups"]


@dataclass(frozen=True, eq=False)
class Counts:
    """The expected response of a segment is density * exp(offset)."""

    survey: Survey
    detection: AnyDetection | None
    multipliers: dict[str, Multiplier]
    response: Response

    @property
    def weighted(self) -> bool:
        """Whether detection enters the response, a sighting at a time, and not the offset."""
        return self.response.startswith("horvitz_thompson")

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """The `multipliers`, which act on every segment, and then each platform's own."""
        return factors_of(self.detection, self.multipliers)

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The segments, with any covariate of detection whose value is the same for all that is counted."""
        segments = self.survey.segments
        if self.weighted or self.detection is None or self.survey.observations is None:
            return segments
        groups = np.zeros(len(segments), dtype=np.int64)
        variables = [[name for each in self.multipliers.values() for name in each.variables]]
        if isinstance(self.detection, Platforms):
            variables = [variables[0] + each.variables for each in self.detection.members.values()]
            for group, name in enumerate(self.detection.members):
                groups[self.detection.rows(segments, name)] = group
        else:
            variables[0] += self.detection.variables
        lacking = {name for own in variables for name in own if find_column(segments, name) is None}
        needs = {
            name: np.flatnonzero(np.array([name in own for own in variables])[groups]) for name in lacking
        }
        return with_fixed_covariates(segments, self.sightings, needs, groups) if needs else segments

    @cached_property
    def batch(self) -> Batch:
        """The survey as it was observed."""
        return self.at(None if self.detection is None else self.detection.estimates[None])

    def at(self, parameters: np.ndarray | None) -> Batch:
        """The segments' data under each row of detection `parameters` (batch, parameters)."""
        response = self._unweighted[None]
        offset = np.log(self._searched)[None]
        if self._probability is not None and self.weighted:
            response = (self._sums @ (1 / self._probability(parameters)).T).T
        elif self._probability is not None:
            offset = self._probability(parameters)
            offset += np.log(self._searched)
        return Batch(response, offset, np.ones((1, len(self.survey.segments))))

    @cached_property
    def sightings(self) -> pd.DataFrame:
        """The sightings that are counted, each once."""
        observations = self.survey.observations
        if observations is None:
            raise InputError(
                "The survey has no observations to count. Give their table, or name the segments' column of "
                "counts with `response`."
            )
        if self.detection is not None:
            return self.detection.counted(self.survey)
        if is_double_observer(observations):
            observations = observations[observer_records(observations.assign(observer=1))[1]]
        return observations[(observations["segment"] >= 0) & ~observations["object"].duplicated()]

    @cached_property
    def errors(self) -> dict[str, np.ndarray]:
        """What one SD of each independent error of detection, and of the multipliers, does to the data.

        Each source has (2, errors, segments): the changes in the log response and in the offset.
        """
        none = np.zeros((2, 0, len(self.survey.segments)))
        multipliers = [self._errors(each, name in self._of_sightings) for name, each in self.factors.items()]
        return {
            "detection": none if self.detection is None else self._errors(self.detection, self.weighted),
            "multipliers": np.concatenate([none, *multipliers], axis=1),
        }

    def check(self, family: AnyFamily, covariates: Collection[str] = ()) -> list[str]:
        """Refuse responses that the family cannot hold, and return warnings about the rest."""
        y = self.batch.response[0]
        segments = self.survey.segments
        rules = {
            "binary": (
                (y != 0) & (y != 1),
                "is not 0 or 1",
                "Use a count family, or give a column of presences.",
            ),
            "positive": (y <= 0, "is not above zero", "Use tweedie or a delta family, which allow zeros."),
        }
        wrong, fault, remedy = rules.get(family.support, (y < 0, "is negative", "Correct it."))
        where = f"{source_of(segments)}: the response"
        if wrong.any():
            raise InputError(
                f"{where} {fault} in {rows_of(segments, wrong)}, which {family.name} needs. {remedy}"
            )
        if (seen := np.count_nonzero(y)) < 2:
            raise InputError(
                f"{source_of(segments)}: {'only one segment has' if seen else 'no segment has'} any animals, "
                "so there is no density surface to estimate. Check the labels, `select` and the truncation, "
                "or pool surveys."
            )
        warnings = self.cautions(covariates)
        if family.support == "counts" and (broken := y != np.round(y)).any():
            warnings.append(
                f"{where} is not a whole number in {rows_of(segments, broken)}, so the {family.name} "
                "likelihood is only a quasi-likelihood, and its residuals and scores are approximate. The "
                "tweedie family suits such data."
            )
        return warnings

    def cautions(self, covariates: Collection[str] = ()) -> list[str]:
        """Warnings about the data, for a model that uses the columns `covariates`."""
        survey = self.survey
        warnings = data_cautions(survey, self.detection, self.multipliers, covariates)
        if survey.response is not None:
            warnings += dominant_record(survey, survey.segments, self._unweighted)
        elif not self.response.endswith("groups"):
            warnings += dominant_record(survey, self.sightings, self.sightings["size"].to_numpy(float))
        return warnings

    def _errors(self, source: AnyDetection | Factor, by_sighting: bool) -> np.ndarray:
        if not by_sighting:
            offset = source.loadings(self.covariates).T
            return np.array([np.zeros_like(offset), offset])
        assert self.detection is not None
        changes = source.loadings(self.sightings) / self.detection.probability(self.sightings)[:, None]
        totals = self.batch.response[0]
        response = -(self._sums @ changes).T / np.where(totals > 0, totals, 1.0)
        return np.array([response, np.zeros_like(response)])

    @cached_property
    def _of_sightings(self) -> dict[str, Factor]:
        """The multipliers that depend on a sighting, which a Horvitz-Thompson response divides it by."""
        return {
            name: each
            for name, each in self.factors.items()
            if self.weighted and any(find_column(self.survey.segments, own) is None for own in each.variables)
        }

    @cached_property
    def _probability(self) -> Callable[[Any], np.ndarray] | None:
        """That of each sighting, where they are `weighted`, and otherwise the log of each segment's."""
        if self.detection is None:
            return None
        if self.weighted:
            return self.detection.probability_of(self.sightings)
        return self.detection.probability_of(self.covariates, log=True)

    @cached_property
    def _searched(self) -> np.ndarray:
        of_segments = [each for name, each in self.factors.items() if name not in self._of_sightings]
        survey, detection = self.survey, self.detection
        covered = survey.covered_area() if detection is None else detection.covered_area(survey)
        return covered * product(of_segments, self.covariates)

    @cached_property
    def _sums(self) -> sparse.csr_array:
        """(segments, sightings): what each sighting adds to its segment."""
        seen = self.sightings
        sizes = np.ones(len(seen)) if self.response.endswith("groups") else seen["size"].to_numpy(float)
        positions = (seen["segment"].to_numpy(int), np.arange(len(seen)))
        animals = sizes / product(self._of_sightings.values(), seen)
        return sparse.csr_array((animals, positions), shape=(len(self.survey.segments), len(seen)))

    @cached_property
    def _unweighted(self) -> np.ndarray:
        column = self.survey.response
        if self.weighted and self.detection is None:
            raise InputError(
                "A Horvitz-Thompson response needs a detection function. Fit one, or count individuals."
            )
        if column is None:
            return np.asarray(self._sums.sum(axis=1))
        if self.response != "individuals":
            raise InputError(
                f"The response '{self.response}' is made from sightings, but the survey takes its response "
                f"from the column '{column}'. Leave out one of the two."
            )
        return require_columns(self.survey.segments, [column], "the response", numeric=True)[column].to_numpy(
            float
        )
