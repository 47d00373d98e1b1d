"""The launches of a function, recorded once and then repeated without the Python that made them.

While they are recorded nothing runs, and arrays have no memory. Each has a made-up address, which tells its
register and its offset there. In a run, a register gets its memory just before its first launch and gives
it back after its last.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_REGISTER_BYTES = 2**40
"""More than any array takes."""

_MARGIN = _REGISTER_BYTES // 2
"""The addresses before a register's start, which an input with negative strides reaches back into."""

_FIRST_ADDRESS = 2**62
"""Beyond any device's memory, so that a made-up address cannot be taken for a real one."""

Call = Callable[[list[Any]], object]
"""It takes arguments in which each array has been replaced by its address."""


class CannotScheduleError(Exception):
    """The function does what a schedule cannot repeat, so it must run as it is written."""


class Place(NamedTuple):
    """Where an array begins: so many bytes from the start of a register."""

    register: int
    offset: int


@dataclass(slots=True)
class _Step:
    """Registers are `allocated` so many bytes before it, and `released` after it."""

    places: Sequence[Place]
    allocated: Sequence[tuple[int, int]] = field(default=(), kw_only=True)
    released: Sequence[int] = field(default=(), kw_only=True)


@dataclass(slots=True)
class _Launch(_Step):
    """The `places` fill these `positions` among the `arguments`."""

    call: Call
    arguments: list[Any]
    positions: list[int]


@dataclass(slots=True)
class _Assignment(_Step):
    """The `targets` come to begin at the `places`, all at once. Nothing is copied."""

    targets: list[int]


@dataclass(slots=True)
class _Exit(_Step):
    """Leave the loop unless the flag at its one place is true."""


@dataclass(slots=True)
class _Repetition(_Step):
    """Its `places` are the registers from outside that the `body` uses."""

    body: list[_Step]


class Recording:
    """A schedule in the making. `cupy` is the module, and `device` the device's number."""

    def __init__(self, cupy: Any, device: int) -> None:
        self._cupy = cupy
        self._device = device
        self._constants: list[Any] = []
        self._steps: list[_Step] = []
        self._allocated: list[tuple[int, int]] = []

    def given(self, shape: tuple[int, ...], dtype: np.dtype, strides: tuple[int, ...] | None = None) -> Any:
        """An array whose memory will come from an input or an assignment."""
        start = _FIRST_ADDRESS + len(self._constants) * _REGISTER_BYTES
        self._constants.append(None)
        memory = self._cupy.cuda.UnownedMemory(start, _REGISTER_BYTES, None, self._device)
        return self._cupy.ndarray(shape, dtype, self._cupy.cuda.MemoryPointer(memory, _MARGIN), strides)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        array = self.given(shape, dtype)
        self._allocated.append((len(self._constants) - 1, array.nbytes))
        return array

    def launch(self, call: Call, arguments: tuple[Any, ...]) -> None:
        kind = self._cupy.ndarray
        positions = [position for position, argument in enumerate(arguments) if type(argument) is kind]
        places = [self._place(arguments[position]) for position in positions]
        self._add(_Launch(places, call, list(arguments), positions))

    def assign(self, targets: Sequence[Any], sources: Sequence[Any]) -> None:
        """Each of the `targets`, which were `given`, comes to share the memory of its source."""
        registers = [self._place(target).register for target in targets]
        self._add(_Assignment(list(map(self._place, sources)), registers))

    def exit_unless(self, flag: Any) -> None:
        self._add(_Exit([self._place(flag)]))

    @contextmanager
    def loop(self) -> Iterator[None]:
        """What is recorded inside is repeated until its `exit_unless`."""
        first_register = len(self._constants)
        outer, self._steps = self._steps, []
        yield
        body, self._steps = self._steps, outer
        outside = self._release(body, first_register)
        self._add(_Repetition([Place(register, 0) for register in outside], body))

    def finished(self, results: Sequence[Any]) -> "LaunchSchedule":
        """The first arrays that were `given` are the schedule's inputs."""
        last = _Step(list(map(self._place, results)))
        self._add(last)
        self._release(self._steps, 0)
        last.released = ()
        layouts = [(array.shape, array.dtype, array.strides) for array in results]
        return LaunchSchedule(self._cupy, self._steps, self._constants, layouts)

    def _add(self, step: _Step) -> None:
        step.allocated, self._allocated = self._allocated, []
        self._steps.append(step)

    def _place(self, array: Any) -> Place:
        """An array with real memory is a constant of the schedule."""
        pointer = array.data
        if pointer.ptr < _FIRST_ADDRESS:
            self._constants.append(pointer)
            return Place(len(self._constants) - 1, 0)
        register, offset = divmod(pointer.ptr - _FIRST_ADDRESS, _REGISTER_BYTES)
        return Place(register, offset - _MARGIN if array.size else 0)

    def _release(self, steps: list[_Step], first_register: int) -> set[int]:
        """Release the registers from `first_register` after their last use. Return the earlier ones used."""
        later: set[int] = set()
        for step in reversed(steps):
            used = {place.register for place in step.places}
            used.update(step.targets if isinstance(step, _Assignment) else ())
            step.released = [
                register
                for register in used - later
                if register >= first_register and self._constants[register] is None
            ]
            later |= used
        return {register for register in later if register < first_register}


class LaunchSchedule:
    """Launches, loops and allocations, for inputs of the shapes and strides that were recorded."""

    def __init__(self, cupy: Any, steps: list[_Step], constants: list[Any], layouts: list[tuple]) -> None:
        self._cupy = cupy
        self._steps = steps
        self._constants = constants
        self._layouts = layouts

    def run(self, inputs: Sequence[Any], download: Callable[[Any], np.ndarray]) -> list[Any]:
        """From CuPy arrays to the results. `download` brings a loop's flag to the host."""
        registers = [*(array.data for array in inputs), *self._constants[len(inputs) :]]
        self._run(self._steps, registers, download)
        ends = zip(self._steps[-1].places, self._layouts, strict=True)
        return [
            self._cupy.ndarray(shape, dtype, registers[register] + offset, strides)
            for (register, offset), (shape, dtype, strides) in ends
        ]

    def _run(self, steps: list[_Step], registers: list[Any], download: Callable[[Any], np.ndarray]) -> bool:
        """Whether it came to the end of the steps, and not to an exit."""
        allocate = self._cupy.cuda.alloc
        going = True
        for step in steps:
            for register, size in step.allocated:
                registers[register] = allocate(size)
            if isinstance(step, _Launch):
                for position, (register, offset) in zip(step.positions, step.places, strict=True):
                    step.arguments[position] = registers[register].ptr + offset
                step.call(step.arguments)
            elif isinstance(step, _Assignment):
                _assign(step, registers)
            elif isinstance(step, _Exit):
                ((register, offset),) = step.places
                going = bool(download(self._cupy.ndarray((), bool, registers[register] + offset)))
            elif isinstance(step, _Repetition):
                while self._run(step.body, registers, download):
                    pass
            for register in step.released:
                registers[register] = None
            if not going:
                break
        return going


def _assign(step: _Assignment, registers: list[Any]) -> None:
    sources = [registers[register] + offset for register, offset in step.places]
    for target, source in zip(step.targets, sources, strict=True):
        registers[target] = source
