"""Hamiltonian Monte Carlo for many chains in step, each with a target of its own."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

Energy: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Points (chains, size) to their negative log densities (chains,) and gradients."""

_APPROACH = 6
"""Moves that leave the mode. Each is nearly independent of the last, so a few reach the typical set."""
_TUNING = 14
"""Moves that tune the step, by Robbins and Monro's rule."""
_ACCEPTANCE = 0.75
"""A little above the 0.65 that is best for a Gaussian, since a count's posterior is steeper on one side."""
_PATH = 1.6
"""A quarter of a period, which takes a whitened Gaussian to an independent point."""
_MOST_STEPS = 48
"""Bounds a move's cost. Chains that need more mix slowly, which is announced."""


class Root(Protocol):
    """R, with R R' about the target's covariance. Vectors are (count, size)."""

    def apply(self, vectors: np.ndarray) -> np.ndarray: ...

    def adjoint(self, vectors: np.ndarray) -> np.ndarray: ...


class Metric:
    """Each chain's whitening: `roots[groups[chain]]`."""

    def __init__(self, roots: Sequence[Root], groups: np.ndarray) -> None:
        self._groups = [(each, np.flatnonzero(groups == index)) for index, each in enumerate(roots)]

    def through(self, method: Literal["apply", "adjoint"], vectors: np.ndarray) -> np.ndarray:
        if len(self._groups) == 1:
            return np.asarray(getattr(self._groups[0][0], method)(vectors))
        whitened = np.empty_like(vectors)
        for root, chains in self._groups:
            whitened[chains] = getattr(root, method)(vectors[chains])
        return whitened


class _Position(NamedTuple):
    """`gradient` is that of the energy, whitened."""

    point: np.ndarray
    energy: np.ndarray
    gradient: np.ndarray


class Chains:
    """Chains that start at `start` (chains, size), near their targets' modes."""

    def __init__(self, energy: Energy, metric: Metric, start: np.ndarray, rng: np.random.Generator) -> None:
        self.energy = energy
        self.metric = metric
        self.rng = rng
        self.step = np.full(len(start), min(0.7, 2 * start.shape[1] ** -0.25))
        self.position = self._at(start)
        self.acceptance = np.zeros(len(start))

    def warm_up(self) -> None:
        """Spread out from the mode, then tune each chain's step."""
        # Leaving the mode costs the integrator an error in proportion to the size, which would reject all.
        for _ in range(_APPROACH):
            self.step *= np.where(self._move(1 + self.position.point.shape[1] / 50) < 0.2, 0.6, 1.0)
        for turn in range(_TUNING):
            self.step *= np.exp((self._move() - _ACCEPTANCE) / (turn + 2) ** 0.6)
            self.step = np.minimum(self.step, _PATH / 2)

    def sample(self, count: int) -> np.ndarray:
        """(chains, count, size). `acceptance` is then each chain's mean."""
        points = np.empty((len(self.step), count, self.position.point.shape[1]))
        for index in range(count):
            self.acceptance += (self._move() - self.acceptance) / (index + 1)
            points[:, index] = self.position.point
        return points

    def _at(self, point: np.ndarray) -> _Position:
        energy, gradient = self.energy(point)
        return _Position(point, energy, self.metric.through("adjoint", gradient))

    @np.errstate(all="ignore")  # A path that overflows is rejected.
    def _move(self, leniency: float = 1.0) -> np.ndarray:
        """One leapfrog path and its Metropolis test. Returns each chain's acceptance probability."""
        start = end = self.position
        steps = min(math.ceil(_PATH / np.quantile(self.step, 0.25)), _MOST_STEPS)
        jitter = self.rng.uniform(0.7, 1.2, len(self.step))  # So that no path is a whole period each time.
        step = (np.minimum(self.step, 1.5 * _PATH / steps) * jitter)[:, None]
        momentum = self.rng.standard_normal(start.point.shape)
        before = start.energy + np.einsum("cs,cs->c", momentum, momentum) / 2
        for index in range(steps):
            momentum -= (step if index else step / 2) * end.gradient
            end = self._at(end.point + step * self.metric.through("apply", momentum))
        momentum -= step / 2 * end.gradient
        error = end.energy + np.einsum("cs,cs->c", momentum, momentum) / 2 - before
        acceptance = np.where(np.isfinite(error), np.exp(-np.maximum(error, 0) / leniency), 0.0)
        rejected = self.rng.random(len(acceptance)) >= acceptance
        for new, old in zip(end, start, strict=True):
            new[rejected] = old[rejected]
        self.position = end
        return acceptance
