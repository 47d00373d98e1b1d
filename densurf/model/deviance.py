"""A fit's deviance, and the share of a null model's that it explains."""

from dataclasses import replace

import numpy as np

from densurf.model.model import Model
from densurf.model.optimum import Optimum
from densurf.model.problem import Problem

_ROUNDING = 1e-6


def deviance(problem: Problem, eta: np.ndarray, theta: np.ndarray) -> float:
    return float(problem.family.deviance(problem.counts.batch.response[0], eta, theta).sum())


def deviance_explained(problem: Problem, optimum: Optimum, *, refit_power: bool = False) -> float:
    """The null model keeps the fit's Tweedie power and negative binomial theta, as in mgcv.

    They set the scale of the deviance. With `refit_power` the null model has its own power, as in Ferguson
    et al., and the result depends on the unit of the response.
    """
    counts, family = problem.counts, problem.family
    own = optimum.family_theta(problem)
    roles = ("inverse_dispersion",) if refit_power else ("inverse_dispersion", "power")
    parameters = zip(problem.parameter_names, problem.model.parameters, optimum.theta, strict=True)
    held = {
        name: float(value)
        for name, parameter, value in parameters
        if parameter.role in roles and (name in problem.priors or not parameter.fixed)
    }
    model = Model((), family, response=counts.response, priors=held)
    null = Problem.build(replace(counts.survey, grid=None), model, counts.detection, counts.multipliers)
    solution = null.solver().solve(null.batch)
    if not solution.converged[0]:
        return np.nan
    effects, theta = np.split(solution.theta[0], [null.parts])
    whole = deviance(null, (null.batch.offset[0] + null.model.fixed @ effects)[null.predictor_rows], theta)
    return 1 - deviance(problem, optimum.eta(problem), own) / whole if whole > _ROUNDING else np.nan
