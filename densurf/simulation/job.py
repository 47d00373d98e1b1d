"""A study as a job for the runner, whose items are each scenario's replicates in turn."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from densurf._support.errors import InputError
from densurf.jobs.job import Outcome
from densurf.jobs.runner import split
from densurf.model.model import Model
from densurf.model.problem import Problem
from densurf.simulation.estimators import EstimatorSet, Score, Scoring, clock_of, problem_on
from densurf.simulation.fits import Pilot, pilot_of, takes_pilot
from densurf.simulation.recommender import Recommender
from densurf.simulation.scenario import Fieldwork, Scenario, SimulatedSurvey

_KEPT_LAYOUTS = 3
_LARGEST_BATCH = 256
_PILOT = 8
_WORTH_A_PILOT = 40


class Prepared(NamedTuple):
    """A layout with each model set on it, or the reason why not, and the `seconds` that each took."""

    fieldwork: Fieldwork
    problems: dict[str, Problem]
    refusals: dict[str, str]
    seconds: dict[str, float]
    recommender: Recommender | None = None


@dataclass(frozen=True, eq=False)
class StudyJob:
    """`models` has those of each scenario, since a contest's depend on the region.

    `pilots` are by the scenario's position and the model's name.
    """

    scenarios: Sequence[Scenario]
    models: Sequence[dict[str, Model]]
    panel: EstimatorSet
    changes: Sequence[float]
    replicates: int
    backend: str
    pilots: dict[tuple[int, str], Pilot | None] = field(default_factory=dict)
    _kept: dict[tuple[int, int], Prepared] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, items: range) -> Outcome:
        index, first = divmod(items.start, self.replicates)
        replicates = range(first, first + len(items))
        prepared = self.prepared(index, self.scenarios[index].layout_of(first))
        occasions = [prepared.fieldwork.surveys(replicates, change) for change in (None, *self.changes)]
        surveys = [survey for replicate in zip(*occasions, strict=True) for survey in replicate]
        scoring = self._scored(surveys, prepared, index)
        shape = (len(items), len(occasions))
        names = self.panel.names
        # (fields, surveys, estimators, totals)
        scores = np.array([scoring.scores[name] for name in names], dtype=float).transpose(3, 1, 0, 2)
        rows = {key: own[..., 0].reshape(*shape, -1) for key, own in zip(Score._fields, scores, strict=True)}
        if surveys[0].times:
            # Truths differ in their times, so each scenario has rows of its own.
            rows[f"times_{index}"] = scores[:, :: len(occasions), :, 1:].transpose(1, 2, 3, 0)
            rows[f"true_times_{index}"] = np.array([list(each.times.values()) for each in occasions[0]])
        segments = prepared.fieldwork.survey.segments
        shared = {
            "seconds": [scoring.seconds[name] / len(surveys) for name in names],
            "basis_seconds": [prepared.seconds.get(name, 0.0) for name in self.panel.models],
            "segments": len(segments),
            "effort": float(
                segments["area" if self.scenarios[index].design.transect == "plot" else "Effort"].sum()
            ),
            "batch": first,
        }
        rows |= {key: np.array([value] * len(items)) for key, value in shared.items()}
        rows["true_abundance"] = np.reshape([survey.abundance for survey in surveys], shape)
        rows["sightings"] = np.reshape([survey.sightings for survey in surveys], shape)
        return Outcome(rows, {})

    def run_pilot(self, index: int) -> None:
        """Fit a scenario's first few surveys, for all of its fits to start from."""
        if self.replicates * (1 + len(self.changes)) < _WORTH_A_PILOT or not self.models[index]:
            return
        prepared = self.prepared(index, 0)
        scoring = Scoring(prepared.fieldwork.surveys(range(_PILOT)), self.backend)
        for name, problem in prepared.problems.items():
            if takes_pilot(problem.model):
                scoring.add_model(name, problem, self.models[index][name].response, None)
                self.pilots[index, name] = pilot_of(scoring.results[name])

    def batches(self, index: int, pool: int) -> list[range]:
        """A scenario's items, cut so that no batch spans two layouts."""
        scenario = self.scenarios[index]
        items = range(index * self.replicates, (index + 1) * self.replicates)
        layouts = [items] if scenario.design.fixed else split(items, scenario.replicates_per_layout)
        size = max(
            (min(pool, _LARGEST_BATCH) if self.backend == "cpu" else pool) // (1 + len(self.changes)), 1
        )
        return [batch for layout in layouts for batch in split(layout, size)]

    def prepared(self, index: int, layout: int) -> Prepared:
        """The last few layouts are kept, for the batches that share one."""
        with self._lock:
            kept = self._kept.get((index, layout))
        if kept is None:
            kept = self._prepare(index, layout)
            with self._lock:
                self._kept[index, layout] = kept
                while len(self._kept) > _KEPT_LAYOUTS:
                    del self._kept[next(iter(self._kept))]
        return kept

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker prepares its own layouts."""
        return StudyJob, tuple(value for name, value in vars(self).items() if not name.startswith("_"))

    def _prepare(self, index: int, layout: int) -> Prepared:
        prepared = Prepared(self.scenarios[index].fieldwork(layout), {}, {}, {})
        clock = clock_of(self.backend)
        for name, model in self.models[index].items():
            began = clock()
            try:
                problem = problem_on(prepared.fieldwork, model)
                problem.solver(self.backend)
                prepared.problems[name] = problem
            except InputError as error:
                prepared.refusals[name] = str(error)
            prepared.seconds[name] = clock() - began
        if not self.panel.recommended:
            return prepared
        level = Model(time=self.scenarios[index].habitat.time)
        problem = next(iter(prepared.problems.values()), None) or problem_on(prepared.fieldwork, level)
        return prepared._replace(recommender=Recommender.of(prepared.fieldwork, problem))

    def _scored(self, surveys: Sequence[SimulatedSurvey], prepared: Prepared, index: int) -> Scoring:
        scoring = Scoring(surveys, self.backend)
        models = self.models[index]
        for name in self.panel.models:
            response = models[name].response if name in models else "individuals"
            scoring.add_model(name, prepared.problems.get(name), response, self.pilots.get((index, name)))
        if (recommender := prepared.recommender) is not None:
            first = next(iter(prepared.problems), None)
            response = "individuals" if first is None else models[first].response
            is_same = first is not None and prepared.problems[first] is recommender.problem
            scoring.add_recommended(recommender, response, first if is_same else None)
        if self.panel.weights:
            scoring.add_ensemble(self.panel.weights)
        if self.panel.design_based:
            scoring.add_design_based()
        return scoring
