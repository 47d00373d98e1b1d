"""All that a run will do, read and checked before any model is fitted."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from densurf._support.errors import DensurfWarning, InputError, announce
from densurf.bases.traits import innermost
from densurf.distance.design_based import DesignBased, design_based
from densurf.distance.design_based.times import with_times
from densurf.inference.retrospective import peeled_times, retrospective
from densurf.inference.seasons.grids import SeasonGrids
from densurf.model.model import Model
from densurf.model.predictor import Predictor
from densurf.model.problem import Problem
from densurf.tables.columns import find_column
from densurf.tables.findings import Findings
from densurf.workflow.run_file import RunFile, Section
from densurf.workflow.run_file.refits import check_against_data, read_bootstrap, read_budget, read_diagnostics
from densurf.workflow.run_file.seasons import read_seasons
from densurf.workflow.run_file.weights import Weights, read_weights

_CELLS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class Plan:
    """`diagnostics` and `bootstrap` hold the keywords of `diagnose` and `bootstrap`, or None to skip one."""

    file: RunFile
    problems: dict[str, Problem]
    diagnostics: dict[str, Any] | None
    bootstrap: dict[str, Any] | None
    weights: Weights
    design_based: DesignBased | None
    coast: shapely.Geometry | None
    checksums: dict[str, str]
    peels: dict[str, int]
    """The number for each model that has a retrospective analysis."""
    budget: float | None
    """That of each sensitivity analysis, where there are diagnostics."""
    seasons: dict[str, dict[str, Any]]
    """The keywords of `season` for each."""

    @classmethod
    def of(
        cls, path: str | Path, chosen: Collection[str] | None = None, replicates: int | None = None
    ) -> "Plan":
        """One `InputError` holds every problem found. A step that needs a faulty one repeats its fault."""
        file = RunFile(Section.read(path))
        findings = Findings()
        models = dict[str, Model]()
        found = dict[str, Any]()
        with findings.gathering():
            for name in file.model_names(chosen):
                with findings.gathering():
                    models[name] = file.model(name)
        section = file.top.section
        steps = {
            "keys": file.check_keys,
            "weights": lambda: read_weights(section("ensemble"), file.model_names()),
            "bootstrap": lambda: read_bootstrap(section("bootstrap"), replicates, "bootstrap" in file.top),
            "diagnostics": lambda: read_diagnostics(section("diagnostics")),
            "budget": lambda: read_budget(section("sensitivity")),
            "seasons": lambda: read_seasons(section("seasons")),
            "survey": lambda: file.survey,
        }
        for key, step in steps.items():
            with findings.gathering():
                found[key] = step()
        if "survey" in found:
            with findings.gathering():
                coast = _coast(file, models)
            with findings.gathering():
                problems = _problems(file, models, findings)
                design = _design_based(file, problems)
                design = design and _with_times(design, file, problems)
                peels = _peels(file, problems)
                _try_seasons(file, problems, found.get("seasons", {}))
                bootstrap = _bootstrap(file, found.get("bootstrap"))
        findings.settle()
        return cls(
            file,
            problems,
            found["diagnostics"],
            bootstrap,
            found["weights"],
            design,
            coast,
            file.checksums,
            peels,
            found["budget"],
            found["seasons"],
        )


def _problems(file: RunFile, models: dict[str, Model], findings: Findings) -> dict[str, Problem]:
    detection, multipliers = None, None
    try:
        detection, multipliers = file.detection, file.multipliers
    except InputError as error:  # The terms can still be tried on the survey.
        findings.problems.extend(error.problems)
    problems = {}
    owners = dict[str, list[str]]()
    for name, model in models.items():
        try:
            problems[name] = Problem.build(file.survey, model, detection, multipliers)
            _try_out(problems[name], counts=multipliers is not None)
        except InputError as error:
            for problem in error.problems:
                owners.setdefault(problem, []).append(f"models.{name}")
    findings.problems.extend(f"{', '.join(names)}: {problem}" for problem, names in owners.items())
    return problems


def _try_out(problem: Problem, *, counts: bool) -> None:
    """Raise what fitting and predicting would."""
    findings = Findings()
    with findings.gathering():
        if counts:
            announce(problem.counts.check(problem.family, problem.covariates))
    with findings.gathering():
        problem.grid.position()
    with findings.gathering():
        _try_grid(problem.predictor, problem.grid.table)
    findings.settle()


def _try_grid(predictor: Predictor, grid: pd.DataFrame) -> None:
    """In pieces, to save memory. A term that refuses a piece is given the whole, to name all of its rows."""
    findings = Findings()
    designs = [predictor.formula.matrix, *(term.design for term in predictor.terms)]
    for start in range(0, len(grid), _CELLS_AT_ONCE):
        piece = grid.iloc[start : start + _CELLS_AT_ONCE]
        try:
            predictor.matrices(piece)
        except InputError:
            for design in [each for each in designs if _refuses(each, piece)]:
                with findings.gathering():
                    design(grid)
            findings.settle()
            raise


def _try_seasons(file: RunFile, problems: dict[str, Problem], seasons: dict[str, dict[str, Any]]) -> None:
    """Each model is tried on a season's first time."""
    for label, stated in seasons.items():
        with file.top.section("seasons").blamed(label):
            if not file.model_names():
                raise InputError("a season averages a model's surface, and the run file has no model.")
            for problem in problems.values():
                grids = SeasonGrids(problem, *(stated.get(key) for key in ("grids", "time", "times")))
                _try_grid(problem.predictor, next(iter(grids))[1])


def _refuses(design: Callable[[pd.DataFrame], object], table: pd.DataFrame) -> bool:
    try:
        design(table)
    except InputError:
        return True
    return False


def _design_based(file: RunFile, problems: dict[str, Problem]) -> DesignBased | None:
    """It is made whenever the data allow. They must where it is asked for, or where there is no model."""
    survey, detection, multipliers = file.survey, file.detection, file.multipliers
    options = file.stated_design_based
    if options.get("reselect") and file.ranking is not None:
        options["reselect"] = file.ranking
    # A column that a model takes as a covariate is not one of sizes or of length classes.
    covariates = [name for problem in problems.values() for name in problem.covariates]
    survey = replace(survey, reading=survey.reading.explained_by(covariates))
    try:
        with file.top.blamed("design_based" if options else ""):
            return design_based(survey, detection, multipliers=multipliers, **options)
    except InputError as error:
        if "design_based" in file.top or not file.model_names():
            raise
        announce([f"There is no design-based estimate. {error}"])
        return None


def _with_times(design: DesignBased, file: RunFile, problems: dict[str, Problem]) -> DesignBased:
    """With each time's own estimate, for the index, where the models have one column of times."""
    columns = {problem.grid.time_column for problem in problems.values() if problem.grid.times}
    if (
        design.times
        or design.strata_are != "areas"
        or len(columns) != 1
        or find_column(file.survey.segments, str(time := columns.pop())) is None
    ):
        return design
    options: dict[str, Any] = file.stated_design_based | {"multipliers": file.multipliers, "time": time}
    options |= {"replicates": 0, "reselect": False}
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):  # Most are the pooled estimate's.
        by_time = design_based(file.survey, file.detection, **options)
    return with_times(design, by_time)


def _peels(file: RunFile, problems: dict[str, Problem]) -> dict[str, int]:
    if "retrospective" not in file.top:
        return {}
    peels = (
        file.top.section("retrospective").keywords(retrospective, without=("fit", "progress")).get("peels")
    )
    # Where no model has times, they are there to be refused.
    timed = {name: problem for name, problem in problems.items() if problem.grid.times} or problems
    with file.top.blamed("retrospective"):
        return {name: peeled_times(problem, peels)[1] for name, problem in timed.items()}


def _bootstrap(file: RunFile, options: dict[str, Any] | None) -> dict[str, Any] | None:
    if options is None:
        return None
    if not file.model_names():
        announce(["There is no bootstrap, because it refits models and the run file has none."])
        return None
    with file.top.blamed("bootstrap"):
        if file.survey.grid is None:
            raise InputError("it needs a `grid` in [survey] to sum over. Give one, or pass --replicates 0.")
        check_against_data(options, file.survey, file.detection)
    return options


def _coast(file: RunFile, models: dict[str, Model]) -> shapely.Geometry | None:
    """The file's `coast`, or else the first `habitat` among the terms."""
    if file.coast is not None:
        return file.survey.read_polygon(file.coast)
    for term in (term for model in models.values() for term in model.terms):
        if (habitat := getattr(innermost(term), "habitat", None)) is not None:
            return file.survey.read_polygon(habitat)
    return None
