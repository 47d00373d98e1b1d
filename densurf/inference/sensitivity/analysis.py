"""Refit a model's variants, within a budget."""

import math
from collections.abc import Iterator
from functools import singledispatch
from typing import Any

from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_kind, require_number
from densurf._support.errors import InputError, announce
from densurf._support.reporting import shown
from densurf.bases.traits import traits
from densurf.bases.variants import variants_of
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import fitted_of
from densurf.inference.sensitivity.cautions import check_influence, check_settled
from densurf.inference.sensitivity.design_gap import check_design_gap
from densurf.inference.sensitivity.models import Alternative, alternatives_of
from densurf.inference.sensitivity.omissions import omissions_of, refitted
from densurf.inference.sensitivity.result import SensitivityAnalysis
from densurf.model.duration import fit_operations
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted
from densurf.model.problem import Problem

_OPERATIONS_A_SECOND = 3e10
"""Those of a modest core."""
_LEAST_BUDGET = 2.0
"""Enough for every variant of a field on a few hundred segments."""
_BUDGET_IN_FITS = 0.5
"""So that the checks of a large model cost less than its fit."""
_OMISSION_COST = 0.05
"""In cold fits. A refit starts from the fit's optimum, and shares a batch."""
_FIRST_OMISSIONS = 4
"""The largest sighting, the fullest segment and two transects come before any other model."""


def sensitivity(
    result: Fitted | Bootstrap, *, budget: float | None = None, backend: str = "cpu"
) -> SensitivityAnalysis:
    """How far a total moves with the mesh, the basis, the family and each transect.

    It refits coarser, finer and shifted meshes, smaller and larger bases and another family. It leaves out
    each transect, the fullest segment and the largest sighting. And it compares the design-based estimate.

    Parameters
    ----------
    result : Fit or Bootstrap
        A bootstrap stands for its fit.
    budget : float, optional
        Seconds on one core, reckoned from the model's size and not by the clock, so that every machine makes
        the same refits. The default is 2, or half of the fit's own time if that is more.
    backend : str
        Where the refits run.

    Returns
    -------
    SensitivityAnalysis
        With the `table` of variants, the checks that fail, and what the budget `left_out`.

    Examples
    --------
    >>> analysis = densurf.sensitivity(densurf.example_fit())
    >>> round(analysis.table.loc["negative_binomial family", "ratio"].item(), 1)
    1.0
    """
    if not isinstance(result, Fitted):
        require_kind("result", result, Fit | Bootstrap)
    if budget is not None:
        require_number(budget, "budget", least=0)
    with threadpool_limits(1, "blas"):
        analysis = analyse(fitted_of(result), budget, backend)
    announce(analysis.warnings)
    return analysis


@singledispatch
def analyse(fit: Any, budget: float | None, backend: str) -> SensitivityAnalysis:
    """As `sensitivity`, with the warnings left in the result. A joint fit has variants of its own."""
    problem = fit.problem
    estimate = fit.abundance()
    if not 0 < estimate.abundance < math.inf:
        return SensitivityAnalysis(
            estimate.abundance, estimate.cv, (), (), ("Everything: the fit has no total.",)
        )
    seconds = fit_operations(problem) / _OPERATIONS_A_SECOND
    budget = max(_LEAST_BUDGET, _BUDGET_IN_FITS * seconds) if budget is None else budget
    omissions = omissions_of(fit)
    alternatives = alternatives_of(problem)
    affordable, count = _afforded(alternatives, len(omissions), budget / seconds)

    models = []
    left_out = list(_without_variants(problem))
    for alternative in affordable:
        try:
            models.append(alternative.fitted(fit, backend))
        except InputError as error:
            left_out.append(f"The {alternative.name}. {error}")
    unaffordable = [f"the {each.name}" for each in alternatives if each not in affordable]
    if count < len(omissions):
        rest = f"{len(omissions) - count:,} of {len(omissions):,}"
        unaffordable.append(f"the {rest} omissions of data that hold the fewest animals")
    if unaffordable:
        left_out.append(f"Past the `budget` of {shown(budget)} s: {'; '.join(unaffordable)}.")

    without = refitted(fit, omissions[:count], backend)
    checks = (
        *check_settled(estimate, models),
        *check_influence(estimate, omissions[:count], without, float(fit.observed.sum())),
        *check_design_gap(fit),
    )
    return SensitivityAnalysis(estimate.abundance, estimate.cv, (*models, *without), checks, tuple(left_out))


def _afforded(alternatives: list[Alternative], omissions: int, fits: float) -> tuple[list[Alternative], int]:
    """The other models, and the number of omissions, that cost no more than so many `fits`."""
    first = min(omissions, _FIRST_OMISSIONS, int(fits / _OMISSION_COST))
    fits -= first * _OMISSION_COST
    affordable = []
    for alternative in alternatives:
        if alternative.cost <= fits:
            affordable.append(alternative)
            fits -= alternative.cost
    return affordable, min(omissions, first + int(max(fits, 0) / _OMISSION_COST))


def _without_variants(problem: Problem) -> Iterator[str]:
    for label, basis, term in zip(
        problem.predictor.labels, problem.bases, problem.predictor.terms, strict=True
    ):
        stated = traits(term)
        if (stated.truncated or stated.mesh is not None) and not variants_of(basis, term):
            yield f"Other sizes of {label}. Its basis offers none, or was stored without its options."
