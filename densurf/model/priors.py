"""Normal priors and fixed values, given by name to a model's effects and parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from densurf._support.errors import InputError, suggest
from densurf._support.state import State
from densurf.engine.model import LatentModel
from densurf.engine.parameter import Normal, Parameter

Priors: TypeAlias = Mapping[str, Normal | float]
"""By name, a normal prior, or a number to hold the parameter at."""


def as_priors(given: Any) -> dict[str, Normal | float]:
    """Check priors. A table with `mean` and `sd`, as in a run file, stands for a `Normal`."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'priors is {given!r}. Give them by name, as in {{"depth": densurf.Normal(0, 1)}}.')
    return {str(name): _checked(name, prior) for name, prior in (given or {}).items()}


def priors_state(priors: Priors) -> list[State]:
    """In a list, since a name may hold any character."""
    return [
        {"name": name, "prior": {"mean": p.mean, "sd": p.sd} if isinstance(p, Normal) else p}
        for name, p in priors.items()
    ]


def restore_priors(state: Sequence[State]) -> dict[str, Normal | float]:
    return as_priors({each["name"]: each["prior"] for each in state})


def in_full(priors: Priors, names: Sequence[str], short: Sequence[str]) -> dict[str, Normal | float]:
    """The priors under their full `names`. A `short` name will do where only one parameter has it."""
    found: dict[str, Normal | float] = {}
    for name, prior in priors.items():
        matches = [name] if name in names else [a for a, b in zip(names, short, strict=True) if b == name]
        if not matches:
            known = [b if short.count(b) == 1 else a for a, b in zip(names, short, strict=True)]
            raise InputError(f"priors: the model has no effect or parameter '{name}'. {suggest(name, known)}")
        if len(matches) > 1:
            raise InputError(f"priors: '{name}' could be any of {matches}. Give the one that you mean.")
        if matches[0] in found:
            raise InputError(f"priors: '{matches[0]}' is named twice. Keep one.")
        found[matches[0]] = prior
    return found


def with_priors(model: LatentModel, names: Sequence[str], priors: Priors, effects: np.ndarray) -> LatentModel:
    """`names` has one for each of the model's parameters, and `effects` is `Problem.effect_transform`."""
    changed = list(model.parameters)
    for name, prior in priors.items():
        index = names.index(name)
        if index >= len(model.effects):
            changed[index] = constrain(changed[index], prior, name)
        elif isinstance(prior, Normal):
            changed[index] = replace(changed[index], prior=prior, loadings=tuple(effects[index]))
        else:
            changed[index] = changed[index].fixed_at(prior / effects[index, index])
    blocks = zip(model.blocks, model.block_parameters, strict=True)
    precisions = zip(model.precisions, model.precision_parameters, strict=True)
    return replace(
        model,
        effects=tuple(changed[: len(model.effects)]),
        blocks=tuple(replace(block, parameters=tuple(changed[own])) for block, own in blocks),
        precisions=tuple(
            replace(each, parameters=tuple(changed[at] for at in own)) for each, own in precisions
        ),
    )


def constrain(parameter: Parameter, prior: Normal | float, name: str) -> Parameter:
    """Give a parameter a prior on its working scale, or hold it at a value on that scale."""
    if parameter.fixed or parameter.prior is not None:
        raise InputError(f"priors: '{name}' is already fixed or has a prior, by another option. Keep one.")
    centre = prior.mean if isinstance(prior, Normal) else prior
    reach = 2 * prior.sd if isinstance(prior, Normal) else 0.0
    if not parameter.lower - reach <= centre <= parameter.upper + reach:
        raise InputError(
            f"priors: '{name}' can lie from {parameter.lower:.3g} to {parameter.upper:.3g}, far from "
            f"{centre:g}. Give it on the scale that its name states, such as the natural log for log_range."
        )
    return replace(parameter, prior=prior) if isinstance(prior, Normal) else parameter.fixed_at(prior)


def _checked(name: object, prior: Any) -> Normal | float:
    if isinstance(prior, Normal):
        return prior
    if isinstance(prior, Mapping) and set(prior) == {"mean", "sd"}:
        return Normal(**prior)
    if isinstance(prior, Real) and not isinstance(prior, bool) and math.isfinite(prior):
        return float(prior)
    raise InputError(
        f"priors: '{name}' is given {prior!r}. Give a normal prior's `mean` and `sd`, or a number to hold."
    )
