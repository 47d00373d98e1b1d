"""What is checked before a study fits anything, so that no mistake is counted as an estimator's failure."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from densurf._support.errors import ConvergenceError, InputError
from densurf._support.state import State
from densurf._support.streams import stream
from densurf.bases.traits import warnings_of
from densurf.distance.counts import Counts
from densurf.distance.design_based import design_based
from densurf.distance.detection.fit import fit_quietly
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import AnyDetection
from densurf.distance.platforms.fitting import fit_platforms_quietly
from densurf.inference.identity import problem_identity
from densurf.model.problem import Problem
from densurf.simulation.effort import Effort
from densurf.simulation.job import StudyJob
from densurf.simulation.scenario import Fieldwork, Scenario, SimulatedSurvey
from densurf.simulation.study import Study

_AMPLE_GROUPS = 3_000
_NO_MODEL_POOL = 64


class Rehearsal(NamedTuple):
    """A scenario's `first` survey, the size of batch that suits its models, and what decides its results."""

    first: SimulatedSurvey
    pool: int
    notes: list[str]
    identity: State


@contextmanager
def blamed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{place}: {problem}" for problem in error.problems)) from None


def place_of(scenario: Scenario) -> str:
    return "Truth '{}', design '{}'".format(*scenario.names)


def check_layouts(scenario: Scenario, replicates: int) -> None:
    """Every layout must have a transect, and a density that can be drawn from."""
    for layout in range(scenario.layout_of(replicates - 1) + 1):
        with blamed(place_of(scenario) + (f", layout {layout}" if layout else "")):
            first = layout * scenario.replicates_per_layout
            scenario.fieldwork(layout).densities(range(first, first + 1))


def rehearse(study: Study, job: StudyJob, index: int) -> Rehearsal:
    """Set every estimator on a scenario's first layout, with a survey of ample sightings."""
    prepared = job.prepared(index, 0)
    place = place_of(job.scenarios[index])
    notes = [f"{place}: {note}" for note in _departures(study, job.scenarios[index])]
    for name, refusal in prepared.refusals.items():
        if name in study.models:
            raise InputError(f"{place}, model '{name}': {refusal}")
        notes.append(f"{place}: {name} cannot be built. {refusal}")
    with blamed(place):
        first = prepared.fieldwork.surveys(range(1))[0]
        ample = _ample(prepared.fieldwork)
        with suppress(ConvergenceError):  # It is an outcome for the replicates to count.
            detection = _detection(ample)
            if study.design_based:
                design_based(ample.survey, detection, multipliers=ample.multipliers, variance=ample.variance)
            for name, problem in prepared.problems.items():
                with blamed(f"model '{name}'"):
                    response = job.models[index][name].response
                    Counts(ample.survey, detection, ample.multipliers, response).check(problem.family)
    for name, problem in prepared.problems.items():
        _require_same_time(name, problem.grid.time_column, job.scenarios[index].habitat.time)
        terms = problem.predictor.terms
        notes += [f"{place}, {name}: {note}" for note in warnings_of(terms)]
        _warm_up(problem, job.backend)
    pools = [problem.solver(job.backend).pool for problem in prepared.problems.values()]
    stated = {name: problem_identity(problem) for name, problem in prepared.problems.items()}
    identity = {
        "truths": [first.cells, prepared.fieldwork.densities(range(1, 2))[1]],
        "designs": [repr(first.detection), repr(first.variance), _tables(first), _tables(ample)],
        "models": [[name, job.models[index][name].response, own["model"]] for name, own in stated.items()],
        "estimates": [own["estimates"] for own in stated.values()],
    }
    return Rehearsal(first, min(pools, default=_NO_MODEL_POOL), notes, identity)


def _detection(simulated: SimulatedSurvey) -> AnyDetection | None:
    if simulated.platforms is not None:
        return fit_platforms_quietly(simulated.survey, simulated.platforms)
    return None if simulated.detection is None else fit_quietly(simulated.survey, **simulated.detection)


def _require_same_time(name: str, of_model: str | None, of_truth: str | None) -> None:
    if of_model is not None and of_truth is None:
        raise InputError(
            f"The model '{name}' is over time, and this truth has one survey. Use a fit over time as the "
            "truth, or `changes`."
        )
    if of_model != of_truth:
        raise InputError(
            f"The model '{name}' is over '{of_model}' and the truth over '{of_truth}', so their totals are "
            f'not of the same things. Give the model time = "{of_truth}".'
        )


def _departures(study: Study, scenario: Scenario) -> Iterator[str]:
    """Where the surveys are not analysed as the design's author would expect."""
    design, habitat = scenario.design, scenario.habitat
    if study.design_based and isinstance(design, Effort) and design.pools_strata(habitat.region):
        yield (
            "the survey's strata are pooled, since their areas do not add up to the region's. So the "
            "design-based estimate is biased if some had more effort for their area. Give the survey "
            "`strata` that make up the region."
        )
    if design.detection and habitat.truth.noise() is not None:
        yield (
            "the design's `detection` has no effect, since this truth gives counts whose chance of detection "
            "is known. For sightings, give the truth a `group_size` and no `family`."
        )


def _ample(fieldwork: Fieldwork) -> SimulatedSurvey:
    """A survey of so many animals, evenly spread, that any refusal of it is the fault of the options."""
    even = np.ones(len(fieldwork.survey.segments))
    density = even * _AMPLE_GROUPS / fieldwork.groups_expected(even).sum()
    return fieldwork.search(np.ones(1), density, stream(0))


def _warm_up(problem: Problem, backend: str) -> None:
    """Load the compiled kernels now, so that no model is charged for them."""
    solver = problem.solver(backend)
    model = problem.model
    solver.correction(solver.evaluate(problem.batch, model.start[None], np.zeros(model.latent)).mode, 1)


def _tables(simulated: SimulatedSurvey) -> list[pd.DataFrame | State | None]:
    multipliers = [each.to_state() for each in simulated.multipliers.values()]
    for name, platform in (simulated.platforms or {}).items():
        own = [
            each.to_state() for each in (platform.multipliers or {}).values() if isinstance(each, Multiplier)
        ]
        multipliers.append({"platform": name, "detection": repr(platform.detection), "multipliers": own})
    return [simulated.survey.segments, simulated.survey.observations, *multipliers]
