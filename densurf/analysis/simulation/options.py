"""Checks of the numbers that describe a study."""

import math
from numbers import Integral, Real
from typing import Any

from densurf.errors import InputError


def require_number(value: Any, name: str, *, above: float = -math.inf, least: float = -math.inf) -> None:
    """Refuse anything but a finite number that is more than `above`, and `least` or more."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and above < value < math.inf and value >= least):
        limit = f" above {above:g}" if above > -math.inf else f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"`{name}` is {value!r}. Give a number{limit}.")


def require_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number from {least}.")
