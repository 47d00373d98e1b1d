"""A detection function for each of many surveys, all in one search.

Each survey has the starts, the working scale and the optimiser of a fit by itself. Only the work on tables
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
from densurf.distance.platforms import AnyDetection
from densurf.distance.platforms.fitting import fit_platforms_quietly
from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve
from densurf.likelihoods.detection.keys import KEYS
from densurf.likelihoods.detection.likelihood import DistanceLikelihood
from densurf.simulation.scenario import SimulatedSurvey
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula

_FEW = 20
_SEEN = {"object", "distance", "segment"}
_PLAIN = {"key", "formula", "truncation", "left_truncation"}


def detections_of(surveys: Sequence[SimulatedSurvey]) -> Sequence[AnyDetection | None]:
    """Each survey's detection function or platforms, or None where there is none, or no fit."""
    if surveys[0].platforms is not None:
        return list(map(_platforms, surveys))
    if surveys[0].detection is None:
        return [None] * len(surveys)
    return fit_detections([each.survey for each in surveys], surveys[0].detection)


def _platforms(simulated: SimulatedSurvey) -> AnyDetection | None:
    try:
        return fit_platforms_quietly(simulated.survey, simulated.platforms or {})
    except (InputError, ConvergenceError):
        return None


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
    tables = [sighting_table(survey) for survey in surveys]
    first = surveys[0]
    pooled = pd.concat(tables, ignore_index=True)
    within = window.covers(pooled)
    distances = pooled["distance"].to_numpy(float)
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
    if not unfitted:
        return {}
    fits = fitting.fit_each([detection.likelihood for detection in unfitted.values()])
    return {
        at: replace(detection, point=point)
        for (at, detection), point, converged in zip(
            unfitted.items(), fits.point, fits.converged, strict=True
        )
        if converged
    }
