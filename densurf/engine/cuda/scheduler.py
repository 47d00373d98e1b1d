"""Functions of arrays, each run from the schedule that was recorded for its arguments' shapes."""

from collections.abc import Callable, Iterator
from typing import Any

from densurf.engine.backend import Carry
from densurf.engine.cuda.arrays import Deferred
from densurf.engine.cuda.namespace import Namespace
from densurf.engine.cuda.schedule import CannotScheduleError, LaunchSchedule, Recording
from densurf.engine.mode import FEW_FOR_A_GPU

_KEPT = 16
"""The schedules of one function. A batch only shrinks, so older shapes seldom come back."""


class Scheduled:
    """A pure `function`. It runs as it is written where it has no schedule, which depends on shapes alone.

    That is so if it takes other things than arrays, integers and tuples of them, if it reads the device other
    than to end a loop, or if it calls on CuPy's own kernels.
    """

    def __init__(self, function: Callable[..., Any], xp: Namespace) -> None:
        self._function = function
        self._xp = xp
        self._schedules: dict[Any, tuple[LaunchSchedule, Any] | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        xp = self._xp
        with xp.gpu.session():
            try:
                xp.fusion.flush()
                if xp.gpu.recording is None and (found := self._scheduled(arguments)):
                    schedule, form, inputs = found
                    return _rebuilt(form, iter(schedule.run(inputs, xp.gpu.download)), xp)
                results = self._function(*arguments)
                xp.fusion.flush()  # Another thread may be given the results.
                return results
            finally:
                xp.fusion.forget()

    def _scheduled(self, arguments: tuple[Any, ...]) -> tuple[LaunchSchedule, Any, list[Any]] | None:
        """The schedule, the form of its results, and its inputs."""
        inputs: list[Any] = []
        try:
            form = _form(arguments, inputs, self._xp)
        except CannotScheduleError:
            return None
        key = (form, *(array.strides for array in inputs))
        found = self._schedules.pop(key) if key in self._schedules else self._record(form, inputs)
        self._schedules[key] = found
        if len(self._schedules) > _KEPT:
            del self._schedules[next(iter(self._schedules))]
        return None if found is None else (*found, inputs)

    def _record(self, form: Any, inputs: list[Any]) -> tuple[LaunchSchedule, Any] | None:
        xp, gpu = self._xp, self._xp.gpu
        gpu.recording = recording = Recording(gpu.cupy, gpu.number)
        try:
            given = [recording.given(array.shape, array.dtype, array.strides) for array in inputs]
            results = self._function(*_rebuilt(form, iter(given), xp))
            xp.fusion.flush()
            arrays: list[Any] = []
            results_form = _form(results, arrays, xp)
            return recording.finished(arrays), results_form
        except CannotScheduleError:
            return None
        finally:
            gpu.recording = None
            xp.fusion.forget()


def record_loop(
    xp: Namespace,
    recording: Recording,
    going: Callable[[Carry], Deferred],
    step: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """`Backend.repeat`, with its step recorded once. What is carried lies in C order."""
    if going(carry).shape[0] > FEW_FOR_A_GPU:
        # More keep a card busy while the host makes their launches, and their shapes follow the slow members.
        raise CannotScheduleError

    # 1. Nothing from outside may be left waiting, for the step may never run.
    form, first = _carried(carry, xp)
    arrays = [recording.given(array.shape, array.dtype) for array in first]
    recording.assign(arrays, first)
    carry = _rebuilt(form, iter(arrays), xp)

    # 2. Each step's results take the place of what it was given.
    with recording.loop():
        recording.exit_unless(xp.any(going(carry)).array)
        next_form, following = _carried(step(carry), xp)
        if next_form != form:
            raise CannotScheduleError
        recording.assign(arrays, following)
    return carry


def _carried(carry: Any, xp: Namespace) -> tuple[Any, list[Any]]:
    xp.fusion.flush()
    arrays: list[Any] = []
    form = _form(carry, arrays, xp)
    return form, [xp.hold(array).contiguous for array in arrays]


def _form(value: Any, arrays: list[Any], xp: Namespace) -> tuple[type, Any]:
    """All that there is to a value but its CuPy arrays, which are added to `arrays`."""
    if isinstance(value, (Deferred, xp.gpu.cupy.ndarray)):
        arrays.append(value.array if isinstance(value, Deferred) else value)
        return type(value), (value.shape, value.dtype)
    if isinstance(value, (tuple, list)):
        return type(value), tuple([_form(item, arrays, xp) for item in value])
    if value is None or isinstance(value, int):
        return type(value), value
    raise CannotScheduleError


def _rebuilt(form: tuple[type, Any], arrays: Iterator[Any], xp: Namespace) -> Any:
    kind, content = form
    if kind is Deferred:
        return xp.hold(next(arrays))
    if kind is xp.gpu.cupy.ndarray:
        return next(arrays)
    if not issubclass(kind, (tuple, list)):
        return content
    items = [_rebuilt(item, arrays, xp) for item in content]
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
