"""Counts and distances as parts of a joint model, which estimates the detection function with all else.

The groups on a segment have a mean of density * covered area * p, and each distance has the density g / p
given that it was seen. For Poisson counts in bins, the product is equation 10 of Nadeem et al. (2016).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, announce, listed, source_of
from densurf.bases.columns import complete_column, has_columns, labels_of
from densurf.distance.detection import Detection
from densurf.distance.detection.fit import fit_quietly
from densurf.distance.multipliers import Multiplier, Multipliers, as_multipliers
from densurf.joint.dynamics.keys import TracedKey
from densurf.joint.expressions import Column, Expression, Scalar, apply, as_expression, leaves
from densurf.joint.parts import Source
from densurf.joint.points.distances import distance_sampling
from densurf.joint.sharing import SIGHTINGS, Distances
from densurf.likelihoods.detection.likelihood import LARGEST_SHAPE, distinct_rows
from densurf.survey.survey import Survey


def counts_and_distances(
    name: str,
    survey: Survey,
    predictor: Expression,
    detection: Detection,
    *,
    family: Any = "poisson",
    multipliers: Multipliers | None = None,
    size_by: str | None = None,
) -> tuple[Source, ...]:
    """The likelihood of the groups counted on a survey's segments, and that of their distances.

    The detection function's parameters are estimated again with all the others. Fitting it needs JAX.

    Parameters
    ----------
    name : str
        The likelihood's, as `refit` and `assess` take it.
    survey : Survey
        The segments and their sightings, from lines or points.
    predictor : Expression
        The log of the density of individuals, in the survey's unit of area, from the columns of the segments.
        Add to it the log of any detection on the trackline that is to be estimated.
    detection : Detection
        It gives the key, the formula, the truncation and the bins, and its estimates are only the start. The
        key is half-normal or hazard-rate, with no adjustments, and its covariates belong to the segments.
    family : Family or str
        That of the counts of groups.
    multipliers : dict, optional
        As for `densurf.fit`, such as a known detection on the trackline. Their CVs are carried.
    size_by : str, optional
        A column of the segments, such as the year, with a mean size of groups for each of its values. By
        default there is one mean. Its error is carried.

    Returns
    -------
    tuple
        Give it to `fit` as one of the likelihoods.

    Examples
    --------
    >>> from densurf import joint
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> density = joint.Effects("density", "depth")
    >>> ship = joint.counts_and_distances("ship", survey, density, detection, size_by="side")
    """
    _require_supported(name, survey, detection)
    design = _design(survey.segments, detection)
    columns = [f"{name} covariate {at + 1}" for at in range(design.shape[1])]
    curve, settings = detection.likelihood.curve, _settings(name, detection, columns)
    key = TracedKey(curve.key, curve.point)
    log_total = apply(key.log_integral, curve.left, curve.right, *settings)

    # The counts are those of a strip in which all is seen, times p.
    window = {
        "truncation": curve.right,
        "left_truncation": curve.left,
        "observers": detection.window.observers,
    }
    strip = replace(fit_quietly(survey, key="uniform", **window), warnings=())
    counts = distance_sampling(
        name,
        replace(survey, segments=survey.segments.assign(**dict(zip(columns, design.T, strict=True)))),
        as_expression(predictor) + log_total - float(np.log(curve.measure(curve.left, curve.right))),
        strip,
        family=family,
        response="groups",
        multipliers=as_multipliers(multipliers) | _group_size(name, survey, detection, size_by),
    )
    table, lower, upper = _cases(detection, design, columns), Column("lower"), Column("upper")
    exact = (table["lower"] == table["upper"]).to_numpy()
    kinds = (
        ("distances", table[exact], apply(key.log_density, lower, *settings)),
        ("bins", table[~exact], apply(key.log_integral, lower, upper, *settings)),
    )
    scalars = tuple(leaf.name for each in settings for leaf, _ in leaves(each) if isinstance(leaf, Scalar))
    announce(detection.warnings)
    return (
        *counts,
        *(
            Distances(
                f"{name} {kind}",
                rows,
                Column(SIGHTINGS) * (log_seen - log_total),
                detection=detection,
                scalars=scalars,
            )
            for kind, rows, log_seen in kinds
            if len(rows)
        ),
    )


def _require_supported(name: str, survey: Survey, detection: Detection) -> None:
    if not (isinstance(survey, Survey) and isinstance(detection, Detection)):
        raise InputError(f"{name}: give a survey from read_survey, and a detection from fit_detection.")
    detection.check_applies(survey)
    if detection.key == "uniform" or detection.likelihood.curve.adjustments.orders:
        raise InputError(
            f"{name}: only a half-normal or hazard-rate key without adjustments is fitted jointly, and this "
            f"is {detection.description}. Use `distance_sampling`, which takes any, and carries its error."
        )


def _design(segments: pd.DataFrame, detection: Detection) -> np.ndarray:
    """The columns of the log scale: (segments, columns)."""
    if not detection.variables:
        return np.ones((len(segments), 1))
    if lacking := [name for name in detection.variables if not has_columns(segments, (name,))]:
        raise InputError(
            f"{source_of(segments)}: detection depends on {listed(lacking)}, which the segments lack. Add "
            "the column, or leave a property of the sightings, such as size, out of the detection function."
        )
    return detection.formula.matrix(segments)


def _settings(name: str, detection: Detection, columns: list[str]) -> tuple[Expression, Expression]:
    """The log of the key's scale, and of its shape."""
    starts, spreads = detection.estimates.tolist(), detection.likelihood.design.std(axis=0)
    log_scale = log_shape = as_expression(0.0)
    if detection.likelihood.curve.key_function.has_shape:
        log_shape = Scalar(f"{name} log_shape", starts.pop(0), lower=0.0, upper=float(np.log(LARGEST_SHAPE)))
    for label, start, spread, column in zip(detection.formula.names, starts, spreads, columns, strict=True):
        log_scale += Scalar(f"{name} log_scale {label}", start, scale=1 / (spread or 1.0)) * Column(column)
    return log_scale, log_shape


def _cases(detection: Detection, design: np.ndarray, columns: list[str]) -> pd.DataFrame:
    """Given `bins`, each has a row for each kind of segment, so that a refit can fill one that was empty."""
    likelihood, edges = detection.likelihood, detection.window.bins or ()
    seen = np.column_stack([likelihood.design, likelihood.lower, likelihood.upper])
    empty = [[*row, *edges[at : at + 2]] for row in distinct_rows(design)[0] for at in range(len(edges) - 1)]
    cases, which = distinct_rows(np.vstack([seen, *empty]))
    table = pd.DataFrame(cases, columns=[*columns, "lower", "upper"])
    return table.assign(**{SIGHTINGS: np.bincount(which[: len(seen)], minlength=len(cases))})


def _group_size(name: str, survey: Survey, detection: Detection, by: str | None) -> dict[str, Multiplier]:
    """Groups for each individual. The levels share one CV of size, so a lone group has an error too."""
    seen, segments = detection.counted(survey), survey.segments
    levels = np.array(labels_of(complete_column(segments, by)) if by else ["all"] * len(segments))
    sizes = pd.Series(seen["size"].to_numpy(float), levels[seen["segment"].to_numpy(int)])
    groups = sizes.groupby(level=0)
    if absent := sorted(set(levels.tolist()) - set(sizes.index[sizes > 0])):
        where = f"where {by} is {listed(absent)}" if by else "at all"
        raise InputError(
            f"{source_of(segments)}: no group was counted {where}, so there is no mean size. Pool the sizes "
            "over more segments."
        )
    variance = np.sum((sizes / groups.transform("mean") - 1) ** 2) / max(len(sizes) - groups.ngroups, 1)
    values, cvs = (1 / groups.mean()).to_dict(), ((variance / groups.size()) ** 0.5).to_dict()
    multiplier = Multiplier(values, cvs, by=by) if by else Multiplier(values["all"], cvs["all"])
    return {f"{name} group size": multiplier}
