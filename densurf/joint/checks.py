"""The checks made on every joint fit."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from densurf._support.errors import listed, rows_of
from densurf._support.reporting import shown
from densurf.bases.traits import traits
from densurf.joint.estimates import Estimates
from densurf.joint.layout import Layout
from densurf.joint.parts import Likelihood
from densurf.joint.tables import observed
from densurf.model.check import Check

_NEAR_BOUND = 1e-3
_EDGES_IN_RANGE = 2.0
_LARGEST_CORRECTION = 3.0


def check_identified(names: Sequence[str]) -> Iterator[Check]:
    if names:
        yield Check(
            "hessian",
            f"The data do not determine {', '.join(map(repr, names))}: the likelihood is flat along a "
            "combination of them.",
            "Two parts of the model do the same work, or a part has shrunk to nothing or run to infinity.",
            "They have no standard errors, nor has what depends on them. Leave one out, hold it fixed, or "
            "give it a prior.",
        )


def check_parameters(layout: Layout, theta: np.ndarray) -> Iterator[Check]:
    for parameter, value in zip(layout.parameters, theta, strict=True):
        low, high = value < parameter.lower + _NEAR_BOUND, value > parameter.upper - _NEAR_BOUND
        if (low or high) and not parameter.fixed and not (high and " log_lambda" in parameter.name):
            yield Check(
                "bound",
                f"The parameter '{parameter.name}' is at its {'lower' if low else 'upper'} bound.",
                "The data favour a limiting form of the model, and the standard errors take the parameter as "
                "known.",
                "Use the simpler model that this implies, or hold the parameter fixed.",
            )
    for name, term in layout.terms.items():
        mesh = traits(term).mesh
        own = zip(term.precision.parameters, theta[layout.own[name]], strict=True)
        length = min(
            (math.exp(value) for each, value in own if each.name.startswith("log_range")), default=math.inf
        )
        if mesh is not None and length < _EDGES_IN_RANGE * mesh.spacing:
            yield Check(
                "short_range",
                f"The range of '{name}' is {shown(length)}, but its mesh's edges are {shown(mesh.spacing)}.",
                "The mesh is too coarse for the range: the field overshoots between the data.",
                f"Refit with a `max_edge` of {length / 4:.2g} or less.",
            )


def check_responses(likelihoods: Sequence[Likelihood], layout: Layout) -> Iterator[Check]:
    """A family may add its own, by a method `checks(likelihood, layout)`."""
    for each in likelihoods:
        if hasattr(each.family, "checks"):
            yield from each.family.checks(each, layout)
        y, weights = observed(each)
        if each.family.support == "counts" and (broken := (y % 1 != 0) & (weights > 0)).any():
            yield Check(
                "family",
                f"The response of '{each.name}' is not a whole number in {rows_of(each.table, broken)}.",
                f"So the {each.family.name} likelihood is only a quasi-likelihood.",
                "The tweedie family suits such data.",
                "note",
            )


def check_quantities(quantities: Mapping[str, Estimates]) -> Iterator[Check]:
    for name, each in quantities.items():
        totals, same_sign = each.totals, (each.cells["plug_in"] >= 0).all()
        ratio, moved = totals["estimate"] / totals["plug_in"], (totals["estimate"] - totals["plug_in"]).abs()
        # A total that may have either sign can be near zero, and a ratio says nothing of it.
        large = ~ratio.between(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION) & (moved > 0) & same_sign
        if large.any():
            yield Check(
                "correction",
                f"The bias correction changes '{name}' more than threefold, for "
                f"{listed(list(totals.index[large]))}.",
                "The latent terms are so uncertain there that the Laplace approximation is in doubt.",
                "Trust neither figure yet. Simplify the model, or keep to the area and times that have data.",
            )
        if (unknown := totals["se"].isna()).any():
            yield Check(
                "precision",
                f"'{name}' has no standard error, for {listed(list(totals.index[unknown]))}.",
                "It depends on parameters that the data do not determine, or the approximation gives it no "
                "variance.",
                "Attend to the other warnings, or run a bootstrap.",
            )
