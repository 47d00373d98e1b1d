"""The inner problem: the latent values that minimise the joint negative log density."""

from collections.abc import Callable
from typing import Any, NamedTuple

from densurf.engine.backend import Array, Backend, Factor, System

TOLERANCE = 1e-13
"""The inner Newton decrement. The outer gradient errs by about its square root."""

CHEAP = 10
"""A factorisation that costs fewer solves than this is not worth keeping."""

_ROUNDING_FLOOR = 1e-9
_NEWTON_STEPS = 200
_APPROACHES = 8
_GUIDED_STEPS = 4
_SHORTEST = 1e-12


class Point(NamedTuple):
    """The joint negative log density at `latent`: `value` (batch,), `gradient`, and its Hessian's makings."""

    latent: Array
    value: Array
    gradient: Array
    local: Any


class Joint(NamedTuple):
    """A batch's joint density: its Point at latent values (batch, latent), and the Hessian's factor there.

    `among`, if there is one, gives the same for some of the members. `local` is then a tuple of their rows.
    """

    at: Callable[[Array], Point]
    factorise: Callable[[Point], Factor]
    among: Callable[[Array], "Joint"] | None = None


class Expansion(NamedTuple):
    """The Newton state at a point: `step` is H^-1 gradient, and `decrement` their inner product."""

    point: Point
    factor: Factor
    step: Array
    decrement: Array
    going: Array
    found: Array
    steps: Array


class _Descent(NamedTuple):
    """`latent` is each member's best so far. `trial` is the latest point tried: the same, if `current`."""

    latent: Array
    value: Array
    step: Array
    decrement: Array
    length: Array
    moved: Array
    going: Array
    trial: Point
    current: Array


class ModeFinder:
    """Newton's method, in which each factor also serves for chord steps while they shrink quickly."""

    def __init__(self, backend: Backend, system: System) -> None:
        self.backend, self.xp, self.system = backend, backend.xp, system
        # The dearer a factorisation is beside a solve, the longer an old factor is worth keeping.
        self.chord_steps = min(2 * (system.solves_a_factorisation // CHEAP), 20.0)
        self.reach = 10 ** (self.chord_steps - 2)

    def __call__(
        self, joint: Joint, latent: Array, preconditioner: Factor | None, tolerance: Array
    ) -> Expansion:
        """`preconditioner` is the factor of a nearby Hessian."""
        xp = self.xp

        def expand(point: Point, before: Array, steps: Array, going: Array, found: Array) -> Expansion:
            factor = joint.factorise(point)
            step, decrement = self._step(factor, point)
            # An ill-conditioned Hessian leaves a floor of rounding error, below which no step can go.
            settled = (decrement <= tolerance) | ((decrement < _ROUNDING_FLOOR) & (decrement > before / 4))
            usable = xp.isfinite(point.value + decrement + factor.log_determinant)
            found = found | (going & usable & settled)
            going = going & usable & ~settled & (decrement != before) & (steps < _NEWTON_STEPS)
            return Expansion(point, factor, step, decrement, going, found, steps + 1)

        def newton(at: Expansion) -> Expansion:
            point = self._approach(joint, at, tolerance, _APPROACHES)
            return expand(point, at.decrement, at.steps, at.going, at.found)

        point = joint.at(latent)
        zero = xp.zeros_like(point.value)
        everyone = zero == 0
        if preconditioner is not None:
            step, decrement = self._step(preconditioner, point)
            guided = (decrement > tolerance / 10) & (decrement < self.reach)
            near = Expansion(point, preconditioner, step, decrement, guided, ~everyone, zero)
            point = self._descend(joint, near, tolerance, guided=True)[0]
        return self.backend.repeat(
            lambda at: at.going, newton, expand(point, zero + xp.inf, zero, everyone, ~everyone)
        )

    def _approach(self, joint: Joint, at: Expansion, tolerance: Array, rounds: int) -> Point:
        """A Newton step. Where shapes are free, members that need more take them without the rest."""
        xp = self.xp
        point, decrement = self._descend(joint, at, tolerance, guided=False)
        among = joint.among
        if among is None or rounds == 0:
            return point
        converging = (at.decrement > _ROUNDING_FLOOR) | (decrement < at.decrement / 4)
        far = at.going & (decrement > tolerance / 2) & (decrement != at.decrement) & converging

        def apart() -> Point:
            (rows,) = xp.nonzero(far)
            some, own = among(rows), _each(lambda values: xp.take(values, rows, axis=0), point)
            factor = some.factorise(own)
            step, remaining = self._step(factor, own)
            going = xp.isfinite(remaining + factor.log_determinant)
            start = Expansion(own, factor, step, remaining, going, ~going, remaining)
            moved = self._approach(some, start, xp.take(tolerance, rows), rounds - 1)
            places = xp.arange(far.shape[0])
            places = xp.where(far, far.shape[0] - 1 + xp.cumulative_sum(xp.astype(far, xp.int64)), places)
            return _each(lambda *both: xp.take(xp.concat(both), places, axis=0), point, moved)

        return self.backend.shortcut(xp.any(far), apart, lambda: point)

    def _step(self, factor: Factor, point: Point) -> tuple[Array, Array]:
        step = self.system.solve(factor, point.gradient)
        return step, self.xp.vecdot(step, point.gradient, axis=-1)

    def _descend(
        self, joint: Joint, start: Expansion, tolerance: Array, *, guided: bool
    ) -> tuple[Point, Array]:
        """Step with one factor while that will soon reach the tolerance, to a point and its decrement.

        Only a true Newton step, the first with a member's own factor, is shortened.
        """
        xp, patience = self.xp, self.chord_steps + (_GUIDED_STEPS if guided else 0)

        def step(at: _Descent) -> _Descent:
            trial = joint.at(xp.where(at.going[:, None], at.latent - at.length[:, None] * at.step, at.latent))
            onward, decrement = self._step(start.factor, trial)
            # Close to the mode, the fall in the value is lost in its rounding, but the decrement's is not.
            fell = xp.where(
                at.decrement < 1e-6,
                decrement < at.decrement,
                trial.value <= at.value - 1e-4 * at.length * at.decrement,
            )
            taken = at.going & fell
            in_the_end = decrement * (decrement / at.decrement) ** patience
            quick = (in_the_end <= tolerance / 10) & (decrement > tolerance / 10)
            return _Descent(
                xp.where(taken[:, None], trial.latent, at.latent),
                xp.where(taken, trial.value, at.value),
                xp.where(taken[:, None], onward, at.step),
                xp.where(taken, decrement, at.decrement),
                xp.where(taken, 1.0, at.length * 0.4),
                at.moved | taken,
                xp.where(taken, quick, at.going & ~at.moved & (at.length > _SHORTEST)),
                trial,
                taken | ~at.going,
            )

        point, length = start.point, xp.ones_like(start.decrement)
        first = _Descent(
            point.latent,
            point.value,
            start.step,
            start.decrement,
            length,
            length == float(guided),
            start.going,
            point,
            length > 0,
        )
        end = self.backend.repeat(lambda at: at.going, step, first)
        point = self.backend.shortcut(end.current, lambda: end.trial, lambda: joint.at(end.latent))
        return point, end.decrement


def _each(change: Callable[..., Array], *points: Point) -> Point:
    """Apply `change` to the points' like arrays."""
    *arrays, locals_ = zip(*points, strict=True)
    local = type(locals_[0])(*(change(*like) for like in zip(*locals_, strict=True)))
    latent, value, gradient = (change(*like) for like in arrays)
    return Point(latent, value, gradient, local)
