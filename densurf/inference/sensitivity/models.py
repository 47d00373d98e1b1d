"""Other models that the analyst could as well have chosen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from densurf._support.errors import ConvergenceError
from densurf.bases.variants import COARSER, FINER, LARGER, SMALLER, variants_of
from densurf.inference.sensitivity.result import Variant
from densurf.model.checks.remedies import family_roles, whole_numbers
from densurf.model.fit import Fit
from densurf.model.fitting import fit_problem
from densurf.model.problem import Problem

_RELATIVE_COST = {COARSER: 0.4, SMALLER: 0.4, FINER: 3.0, LARGER: 3.0}
"""Beside the fit's. These halve or double the latent values, and work grows as their power of about 1.5."""


@dataclass(frozen=True, eq=False)
class Alternative:
    """The `changes` to a `Model`'s fields, and what fitting it will `cost` in fits of the original."""

    name: str
    changes: dict[str, Any]
    cost: float

    def fitted(self, original: Fit, backend: str) -> Variant:
        """Raises InputError where the data cannot carry this model.

        A model of smooths, whose cold fit is dear, starts from the `original`.
        """
        problem = original.problem.with_model(**self.changes)
        try:
            fit = fit_problem(problem, backend, original if len(problem.model.starts) > 1 else None)
        except ConvergenceError:
            return Variant(self.name, "model", failure="did not converge")
        estimate = fit.abundance()
        grave = dict.fromkeys(check.name for check in fit.checks if check.grave)
        failure = f"grave: {', '.join(grave)}" if grave else ""
        return Variant(self.name, "model", estimate.abundance, estimate.cv, failure)


def alternatives_of(problem: Problem) -> list[Alternative]:
    """The cheapest first. A variant that several terms have is applied to them together."""
    offered = list(map(variants_of, problem.bases, problem.predictor.terms))
    alternatives = []
    for name in dict.fromkeys(name for own in offered for name in own):
        terms = [
            own[name].basis if name in own else basis
            for basis, own in zip(problem.bases, offered, strict=True)
        ]
        details = "; ".join(dict.fromkeys(own[name].detail for own in offered if name in own))
        alternatives.append(
            Alternative(f"{name} ({details})", {"terms": tuple(terms)}, _RELATIVE_COST.get(name, 1))
        )
    alternatives += [Alternative(f"{name} family", {"family": name}, 1.0) for name in _families(problem)]
    return sorted(alternatives, key=lambda each: each.cost)


def _families(problem: Problem) -> Iterator[str]:
    """One that suits the same responses, and allows for as much scatter."""
    family = problem.family
    responses = problem.counts.batch.response[0]
    if problem.predictor.parts or family.support in ("binary", "real"):
        return
    if family.support == "positive":
        yield "lognormal" if family.name == "gamma" else "gamma"
    elif "power" not in family_roles(family):
        yield "tweedie"
    elif whole_numbers(responses):
        yield "negative_binomial"
    else:
        yield "gamma" if responses.all() else "delta_gamma"
