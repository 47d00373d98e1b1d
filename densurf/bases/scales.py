"""A range or a standard deviation, which the user may fix or give a penalised-complexity prior."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.bases.options import require_positive
from densurf.engine.parameter import Parameter

LOG_SD = Parameter("log_sd", 0.0, math.log(1e-3), math.log(1e3), role="sd")


def require_scale(basis: Any, key: str) -> None:
    """Check the options `key` and `key`_prior."""
    require_positive(basis, key)
    prior = getattr(basis, f"{key}_prior")
    if prior is None:
        return
    if getattr(basis, key) is not None:
        raise InputError(f"{basis.name}: a fixed `{key}` cannot have a `{key}_prior`. Keep one of them.")
    if not (np.shape(prior) == (2,) and 0 < prior[0] < math.inf and 0 < prior[1] < 1):
        raise InputError(
            f"{basis.name}: `{key}_prior` must be a value above zero and the probability, between 0 and 1, "
            f"that the {key} is {'below' if key == 'range' else 'above'} it. It is {prior!r}."
        )


def scale_settings(basis: Any, *keys: str) -> State:
    """The options that `constrained` reads, as they are stored."""
    settings: State = {}
    for key in keys:
        value = getattr(basis, key)
        prior = getattr(basis, f"{key}_prior")
        settings[key] = None if value is None else float(value)
        settings[f"{key}_prior"] = None if prior is None else [float(number) for number in prior]
    return settings


def constrained(parameter: Parameter, settings: State) -> Parameter:
    """Fix a range or an sd, or give it the prior under which 1 / range or sd is exponential."""
    key = str(parameter.role)
    if settings[key] is not None:
        return parameter.fixed_at(math.log(settings[key]))
    if settings[f"{key}_prior"] is None:
        return parameter
    threshold, probability = settings[f"{key}_prior"]
    sign = -1 if key == "range" else 1
    log_rate = math.log(-math.log(probability)) - sign * math.log(threshold)
    return replace(parameter, prior=lambda t: math.e ** (log_rate + sign * t) - (log_rate + sign * t))
