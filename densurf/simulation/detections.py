"""A detection function for each of many surveys, all in one search.

Each member has the starts, the working scale and the optimiser of a fit by itself. Only the work on tables
and the arithmetic are shared. What needs more care, such as adjustments or few sightings, is fitted alone.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import ConvergenceError, InputError
from densurf.distance.detection import Detection
from densurf.distance.detection.fit import fit_quietly
from densurf.distance.detection.window import Window, sighting_table
from densurf.engine.optimiser import minimise
from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve, Settings
from densurf.likelihoods.detection.keys import KEYS
from densurf.likelihoods.detection.likelihood import DistanceLikelihood
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula

_FEW = 20
_SEEN = {"object", "distance", "segment"}
_ENTRIES = 50_000
_PLAIN = {"key", "formula", "truncation", "left_truncation"}


def fit_detections(surveys: Sequence[Survey], options: dict[str, Any]) -> list[Detection | None]:
    """`fit_detection` of surveys on one layout, with None for each that it refuses or cannot fit."""
    found: dict[int, Detection] = {}
    limits = options.get("left_truncation", 0.0), options["truncation"]
    if options.keys() <= _PLAIN and KEYS[options["key"]].has_scale and all(map(_is_distance, limits)):
        with suppress(InputError):  # Each survey then meets its own refusal.
            found = _together(surveys, Window(float(limits[0]), float(limits[1]), None, None), options)
    return [found.get(at) or _alone(survey, options) for at, survey in enumerate(surveys)]


def _is_distance(limit: Any) -> bool:
    return isinstance(limit, int | float)


def _alone(survey: Survey, options: dict[str, Any]) -> Detection | None:
    try:
        return fit_quietly(survey, **options)
    except (InputError, ConvergenceError):
        return None


@dataclass(frozen=True, eq=False)
class _Tabulated(Formula):
    """A formula that has its matrix for one survey's `sightings`, by their index, and for its `segments`."""

    sightings: np.ndarray
    segments: Callable[[], np.ndarray]

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        return self.sightings[table.index] if set(table.columns) >= _SEEN else self.segments()


def _together(surveys: Sequence[Survey], window: Window, options: dict[str, Any]) -> dict[int, Detection]:
    tables, first = [sighting_table(survey) for survey in surveys], surveys[0]
    pooled = pd.concat(tables, ignore_index=True)
    within, distances = window.covers(pooled), pooled["distance"].to_numpy(float)
    formula = Formula.learn(options["formula"], pooled[within])
    design = np.full((len(pooled), len(formula.names)), np.nan)
    design[within] = formula.matrix(pooled[within])
    on_segments = cache(partial(formula.matrix, first.segments))
    curve = Curve(options["key"], Adjustments(), window.left, window.right, first.transect == "point")
    unfitted = {}
    for at, rows in enumerate(
        np.split(np.arange(len(pooled)), np.cumsum([len(each) for each in tables])[:-1])
    ):
        used = rows[within[rows]]
        if (
            len(used) >= max(_FEW, 2 * design.shape[1])
            and np.linalg.matrix_rank(design[used]) == design.shape[1]
        ):
            likelihood = DistanceLikelihood(curve, distances[used], distances[used], design[used])
            own = _Tabulated(**vars(formula), sightings=design[rows], segments=on_segments)
            unfitted[at] = Detection(window, own, likelihood, np.empty(0), within[rows], first.units.distance)
    points = _search([each.likelihood for each in unfitted.values()]) if unfitted else np.empty((0, 0))
    return {
        at: replace(detection, point=point)
        for (at, detection), point in zip(unfitted.items(), points, strict=True)
        if np.isfinite(point).all()
    }


def _search(likelihoods: list[DistanceLikelihood]) -> np.ndarray:
    """The best of each one's starts (members, parameters), or NaN where none converged."""
    stack, starts = _Stack(likelihoods), np.array([fitting.cold_starts(each) for each in likelihoods])
    members, tries, count = starts.shape
    optimum = minimise(
        lambda rows, points: stack.objective(rows // tries, points),
        starts.reshape(-1, count),
        likelihoods[0].bounds,
    )
    values = np.where(optimum.converged, optimum.value, np.inf).reshape(members, tries)
    best = optimum.point.reshape(starts.shape)[np.arange(members), values.argmin(axis=1)]
    return np.where(np.isfinite(values.min(axis=1))[:, None], best, np.nan)


class _Stack:
    """Likelihoods of exact distances under one curve, padded to one length with sightings of no weight."""

    def __init__(self, likelihoods: list[DistanceLikelihood]) -> None:
        self.curve, self.shaped = likelihoods[0].curve, likelihoods[0].scale_columns.start
        rows = [each.row[each.case] for each in likelihoods]
        self.distances = _padded([each.lower for each in likelihoods], "edge")
        self.row, self.weights = (
            _padded(rows, "edge"),
            _padded([np.ones(len(each)) for each in rows], "constant"),
        )
        self.design = _padded([each.whitened for each in likelihoods], "edge")
        self.tallies = _padded([np.bincount(each) for each in rows], "constant")

    def objective(self, members: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = max(1, _ENTRIES // self.row.shape[1])
        parts = [
            self._some(members[at : at + size], points[at : at + size]) for at in range(0, len(points), size)
        ]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    @np.errstate(all="ignore")
    def _some(self, members: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each distinct row's log integral for each of its sightings, less each sighting's log g."""
        curve, design, row = self.curve, self.design[members], self.row[members]
        weights, tallies = self.weights[members], self.tallies[members]
        log_scale = np.einsum("bk,brk->br", points[:, self.shaped :], design)
        shape = np.exp(points[:, :1]) if self.shaped else np.ones((len(points), 1))
        settings = Settings(log_scale, shape, points[:, :0])
        log_total, total_slopes = curve.log_integral(curve.left, curve.right, settings)
        own = settings._replace(log_scale=np.take_along_axis(log_scale, row, axis=1))
        log_g, slopes = curve.log_value(self.distances[members], own)
        slots = (row + tallies.shape[1] * np.arange(len(row))[:, None]).ravel()
        seen = np.bincount(slots, (weights * slopes[..., 1]).ravel(), tallies.size).reshape(tallies.shape)
        by_scale = np.einsum("br,brk->bk", tallies * total_slopes[..., 1] - seen, design)
        by_shape = np.sum(tallies * total_slopes[..., 0], axis=1) - np.sum(weights * slopes[..., 0], axis=1)
        value = np.sum(tallies * log_total, axis=1) - np.sum(weights * log_g, axis=1)
        return value, np.hstack([by_shape[:, None][:, : self.shaped], by_scale])


def _padded(arrays: list[np.ndarray], mode: Any) -> np.ndarray:
    longest = max(map(len, arrays))
    return np.array(
        [np.pad(each, [(0, longest - len(each))] + [(0, 0)] * (each.ndim - 1), mode) for each in arrays]
    )
