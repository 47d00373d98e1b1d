"""A fit's deviance, and the share of a null model's that it explains."""

from dataclasses import replace

import numpy as np

from densurf.model.model import Model
from densurf.model.optimum import Optimum
from densurf.model.problem import Problem

_ROUNDING = 1e-6


def deviance(problem: Problem, eta: np.ndarray, theta: np.ndarray) -> float:
    return float(problem.family.deviance(problem.counts.batch.response[0], eta, theta).sum())


def deviance_explained(problem: Problem, optimum: Optimum) -> float:
    """The null model is refitted in full, its Tweedie power included, as in Ferguson et al.

    A negative binomial's keeps the fit's theta. That sets the scale of the deviance, so a null model with its
    own would shrink its deviance to about the fit's, however poor it was.
    """
    counts, family, own = problem.counts, problem.family, optimum.family_theta(problem)
    dispersions = zip(problem.parameter_names, problem.model.parameters, optimum.theta, strict=True)
    held = {
        name: float(value) for name, p, value in dispersions if p.role == "inverse_dispersion" and not p.fixed
    }
    model = Model((), family, response=counts.response, priors=held)
    null = Problem.build(replace(counts.survey, grid=None), model, counts.detection, counts.multipliers)
    solution = null.solver().solve(null.batch)
    if not solution.converged[0]:
        return np.nan
    effects, theta = np.split(solution.theta[0], [null.parts])
    whole = deviance(null, (null.batch.offset[0] + null.model.fixed @ effects)[null.predictor_rows], theta)
    return 1 - deviance(problem, optimum.eta(problem), own) / whole if whole > _ROUNDING else np.nan
