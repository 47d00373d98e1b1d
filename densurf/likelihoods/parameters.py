"""The kind of parameter that most families share."""

import math
from numbers import Real

from densurf._support.errors import InputError
from densurf.engine.parameter import Parameter


def positive(name: str, given: float | None, start: float, span: tuple[float, float]) -> Parameter:
    """A parameter estimated on the log scale within `span`, or held at the value `given`."""
    low, high = span
    parameter = Parameter(f"log_{name}", math.log(min(max(start, low), high)), math.log(low), math.log(high))
    return parameter if given is None else parameter.fixed_at(math.log(given))


def require_positive(family: str, name: str, given: float | None) -> None:
    if given is not None and not (isinstance(given, Real) and 0 < given < math.inf):
        raise InputError(
            f"The {family} family's {name} is {given!r}. Give a positive number, or leave it out to estimate "
            "it."
        )
