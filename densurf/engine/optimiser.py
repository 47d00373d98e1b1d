"""The one driver: a box-bounded quasi-Newton search over a batch, with a status for each member.

Members advance independently. Each round evaluates one trial point for every member still running, so a
member's path does not depend on its neighbours. The vectors here are tiny, and stay on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np

Objective: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(members (rows,), points (rows, parameters)) to (values (rows,), gradients (rows, parameters)).

A member may stand in several rows. A value that is not finite marks a point that cannot be evaluated.
"""

Approximate: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The objective at less cost, given each row's slack: how far its value, and its decrement, may err."""

Accept: TypeAlias = Callable[[np.ndarray, np.ndarray], None]
"""Told which rows of the latest evaluation were accepted, and which of those have converged."""

Inform: TypeAlias = Callable[[], np.ndarray]
"""A Hessian (rows, parameters, parameters) at the latest evaluation, that costs less than differences."""

TOLERANCE = 1e-8
"""The Newton decrement at convergence: a point within 1e-4 standard errors of the optimum."""

FLAT = 1e-3
"""The eigenvalue below which a direction is flat: a standard error above 30 on the working scale."""

_RADIUS = 2.0
"""The longest step along any eigenvector, on a working scale where 1 is large but not absurd."""

_ARMIJO = 1e-4
"""The usual share of the expected fall that a step must achieve."""

_ROUNDING = 1e-12
"""The relative error of an objective that sums many thousands of terms."""

_BACKTRACKS = 12
"""Each at least halves the step. After so many, the direction is at fault, and the Hessian is taken anew."""

_REFRESH_EVERY = 40
"""The steps after which a quasi-Newton Hessian is replaced. Most searches have ended by then."""

_DIFFERENCE = 1e-4
"""The step of a forward difference: about the square root of the gradient's relative error."""

_SLACK = 2e-2
"""The error allowed in an approximate evaluation, as a share of the decrement."""

_FIRST_CONTRACTION = 1e-4
_SLOWEST_CONTRACTION = 1e-2
"""What a step is assumed to do to the decrement. Erring low makes a step exact that need not have been."""

_INFORMED_ABOVE = 3.0
"""The decrement above which a step leaves the Hessian behind, so that a cheap new one beats an update."""

_LEAST_EIGENVALUE = 1e-8
_POWELL = 0.2
"""Powell's choice: an update keeps at least this share of the second derivative along its step."""


class Status(IntEnum):
    """How a member ended. The numbers are stored in results."""

    RUNNING = -1
    CONVERGED = 0
    NOT_FINITE = 1
    STALLED = 2
    OUT_OF_STEPS = 3
    NO_DATA = 4
    DETECTION_FAILED = 5

    @property
    def explanation(self) -> str:
        return {
            Status.RUNNING: "was not run",
            Status.CONVERGED: "converged",
            Status.NOT_FINITE: "had no finite likelihood at the starting values",
            Status.STALLED: "found no step that improved the likelihood",
            Status.OUT_OF_STEPS: "ran out of steps",
            Status.NO_DATA: "had no positive observation",
            Status.DETECTION_FAILED: "had a detection function that could not be refitted",
        }[self]


@dataclass(frozen=True)
class Bounds:
    """Lower and upper limits, each (parameters,). Equal limits hold a parameter fixed."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(np.maximum(points, self.lower), self.upper))

    def held(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Which parameters press against a limit: (batch, parameters)."""
        return ((points <= self.lower) & (gradients >= 0)) | ((points >= self.upper) & (gradients <= 0))


@dataclass(frozen=True)
class Minimum:
    """Where each member ended. `hessian` (batch, parameters, parameters) is the quasi-Newton estimate."""

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


def minimise(
    objective: Objective,
    start: np.ndarray,
    bounds: Bounds,
    *,
    hessian: np.ndarray | None = None,
    accept: Accept | None = None,
    max_rounds: int = 400,
    width: int | None = None,
    approximate: Approximate | None = None,
    inform: Inform | None = None,
) -> Minimum:
    """Minimise each member from `start` (batch, parameters).

    Scale the parameters so that a change of 1 is large but not absurd. `hessian` is a Hessian to begin
    with, shared or one a member; without it, one is taken by differences. At most `width` members are
    evaluated together, and they are those at a like distance from their minima, which take like work.
    `approximate` serves for steps far from the minimum. Only the exact objective can end a search.
    `inform` gives the Hessians there, and that to begin with.
    """
    search = _Search(
        objective, bounds, bounds.clip(np.array(start, dtype=float)), accept, approximate, inform
    )
    width = width or max(len(start), 1)
    if hessian is not None:
        search.hessian[:] = _positive(hessian if hessian.ndim == 3 else hessian[None], bounds)
        search.age[:] = 1

    # 1. Evaluate each start, and plan its first step.
    for first in range(0, len(start), width):
        search.begin(np.arange(first, min(first + width, len(start))))

    # 2. In each round, every member that is still running tries one step.
    for _ in range(max_rounds):
        members = np.flatnonzero(search.status == Status.RUNNING)
        if members.size == 0:
            break
        if members.size > width:
            members = members[np.argsort(search.decrement[members], kind="stable")]
        for first in range(0, members.size, width):
            search.advance(members[first : first + width])
    search.status[search.status == Status.RUNNING] = Status.OUT_OF_STEPS
    return Minimum(
        search.point, search.value, search.gradient, search.hessian, search.status, search.evaluations
    )


def newton_step(hessian: np.ndarray, gradient: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A descent step in the parameters not held, and the decrement that `TOLERANCE` tests."""
    if held.any():
        hessian = restricted(hessian, held)
        gradient = np.where(held, 0.0, gradient)
    with np.errstate(all="ignore"):
        inverse = inverses(hessian)
        step = -np.einsum("bij,bj->bi", inverse, gradient)
        decrement = -np.einsum("bi,bi->b", step, gradient)
        # No direction is flat and no step too long, so the eigenvectors, at ten times the cost, add nothing.
        plain = (np.einsum("bii->b", inverse) <= 1 / FLAT) & (np.einsum("bi,bi->b", step, step) <= _RADIUS**2)
    if not plain.all():
        step[~plain], decrement[~plain] = _limited_step(hessian[~plain], gradient[~plain])
    return np.where(held, 0.0, step), decrement


@np.errstate(all="ignore")
def inverses(matrices: np.ndarray) -> np.ndarray:
    """Those of small symmetric matrices (batch, size, size), with NaN where one is not positive definite.

    With the batch on the last axis, each step of Gauss-Jordan elimination is one long vector operation.
    """
    work = matrices.transpose(1, 2, 0).copy()
    for k in range(len(work)):
        column = work[:, k].copy()
        work[:, k] = 0.0
        work[k, k] = 1.0
        row = work[k] / np.where(column[k] > 0, column[k], np.nan)
        work -= column[:, None] * row
        work[k] = row
    return np.ascontiguousarray(work.transpose(2, 0, 1))


def _limited_step(hessian: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(hessian)
    slope = np.einsum("bij,bi->bj", vectors, gradient)
    # Limiting each eigendirection on its own stops a flat one from shrinking the step in all the others.
    divisor = np.maximum(np.abs(values), np.abs(slope) / _RADIUS + 1e-300)
    step = -np.einsum("bij,bj->bi", vectors, slope / divisor)
    return step, np.sum(slope**2 / np.maximum(np.abs(values), FLAT), axis=1)


def restricted(hessian: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The Hessian with the identity in the rows and columns of the held parameters."""
    return np.where(held[:, :, None] | held[:, None, :], np.eye(held.shape[1]), hessian)


def _positive(hessian: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The rows of fixed parameters mean nothing, and if they were turned with the rest would stiffen it."""
    values, vectors = np.linalg.eigh(restricted(hessian, (bounds.lower == bounds.upper)[None]))
    return np.einsum("bij,bj,bkj->bik", vectors, np.maximum(np.abs(values), _LEAST_EIGENVALUE), vectors)


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update with Powell's damping, which keeps it positive definite."""
    predicted = np.einsum("bij,bj->bi", hessian, step)
    expected = np.sum(step * predicted, axis=1)
    seen = np.sum(step * change, axis=1)
    with np.errstate(all="ignore"):
        blend = np.where(seen >= _POWELL * expected, 1.0, (1 - _POWELL) * expected / (expected - seen))[
            :, None
        ]
        change = blend * change + (1 - blend) * predicted
        updated = hessian + _square(change, np.sum(step * change, axis=1))
        updated -= _square(predicted, expected)
    if (finite := np.isfinite(updated)).all():
        return np.asarray(updated)
    return np.where(finite.all(axis=(1, 2))[:, None, None], updated, hessian)


def _square(vectors: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Each row's outer product with itself, over its divisor."""
    square = np.einsum("bi,bj->bij", vectors, vectors)
    square /= divisors[:, None, None]
    return np.asarray(square)


def _rows(values: np.ndarray, which: np.ndarray) -> np.ndarray:
    """As `values[which]`, for indices or a mask, and several times as quick where rows are short."""
    return values.compress(which, axis=0) if which.dtype == bool else values.take(which, axis=0)


class _Search:
    """The members' current points, and the steps that they try next."""

    def __init__(
        self,
        objective: Objective,
        bounds: Bounds,
        start: np.ndarray,
        accept: Accept | None,
        approximate: Approximate | None,
        inform: Inform | None,
    ) -> None:
        batch, count = start.shape
        self.objective = objective
        self.approximate = approximate
        self.inform = inform
        self.bounds = bounds
        self.accept: Accept = accept or (lambda accepted, finished: None)
        self.point = start
        self.value = np.full(batch, np.nan)
        self.gradient = np.zeros((batch, count))
        self.hessian = np.tile(np.eye(count), (batch, 1, 1))
        self.step = np.zeros((batch, count))
        self.decrement = np.zeros(batch)
        self.slack = np.zeros(batch)
        self.contraction = np.full(batch, _FIRST_CONTRACTION)
        self.status = np.full(batch, Status.RUNNING, dtype=np.int8)
        self.evaluations = np.zeros(batch, dtype=np.int64)
        self.backtracks = np.zeros(batch, dtype=np.int64)
        self.age = np.zeros(batch, dtype=np.int64)

    def begin(self, members: np.ndarray) -> None:
        has_hessian = self.age[members] > 0
        slack = np.where(has_hessian & (self.approximate is not None), _SLACK, 0.0)
        self.slack[members] = slack
        self.value[members], self.gradient[members] = self._evaluate(members, self.point[members], slack)
        usable = np.isfinite(self.value[members])
        self.status[members[~usable]] = Status.NOT_FINITE
        informed = self._inform(members, usable & ~has_hessian)
        self.age[members[informed]] = 1
        has_hessian |= informed
        self._plan(members[usable & has_hessian])
        self.accept(usable, self.status[members] == Status.CONVERGED)
        self._refresh(members[usable & ~has_hessian])

    def advance(self, members: np.ndarray) -> None:
        # 1. Evaluate the trial points, and accept those that fell enough.
        point = _rows(self.point, members)
        trial = self.bounds.clip(point + _rows(self.step, members))
        slack = self._slack(members)
        value, gradient = self._evaluate(members, trial, slack)
        step = trial - point
        before = self.value[members]
        slope = np.sum(step * _rows(self.gradient, members), axis=1)
        error = _ROUNDING * (1 + np.abs(before)) + self.slack[members]
        accepted = value <= before + _ARMIJO * np.minimum(slope, 0) + error
        moved = members[accepted]
        stuck = members[~accepted]

        # 2. Update the Hessians. A step shorter than the error of the gradient before it says nothing.
        clear = accepted & (self.decrement[members] >= self.slack[members])
        learning = members[clear]
        change = _rows(gradient, clear) - _rows(self.gradient, learning)
        self.hessian[learning] = _bfgs_update(_rows(self.hessian, learning), _rows(step, clear), change)
        self._inform(members, accepted & (self.decrement[members] > _INFORMED_ABOVE))

        # 3. Move, plan the next steps, and test for convergence.
        self.point[moved] = _rows(trial, accepted)
        self.value[moved] = value[accepted]
        self.gradient[moved] = _rows(gradient, accepted)
        self.slack[moved] = slack[accepted]
        self.age[moved] += 1
        earlier = self.decrement[moved]
        self._plan(moved)
        self.contraction[moved] = self.decrement[moved] / np.maximum(earlier, TOLERANCE)
        self.accept(accepted, self.status[members] == Status.CONVERGED)

        # 4. Shorten each rejected step to the minimum of a parabola, by a factor of 2 to 10.
        with np.errstate(all="ignore"):
            parabola = -slope / (2 * (value - before - slope))
        self.step[stuck] *= np.clip(np.nan_to_num(parabola[~accepted], nan=0.1), 0.1, 0.5)[:, None]
        self.backtracks[stuck] += 1

        # 5. Replace the Hessians that are old or have failed. If a new one fails, the member has stalled.
        lost = stuck[self.backtracks[stuck] >= _BACKTRACKS]
        self.status[lost[self.age[lost] == 0]] = Status.STALLED
        stale = np.union1d(lost, moved[self.age[moved] >= _REFRESH_EVERY])
        self._refresh(stale[self.status[stale] == Status.RUNNING])

    def _inform(self, members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Replace the Hessians of the `wanted` rows of the latest evaluation. Return those replaced."""
        if self.inform is None or not wanted.any():
            return np.zeros_like(wanted)
        hessian = self.inform()
        informed = wanted & np.isfinite(hessian).all(axis=(1, 2))
        self.hessian[members[informed]] = _positive(hessian[informed], self.bounds)
        return np.asarray(informed)

    def _slack(self, members: np.ndarray) -> np.ndarray:
        """None for a step that may be the last, is being retried, or comes before differences are taken."""
        decrement = self.decrement[members]
        far = decrement * np.minimum(self.contraction[members], _SLOWEST_CONTRACTION) > 10 * TOLERANCE
        far &= (self.backtracks[members] == 0) & (self.age[members] + 1 < _REFRESH_EVERY)
        return np.where(far & (self.approximate is not None), _SLACK * np.minimum(decrement, 1.0), 0.0)

    def _evaluate(
        self, members: np.ndarray, points: np.ndarray, slack: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.approximate is None or slack is None:
            value, gradient = self.objective(members, points)
        else:
            value, gradient = self.approximate(members, points, slack)
        np.add.at(self.evaluations, members, 1)
        if np.isfinite(value).all() and np.isfinite(gradient).all():
            return value, gradient
        finite = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        return np.where(finite, value, np.inf), np.where(finite[:, None], gradient, 0.0)

    def _plan(self, members: np.ndarray) -> None:
        """Choose the next step, and mark the members that need none."""
        gradient = _rows(self.gradient, members)
        held = self.bounds.held(_rows(self.point, members), gradient)
        self.step[members], decrement = newton_step(_rows(self.hessian, members), gradient, held)
        self.decrement[members] = decrement
        self.backtracks[members] = 0
        self.status[members[(decrement < TOLERANCE) & (self.slack[members] == 0)]] = Status.CONVERGED

    def _refresh(self, members: np.ndarray) -> None:
        """Replace the Hessian by forward differences of the gradient, stepping away from the limits."""
        if members.size == 0:
            return
        if (inexact := members[self.slack[members] > 0]).size:
            self.value[inexact], self.gradient[inexact] = self._evaluate(inexact, self.point[inexact])
            self.slack[inexact] = 0.0
            self.status[inexact[~np.isfinite(self.value[inexact])]] = Status.STALLED
            members = members[self.status[members] == Status.RUNNING]
        point = self.point[members]
        count = point.shape[1]
        free = np.flatnonzero(self.bounds.lower < self.bounds.upper)
        if free.size and members.size:
            size = np.where(point + _DIFFERENCE > self.bounds.upper, -_DIFFERENCE, _DIFFERENCE)[:, free, None]
            probes = point[:, None, :] + size * np.eye(count)[free]
            value, gradient = self._evaluate(np.repeat(members, free.size), probes.reshape(-1, count))
            jacobian = (gradient.reshape(probes.shape) - self.gradient[members, None, :]) / size
            usable = np.isfinite(value).reshape(len(members), free.size).all(axis=1)
            hessian = self.hessian[members]
            block = jacobian[:, :, free]
            hessian[np.ix_(usable, free, free)] = ((block + block.transpose(0, 2, 1)) / 2)[usable]
            self.hessian[members] = _positive(hessian, self.bounds)
        self.age[members] = 0
        self._plan(members)
