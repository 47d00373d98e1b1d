"""Fit one model to one survey."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from densurf._support.errors import ConvergenceError, announce
from densurf.bases.protocol import Basis
from densurf.bases.traits import warnings_of
from densurf.distance.counts import Response
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multipliers
from densurf.engine.backend import Backend
from densurf.engine.model import LatentModel
from densurf.engine.optimiser import Status
from densurf.engine.solver import BaseSolver, Start
from densurf.engine.verification import Verified, verify
from densurf.likelihoods.parts import AnyFamily
from densurf.model.checks.separation import check_separation
from densurf.model.fit import Fit
from densurf.model.fit_checks import check_model
from densurf.model.model import Method, Model
from densurf.model.optimum import Optimum
from densurf.model.prediction import predict_at
from densurf.model.priors import Priors
from densurf.model.problem import Problem
from densurf.survey.survey import Survey


def fit(
    survey: Survey,
    *terms: Basis,
    family: AnyFamily | str = "tweedie",
    formula: str | Mapping[str, str] = "1",
    method: Method = "ml",
    response: Response = "individuals",
    time: str | None = None,
    priors: Priors | None = None,
    share_range: bool = False,
    detection: Detection | None = None,
    multipliers: Multipliers | None = None,
    backend: str = "cpu",
) -> Fit:
    """Fit a density surface. `Model` describes the model's arguments.

    `multipliers` are factors on the chance of counting an animal, such as {"availability": 0.5}.
    Raises InputError for bad input, and ConvergenceError if no optimum is found.
    """
    model = Model(terms, family, formula, method, response, time, priors, share_range)
    fitted = fit_problem(Problem.build(survey, model, detection, multipliers), backend)
    announce(fitted.warnings)
    return fitted


def fit_problem(problem: Problem, backend: str | Backend = "cpu", start: Start | None = None) -> Fit:
    """Fit, from a warm `start` if there is one, with the warnings left in the result and not announced."""
    notes = problem.counts.check(problem.family, problem.covariates)
    notes += warnings_of(problem.predictor.terms)
    notes += problem.grid.notes
    # These matrices are too small for BLAS's threads to pay for themselves.
    with threadpool_limits(1, "blas"):
        solver, separation = problem.solver(backend), tuple(check_separation(problem))
        found = verified(solver, problem.batch, start)
        optimum = Optimum.of(found)
        prediction = predict_at(problem, solver, optimum, found.slopes)
        fitted = Fit(problem, optimum, prediction, solver.backend.name, tuple(notes))
        return replace(fitted, model_checks=check_model(fitted, separation))


def cold_starts(models: Sequence[LatentModel]) -> list[Start]:
    """The starts of a batch whose members each begin just where a fit of their own model would."""
    latent = np.array([model.initial for model in models])
    return [Start(theta, latent) for theta in np.stack([model.starts for model in models], axis=1)]


def verified(solver: BaseSolver[Any, Any], batch: Any, start: Start | None = None) -> Verified:
    """The minimum of a single fit, or a ConvergenceError."""
    found = verify(solver, batch, solver.solve(batch, start))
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
