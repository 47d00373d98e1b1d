"""What a user should know about a fitted detection function."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.errors import listed, rows_of, source_of
from densurf.distance.detection.model import Detection
from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.keys import GammaKey
from densurf.likelihoods.detection.likelihood import LARGEST_SHAPE, DistanceLikelihood
from densurf.tables.columns import find_column, label_of

_FEW_IN_ALL = 20
_FEW_AT_LEVEL = 5
_FLAT = 0.99
_SPIKE = 0.01
_VAGUE = 0.5
_BY_CHANCE = 1e-4
# A gap that moves the density by more than a tenth is reported on weaker evidence.
_CHANGE_THAT_MATTERS = 0.1
_BY_CHANCE_IF_IT_MATTERS = 0.01
# A curve does not bend for a gap of less than this share of the distances, and one of a sliver is rounding.
_WORTH_A_REFIT = 0.1
_SLIVER = 1e-6
_FEW_VALUES = 15
_HEAP = 10


def with_cautions(detection: Detection, sightings: pd.DataFrame) -> Detection:
    """The fit with its warnings, given the sightings that were fitted."""
    uncertain, sparse = _sparse_levels(detection, sightings)
    detection = replace(detection, uncertain=uncertain)
    messages = [*sparse, *_limits(detection, sightings), *_shape(detection), *_precision(detection)]
    # Each of these would set off the later ones, whose remedies would then be wrong.
    messages += _heaps(detection) or _empty_ends(detection) or _hollow(detection)
    likelihood = detection.likelihood
    if likelihood.curve.point and np.any(likelihood.upper == 0):
        messages.append(
            f"{source_of(sightings)}: a radial distance of exactly 0, in "
            f"{rows_of(sightings, likelihood.upper == 0)}, has no density. It is fitted as a very small "
            "distance, and the log-likelihood leaves out a term that is the same for every model. If the "
            "distances were rounded, give bins."
        )
    return replace(detection, warnings=tuple(messages))


def _columns(detection: Detection, sightings: pd.DataFrame) -> list[str]:
    return [str(find_column(sightings, name)) for name in detection.variables]


def _sparse_levels(detection: Detection, sightings: pd.DataFrame) -> tuple[tuple[str, ...], list[str]]:
    """The coefficients that rest on a handful of sightings, and a warning for each such level."""
    design = detection.likelihood.design
    names = []
    messages = []
    for variable in _columns(detection, sightings):
        codes, levels = pd.factorize(sightings[variable], sort=True)
        rare = np.flatnonzero(np.bincount(codes) < _FEW_AT_LEVEL)
        # A variable with more values than the design has columns is a measurement, and has no levels.
        for code in rare if len(levels) <= design.shape[1] else ():
            at_level = (codes == code).astype(float)
            solution = np.linalg.lstsq(design, at_level)[0]
            if not np.allclose(design @ solution, at_level, atol=1e-6):
                continue
            involved = np.abs(solution) * np.abs(design).max(axis=0) > 1e-6
            own = [name for name, flag in zip(detection.formula.names, involved, strict=True) if flag]
            count = int(at_level.sum())
            names += own
            messages.append(
                f"{source_of(sightings)}: {variable} = '{label_of(levels[code])}' has only {count} "
                f"sighting{'s' * (count > 1)}, too few to estimate its own detection scale, so no standard "
                f"error is given for {listed(own)}. Merge it with a similar level."
            )
    return tuple(dict.fromkeys(names)), messages


def _where(detection: Detection, sightings: pd.DataFrame, affected: np.ndarray) -> str:
    if affected.all():
        return ""
    rows = sightings.loc[affected, _columns(detection, sightings)].drop_duplicates()
    described = [
        " & ".join(f"{name} = '{label_of(value)}'" for name, value in zip(rows.columns, row, strict=True))
        for row in rows.itertuples(index=False)
    ]
    return f" where {listed(described)}"


def _limits(detection: Detection, sightings: pd.DataFrame) -> list[str]:
    likelihood = detection.likelihood
    spread = detection.spread
    messages = []
    settings = likelihood.settings(detection.point[None])
    row = likelihood.row[likelihood.case]
    key = likelihood.curve.key_function
    unbounded = np.linalg.norm(likelihood.whitened @ spread.unknown[likelihood.scale_columns], axis=1) > 1e-2
    level = key.value(np.log(np.array([detection.right])), settings.log_scale, settings.shape)[0] > _FLAT
    flat = (unbounded & level)[row]
    if flat.any():
        unknown = [
            n for n, se in zip(detection.names, detection.standard_errors, strict=True) if np.isnan(se)
        ]
        messages.append(
            f"The detection key does not fall with distance{_where(detection, sightings, flat)}, so its "
            "scale runs to infinity. This is the limiting fit: the key is 1 there, with no variance, and no "
            f"standard error is given for {listed(unknown)}. Truncate farther out, merge levels, or use the "
            "uniform key."
        )
    spike = detection.fitted < _SPIKE
    if spike.any():
        messages.append(
            f"The detection probability falls to {detection.fitted.min():.2g}"
            f"{_where(detection, sightings, spike)}, so one sighting stands for more than {1 / _SPIKE:.0f} "
            "objects and abundance is unreliable. Look for distances rounded to 0 or all in the first bin, "
            "truncate nearer, or try the half-normal key."
        )
    return messages


def _empty_ends(detection: Detection) -> list[str]:
    """Stretches inside the truncation that cannot have been searched, which the fit takes to be empty."""
    likelihood = detection.likelihood
    # A rounded distance stands for some on either side of it.
    exact = np.unique(likelihood.lower[likelihood.lower == likelihood.upper])
    rounding = float(np.median(np.diff(exact))) if len(exact) > 1 else 0.0
    nearest, farthest = float(likelihood.lower.min()), float(likelihood.upper.max())
    ends = (
        (max(nearest - rounding, detection.left), detection.right, "nearer than", "left_truncation", nearest),
        (detection.left, min(farthest + rounding, detection.right), "beyond", "truncation", farthest),
    )
    # Bands that the table records, unlike those of `bins`, show what the observers' protocol covered.
    is_banded = not len(exact) and detection.window.bins is None
    messages = []
    for left, right, side, option, limit in ends:
        if right - left > (1 - _SLIVER) * (detection.right - detection.left):
            continue
        outcome = f"the estimate is biased: set {option} = {limit:g}."
        if is_banded:
            messages.append(
                f"No band of distance lies {side} {limit:g} {detection.unit}, so that stretch is taken as "
                f"searched and empty. If it was not searched or not recorded, {outcome} If it was, give all "
                "the bands' edges as bins."
            )
        elif _is_cut_off(detection, left, right):
            messages.append(
                f"No sighting is {side} {limit:g} {detection.unit}, and the distances stop too sharply for "
                f"the detection function. If those distances were not searched or not recorded, {outcome}"
            )
    return messages


def _is_cut_off(detection: Detection, left: float, right: float) -> bool:
    """Whether the distances fit much better between narrower limits.

    The fitted curve cannot judge the gap alone, since it has bent itself to explain it. The gain in
    log-likelihood is about a unit exponential where nothing was cut off.
    """
    likelihood = detection.likelihood
    share = (right - left) / (detection.right - detection.left)
    if share > 1 - _WORTH_A_REFIT or not detection.names:
        inside = _expected(detection, left, right)
        return detection.n * np.log(detection.n / inside) > -np.log(_BY_CHANCE)
    narrow = replace(likelihood, curve=replace(likelihood.curve, left=left, right=right))
    refit = fitting.fit(narrow)
    value = likelihood.objective(detection.point[None], np.bincount(likelihood.case)[None])[0][0]
    gain = value - refit.value[0]
    change = _animals(narrow, refit.point[0]) / _animals(likelihood, detection.point) - 1
    matters = abs(change) > _CHANGE_THAT_MATTERS and gain > -np.log(_BY_CHANCE_IF_IT_MATTERS)
    return bool(refit.converged[0] and (matters or gain > -np.log(_BY_CHANCE)))


def _animals(likelihood: DistanceLikelihood, point: np.ndarray) -> float:
    """The density that a fit implies, up to a constant."""
    curve = likelihood.curve
    widths = curve.integral(curve.left, curve.right, likelihood.settings(point[None]))[0]
    return float(np.bincount(likelihood.row[likelihood.case]) @ (1 / widths))


def _expected(detection: Detection, near: float, far: float) -> float:
    """How many of the fitted sightings should lie between two distances."""
    likelihood = detection.likelihood
    curve = likelihood.curve
    settings = likelihood.settings(detection.point[None])
    shares = curve.integral(near, far, settings) / curve.integral(curve.left, curve.right, settings)
    return float(shares[0] @ np.bincount(likelihood.row[likelihood.case]))


def _hollow(detection: Detection) -> list[str]:
    """Far too few sightings beside a line, which is how radial distances look."""
    if detection.likelihood.curve.point:
        return []
    upper = detection.likelihood.upper
    near = float(upper[upper >= (2 * detection.left + np.median(upper)) / 3].min())
    seen = int(np.sum(upper <= near))
    expected = _expected(detection, detection.left, near)
    if seen > 0.6 * expected or special.bdtr(seen, detection.n, min(expected / detection.n, 1)) > _BY_CHANCE:
        return []
    return [
        f"The detection function expects {expected:,.0f} sightings within {near:g} {detection.unit} of the "
        f'line, and the data have {seen:,}. If the distances are from points, set transect = "point". If '
        "animals near the line were hidden or moved away, the estimate is too low: consider left_truncation."
    ]


def _heaps(detection: Detection) -> list[str]:
    """Bins that were recorded as one distance each, as camera traps' often are."""
    likelihood = detection.likelihood
    values = len(np.unique(likelihood.lower))
    is_exact = np.array_equal(likelihood.lower, likelihood.upper)
    if not (is_exact and detection.names and values <= min(_FEW_VALUES, detection.n / _HEAP)):
        return []
    return [
        f"The {detection.n:,} distances take only {values} values, and are fitted as exact. If they stand "
        "for intervals, the estimate may be biased: give the intervals' edges as bins."
    ]


def _shape(detection: Detection) -> list[str]:
    messages = []
    likelihood = detection.likelihood
    if detection.key == "gamma":
        return _gamma_shape(detection)
    if likelihood.curve.key_function.has_shape and detection.point[0] <= 1e-6:
        messages.append(
            "The hazard-rate shape is on its lower limit of 1: the distances have a spike and no shoulder. "
            "The CV still allows for the shape. Compare the half-normal key, and look for distances rounded "
            "to 0."
        )
    if likelihood.curve.key_function.has_shape and detection.point[0] >= likelihood.bounds.upper[0]:
        messages.append(
            f"The hazard-rate shape runs to infinity, and is held at {LARGEST_SHAPE:g}: the fit is a step, "
            "and its CV does not allow for the shape. Compare the half-normal and uniform keys."
        )
    if likelihood.curve.adjustments.orders and _held_monotone(detection):
        messages.append(
            "Left free, the adjustments would make detection rise with distance or fall below 0, so they are "
            "constrained. The CV does not allow for the constraint. Compare a model with fewer terms."
        )
    return messages


def _gamma_shape(detection: Detection) -> list[str]:
    likelihood = detection.likelihood
    log_scale, shape, _ = likelihood.settings(detection.point[None])
    apex = np.exp(GammaKey().log_apex(log_scale, shape))
    if detection.point[0] <= likelihood.bounds.lower[0] + 1e-6:
        return ["The gamma key peaks on the line, with a spike and no shoulder. Compare the other keys."]
    if apex.min() < detection.left or apex.max() > detection.right:
        return [
            "The gamma key's apex, where everything is taken to be seen, lies outside the distances that "
            "were fitted, so the detection probability is an extrapolation. Widen the truncation, or use "
            "another key."
        ]
    return []


def _held_monotone(detection: Detection) -> bool:
    """A constraint binds where the likelihood still slopes in the adjustments at the optimum."""
    likelihood = detection.likelihood
    gradient = likelihood.objective(detection.point[None], np.bincount(likelihood.case)[None])[1][0]
    return bool(np.abs(gradient[likelihood.scale_columns.stop :]).max() > 1e-3 * np.sqrt(detection.n))


def _precision(detection: Detection) -> list[str]:
    messages = []
    if detection.names and detection.n < _FEW_IN_ALL:
        messages.append(
            f"The detection function rests on only {detection.n} sightings, where 60 or more are usual. "
            "Its CV is itself uncertain. Pool sightings from similar surveys if you can."
        )
    if not detection.has_variance:
        unknown = [
            n for n, se in zip(detection.names, detection.standard_errors, strict=True) if np.isnan(se)
        ]
        messages.append(
            f"The distances do not determine the variance of {listed(unknown)}, so no CV is given for the "
            "detection probability or for any abundance that depends on it. Use a simpler detection function."
        )
    elif detection.average_p_cv > _VAGUE:
        messages.append(
            "The distances barely determine the detection probability: its CV is "
            f"{detection.average_p_cv:.2f}. Use a simpler detection function, or more sightings."
        )
    return messages
