"""An earlier fit as the start of another, whose data, times or mesh may differ."""

import numpy as np

from densurf.engine.solver import Start
from densurf.model.fit import Fit
from densurf.model.optimum import Optimum
from densurf.model.problem import Problem

_LOOSE = 1.5
"""The standard error, on the working scale, above which a parameter may be on a plateau of the likelihood."""


def start_from(earlier: Fit, problem: Problem) -> Start:
    """Parameters are matched by name. The others, and those that `earlier` left loose, start as usual."""
    model, old = problem.model, earlier.problem
    names, effects = problem.parameter_names, len(model.effects)
    old_effects = len(old.model.effects)
    optimum = earlier.optimum

    # 1. The fixed effects are matched as the formula states them, and not on the engine's columns.
    stated = _stated(old)
    errors = np.sqrt(optimum.variances_of(stated, 0.0))
    usable = ~_loose(old, optimum)
    usable[:old_effects] = np.isfinite(errors[:old_effects])
    values = zip(old.parameter_names, stated @ optimum.theta, usable, strict=True)
    known = {name: value for name, value, kept in values if kept}
    usual = _stated(problem) @ model.start
    theta = np.array([known.get(name, value) for name, value in zip(names, usual, strict=True)])
    theta[:effects] = np.linalg.solve(problem.effect_transform[:effects, :effects], theta[:effects])

    # 2. The mode and the Hessian serve only where they are of the same things.
    alike = old.parameter_names == names and usable.all() and _same_prior(old, problem)
    assert model.initial is not None
    latent = optimum.latent if alike else model.initial
    return Start(
        model.bounds.clip(theta)[None], latent[None], optimum.curvature if alike else None, near=True
    )


def may_be_stuck(problem: Problem, optimum: Optimum) -> bool:
    """Whether a search may have ended on a plateau that a cold one would not have reached."""
    free = problem.model.bounds.lower < problem.model.bounds.upper
    return bool(np.any(_loose(problem, optimum) & free))


def _stated(problem: Problem) -> np.ndarray:
    """From theta to the parameters as they are named."""
    effects = len(problem.model.effects)
    transform = np.eye(len(problem.model.parameters))
    transform[:effects, :effects] = problem.effect_transform[:effects, :effects]
    return transform


def _loose(problem: Problem, optimum: Optimum) -> np.ndarray:
    """The parameters at a bound or ill determined, with all that share a term with one."""
    model = problem.model
    free = model.bounds.lower < model.bounds.upper
    loose = (optimum.held & free) | ~(np.diagonal(optimum.covariance) < _LOOSE**2)
    loose[: len(model.effects)] = False
    for own in model.precision_parameters:
        loose[own] = loose[own].any()
    return np.asarray(loose)


def _same_prior(one: Problem, other: Problem) -> bool:
    first, second = (problem.model.precisions for problem in (one, other))
    if one.model.latent != other.model.latent or [p.size for p in first] != [p.size for p in second]:
        return False
    pairs = zip(first, second, strict=True)
    return all(
        np.allclose(left.combination.matrices[0].diagonal(), right.combination.matrices[0].diagonal())
        for left, right in pairs
    )
