"""The inner problem: the latent values that minimise the joint negative log density."""

from collections.abc import Callable
from typing import Any, NamedTuple

from densurf.engine.backend import Array, Backend, Factor, Solves

TOLERANCE = 1e-13
"""The inner Newton decrement. The outer gradient errs by about its square root."""

EXACT = 1e-20
"""The decrement of a mode whose results will be differenced."""

CHEAP = 10
"""A factorisation that costs fewer solves than this is not worth keeping."""

_ROUNDING_FLOOR = 1e-9
"""The decrement below which one that has stopped falling is put down to an ill-conditioned Hessian."""

_STILL_FALLING = 1 / 4
"""Near the mode, a Newton step shrinks the decrement by far more than this, unless rounding stops it."""

_NEWTON_STEPS = 200
"""An exponential loss sheds about one unit of eta a step, so this allows for any finite start."""

_STEPS_APART = 8
"""The Newton steps that slow members take without the rest. Each is a level of recursion."""

FEW_FOR_A_GPU = 256
"""A card runs about so many members at once, so to take the slow ones apart would only add launches."""

_MOST_CHORD_STEPS = 20.0
_EXTRA_PRECONDITIONED_STEPS = 4
"""A preconditioner is already paid for, so it is worth a few more steps than a factor just made."""

_MARGIN = 3
"""Steps with an old factor go this far below the tolerance, so that the test with a new one will pass."""

_VALUE_RESOLVES = 1e-6
"""The decrement below which the fall in the value is lost in its rounding. The decrement's own is not."""

_ARMIJO = 1e-4
_BACKTRACK = 0.4
_SHORTEST_STEP = 1e-12
"""The usual line search: the share of the expected fall that is asked for, the shortening, and its end."""


class Point(NamedTuple):
    """The joint negative log density at `latent`: `value` (batch,) and `gradient` (batch, latent).

    `local` is whatever else of the observations the Hessian is made from.
    """

    latent: Array
    value: Array
    gradient: Array
    local: Any


class JointDensity(NamedTuple):
    """A batch's joint density: its Point at latent values (batch, latent), and the Hessian's factor there.

    `among`, if there is one, gives the same for some of the members. `local` is then a tuple of their rows.
    """

    evaluate: Callable[[Array], Point]
    factorise: Callable[[Point], Factor]
    among: Callable[[Array], "JointDensity"] | None = None


class NewtonState(NamedTuple):
    """The search at a point: `step` is H^-1 gradient, and `decrement` their inner product."""

    point: Point
    factor: Factor
    step: Array
    decrement: Array
    going: Array
    converged: Array
    iterations: Array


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

    def __init__(self, backend: Backend, system: Solves) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.system = system
        # The dearer a factorisation is beside a solve, the longer an old factor is worth keeping.
        self.chord_steps = min(2 * (system.solves_a_factorisation // CHEAP), _MOST_CHORD_STEPS)
        self.preconditioner_reach = 10 ** (self.chord_steps - 2)

    def __call__(
        self, density: JointDensity, latent: Array, preconditioner: Factor | None, tolerance: Array
    ) -> NewtonState:
        """The mode, with the Hessian's factor there. `preconditioner` is the factor of a nearby Hessian."""
        xp = self.xp
        point = density.evaluate(latent)
        zeros = xp.zeros_like(point.value)
        everyone = zeros == 0

        # 1. Go as far as the preconditioner quickly leads.
        if preconditioner is not None:
            step, decrement = self._newton_step(preconditioner, point)
            in_reach = (decrement > tolerance / _MARGIN) & (decrement < self.preconditioner_reach)
            start = NewtonState(point, preconditioner, step, decrement, in_reach, ~everyone, zeros)
            point, _ = self._descend(density, start, tolerance, preconditioned=True)

        # 2. Factorise the Hessian, and test for convergence. Only a member's own factor can end its search.
        def test(point: Point, before: Array, iterations: Array, going: Array, ended: Array) -> NewtonState:
            factor = density.factorise(point)
            step, decrement = self._newton_step(factor, point)
            at_floor = (decrement < _ROUNDING_FLOOR) & (decrement > before * _STILL_FALLING)
            settled = (decrement <= tolerance) | at_floor
            usable = xp.isfinite(point.value + decrement + factor.log_determinant)
            converged = ended | (going & usable & settled)
            going = going & usable & ~settled & (decrement != before) & (iterations < _NEWTON_STEPS)
            return NewtonState(point, factor, step, decrement, going, converged, iterations + 1)

        # 3. Step with that factor, and go back to 2, until every member has converged or failed.
        def iterate(state: NewtonState) -> NewtonState:
            together = self.backend.name != "cpu" and latent.shape[0] <= FEW_FOR_A_GPU
            point = self._advance(density, state, tolerance, 0 if together else _STEPS_APART)
            return test(point, state.decrement, state.iterations, state.going, state.converged)

        first = test(point, zeros + xp.inf, zeros, everyone, ~everyone)
        return self.backend.repeat(lambda state: state.going, iterate, first)

    def _advance(self, density: JointDensity, state: NewtonState, tolerance: Array, rounds: int) -> Point:
        """A Newton step. Where shapes are free, members that need more take them without the rest."""
        xp = self.xp
        point, decrement = self._descend(density, state, tolerance, preconditioned=False)
        among = density.among
        if among is None or rounds == 0:
            return point
        converging = (state.decrement > _ROUNDING_FLOOR) | (decrement < state.decrement * _STILL_FALLING)
        far = state.going & (decrement > tolerance / 2) & (decrement != state.decrement) & converging

        def advance_apart() -> Point:
            # 1. Take the far members out, and factorise their Hessians.
            (rows,) = xp.nonzero(far)
            far_density = among(rows)
            far_point = _map_arrays(lambda values: xp.take(values, rows, axis=0), point)
            factor = far_density.factorise(far_point)
            step, remaining = self._newton_step(factor, far_point)
            going = xp.isfinite(remaining + factor.log_determinant)

            # 2. Advance them.
            start = NewtonState(far_point, factor, step, remaining, going, ~going, remaining)
            advanced = self._advance(far_density, start, xp.take(tolerance, rows), rounds - 1)

            # 3. Put them back in their places.
            batch = far.shape[0]
            appended = batch - 1 + xp.cumulative_sum(xp.astype(far, xp.int64))
            places = xp.where(far, appended, xp.arange(batch))
            return _map_arrays(lambda *both: xp.take(xp.concat(both), places, axis=0), point, advanced)

        return self.backend.shortcut(xp.any(far), advance_apart, lambda: point)

    def _newton_step(self, factor: Factor, point: Point) -> tuple[Array, Array]:
        step = self.system.solve(factor, point.gradient)
        return step, self.xp.vecdot(step, point.gradient, axis=-1)

    def _descend(
        self, density: JointDensity, start: NewtonState, tolerance: Array, *, preconditioned: bool
    ) -> tuple[Point, Array]:
        """Step with one factor while that will soon reach the tolerance, to a point and its decrement.

        Only a true Newton step, the first with a member's own factor, is shortened.
        """
        xp = self.xp
        patience = self.chord_steps + (_EXTRA_PRECONDITIONED_STEPS if preconditioned else 0)
        target = tolerance / _MARGIN

        def try_step(best: _Descent) -> _Descent:
            # 1. Evaluate the trial point, and the next step from it.
            stepped = best.latent - best.length[:, None] * best.step
            trial = density.evaluate(xp.where(best.going[:, None], stepped, best.latent))
            next_step, decrement = self._newton_step(start.factor, trial)

            # 2. Accept it if it is lower.
            lower = xp.where(
                best.decrement < _VALUE_RESOLVES,
                decrement < best.decrement,
                trial.value <= best.value - _ARMIJO * best.length * best.decrement,
            )
            accepted = best.going & lower

            # 3. Go on if, at this rate, the target is within patience. Shorten a Newton step that failed.
            projected = decrement * (decrement / best.decrement) ** patience
            worth_more = (projected <= target) & (decrement > target)
            shorten = best.going & ~best.moved & (best.length > _SHORTEST_STEP)
            return _Descent(
                latent=xp.where(accepted[:, None], trial.latent, best.latent),
                value=xp.where(accepted, trial.value, best.value),
                step=xp.where(accepted[:, None], next_step, best.step),
                decrement=xp.where(accepted, decrement, best.decrement),
                length=xp.where(accepted, 1.0, best.length * _BACKTRACK),
                moved=best.moved | accepted,
                going=xp.where(accepted, worth_more, shorten),
                trial=trial,
                current=accepted | ~best.going,
            )

        ones = xp.ones_like(start.decrement)
        everyone = ones > 0
        first = _Descent(
            latent=start.point.latent,
            value=start.point.value,
            step=start.step,
            decrement=start.decrement,
            length=ones,
            moved=everyone if preconditioned else ~everyone,
            going=start.going,
            trial=start.point,
            current=everyone,
        )
        end = self.backend.repeat(lambda best: best.going, try_step, first)

        def return_to_best(_: tuple[Point, Array]) -> tuple[Point, Array]:
            return density.evaluate(end.latent), ~everyone

        # A loop of at most one step, which every backend skips when each member's last trial was its best.
        point, _ = self.backend.repeat(lambda state: state[1], return_to_best, (end.trial, ~end.current))
        return point, end.decrement


def _map_arrays(change: Callable[..., Array], *points: Point) -> Point:
    """Apply `change` to the points' like arrays."""
    latents, values, gradients, locals_ = zip(*points, strict=True)
    local = type(locals_[0])(*(change(*alike) for alike in zip(*locals_, strict=True)))
    return Point(change(*latents), change(*values), change(*gradients), local)
