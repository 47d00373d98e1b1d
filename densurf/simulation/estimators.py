"""Every estimator of a study, applied to the same surveys."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from densurf._support.errors import InputError
from densurf.distance.counts import Counts, Response
from densurf.distance.design_based import StratumEstimate, design_based
from densurf.distance.platforms import AnyDetection
from densurf.engine.optimiser import Status
from densurf.inference.ensemble import average
from densurf.inference.recommended.result import RecommendedTotal
from densurf.inference.small_sample import student_interval
from densurf.model.estimate import Estimate
from densurf.model.model import Model
from densurf.model.problem import Problem
from densurf.simulation.detections import detections_of
from densurf.simulation.fits import Pilot, Result, fit_together
from densurf.simulation.recommender import Recommender
from densurf.simulation.scenario import Fieldwork, SimulatedSurvey
from densurf.simulation.study import DESIGN_BASED, ENSEMBLE, PLUG_IN, RECOMMENDED

REFUSED = 100
"""The status of a survey on whose layout a model cannot be built, beside the engine's own."""
WITHHELD = 101

REASONS = {
    Status.NOT_FINITE: "no finite likelihood or total",
    Status.STALLED: "the search stalled",
    Status.OUT_OF_STEPS: "the search ran out of steps",
    Status.NO_DATA: "fewer than two segments had animals",
    Status.DETECTION_FAILED: "detection could not be estimated",
    REFUSED: "the model could not be built on the layout",
    WITHHELD: "the estimate was withheld",
}


class Score(NamedTuple):
    """One estimate, and the share of the true total by which its map is out, cell by cell."""

    status: int
    abundance: float = math.nan
    cv: float = math.nan
    low: float = math.nan
    high: float = math.nan
    map_error: float = math.nan
    small_sample_low: float = math.nan
    small_sample_high: float = math.nan


@dataclass(frozen=True)
class EstimatorSet:
    """The names of a study's `models`, the `weights` of its ensemble, and which other estimators run."""

    models: tuple[str, ...]
    weights: dict[str, float]
    design_based: bool
    recommended: bool

    @property
    def names(self) -> list[str]:
        names = [RECOMMENDED] * self.recommended
        names += [name + kind for name in self.models for kind in ("", PLUG_IN)]
        return names + [ENSEMBLE] * bool(self.weights) + [DESIGN_BASED] * self.design_based


class Analysed:
    """A simulated survey with its detection function, which every estimator shares."""

    def __init__(self, simulated: SimulatedSurvey, detection: AnyDetection | None) -> None:
        self.simulated, self.detection = simulated, detection
        self._counts: dict[Response, Counts] = {}
        self.occupied = 0

    @property
    def lacks_detection(self) -> bool:
        return bool(self.simulated.detection or self.simulated.platforms) and self.detection is None

    def counts(self, response: Response) -> Counts:
        if response not in self._counts:
            simulated = self.simulated
            self._counts[response] = Counts(simulated.survey, self.detection, simulated.multipliers, response)
        return self._counts[response]

    def obstacle(self, response: Response) -> int | None:
        """The status of a survey that `densurf.fit` would refuse."""
        if self.simulated.sightings < 2:
            return Status.NO_DATA
        if self.lacks_detection:
            return Status.DETECTION_FAILED
        try:
            batch = self.counts(response).batch
        except InputError:  # A level of a detection covariate had no sighting.
            return Status.DETECTION_FAILED
        if not np.isfinite(batch.offset + batch.response).all():
            return Status.DETECTION_FAILED
        self.occupied = int(np.count_nonzero(batch.response))
        if self.occupied < 2:
            return Status.NO_DATA
        return None

    def design_based(self) -> list[Score]:
        """That of the whole, then that of each time."""
        simulated, times = self.simulated, self.simulated.times
        if simulated.sightings == 0:
            return [Score(Status.CONVERGED, 0.0)] * (1 + len(times))
        if self.lacks_detection:
            return [Score(Status.DETECTION_FAILED)] * (1 + len(times))
        found = design_based(
            simulated.survey,
            self.detection,
            multipliers=simulated.multipliers,
            variance=simulated.variance,
            time=None if simulated.timed_grid is None else simulated.timed_grid.time_column,
        )
        return [
            _whole_score(found.total),
            *(
                _whole_score(found.times[t].total) if t in found.times else Score(Status.NO_DATA)
                for t in times
            ),
        ]


def _whole_score(total: StratumEstimate | RecommendedTotal) -> Score:
    """That of an estimate with no map."""
    if not math.isfinite(total.abundance):
        return Score(Status.DETECTION_FAILED)
    interval = total.interval  # It is Student's already.
    return Score(Status.CONVERGED, total.abundance, total.cv, *interval, math.nan, *interval)


def problem_on(fieldwork: Fieldwork, model: Model) -> Problem:
    """A model on a layout. Its counts only stand in for the replicates', which replace them."""
    counts = 2.0 * (np.arange(len(fieldwork.survey.segments)) % 3)
    return Problem.build(
        fieldwork.counted(counts + (len(counts) < 3)), replace(model, response="individuals")
    )


class Scoring:
    """A batch of surveys on its way through the estimators, each of which gets `scores` and `seconds`.

    A survey's scores are that of the whole, then that of each time.
    """

    def __init__(self, surveys: Sequence[SimulatedSurvey], backend: str) -> None:
        self.backend = backend
        self.scores: dict[str, list[list[Score]]] = {}
        self.seconds: dict[str, float] = {}
        self.results: dict[str, list[Result]] = {}
        self._shared = 0.0
        with self._timed("detection"):
            detections = detections_of(surveys)
        self.surveys = list(map(Analysed, surveys, detections))
        self._shared = self.seconds.pop("detection")

    def add_model(self, name: str, problem: Problem | None, response: Response, pilot: Pilot | None) -> None:
        """`problem` is None where the model could not be set on this layout."""
        results = [Result(REFUSED)] * len(self.surveys)
        with self._timed(name):
            if problem is not None:
                obstacles = [survey.obstacle(response) for survey in self.surveys]
                counts = [
                    s.counts(response) for s, o in zip(self.surveys, obstacles, strict=True) if o is None
                ]
                fits = iter(fit_together(problem, counts, self.backend, pilot))
                results = [next(fits) if obstacle is None else Result(obstacle) for obstacle in obstacles]
        self.results[name], self.seconds[name + PLUG_IN] = results, self.seconds[name]
        self._score(name, results)
        self._score(name + PLUG_IN, [_plug_in(result) for result in results])

    def add_ensemble(self, weights: dict[str, float]) -> None:
        by_survey = zip(*(self.results[name] for name in weights), strict=True)
        self._score(
            ENSEMBLE, [_averaged(dict(zip(weights, each, strict=True)), weights) for each in by_survey]
        )
        self.seconds[ENSEMBLE] = self._shared + sum(self.seconds[name] - self._shared for name in weights)

    def add_recommended(self, recommender: Recommender, response: Response, same_as: str | None) -> None:
        """The recommender's problem may be the `same_as` that of a model which has been added."""
        with self._timed(RECOMMENDED):
            obstacles = [survey.obstacle(response) for survey in self.surveys]
            rows = [row for row, obstacle in enumerate(obstacles) if obstacle is None]
            counts = [self.surveys[row].counts(response) for row in rows]
            fitted = None if same_as is None else [self.results[same_as][row] for row in rows]
            found = dict(zip(rows, recommender.totals(counts, self.backend, fitted), strict=True))
        count = 1 + len(self.surveys[0].simulated.times)
        self.scores[RECOMMENDED] = [
            list(map(_whole_score, totals))
            if (totals := found.get(row))
            else [Score(WITHHELD if obstacle is None else obstacle)] * count
            for row, obstacle in enumerate(obstacles)
        ]

    def add_design_based(self) -> None:
        with self._timed(DESIGN_BASED):
            self.scores[DESIGN_BASED] = [survey.design_based() for survey in self.surveys]

    def _score(self, name: str, results: list[Result]) -> None:
        self.scores[name] = list(map(_scores, self.surveys, results))

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        """Each estimator is charged for the detection function, which it would need if it ran alone."""
        clock = clock_of(self.backend)
        began = clock()
        yield
        self.seconds[name] = clock() - began + self._shared


def _scores(survey: Analysed, result: Result) -> list[Score]:
    true, grid = survey.simulated.cells, survey.simulated.timed_grid
    if result.estimate is None or result.cells is None:
        return [Score(result.status)] * (1 + len(survey.simulated.times))
    misses = np.abs(result.cells[1] - true)
    errors = [misses.sum() / true.sum()] if grid is None else (grid.shares @ misses) / (grid.shares @ true)
    scores = []
    for estimate, error in zip([result.estimate, *result.times], errors, strict=True):
        wider = student_interval(estimate.abundance, estimate.cv, survey.occupied)
        scores.append(
            Score(result.status, estimate.abundance, estimate.cv, *estimate.interval, error, *wider)
        )
    return scores


def clock_of(backend: str) -> Callable[[], float]:
    """The CPU backend works on the calling thread, whose own time is blind to all other threads."""
    return time.thread_time if backend == "cpu" else time.perf_counter


def _plug_in(result: Result) -> Result:
    """A result with its plug-in total and map in place of the corrected ones."""
    if result.estimate is None or result.cells is None:
        return result
    whole, *times = map(_uncorrected, [result.estimate, *result.times])
    return Result(result.status, whole, result.cells[[0, 0]], times=tuple(times))


def _uncorrected(estimate: Estimate) -> Estimate:
    total, se = estimate.plug_in, estimate.se_plug_in
    model = math.nan
    if total > 0 and estimate.abundance:
        # The errors that a fit propagates are in its standard error, and also among its other components.
        carried = (estimate.se / estimate.abundance) ** 2 - estimate.components["model"] ** 2
        model = math.sqrt(max((se / total) ** 2 - (carried if carried > 0 else 0.0), 0.0))
    components = estimate.components | {"model": model}
    return Estimate(total, se, total, se, components)


def _averaged(results: dict[str, Result], weights: dict[str, float]) -> Result:
    """As in a run, the members that converged share the weight, if there are two."""
    members = {name: result.estimate for name, result in results.items() if result.estimate is not None}
    if len(members) < 2:
        return Result(next(result.status for result in results.values() if result.estimate is None))
    shares = np.array([weights[name] for name in members]) / sum(weights[name] for name in members)
    cells = np.average(np.array([results[name].cells for name in members]), axis=0, weights=shares)
    with np.errstate(all="ignore"):
        times = [average(shares, each) for each in zip(*(results[n].times for n in members), strict=True)]
        return Result(Status.CONVERGED, average(shares, list(members.values())), cells, times=tuple(times))
