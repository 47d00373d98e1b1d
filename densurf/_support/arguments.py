"""Refuse an argument of the wrong kind where it is given, and not as an AttributeError further in."""

import math
from numbers import Integral, Real
from types import UnionType
from typing import Any, get_args

from densurf._support.errors import InputError

_MAKERS = {
    "Bootstrap": "bootstrap",
    "Comparison": "compare",
    "DesignBased": "design_based",
    "Detection": "fit_detection",
    "Diagnostics": "diagnose",
    "Ensemble": "ensemble",
    "Fit": "fit",
    "Survey": "read_survey",
}
_WORDS = {
    "NoneType": "None",
    "str": "text",
    "Real": "a number",
    "bool": "True or False",
    "PathLike": "a path",
    "Mapping": "a dictionary by name",
    "Geometry": "a shapely geometry",
}


def require_kind(name: str, value: object, kind: type | UnionType) -> None:
    """The argument `name` must be an instance of a class, or of one of a union."""
    if isinstance(value, kind):
        return
    wanted = [each.__name__ for each in get_args(kind) or (kind,)]
    makers = [f"densurf.{_MAKERS[each]}" for each in wanted if each in _MAKERS]
    raise InputError(
        f"`{name}` must be {' or '.join(map(_words, wanted))}, but it is {described(value)}."
        + (f" Make one with {' or '.join(makers)}." if makers else "")
    )


def require_number(value: Any, name: str, *, above: float = -math.inf, least: float = -math.inf) -> None:
    """Refuse anything but a finite number that is more than `above`, and `least` or more."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and above < value < math.inf and value >= least):
        limit = f" above {above:g}" if above > -math.inf else f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"`{name}` is {value!r}. Give a number{limit}.")


def require_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number from {least}.")


def described(value: object) -> str:
    """A value for a message: itself where that is short, and otherwise its kind."""
    return text if len(text := repr(value)) <= 40 and "\n" not in text else _words(type(value).__name__)


def _words(kind: str) -> str:
    return _WORDS.get(kind, f"{'an' if kind[0] in 'AEIOaeio' else 'a'} {kind}")
