"""Maximum likelihood for a batch of starts or of weights, with adjusted curves held monotone."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from densurf.engine.optimiser import Objective, minimise
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.likelihood import DistanceLikelihood, jacobian

FEASIBLE = 1e-6
_OUTER_ROUNDS = 20
_INNER_ROUNDS = 60
_BORROWED = 1e-3
_ENTRIES = 2_000_000


class Fits(NamedTuple):
    """Working points (batch, parameters), their negative log-likelihoods, and which have converged."""

    point: np.ndarray
    value: np.ndarray
    converged: np.ndarray


def fit(likelihood: DistanceLikelihood) -> Fits:
    """The best of several starts, as a batch of one."""
    starts = cold_starts(likelihood)
    counts = likelihood.case_weights(np.ones((1, len(likelihood.case))))
    fits = solve(likelihood, starts, np.broadcast_to(counts, (len(starts), counts.shape[1])))
    best = np.lexsort((fits.value, ~fits.converged))[:1]
    return Fits(fits.point[best], fits.value[best], fits.converged[best])


def refit(likelihood: DistanceLikelihood, point: np.ndarray, weights: np.ndarray) -> Fits:
    """Fit each row of weights (batch, sightings), starting from the fit to all the sightings."""
    batch = len(weights)
    fits = Fits(np.tile(point, (batch, 1)), np.full(batch, np.nan), np.zeros(batch, dtype=bool))
    members = np.flatnonzero(weights.any(axis=1))
    size = max(1, _ENTRIES // weights.shape[1])
    curvature = _curvature(likelihood, point)
    for start in range(0, len(members), size):
        chunk = members[start : start + size]
        counts = _with_every_level(likelihood, likelihood.case_weights(weights[chunk]))
        for whole, part in zip(fits, solve(likelihood, fits.point[chunk], counts, curvature), strict=True):
            whole[chunk] = part
    return fits


def _curvature(likelihood: DistanceLikelihood, point: np.ndarray) -> np.ndarray | None:
    """The Hessian for all the sightings, which spares each resample the differences for its own."""
    if likelihood.count == 0 or likelihood.curve.adjustments.orders:
        return None
    counts = likelihood.case_weights(np.ones((1, len(likelihood.case))))
    return minimise(_objective(likelihood, counts), point[None], likelihood.bounds, max_rounds=0).hessian


def _objective(likelihood: DistanceLikelihood, counts: np.ndarray) -> Objective:
    return lambda members, points: likelihood.objective(points, counts[members])


def _with_every_level(likelihood: DistanceLikelihood, counts: np.ndarray) -> np.ndarray:
    """Where a resample says nothing of a coefficient, lend it the original sightings that do.

    They get so little weight that they leave the other parameters alone.
    """
    design = likelihood.whitened[likelihood.row]
    original = np.bincount(likelihood.case)
    values, vectors = np.linalg.eigh(np.einsum("bc,cj,ck->bjk", counts > 0, design, design))
    for member in np.flatnonzero((values < 1e-9).any(axis=1)):
        outside = np.abs(design @ vectors[member][:, values[member] < 1e-9]).max(axis=1) > 1e-6
        counts[member] += _BORROWED * original * (outside & (counts[member] == 0))
    return counts


def cold_starts(likelihood: DistanceLikelihood) -> np.ndarray:
    curve = likelihood.curve
    middle = (likelihood.lower + likelihood.upper) / 2
    typical = max(np.sqrt(np.mean(middle**2) / (1 + curve.point)), 1e-3 * curve.right)
    constant = np.linalg.lstsq(likelihood.whitened, np.ones(len(likelihood.rows)))[0]
    key = curve.key_function
    shapes = [[np.log(shape)] for shape in (1.3, 3.0, 8.0)] if key.has_shape else [[]]
    scales = (0.4, 1.0, 1.6) if key.has_scale else (1.0,)
    starts = np.array(
        [[*shape, *constant * np.log(typical * scale)] for shape, scale in itertools.product(shapes, scales)]
    )
    orders = len(curve.adjustments.orders)
    if orders == 0:
        return starts
    # Starting from the fit with one term fewer means that a term never lowers the likelihood.
    fewer = Adjustments(curve.adjustments.series, curve.adjustments.orders[:-1])
    nested = fit(replace(likelihood, curve=replace(curve, adjustments=fewer))).point
    return np.vstack([np.pad(nested, ((0, 0), (0, 1))), np.pad(starts, ((0, 0), (0, orders)))])


def solve(
    likelihood: DistanceLikelihood,
    starts: np.ndarray,
    counts: np.ndarray,
    curvature: np.ndarray | None = None,
) -> Fits:
    """Fit each member from its start, with its own weights (batch, cases)."""
    if likelihood.count == 0:
        return Fits(starts, likelihood.objective(starts, counts)[0], np.ones(len(starts), dtype=bool))
    if likelihood.curve.adjustments.orders:
        return _solve_monotone(likelihood, starts, counts)
    optimum = minimise(_objective(likelihood, counts), starts, likelihood.bounds, hessian=curvature)
    return Fits(optimum.point, optimum.value, optimum.converged)


def _solve_monotone(likelihood: DistanceLikelihood, starts: np.ndarray, counts: np.ndarray) -> Fits:
    """The augmented Lagrangian method. Each member has its own multipliers and its own penalty."""
    points, batch = starts.copy(), len(starts)
    multipliers = np.zeros(likelihood.constraints(points).shape)
    penalty, violation = counts.sum(axis=1), np.full(batch, np.inf)
    converged, running = np.zeros(batch, dtype=bool), np.arange(batch)
    failures = np.zeros(batch, dtype=np.int64)

    def pressure(members: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.maximum(multipliers[members] + penalty[members, None] * likelihood.constraints(trials), 0)

    @np.errstate(all="ignore")
    def objective(rows: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = running[rows]
        value, gradient = likelihood.objective(trials, counts[members])
        force = pressure(members, trials)
        value += np.sum(force**2 - multipliers[members] ** 2, axis=1) / (2 * penalty[members])
        pressed = force.any(axis=1)
        normals = jacobian(likelihood.constraints, trials[pressed])
        gradient[pressed] += np.einsum("bc,bcj->bj", force[pressed], normals)
        return value, gradient

    for _ in range(_OUTER_ROUNDS):
        optimum = minimise(objective, points[running], likelihood.bounds, max_rounds=_INNER_ROUNDS)
        points[running] = optimum.point
        force = pressure(running, optimum.point)
        gap = np.abs(force - multipliers[running]).max(axis=1) / penalty[running]
        multipliers[running] = force
        penalty[running] *= np.where(gap > violation[running] / 10, 5.0, 1.0)
        violation[running] = gap
        converged[running] = optimum.converged & (gap < FEASIBLE)
        # A member that keeps failing to settle inside the constraints is running away.
        failures[running] += ~optimum.converged & (gap < FEASIBLE)
        running = running[~converged[running] & np.isfinite(optimum.value) & (failures[running] < 3)]
        if running.size == 0:
            break
    return Fits(points, likelihood.objective(points, counts)[0], converged)
