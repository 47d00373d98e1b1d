"""Hamiltonian Monte Carlo for many chains in step, each with a target of its own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from densurf.engine.cpu.whitening import Whitening

Target: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Points (chains, size) to their negative log densities (chains,) and gradients."""

_APPROACH, _TUNING = 6, 14
_ACCEPTANCE = 0.75
_PATH = 1.6
"""A quarter of a period, which takes a whitened Gaussian to an independent point."""
_MOST_STEPS = 48


class Metric:
    """Each chain's whitening: `whitenings[groups[chain]]`."""

    def __init__(self, whitenings: Sequence[Whitening], groups: np.ndarray) -> None:
        self._parts = [(each, np.flatnonzero(groups == index)) for index, each in enumerate(whitenings)]

    def through(
        self, method: Callable[[Whitening, np.ndarray], np.ndarray], vectors: np.ndarray
    ) -> np.ndarray:
        if len(self._parts) == 1:
            return method(self._parts[0][0], vectors)
        found = np.empty_like(vectors)
        for whitening, chains in self._parts:
            found[chains] = method(whitening, vectors[chains])
        return found


class _Position(NamedTuple):
    """`force` is the whitened gradient."""

    point: np.ndarray
    energy: np.ndarray
    force: np.ndarray


class Chains:
    """Chains that start at `start` (chains, size), near their targets' modes."""

    def __init__(self, target: Target, metric: Metric, start: np.ndarray, rng: np.random.Generator) -> None:
        self.target, self.metric, self.rng = target, metric, rng
        self.step = np.full(len(start), min(0.7, 2 * start.shape[1] ** -0.25))
        self.position = self._at(start)

    def warm_up(self) -> None:
        """Spread out from the mode, then tune each chain's step."""
        # Leaving the mode costs the integrator an error in proportion to the size, which would reject all.
        for _ in range(_APPROACH):
            self.step *= np.where(self._move(1 + self.position.point.shape[1] / 50) < 0.2, 0.6, 1.0)
        for turn in range(_TUNING):
            self.step *= np.exp((self._move() - _ACCEPTANCE) / (turn + 2) ** 0.6)
            self.step = np.minimum(self.step, _PATH / 2)

    def sample(self, count: int) -> np.ndarray:
        """(chains, count, size)."""
        points = np.empty((len(self.step), count, self.position.point.shape[1]))
        for index in range(count):
            self._move()
            points[:, index] = self.position.point
        return points

    def _at(self, point: np.ndarray) -> _Position:
        energy, gradient = self.target(point)
        return _Position(point, energy, self.metric.through(Whitening.adjoint, gradient))

    @np.errstate(all="ignore")  # A path that overflows is rejected.
    def _move(self, leniency: float = 1.0) -> np.ndarray:
        """One leapfrog path and its Metropolis test. Returns each chain's chance of acceptance."""
        start = end = self.position
        steps = min(math.ceil(_PATH / np.quantile(self.step, 0.25)), _MOST_STEPS)
        step = (np.minimum(self.step, 1.5 * _PATH / steps) * self.rng.uniform(0.7, 1.2, len(self.step)))[
            :, None
        ]
        momentum = self.rng.standard_normal(start.point.shape)
        before = start.energy + np.einsum("cs,cs->c", momentum, momentum) / 2
        for index in range(steps):
            momentum -= (step if index else step / 2) * end.force
            end = self._at(end.point + step * self.metric.through(Whitening.apply, momentum))
        momentum -= step / 2 * end.force
        error = end.energy + np.einsum("cs,cs->c", momentum, momentum) / 2 - before
        chance = np.where(np.isfinite(error), np.exp(-np.maximum(error, 0) / leniency), 0.0)
        rejected = self.rng.random(len(chance)) >= chance
        for new, old in zip(end, start, strict=True):
            new[rejected] = old[rejected]
        self.position = end
        return chance
