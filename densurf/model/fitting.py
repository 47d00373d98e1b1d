"""Fit one model to one survey."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.errors import ConvergenceError, InputError, announce
from densurf._support.terminal import working
from densurf.bases.protocol import Basis
from densurf.bases.traits import warnings_of
from densurf.distance.counts import Response
from densurf.distance.multipliers import Multipliers
from densurf.distance.platforms import AnyDetection
from densurf.engine.backend import Backend
from densurf.engine.cpu.cores import using_cores
from densurf.engine.model import LatentModel
from densurf.engine.optimiser import Status
from densurf.engine.solver import BaseSolver, Solution, Start
from densurf.engine.steps import FitStep, watching
from densurf.engine.verification import Verified, verify
from densurf.jobs.compute import Compute
from densurf.likelihoods.parts import AnyFamily
from densurf.model.checks.separation import check_separation
from densurf.model.duration import gpu_cautions
from densurf.model.earlier import may_be_stuck, start_from
from densurf.model.fit import Fit
from densurf.model.fit_checks import check_model
from densurf.model.model import Method, Model
from densurf.model.optimum import Optimum
from densurf.model.prediction import predict_at
from densurf.model.priors import Priors
from densurf.model.problem import Problem
from densurf.survey.survey import Survey


@takes_r_values
def fit(
    survey: Survey,
    *terms: Basis | Sequence[Basis],
    family: AnyFamily | str = "tweedie",
    formula: str | Mapping[str, str] = "1",
    method: Method = "ml",
    response: Response = "individuals",
    time: str | None = None,
    priors: Priors | None = None,
    share_range: bool = False,
    propagate: bool = False,
    detection: AnyDetection | None = None,
    multipliers: Multipliers | None = None,
    backend: str = "cpu",
    start: Fit | None = None,
    progress: bool | Callable[[FitStep], object] = False,
    threads: int | None = None,
) -> Fit:
    """Fit a density surface.

    Parameters
    ----------
    survey : Survey
        From `read_survey`.
    *terms, family, formula, method, response, time, priors, share_range, propagate
        The model, as `Model` describes it. Give the terms one by one, or in a list.
    detection : Detection or Platforms, optional
        From `fit_detection` or `fit_platforms`. A survey of plots needs none.
    multipliers : mapping, optional
        Factors on the chance of counting an animal, such as {"availability": 0.5}.
    backend : {"cpu", "jax", "cupy"}
        Where the arithmetic runs.
    start : Fit, optional
        An earlier fit to search from, which may have other data, times, meshes or terms. Parameters are
        matched by name. If the search ends where the likelihood is flat, the usual start is tried too.
    progress : bool or callable
        True shows the step and the gradient on the terminal. A function is called with each `FitStep`.
    threads : int, optional
        The cores that a large model's factorisations may use. The default is all.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        For bad input.
    ConvergenceError
        If no optimum is found.

    Examples
    --------
    >>> import densurf, numpy as np, pandas as pd
    >>> x, y = np.divmod(np.arange(100), 10)
    >>> nests = np.random.default_rng(1).poisson(np.exp(1 + np.sin(x / 2)))
    >>> plots = pd.DataFrame({"x": x, "y": y, "area": 1.0, "nests": nests})
    >>> survey = densurf.read_survey(plots, grid=plots, transect="plot", response="nests", units="km")
    >>> coarse = densurf.fit(survey, densurf.SPDE(max_edge=2), family="poisson")
    >>> steps = []
    >>> fine = densurf.fit(
    ...     survey, densurf.SPDE(max_edge=1.5), family="poisson", start=coarse, progress=steps.append
    ... )
    >>> steps[-1].gradient < 0.01
    True
    """
    require_kind("start", start, Fit | None)
    if not (isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress is {progress!r}. Give True, False or a function of each step.")
    cores = Compute(threads=threads).thread_count
    bases: list[Any] = []
    for term in terms:
        bases += term if isinstance(term, list | tuple) else [term]
    model = Model(tuple(bases), family, formula, method, response, time, priors, share_range, propagate)
    problem = Problem.build(survey, model, detection, multipliers)
    with using_cores(cores), working("fit", progress is True) as show:
        fitted = fit_problem(problem, backend, start, progress if callable(progress) else show)
    announce([*fitted.warnings, *gpu_cautions(problem, fitted.backend, 1, cores)])
    return fitted


def fit_problem(
    problem: Problem,
    backend: str | Backend = "cpu",
    start: Fit | None = None,
    show: Callable[[FitStep], object] | None = None,
) -> Fit:
    """Fit, with the warnings left in the result and not announced. `show` is given each step."""
    notes = problem.counts.check(problem.family, problem.covariates)
    notes += warnings_of(problem.predictor.terms)
    notes += problem.grid.notes
    if problem.propagate and not problem.carried.size:
        notes.append("`propagate` has no effect, since no detection function was estimated.")
    # These matrices are too small for BLAS's threads to pay for themselves.
    with threadpool_limits(1, "blas"):
        problem = problem.scaled_for_responses()
        solver, separation = problem.solver(backend), tuple(check_separation(problem))
        with watching(show):
            found = (
                verified(solver, problem.batch) if start is None else _from_earlier(problem, solver, start)
            )
        optimum = Optimum.of(found)
        prediction = predict_at(problem, solver, optimum, found.slopes)
        fitted = Fit(problem, optimum, prediction, solver.backend.name, tuple(notes))
        checked = replace(fitted, model_checks=check_model(fitted, separation))
        vars(checked)["terms"] = fitted.terms  # Their degrees of freedom cost a factorisation and an inverse.
        return checked


def cold_starts(models: Sequence[LatentModel]) -> list[Start]:
    """The starts of a batch whose members each begin just where a fit of their own model would."""
    latent = np.array([model.initial for model in models])
    return [Start(theta, latent) for theta in np.stack([model.starts for model in models], axis=1)]


def _from_earlier(problem: Problem, solver: BaseSolver[Any, Any], earlier: Fit) -> Verified:
    """The earlier fit stands in for the model's first start. Any others are tried, as in a cold fit."""
    batch = problem.batch
    usual, *others = cold_starts([problem.model])
    found = verify(solver, batch, solver.best_from(batch, [start_from(earlier, problem), *others]))
    if found.solution.converged[0] and not may_be_stuck(problem, Optimum.of(found)):
        return found
    found.solution.keep_better(np.arange(1), solver.solve(batch, usual))
    return verified(solver, batch, found.solution)


def verified(solver: BaseSolver[Any, Any], batch: Any, ends: Solution | None = None) -> Verified:
    """The minimum of a single fit, or a ConvergenceError. `ends` are those of a search already made."""
    found = verify(solver, batch, solver.solve(batch) if ends is None else ends)
    solution, status = found.solution, Status(found.solution.status[0])
    if status == Status.CONVERGED:
        return found
    steepness = np.where(solver.model.bounds.held(solution.theta, solution.gradient), 0, solution.gradient)[0]
    where, remedy = "", "Try fewer terms, a smaller basis or another family."
    # A search that never began has no gradient, and a parameter that is held cannot be at fault.
    if status != Status.NOT_FINITE and np.isfinite(steepness).all() and steepness.any():
        where = f", with the steepest slope in '{solver.model.parameters[np.abs(steepness).argmax()].name}'"
        remedy = "Try fewer terms, a smaller basis or another family, or hold that parameter fixed."
    raise ConvergenceError(
        f"The model did not converge: the search {status.explanation}{where}. The data may not support so "
        f"many parameters. {remedy}"
    )
