"""Identities as 0.1.0 wrote them, so that its checkpoints resume.

That version took a digest of every key of a record's state, in order, even those at their defaults. So to
match one, today's state is given the keys that its record had then. These lists are history and never change.
"""

from collections.abc import Mapping
from typing import Any

from densurf._support.state import State
from densurf.jobs.outline import is_default

VERSION_ENTRY = "densurf version"
"""Only the outlines of 0.1.0 have this entry."""

_RECORDS = {
    "survey": "segments observations grid strata transect units crs response regions",
    "units": "coordinates effort distance area",
    "detection": "window formula key adjustments radial lower upper design point used unit uncertain",
    "window": "left right bins observers",
    "adjustments": "series orders",
    "trackline": "observers formula estimates covariance log_likelihood n duplicates",
    "formula": "text names variables levels learned",
    "named multiplier": "name state",
    "multiplier": "value cv by column degrees_of_freedom model",
    "problem": "response family predictor time priors",
    "prior": "name prior",
    "predictor": "formula terms method kept aliases transform",
    "term": "basis state",
    "field": "on mesh extent relative_range settings",
    "mesh": "nodes triangles spacing",
    "range and sd": "range range_prior sd sd_prior",
    "sd": "sd sd_prior",
    "exponential": "on sites reach neighbours settings",
    "random intercept": "on levels settings optional",
    "random walk": "on knots order",
    "smooth": "functions transform names penalties",
    "radial functions": "on centre unit knots weights",
    "cyclic functions": "on start period",
    "tensor functions": "margins",
    "soap functions": "on centre unit loops knots mesh",
    "soap loop": "vertices functions island",
    "by a factor": "basis term column levels",
    "by a covariate": "basis term column scale slope",
    "over time": "basis term column times ar1",
    "problem's estimates": "design detection",
    "fit's estimates": "design detection fitted cells",
    "joint estimates": "objective cells totals",
}
_KEYS = sorted((keys.split() for keys in _RECORDS.values()), key=len, reverse=True)
_FAMILY_OPTIONS = {
    "bernoulli": [],
    "delta_gamma": [],
    "delta_lognormal": [],
    "gamma": ["shape"],
    "gaussian": ["sd"],
    "lognormal": ["sd"],
    "negative_binomial": ["theta"],
    "poisson": [],
    "tweedie": ["power", "phi"],
}


def as_first_released(identity: State, entries: list[str]) -> State:
    """`identity` in the form of 0.1.0, whose outline has these `entries`.

    A later key that is not at its default stays, so a job that uses it matches no checkpoint of 0.1.0.
    """
    return _with_keys(identity, [name for name in entries if name in identity])


def _with_keys(state: Mapping[str, Any], keys: list[str]) -> State:
    later = [key for key in state if key not in keys and not is_default(key, state[key])]
    return {key: _released(state[key]) for key in [*keys, *later] if key in state}


def _released(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_released(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if value.keys() >= {"name", "options"} and value["name"] in _FAMILY_OPTIONS:
        options = _with_keys(value["options"], _FAMILY_OPTIONS[value["name"]])
        return _with_keys({**value, "options": options}, ["name", "options"])
    # A mapping that is none of the records is a plugin's, which densurf has not changed.
    return _with_keys(value, next((keys for keys in _KEYS if value.keys() >= set(keys)), list(value)))
