"""Fit a detection function to a survey's sightings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.arguments import require_kind
from densurf._support.errors import ConvergenceError, InputError, announce, rows_of, source_of, suggest
from densurf.distance.detection.cautions import with_cautions
from densurf.distance.detection.model import Detection
from densurf.distance.detection.window import Observers, Window, sighting_table
from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.adjustments import SERIES, Adjustments
from densurf.likelihoods.detection.curve import Curve
from densurf.likelihoods.detection.keys import KEYS
from densurf.likelihoods.detection.likelihood import DistanceLikelihood
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula

_MOST_TERMS = 5
_HIGHEST_ORDER = 20


def fit_detection(
    survey: Survey,
    *,
    key: str = "half_normal",
    formula: str = "1",
    truncation: float | str | None = None,
    left_truncation: float | str = 0,
    bins: Sequence[float] | None = None,
    adjustments: Mapping[str, Any] | None = None,
    observers: Observers | None = None,
) -> Detection:
    """Fit a detection function to all of a survey's sightings, by maximum likelihood.

    Parameters
    ----------
    survey : Survey
        Lines or points with distances. Every sighting inside the truncation is fitted, whether or not it is
        counted.
    key : {"half_normal", "hazard_rate", "uniform", "gamma"}
        The form of the curve. A hazard rate's shape lies between 1 and 50. "gamma" peaks away from the line.
    formula : str
        The covariates of the log of the key's scale, from the sightings or their segments.
    truncation, left_truncation : float or str
        The furthest and the nearest distance, in the survey's unit, or the share of sightings to leave out,
        such as "5%". By default nothing is left out.
    bins : sequence of float, optional
        Edges at which to group exact distances. A distance on an edge goes to the nearer bin. Columns
        `distbegin` and `distend` need none.
    adjustments : dict, optional
        Such as `{"series": "cosine", "orders": [2]}`. The series may also be "hermite" or "polynomial".
        Without `orders`, up to five terms are added for as long as they lower the AIC. The curve is held
        monotone.
    observers : {"independent", "trial"}, optional
        For double-observer data, "independent" fits what either observer saw, and "trial" what observer 1
        saw.

    Returns
    -------
    Detection
        The fitted function.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, key="hazard_rate", truncation=1.0)
    >>> round(detection.average_p, 1)
    0.6
    """
    require_kind("survey", survey, Survey)
    detection = fit_quietly(
        survey,
        key=key,
        formula=formula,
        truncation=truncation,
        left_truncation=left_truncation,
        bins=bins,
        adjustments=adjustments,
        observers=observers,
    )
    announce(detection.warnings)
    return detection


def fit_quietly(survey: Survey, **options: Any) -> Detection:
    """`fit_detection` without its announcements."""
    defaults = fit_detection.__kwdefaults__ or {}
    for name in options.keys() - defaults.keys():
        raise InputError(f"A detection function has no option '{name}'. {suggest(name, defaults)}")
    options = defaults | options
    key = options["key"]
    if key not in KEYS:
        raise InputError(f"There is no detection key '{key}'. {suggest(str(key), KEYS)}")
    if survey.transect == "plot":
        raise InputError(
            "Everything in a plot is taken to be seen, so a plot survey has no detection function. Leave it "
            'out, or set transect = "line" or "point" if the sightings have distances.'
        )
    candidates = _candidate_adjustments(options["adjustments"], key)
    table = sighting_table(survey)
    limits = options["left_truncation"], options["truncation"]
    window = Window.choose(table, limits, options["bins"], options["observers"])
    used = window.within(table)
    sightings = table[used]
    _check_sizes(sightings, window)
    _check_enough(sightings, table, window, survey.units.distance, needed=2 if KEYS[key].has_scale else 1)
    if key == "gamma":
        _check_gamma(sightings, window, adjusted=options["adjustments"] is not None)
    formula = Formula.learn(options["formula"], sightings)
    design = formula.matrix(sightings)
    if not KEYS[key].has_scale:
        if formula.variables:
            raise InputError(
                "The uniform key has no scale for covariates to act on. Drop the formula, or use the "
                "half-normal or hazard-rate key."
            )
        design = design[:, :0]
    elif design.shape[1] == 0:
        raise InputError(f"The detection formula '{options['formula']}' has no terms. Use \"1\" for none.")

    curve = Curve(key, candidates[0], window.left, window.right, survey.transect == "point")
    likelihood = DistanceLikelihood(curve, *window.limits(sightings), design)
    if problem := _not_identified(likelihood):
        raise InputError(f"{source_of(table)}: {problem}")
    likelihood, point = _select(likelihood, candidates[1:])
    return with_cautions(
        Detection(window, formula, likelihood, point, used, survey.units.distance), sightings
    )


def _select(
    likelihood: DistanceLikelihood, larger: list[Adjustments]
) -> tuple[DistanceLikelihood, np.ndarray]:
    """Fit, and then move on to each larger series for as long as it lowers the AIC."""
    best = fitting.fit(likelihood)
    if not best.converged[0]:
        zeros = int(np.sum(likelihood.upper == 0))
        spike = f" {zeros} distances are exactly 0; if they were rounded, give bins." if zeros else ""
        raise ConvergenceError(
            f"The {likelihood.curve.key} detection function did not converge. Try fewer covariates or "
            "adjustments, another key, or a nearer truncation." + spike
        )
    for adjustments in larger:
        candidate = replace(likelihood, curve=replace(likelihood.curve, adjustments=adjustments))
        if _not_identified(candidate):
            break
        fits = fitting.fit(candidate)
        if not (fits.converged[0] and fits.value[0] + 1 < best.value[0]):
            break
        likelihood, best = candidate, fits
    return likelihood, best.point[0]


def _candidate_adjustments(given: Mapping[str, Any] | None, key: str) -> list[Adjustments]:
    if given is None:
        return [Adjustments()]
    if not isinstance(given, Mapping):
        raise InputError(
            f'adjustments = {given!r} must be a table, such as {{ series = "cosine", orders = [2] }}.'
        )
    for name in given.keys() - {"series", "orders"}:
        raise InputError(f"adjustments has no key '{name}'. {suggest(name, ('series', 'orders'))}")
    series = given.get("series", "cosine")
    orders = given.get("orders")
    if series not in SERIES:
        raise InputError(f"There is no adjustment series '{series}'. {suggest(str(series), SERIES)}")
    step = 1 if series == "cosine" else 2
    if orders is None:
        first = step * (2 if KEYS[key].has_scale else 1)
        return [
            Adjustments(series, tuple(range(first, first + step * n, step))) for n in range(_MOST_TERMS + 1)
        ]
    orders = np.atleast_1d(orders).tolist()
    if any(order not in range(step, _HIGHEST_ORDER + 1, step) for order in orders) or len(set(orders)) < len(
        orders
    ):
        raise InputError(
            f"The orders of a {series} series must be different {'whole' if step == 1 else 'even'} numbers "
            f"from {step} to {_HIGHEST_ORDER}, and these are {orders}."
        )
    return [Adjustments(series, tuple(sorted(int(order) for order in orders)))]


def _check_enough(
    sightings: pd.DataFrame, table: pd.DataFrame, window: Window, unit: str, needed: int
) -> None:
    if len(sightings) >= needed:
        return
    found = "there is only one sighting" if len(sightings) else "there are no sightings"
    remedy = "Pool sightings from similar surveys."
    if len(table) > len(sightings):
        remedy = f"The table has {len(table):,} rows: check the truncation and the unit of distance."
    raise InputError(
        f"{source_of(table)}: {found} between {window.left:g} and {window.right:g} {unit}, so no detection "
        f"function can be fitted. {remedy}"
    )


def _check_sizes(sightings: pd.DataFrame, window: Window) -> None:
    """The reader lets a far sighting lack its size, in case it is truncated."""
    if (blank := sightings["size"].isna() & (sightings["segment"] >= 0)).any():
        raise InputError(
            f"{source_of(sightings)}: 'size' is missing in {rows_of(sightings, blank)}, within the "
            f"truncation of {window.right:g}. Fill in the values, or truncate nearer."
        )


def _check_gamma(sightings: pd.DataFrame, window: Window, *, adjusted: bool) -> None:
    if adjusted:
        raise InputError("The gamma key takes no adjustments, which are held monotone. Leave them out.")
    if (on_line := window.limits(sightings)[1] == 0).any():
        raise InputError(
            f"{source_of(sightings)}: the distance is 0 in {rows_of(sightings, on_line)}, where the gamma "
            "key sees nothing. Give `bins` or a small `left_truncation`, or use another key."
        )


def _not_identified(likelihood: DistanceLikelihood) -> str | None:
    """Why these distances cannot determine this curve, if they cannot."""
    curve, lower, upper = likelihood.curve, likelihood.lower, likelihood.upper
    if likelihood.count == 0:
        return None
    if np.ptp(lower) == 0 and np.ptp(upper) == 0:
        place = f"at the distance {lower[0]:g}"
        if upper[0] > lower[0]:
            place = f"in a single distance bin, from {lower[0]:g} to {upper[0]:g}"
        return (
            f"every sighting is {place}, so the fall of detection with distance cannot be estimated, and "
            'neither can its CV. Use finer distances, or key = "uniform" for a strip in which everything is '
            "seen."
        )
    if likelihood.count >= len(lower):
        return f"{len(lower)} sightings cannot determine {likelihood.count} detection parameters. Use fewer."
    bins = len(np.unique(np.concatenate([[curve.left, curve.right], lower, upper]))) - 1
    per_curve = curve.key_function.has_scale + curve.key_function.has_shape + len(curve.adjustments.orders)
    if np.all(upper > lower) and per_curve >= bins:
        return (
            f"{bins} distance bins can determine at most {bins - 1} of a detection curve's parameters, and "
            f"this one has {per_curve}. Use more bins, fewer adjustments, or the half-normal key."
        )
    return None
