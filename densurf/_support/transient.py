"""Cached values that stay in their own process: a solver, a factor, or anything else a worker must remake."""

from functools import cached_property
from typing import Any, TypeVar

Value = TypeVar("Value")


class transient(cached_property[Value]):
    """A cached property that a `Portable` leaves behind when it is pickled."""


class Portable:
    """The base of a class that has `transient` properties."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), transient)
        }
