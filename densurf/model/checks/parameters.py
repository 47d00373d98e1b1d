"""Checks of the outer parameters: their Hessian, their bounds, and what a limit of each means."""

from collections.abc import Collection, Iterator

import numpy as np

from densurf._support.errors import listed
from densurf.model.check import Check
from densurf.model.checks.evidence import Estimated, Evidence, FittedTerm
from densurf.model.checks.responses import check_family_parameters
from densurf.model.checks.terms import check_range, check_variance, vanished_levels


def check_parameters(evidence: Evidence) -> list[Check]:
    """A parameter that one check explains is not also called flat, or said to be at a bound."""
    checks: list[Check] = []
    explained: set[str] = set()
    harmless = set(evidence.separated)
    for source in evidence.sources:
        if of_family := list(check_family_parameters(source)):
            checks += of_family
            explained.update(estimated.name for estimated in source.parameters)
    for term in evidence.terms:
        of_term, names = _check_term(evidence, term)
        checks += of_term
        explained |= names
        if of_term:
            harmless.update(estimated.name for estimated in term.parameters)
    for estimated in evidence.parameters:
        # A smooth that has become as smooth as it can is flat in its penalty's weight, up to the bound.
        smoothest = estimated.role == "smoothing" and estimated.bound != "lower"
        if smoothest or estimated.name in explained:
            harmless.add(estimated.name)
        elif estimated.bound:
            checks.append(_bound(estimated))
    return [*_hessian(evidence, harmless), *checks]


def _check_term(evidence: Evidence, term: FittedTerm) -> tuple[list[Check], set[str]]:
    """The checks that fail, and the names of the parameters that they explain."""
    vanished = vanished_levels(term)
    checks, explained = [check_variance(term, level) for level in vanished], set()
    for estimated in term.parameters:
        if "" in vanished or estimated.level in vanished:
            explained.add(estimated.name)
        elif estimated.role == "range" and (of_range := list(check_range(evidence, term, estimated))):
            checks += of_range
            explained.add(estimated.name)
    return checks, explained


def _hessian(evidence: Evidence, harmless: Collection[str]) -> Iterator[Check]:
    optimum = evidence.optimum
    if np.isnan(optimum.covariance).any():
        direction = np.abs(np.linalg.eigh(optimum.curvature)[1][:, 0])
        name = evidence.parameters[direction.argmax()].name
        yield Check(
            "hessian",
            f"The Hessian is not positive definite, mainly in {name}, so nothing has a standard error.",
            "The search ended at a saddle point: the data do not determine all the parameters.",
            "Leave out a term, hold that parameter fixed, or give it a prior.",
            "grave",
        )
    elif flat := [f"'{name}'" for name in evidence.undetermined if name not in harmless]:
        yield Check(
            "hessian",
            f"The data do not determine {listed(flat)}: the likelihood is flat along a combination of them.",
            "Two parts of the model do the same work, or one has run to a limit. Nothing that depends on "
            "them has a standard error.",
            "Leave one out, hold it fixed, or give it a prior.",
        )


def _bound(estimated: Estimated) -> Check:
    return Check(
        "bound",
        f"The parameter '{estimated.name}' is at its {estimated.bound} bound.",
        "The data favour a limiting form of the model, and the standard errors take the parameter as known.",
        "Use the simpler model that this implies, or hold the parameter fixed.",
    )
