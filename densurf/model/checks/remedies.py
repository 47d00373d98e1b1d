"""Advice that suits the model in hand. Each piece is followed in tests/model/test_remedies.py."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.engine.parameter import Role
from densurf.likelihoods.parts import AnyFamily

SD_PRIOR = "`sd_prior = (2, 0.05)`"
"""An sd of 2 lets density vary 50-fold either way, which few populations exceed."""
_RANGES_IN_EXTENT = 10
"""A survey of ten or so transects cannot tell a shorter range from noise."""
_EDGES_IN_PRIOR_RANGE = 2.0


def whole_numbers(responses: np.ndarray) -> bool:
    return not (responses % 1).any()


def family_roles(family: AnyFamily) -> list[Role | None]:
    """The role of each of a family's parameters. They are alike for any responses."""
    return [parameter.role for parameter in family.parameters(np.array([1.0, 2.0]))]


def fixed_dispersion(family: AnyFamily) -> bool:
    """Whether a family of counts has no parameter, so that its mean sets its variance."""
    return family.support == "counts" and not family_roles(family)


def wider_family(family: AnyFamily, responses: np.ndarray) -> str | None:
    """Another family, which can take up overdispersion that this one leaves to a field."""
    if whole_numbers(responses) and (fixed_dispersion(family) or "power" in family_roles(family)):
        return "negative_binomial"
    return "tweedie" if fixed_dispersion(family) else None


def more_dispersion(family: AnyFamily, responses: np.ndarray) -> str:
    """The remedy for responses that vary more than their family allows."""
    if any(parameter.fixed for parameter in family.parameters(np.array([1.0, 2.0]))):
        return "Let the family's parameters be estimated, and do not hold them."
    if wider := wider_family(family, responses):
        return f"Use the {wider} family."
    return "Look for errors in the largest responses, and for a covariate that would explain them."


def field_priors(term: Term) -> str | None:
    """Weak priors scaled to the survey, for a field on a mesh whose range and sd are still free of any."""
    stated = traits(term)
    roles = {each.role for each in term.precision.parameters if not each.fixed and each.prior is None}
    if stated.mesh is None:
        return None
    shortest = _EDGES_IN_PRIOR_RANGE * stated.mesh.spacing
    if math.isfinite(stated.extent):
        shortest = max(shortest, stated.extent / _RANGES_IN_EXTENT)
    priors = {"range": f"`range_prior = ({rounded(shortest)}, 0.05)`", "sd": SD_PRIOR}
    return " and ".join(prior for role, prior in priors.items() if role in roles) or None


def steadier(
    terms: Sequence[Term],
    families: Iterable[str | None] = (),
    otherwise: str = "leave out a term or a covariate",
) -> str:
    """How to keep a surface from running wild where it has no data. `families` are those worth a change."""
    steps = [f"the {family} family" for family in dict.fromkeys(families) if family]
    if priors := next(filter(None, map(field_priors, terms)), None):
        steps.append(f"the field's {priors}")
    elif any(traits(term).truncated and {"x", "y"} <= set(term.on) for term in terms):
        steps.append(f"an spde field with {SD_PRIOR} in place of the smooth of x and y")
    return f"refit with {', and with '.join(steps)}" if steps else otherwise


def rounded(length: float) -> str:
    """A length to two digits, as it would be typed."""
    return np.format_float_positional(length, 2, fractional=False, trim="-")


def sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."
