"""Whether a TOML value is of the kind that a Python annotation asks for, and that kind in words."""

import math
import os
from collections.abc import Collection, Mapping
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from densurf._support.errors import suggest

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_PLURALS = {int: " of whole numbers", float: " of numbers", str: " of names in quotes"}


def alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def takes_path(annotation: Any) -> bool:
    return any(_is_a(each, os.PathLike) for each in alternatives(annotation))


def conformed(value: Any, annotation: Any) -> Any:
    """The value, with tuples for its lists if only they will do. Raises ValueError with what it must be."""
    _require_sane(value)
    for form in (value, _tupled(value)):
        if any(_is_valid(form, each) for each in alternatives(annotation)):
            return form
    choices = [
        word for each in alternatives(annotation) if get_origin(each) is Literal for word in get_args(each)
    ]
    if choices and isinstance(value, str):
        raise ValueError(f"'{value}' is not an option. {suggest(value, choices)}")
    given = _as_written(value)
    raise ValueError(
        f"it must be {_in_words(annotation)}, but it is {given[:70]}{'...' * (len(given) > 70)}."
    )


def _require_sane(value: Any) -> None:
    """No quantity in any unit is so far from 1, and arithmetic on it would overflow."""
    if isinstance(value, list):
        for each in value:
            _require_sane(each)
    too_long = isinstance(value, int) and not -(2**63) <= value < 2**63
    if too_long or (isinstance(value, float) and (0 < abs(value) < 1e-50 or 1e50 < abs(value) < math.inf)):
        raise ValueError(f"{_as_written(value)[:30]} is too large or too small to compute with. Check it.")


def _as_written(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_written(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_written, value))}]"
    return repr(value) if isinstance(value, str) else str(value).lower()


def _is_valid(value: Any, annotation: Any) -> bool:
    from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

    try:
        adapter = TypeAdapter(tuple[annotation], config=ConfigDict(arbitrary_types_allowed=True))
        adapter.validate_python((value,), strict=True)
    except (ValidationError, PydanticUserError):
        return False
    return True


def _tupled(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tupled(each) for key, each in value.items()}
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _is_a(annotation: Any, kind: type) -> bool:
    base = get_origin(annotation) or annotation
    return isinstance(base, type) and issubclass(base, kind)


def _in_words(annotation: Any) -> str:
    words = [_one_in_words(each) for each in alternatives(annotation)]
    if takes_path(annotation):
        words = [word for word in words if word != _WORDS[str]]
    return " or ".join(dict.fromkeys(filter(None, words))) or "a Python object, which a file cannot give"


def _one_in_words(annotation: Any) -> str:
    parts = get_args(annotation)
    if get_origin(annotation) is Literal:
        return " or ".join(f'"{word}"' for word in parts)
    if annotation in _WORDS:
        return _WORDS[annotation]
    if _is_a(annotation, os.PathLike):
        return "a path in quotes"
    if _is_a(annotation, Mapping):
        return "a table" + (_PLURALS.get(parts[1], "") if parts else "")
    if parts and _is_a(annotation, Collection):
        length = f" of length {len(parts)}" if _is_a(annotation, tuple) and ... not in parts else ""
        return f"a list{_PLURALS.get(parts[0], '')}{length}"
    return ""
