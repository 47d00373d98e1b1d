"""The recommended estimate of many surveys on one layout, which share the work of the kriging."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from densurf.distance.counts import Counts
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import Occasion, occasions_of
from densurf.inference.recommended.recommend import no_surer_than_model, weighted_totals
from densurf.inference.recommended.result import RecommendedTotal
from densurf.inference.recommended.sound import needs_no_other_form, sound_forms
from densurf.inference.recommended.surfaces import has_trend
from densurf.model.problem import Problem
from densurf.simulation.fits import Result, fit_together
from densurf.simulation.scenario import Fieldwork


@dataclass(frozen=True, eq=False)
class Recommender:
    """`problem` is the model in its sound form. It is fitted only if it has covariates or times to lend."""

    problem: Problem
    occasions: list[Occasion]

    @classmethod
    def of(cls, fieldwork: Fieldwork, problem: Problem) -> "Recommender":
        if has_trend(problem) and not needs_no_other_form(problem):
            problem = next(sound_forms(problem), problem)
        return cls(problem, occasions_of(fieldwork.survey, problem.grid, fieldwork.searched))

    def totals(
        self, counts: Sequence[Counts], backend: str, fitted: Sequence[Result] | None
    ) -> list[list[RecommendedTotal] | None]:
        """For each survey, the whole and then each time, or None if it is withheld.

        `fitted` are the fits of `problem` to these `counts`, where they have been made already.
        """
        if self.occasions[0].transect_count == 1:
            return [None] * len(counts)
        if not has_trend(self.problem):
            return [self._unmodelled(each) for each in counts]
        results = fit_together(self.problem, counts, backend, None) if fitted is None else fitted
        return list(map(self._modelled, counts, results))

    def _unmodelled(self, counts: Counts) -> list[RecommendedTotal]:
        totals = weighted_totals(self.problem, self.occasions, Observed(counts), None)
        return [tally.total() for tally in totals.tallies()]

    def _modelled(self, counts: Counts, result: Result) -> list[RecommendedTotal] | None:
        if result.estimate is None or result.cells is None:
            return None
        point = (*result.point, result.cells[1])
        problem = replace(self.problem, counts=counts) if self.problem.propagate else self.problem
        totals = weighted_totals(problem, self.occasions, Observed(counts), point)
        estimates = [result.estimate, *result.times]
        return [tally.total() for tally in no_surer_than_model(totals, problem, estimates)]
