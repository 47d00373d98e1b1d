"""Refuse an argument of the wrong kind where it is given, and not as an AttributeError further in."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from numbers import Integral, Real
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

from densurf._support.errors import InputError

Public = TypeVar("Public", bound=Callable[..., Any])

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


def takes_r_values(public: Public) -> Public:
    """Let a function or a class take values as R has them, wherever its annotations leave no doubt.

    R's 30 arrives as 30.0, and a vector of one element as that element.
    """
    if isinstance(public, type):
        public.__init__ = takes_r_values(public.__init__)  # type: ignore[misc]
        return cast(Public, public)
    parameters = inspect.signature(public).parameters
    declared = {name: parameter.annotation for name, parameter in parameters.items()}
    in_order = [each.annotation for each in parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]

    @functools.wraps(public)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leading = map(as_declared, arguments, in_order)
        named = {name: as_declared(value, declared.get(name)) for name, value in keywords.items()}
        return public(*leading, *arguments[len(in_order) :], **named)

    return cast(Public, call)


def as_declared(value: Any, annotation: Any) -> Any:
    """A whole float as an int, and a lone value as a list, where the annotation takes only those."""
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    if isinstance(value, float) and value.is_integer() and int in kinds and float not in kinds:
        return int(value)
    lists = [kind for kind in kinds if get_origin(kind) in (list, Sequence, Collection, Iterable)]
    if not lists:
        return value
    item = get_args(lists[0])[0]
    if type(value) in (list, tuple):
        return type(value)(as_declared(each, item) for each in value)
    lone = isinstance(value, str) if item is str else item in (int, float) and isinstance(value, Real)
    return [as_declared(value, item)] if lone and item not in kinds else value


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
