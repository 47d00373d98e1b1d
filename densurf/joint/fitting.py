"""Fit a joint model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, get_args

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.errors import InputError, announce, suggest
from densurf.bases.protocol import Basis
from densurf.bases.traits import traits
from densurf.engine.joint.solver import JointSolver, PieceSolver
from densurf.engine.joint.tether import tether_at
from densurf.engine.parameter import prior_loss
from densurf.engine.solution import Solution, Start
from densurf.joint.checks import check_fit
from densurf.joint.estimates import Coefficients, Quantities, root
from densurf.joint.identification import refuse_aliased, refuse_empty
from densurf.joint.layout import Layout
from densurf.joint.parts import Source, Values
from densurf.joint.problem import JointProblem
from densurf.joint.result import JointFit, Live
from densurf.joint.sharing import shared
from densurf.model.approximation import Approximation
from densurf.model.fitting import verified
from densurf.model.model import Method
from densurf.model.optimum import Optimum

Sources: TypeAlias = "Source | Sequence[Sources]"

_MOST_TETHERS = 3
"""Each costs another search, and a posterior with more folds than this is beyond the approximation."""


def fit(
    likelihoods: Sources,
    quantities: Mapping[str, Values] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    method: Method = "ml",
    start: JointFit | None = None,
) -> JointFit:
    """Fit several likelihoods on shared terms, by the Laplace approximation.

    A model that is linear in its unknowns runs on the same engine as `densurf.fit`. Any other needs the extra
    `jax`.

    Parameters
    ----------
    likelihoods : sequence
        Each a `Likelihood`, a `LogDensity` or a `Process`, or a group of them such as `distance_sampling`
        gives.
    quantities : dict, optional
        By name, each a `Total` or `Values` to estimate, with bias correction and standard errors.
    priors : dict, optional
        By a name in `coefficients`: a number to hold it at, a `densurf.Normal`, or a function that gives the
        negative log density of an array of values. That function is differentiated with complex numbers, so
        use arithmetic, `np.exp` and `np.log`.
    method : {"ml", "reml"}
        "ml" estimates effects with the other parameters, and "reml" integrates them out.
    start : JointFit, optional
        An earlier fit, whose coefficients the search begins from wherever the names agree.

    Returns
    -------
    JointFit
        The estimates, with the checks that fail.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> counts = joint.Likelihood("counts", plots, "seen", density + joint.log(joint.Column("area")))
    >>> fit = joint.fit([counts], {"animals": joint.Total(joint.exp(density), plots)})
    >>> round(fit.quantities["animals"].totals["estimate"].item())
    994
    """
    if not isinstance(start, JointFit | None):
        raise InputError(f"start: give an earlier joint fit, and not a {type(start).__name__}.")
    wanted = Quantities(quantities)
    problem = build_problem(likelihoods, wanted.each, priors=priors, method=method)
    if start is not None:
        begin_at(problem.layout, start.coefficients["estimate"])
    # These matrices are too small for BLAS's threads to pay for themselves.
    with threadpool_limits(1, "blas"):
        fitted = fit_problem(problem, wanted, method)
    announce(fitted.warnings)
    return fitted


def build_problem(
    likelihoods: Sources,
    quantities: Sequence[Values] = (),
    *,
    priors: Mapping[str, Any] | None = None,
    method: Method = "ml",
    bases: Mapping[str, Basis] | None = None,
) -> JointProblem:
    """The model on its data, checked and with its starting values."""
    sources = tuple(_flattened(likelihoods))
    if not sources or not all(isinstance(source, Source) for source in sources):
        raise InputError(
            "Give a list of the model's likelihoods, each a Likelihood, a LogDensity or a Process."
        )
    if method not in get_args(Method):
        raise InputError(f"There is no method '{method}'. {suggest(str(method), get_args(Method))}")
    sources = shared(sources)
    problem = JointProblem(sources, Layout(sources, quantities, method, priors, bases))
    refuse_empty(problem)
    refuse_aliased(problem)
    problem.begin_at_levels()
    return problem.scaled_for_responses()


def _flattened(given: Any) -> Iterator[Any]:
    if isinstance(given, list | tuple):
        for each in given:
            yield from _flattened(each)
    else:
        yield given


def fit_problem(
    problem: JointProblem, quantities: Quantities, method: str, optimum: Optimum | None = None
) -> JointFit:
    """With the warnings left in the result. An `optimum` of this very problem spares the search."""
    # A model that is linear is fitted on the tuned path, even where its quantities need the other.
    together = not problem.tuned or problem.takes_tuned_path(quantities.each)
    cells = quantities.each if together else ()
    slopes = None
    if optimum is None:
        problem, solver, ends = _searched(problem, cells)
        minimum = verified(solver, problem.batch(solver), ends)
        optimum, slopes = Optimum.of(minimum), minimum.slopes
    else:
        solver = problem.solver(cells)
    batch, layout = problem.batch(solver), problem.layout
    theta, coefficients = optimum.theta, Coefficients(layout)
    approximation = Approximation(solver, batch, optimum, slopes)
    estimates = quantities.estimates(approximation if together else problem.about(optimum, quantities.each))
    covariance = coefficients.covariance(approximation)
    unknown = np.isnan(np.diagonal(covariance))
    names, fixed = pd.Index(coefficients.names, name="name"), [each.fixed for each in layout.parameters]
    table = {
        "estimate": coefficients.values(solver, approximation.mode, 1)[0],
        "se": root(np.diagonal(covariance)),
    }
    # A smoothing parameter is flat wherever its smooth is as smooth as it can be, which is harmless.
    smoothing = {parameter.name for parameter in layout.parameters if parameter.role == "smoothing"}
    undetermined = tuple(name for name in names[unknown] if name not in smoothing)
    return JointFit(
        pd.DataFrame(table | {"fixed": fixed + [False] * len(coefficients.positions)}, names),
        pd.DataFrame(covariance, names, names),
        undetermined,
        _natural(problem, theta),
        estimates,
        float(prior_loss(layout.parameters, theta[None])[0][0] - optimum.value),
        fixed.count(False),
        layout.size,
        method,
        "tuned" if problem.tuned else "jax",
        check_fit(problem, approximation, undetermined, quantities, estimates),
        tuple(f"{name}: {note}" for name, term in layout.terms.items() for note in traits(term).warnings),
        Live(problem, quantities, approximation),
    )


def _searched(problem: JointProblem, cells: Sequence[Values]) -> tuple[JointProblem, JointSolver, Solution]:
    """Where the search ends. One that runs into a fold goes on from it, in a problem with a tether there."""
    solver = problem.solver(cells)
    ends = solver.solve(problem.batch(solver))
    while isinstance(solver, PieceSolver) and not ends.converged[0] and len(problem.tethers) < _MOST_TETHERS:
        stalled = solver.evaluate(problem.batch(solver), ends.theta, ends.latent)
        tether = tether_at(solver.laplace, stalled.mode) if np.isfinite(stalled.value[0]) else None
        if tether is None:
            break
        problem = replace(problem, tethers=(*problem.tethers, tether))
        solver = problem.solver(cells)
        ends = solver.solve(problem.batch(solver), Start(ends.theta, ends.latent))
    return problem, solver, ends


def _natural(problem: JointProblem, theta: np.ndarray) -> dict[str, dict[str, float]]:
    own = problem.layout.own
    found = {each.owner: each.family.describe(theta[own[each.name]]) for each in problem.likelihoods}
    found |= {name: term.describe(theta[own[name]]) for name, term in problem.layout.terms.items()}
    return {
        name: {key: float(value) for key, value in values.items()} for name, values in found.items() if values
    }


def begin_at(layout: Layout, estimates: pd.Series) -> None:
    given = layout.transform @ np.array([parameter.start for parameter in layout.parameters])
    given = np.array([estimates.get(name, value) for name, value in zip(layout.names, given, strict=True)])
    for at, value in enumerate(np.linalg.solve(layout.transform, given)):
        own = layout.parameters[at]
        layout.parameters[at] = replace(
            own, start=float(np.clip(value, own.lower, own.upper)), other_starts=()
        )
