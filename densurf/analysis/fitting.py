"""Fit one model to one survey."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from densurf.analysis.detection import Detection
from densurf.analysis.diagnostics.model_checks import check_model
from densurf.analysis.diagnostics.separation import check_separation
from densurf.analysis.fit import Fit
from densurf.analysis.model import Method, Model, Response
from densurf.analysis.multipliers import Multipliers
from densurf.analysis.optimum import Optimum
from densurf.analysis.prediction import predict_at
from densurf.analysis.priors import Priors
from densurf.analysis.problem import Problem
from densurf.bases.protocol import Basis
from densurf.engine.backend import Backend
from densurf.engine.model import Batch
from densurf.engine.optimiser import FLAT, TOLERANCE, Status, newton_step, restricted
from densurf.engine.solver import Solution, Solver, Start
from densurf.engine.uncertainty import Sensitivities, parameter_covariance, sensitivities
from densurf.errors import ConvergenceError, announce
from densurf.likelihoods.parts import AnyFamily
from densurf.survey.survey import Survey

_RESTARTS = 6


def fit(
    survey: Survey,
    *terms: Basis,
    family: AnyFamily | str = "tweedie",
    formula: str = "1",
    method: Method = "ml",
    response: Response = "individuals",
    time: str | None = None,
    priors: Priors | None = None,
    detection: Detection | None = None,
    multipliers: Multipliers | None = None,
    backend: str = "cpu",
) -> Fit:
    """Fit a density surface. `Model` describes the model's arguments.

    `multipliers` are factors on the chance of counting an animal, such as {"availability": 0.5}.
    Raises InputError for bad input, and ConvergenceError if no optimum is found.
    """
    model = Model(terms, family, formula, method, response, time, priors)
    fitted = fit_problem(Problem.build(survey, model, detection, multipliers), backend)
    announce(fitted.warnings)
    return fitted


def fit_problem(problem: Problem, backend: str | Backend = "cpu") -> Fit:
    """Fit, with the warnings left in the result and not announced."""
    notes = problem.counts.check(problem.family)
    notes += [note for term in problem.predictor.terms for note in getattr(term, "warnings", ())]
    if len(times := problem.grid.times) > 1:
        notes.append(
            f"The abundance is the mean over {len(times)} values of '{problem.grid.time_column}'. "
            "Each has its own total, under `times`."
        )
    # These matrices are too small for BLAS's threads to pay for themselves.
    with threadpool_limits(1, "blas"):
        solver, separation = problem.solver(backend), tuple(check_separation(problem))
        solution, slopes, held = verified(solver, problem.batch)
        covariance, least = parameter_covariance(slopes.curvature, held)
        optimum = Optimum(
            solution.theta[0],
            solution.latent[0],
            float(solution.value[0]),
            slopes.curvature[0],
            covariance[0],
            slopes.latent[0],
        )
        if least[0] < -FLAT:
            optimum = replace(optimum, covariance=np.full_like(optimum.covariance, np.nan))
        prediction = predict_at(problem, solver, optimum, slopes)
        fitted = Fit(problem, optimum, prediction, solver.backend.name, tuple(notes))
        return replace(fitted, model_checks=check_model(fitted, separation))


def verified(solver: Solver, batch: Batch) -> tuple[Solution, Sensitivities, np.ndarray]:
    """Search, then test the end with the true Hessian, and go on from there if it is no minimum."""
    start = None
    for attempt in range(_RESTARTS):
        solution = solver.solve(batch, start)
        if not solution.converged[0]:
            break
        guide = solver.guide(batch, solution.theta[0], solution.latent[0])
        slopes = sensitivities(solver, batch, solution.theta, solution.latent, guide)
        if not np.isfinite(slopes.curvature).all():
            solution.status[0] = Status.NOT_FINITE
            break
        held = solver.model.bounds.held(solution.theta, solution.gradient)
        values, vectors = np.linalg.eigh(restricted(slopes.curvature, held)[0])
        least = values.min(initial=np.inf)
        stationary = newton_step(slopes.curvature, solution.gradient, held)[1][0] < TOLERANCE
        if stationary and (least >= -FLAT or attempt >= _RESTARTS // 2):
            return solution, slopes, held
        theta = solution.theta + (0.5 * vectors[:, 0] if stationary else 0.0)
        start = Start(theta, solution.latent, slopes.curvature[0])
    status = Status.STALLED if solution.converged[0] else Status(solution.status[0])
    steepest = solver.model.parameters[int(np.argmax(np.abs(solution.gradient[0])))].name
    raise ConvergenceError(
        f"The model did not converge: the search {status.explanation}, with the steepest slope in "
        f"'{steepest}'. The data may not support so many parameters. Try fewer terms, a smaller basis or "
        "another family, or hold that parameter fixed."
    )
