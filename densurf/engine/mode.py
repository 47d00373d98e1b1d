"""The inner problem: the latent values that minimise the joint negative log density."""

from collections.abc import Callable
from typing import NamedTuple

from densurf.engine.backend import Array, Backend, Factor, System

TOLERANCE = 1e-15
"""The inner Newton decrement. The outer gradient errs by about its square root."""

_ROUNDING_FLOOR = 1e-9
_NEWTON_STEPS = 200
_CONTRACTION = 0.2
_SHORTEST = 1e-12


class Joint(NamedTuple):
    """The joint density of a batch as functions of the latent values (batch, latent).

    `slope` gives its value (batch,) and gradient. `expand` gives those and the factor of its Hessian.
    """

    slope: Callable[[Array], tuple[Array, Array]]
    expand: Callable[[Array], tuple[Array, Array, Factor]]


class Expansion(NamedTuple):
    """The Newton state at `latent`: `step` is H^-1 gradient, and `decrement` their inner product."""

    latent: Array
    value: Array
    gradient: Array
    factor: Factor
    step: Array
    decrement: Array
    going: Array
    found: Array
    count: Array


class _Descent(NamedTuple):
    latent: Array
    value: Array
    step: Array
    decrement: Array
    length: Array
    moved: Array
    going: Array


class ModeFinder:
    """Newton's method, in which each factor also serves for chord steps while they shrink quickly."""

    def __init__(self, backend: Backend, system: System) -> None:
        self.backend, self.xp, self.system = backend, backend.xp, system

    def __call__(self, joint: Joint, latent: Array, guide: Factor | None, tolerance: Array) -> Expansion:
        """`guide` is the factor of a nearby Hessian. With a good one, the only factorisation is the last."""
        xp = self.xp

        def expand(latent: Array, before: Array, count: Array, going: Array, found: Array) -> Expansion:
            value, gradient, factor = joint.expand(latent)
            step = self.system.solve(factor, gradient)
            decrement = xp.sum(step * gradient, axis=1)
            # An ill-conditioned Hessian leaves a floor of rounding error, below which no step can go.
            settled = (decrement <= tolerance) | ((decrement < _ROUNDING_FLOOR) & (decrement > before / 4))
            usable = xp.isfinite(value + decrement + factor.log_determinant)
            found = found | (going & usable & settled)
            going = going & usable & ~settled & (decrement != before) & (count < _NEWTON_STEPS)
            return Expansion(latent, value, gradient, factor, step, decrement, going, found, count + 1)

        def newton(at: Expansion) -> Expansion:
            length = xp.ones_like(at.value)
            start = _Descent(at.latent, at.value, at.step, at.decrement, length, length < 0, at.going)
            return expand(
                self._descend(joint, at.factor, start, tolerance), at.decrement, at.count, at.going, at.found
            )

        zero = xp.sum(latent[:, :0], axis=1)
        if guide is not None:
            value, gradient = joint.slope(latent)
            step = self.system.solve(guide, gradient)
            decrement = xp.sum(step * gradient, axis=1)
            start = _Descent(latent, value, step, decrement, zero + 1, zero == 0, decrement > tolerance / 10)
            latent = self._descend(joint, guide, start, tolerance)
        first = expand(latent, zero + xp.inf, zero, zero == 0, zero != 0)
        return self.backend.repeat(lambda at: at.going, newton, first)

    def _descend(self, joint: Joint, factor: Factor, start: _Descent, tolerance: Array) -> Array:
        """Step with one factor. Only a member's first step, the true Newton step, is worth shortening."""
        xp = self.xp

        def step(at: _Descent) -> _Descent:
            latent = at.latent - at.length[:, None] * at.step
            value, gradient = joint.slope(latent)
            onward = self.system.solve(factor, gradient)
            decrement = xp.sum(onward * gradient, axis=1)
            # Close to the mode, the fall in the value is lost in its rounding, but the decrement's is not.
            fell = xp.where(
                at.decrement < 1e-6,
                decrement < at.decrement,
                value <= at.value - 1e-4 * at.length * at.decrement,
            )
            taken = at.going & fell
            quick = (decrement < _CONTRACTION * at.decrement) & (decrement > tolerance / 10)
            return _Descent(
                xp.where(taken[:, None], latent, at.latent),
                xp.where(taken, value, at.value),
                xp.where(taken[:, None], onward, at.step),
                xp.where(taken, decrement, at.decrement),
                xp.where(taken, 1.0, at.length * 0.4),
                at.moved | taken,
                xp.where(taken, quick, at.going & ~at.moved & (at.length > _SHORTEST)),
            )

        return self.backend.repeat(lambda at: at.going, step, start).latent
