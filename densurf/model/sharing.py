"""One range and one anisotropy for all the fields of a predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from densurf._support.errors import InputError, listed
from densurf.bases.protocol import Term
from densurf.bases.traits import innermost, traits
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Precision


@dataclass(frozen=True)
class Sharing:
    """The terms' `precisions`, and the `ties` among their parameters, as `LatentModel` takes them."""

    precisions: tuple[Precision, ...]
    ties: tuple[tuple[int, int], ...] = ()

    def __add__(self, other: "Sharing") -> "Sharing":
        """Those of two predictors, which share nothing."""
        before = sum(len(precision.parameters) for precision in self.precisions)
        moved = tuple((follower + before, leader + before) for follower, leader in other.ties)
        return Sharing(self.precisions + other.precisions, self.ties + moved)


def range_count(terms: Sequence[Term]) -> int:
    return sum(parameter.role == "range" for term in terms for parameter in term.precision.parameters)


def shared_range(terms: Sequence[Term], labels: Sequence[str]) -> Sharing:
    """Tie each range to the first, and each parameter of anisotropy to the first of its name."""
    _require_alike({label: term for label, term in zip(labels, terms, strict=True) if range_count([term])})
    parameters = [parameter for term in terms for parameter in term.precision.parameters]
    groups: dict[str, list[int]] = {}
    for position, parameter in enumerate(parameters):
        if parameter.role in ("range", "anisotropy"):
            kind = "range" if parameter.role == "range" else parameter.name.split("[")[0]
            groups.setdefault(kind, []).append(position)
    ties: list[tuple[int, int]] = []
    for leader, *followers in groups.values():
        parameters[leader] = _merged([parameters[position] for position in (leader, *followers)])
        ties += [(follower, leader) for follower in followers]
    remaining = iter(parameters)
    precisions = [
        replace(term.precision, parameters=tuple(next(remaining) for _ in term.precision.parameters))
        for term in terms
    ]
    return Sharing(tuple(precisions), tuple(ties))


def _require_alike(fields: dict[str, Term]) -> None:
    if len({(innermost(term).on, traits(term).mesh is None) for term in fields.values()}) > 1:
        raise InputError(
            f"share_range: the ranges of {listed(list(fields))} do not mean the same, since they differ in "
            "their columns or their kind of correlation. Leave out `share_range`."
        )
    isotropic = [
        label
        for label, term in fields.items()
        if not any(parameter.role == "anisotropy" for parameter in term.precision.parameters)
    ]
    if 0 < len(isotropic) < len(fields):
        raise InputError(
            f"share_range: fields that share a range share their anisotropy, and {listed(isotropic)} has "
            "none. Give every field `anisotropy = true`, or leave out `share_range`."
        )


def _merged(parameters: Sequence[Parameter]) -> Parameter:
    """One parameter within all their bounds. A value or a prior that any of them states holds for all."""
    first = parameters[0]
    lower = max(parameter.lower for parameter in parameters)
    upper = min(parameter.upper for parameter in parameters)
    priors = [parameter.prior for parameter in parameters if parameter.prior is not None]
    probes = first.start + np.array([-1.0, 0.0, 1.0])
    priors_differ = any(not np.allclose(prior(probes), priors[0](probes)) for prior in priors)
    if lower > upper or priors_differ or (priors and lower == upper):
        raise InputError(
            "share_range: the fields disagree on their `range` or `range_prior`, or one is fixed where "
            "another cannot go. State it on one field alone, or leave out `share_range`."
        )
    start = min(max(first.start, lower), upper)
    merged = replace(first, name=first.name.split("[")[0], start=start, lower=lower, upper=upper)
    return merged.fixed_at(start) if merged.fixed else replace(merged, prior=priors[0] if priors else None)
