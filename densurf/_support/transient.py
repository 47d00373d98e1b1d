"""Cached values that stay in their own process: a solver, a factor, or anything else a worker must remake."""

import pickle
from functools import cached_property
from typing import Any, ClassVar, TypeVar

Value = TypeVar("Value")


class transient(cached_property[Value]):
    """A cached property that a `Portable` leaves behind when it is pickled."""


class Portable:
    """The base of a class that has `transient` properties, or attributes that hold local functions.

    Plain pickle refuses a local function, such as a precision's coefficients or a user's lambda. So the
    attributes named in `_holding_functions` go through cloudpickle.
    """

    _holding_functions: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), transient)
        }
        return state | {name: cloudpickle.dumps(state[name]) for name in self._holding_functions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: pickle.loads(state[name]) for name in self._holding_functions})
