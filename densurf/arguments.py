"""Refuse an argument of the wrong kind where it is given, and not as an AttributeError further in."""

from types import UnionType
from typing import get_args

from densurf.errors import InputError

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


def described(value: object) -> str:
    """A value for a message: itself where that is short, and otherwise its kind."""
    return text if len(text := repr(value)) <= 40 and "\n" not in text else _words(type(value).__name__)


def _words(kind: str) -> str:
    return _WORDS.get(kind, f"{'an' if kind[0] in 'AEIOaeio' else 'a'} {kind}")
