"""Maximum likelihood for a batch of starts or of weights, with adjusted curves held monotone."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from densurf.engine.backend import Backend
from densurf.engine.optimiser import Objective, inverses, minimise
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.cases import Cases, padded
from densurf.likelihoods.detection.device import DeviceLikelihood
from densurf.likelihoods.detection.likelihood import DistanceLikelihood, jacobian

FEASIBLE = 1e-6
"""A constraint broken by less than this moves g by less than the search's own tolerance."""
_OUTER_ROUNDS = 20
"""Each round cuts the violation tenfold or raises the penalty fivefold, so needing more is failure."""
_INNER_ROUNDS = 60
"""An inner search that has not ended by then does better with fresh multipliers."""
_BORROWED = 1e-3
"""The weight of a sighting lent to a resample: enough to fix one coefficient, too little to move others."""
_WEIGHTS_AT_ONCE = 2_000_000
"""About 16 MB of weights."""
_IN_CACHE = 64
"""The replicates whose weights are transposed at once."""
_NO_INFORMATION = 1e-9
"""An eigenvalue of the design's cross-products that is zero but for rounding."""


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


def fit_each(likelihoods: Sequence[DistanceLikelihood]) -> Fits:
    """`fit` of many surveys' exact distances under one unadjusted curve, all in one search."""
    cases = Cases.stacked([likelihood.arrays for likelihood in likelihoods])
    counts = padded([np.bincount(likelihood.case) for likelihood in likelihoods], repeat=False)
    starts = np.array([cold_starts(likelihood) for likelihood in likelihoods])
    surveys, tries, parameters = starts.shape

    def objective(rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return cases.of(rows // tries).objective(points, counts[rows // tries])

    optimum = minimise(objective, starts.reshape(-1, parameters), likelihoods[0].bounds)
    values = np.where(optimum.converged, optimum.value, np.inf).reshape(surveys, tries)
    best = tries * np.arange(surveys) + values.argmin(axis=1)
    return Fits(optimum.point[best], optimum.value[best], optimum.converged[best])


def refit(
    likelihood: DistanceLikelihood,
    point: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray | None = None,
    backend: Backend | None = None,
) -> Fits:
    """Fit each row of weights (batch, sightings), starting from the fit to all the sightings.

    With `units` (sightings,), each sighting has that column of the weights. A GPU's `backend` evaluates an
    unadjusted curve there, unless every shape would cost it a compilation.
    """
    batch, sightings = len(weights), len(likelihood.case)
    units = np.arange(sightings) if units is None else units
    to_cases = sparse.csr_array(
        (np.ones(sightings), (likelihood.case, units)), (len(likelihood.row), weights.shape[1])
    )
    fits = Fits(np.tile(point, (batch, 1)), np.full(batch, np.nan), np.zeros(batch, dtype=bool))
    replicates = np.flatnonzero(weights @ to_cases.sum(axis=0))
    hessian = _hessian(likelihood, point)

    def counts_of(chunk: np.ndarray) -> np.ndarray:
        counts = np.empty((len(chunk), len(likelihood.row)))
        for first in range(0, len(chunk), _IN_CACHE):
            rows = slice(first, first + _IN_CACHE)
            counts[rows] = (to_cases @ weights[chunk[rows]].T).T
        return _with_every_level(likelihood, counts)

    if backend is None or backend.name == "cpu" or backend.fixed_shapes or hessian is None:
        for chunk in _chunks(replicates, _WEIGHTS_AT_ONCE // sightings):
            solved = solve(likelihood, fits.point[chunk], counts_of(chunk), hessian)
            fits.point[chunk], fits.value[chunk], fits.converged[chunk] = solved
        return fits
    with backend.reserve():
        device = DeviceLikelihood(likelihood, backend)
        for chunk in _chunks(replicates, backend.capacity(device.member_bytes)):
            ends = minimise(
                device.objective(counts_of(chunk)), fits.point[chunk], likelihood.bounds, hessian=hessian
            )
            fits.point[chunk], fits.value[chunk], fits.converged[chunk] = (
                ends.point,
                ends.value,
                ends.converged,
            )
    return fits


def _chunks(replicates: np.ndarray, size: int) -> list[np.ndarray]:
    size = max(size, 1)
    return [replicates[first : first + size] for first in range(0, len(replicates), size)]


def _hessian(likelihood: DistanceLikelihood, point: np.ndarray) -> np.ndarray | None:
    """The Hessian for all the sightings, which spares each resample the differences for its own."""
    if likelihood.count == 0 or likelihood.curve.adjustments.orders:
        return None
    counts = likelihood.case_weights(np.ones((1, len(likelihood.case))))
    return minimise(_objective(likelihood, counts), point[None], likelihood.bounds, max_rounds=0).hessian


def _objective(likelihood: DistanceLikelihood, counts: np.ndarray) -> Objective:
    return lambda replicates, points: likelihood.objective(points, counts[replicates])


def _with_every_level(likelihood: DistanceLikelihood, counts: np.ndarray) -> np.ndarray:
    """Where a resample says nothing of a coefficient, lend it the original sightings that do.

    They get so little weight that they leave the other parameters alone.
    """
    design = likelihood.whitened[likelihood.row]
    original = np.bincount(likelihood.case)
    size = design.shape[1]
    squares = (design[:, :, None] * design[:, None, :]).reshape(len(design), size**2)
    chunks = [(counts[first : first + _IN_CACHE] > 0) @ squares for first in range(0, len(counts), _IN_CACHE)]
    products = np.concatenate(chunks).reshape(len(counts), size, size)
    for replicate in np.flatnonzero(~(np.einsum("bii->b", inverses(products)) < 1 / _NO_INFORMATION)):
        values, vectors = np.linalg.eigh(products[replicate])
        outside = np.abs(design @ vectors[:, values < _NO_INFORMATION]).max(axis=1, initial=0) > 1e-6
        counts[replicate] += _BORROWED * original * (outside & (counts[replicate] == 0))
    return counts


def cold_starts(likelihood: DistanceLikelihood) -> np.ndarray:
    """Working points (starts, parameters): narrow to wide scales, by spiked to square shapes."""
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
    hessian: np.ndarray | None = None,
) -> Fits:
    """Fit each replicate from its start, with its own weights (batch, cases)."""
    if likelihood.count == 0:
        return Fits(starts, likelihood.objective(starts, counts)[0], np.ones(len(starts), dtype=bool))
    if likelihood.curve.adjustments.orders:
        return _solve_monotone(likelihood, starts, counts)
    optimum = minimise(_objective(likelihood, counts), starts, likelihood.bounds, hessian=hessian)
    return Fits(optimum.point, optimum.value, optimum.converged)


def _solve_monotone(likelihood: DistanceLikelihood, starts: np.ndarray, counts: np.ndarray) -> Fits:
    """The augmented Lagrangian method. Each replicate has its own multipliers and its own penalty."""
    points = starts.copy()
    batch = len(starts)
    multipliers = np.zeros(likelihood.constraints(points).shape)
    penalty = counts.sum(axis=1)
    violation = np.full(batch, np.inf)
    converged = np.zeros(batch, dtype=bool)
    running = np.arange(batch)
    failures = np.zeros(batch, dtype=np.int64)

    def updated_multipliers(replicates: np.ndarray, trials: np.ndarray) -> np.ndarray:
        step = penalty[replicates, None] * likelihood.constraints(trials)
        return np.maximum(multipliers[replicates] + step, 0)

    @np.errstate(all="ignore")
    def objective(rows: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        replicates = running[rows]
        value, gradient = likelihood.objective(trials, counts[replicates])
        updated = updated_multipliers(replicates, trials)
        value += np.sum(updated**2 - multipliers[replicates] ** 2, axis=1) / (2 * penalty[replicates])
        active = updated.any(axis=1)
        gradients = jacobian(likelihood.constraints, trials[active])
        gradient[active] += np.einsum("bc,bcj->bj", updated[active], gradients)
        return value, gradient

    for _ in range(_OUTER_ROUNDS):
        optimum = minimise(objective, points[running], likelihood.bounds, max_rounds=_INNER_ROUNDS)
        points[running] = optimum.point
        updated = updated_multipliers(running, optimum.point)
        gap = np.abs(updated - multipliers[running]).max(axis=1) / penalty[running]
        multipliers[running] = updated
        penalty[running] *= np.where(gap > violation[running] / 10, 5.0, 1.0)
        violation[running] = gap
        converged[running] = optimum.converged & (gap < FEASIBLE)
        # A replicate that keeps failing to settle inside the constraints is running away.
        failures[running] += ~optimum.converged & (gap < FEASIBLE)
        running = running[~converged[running] & np.isfinite(optimum.value) & (failures[running] < 3)]
        if running.size == 0:
            break
    return Fits(points, likelihood.objective(points, counts)[0], converged)
