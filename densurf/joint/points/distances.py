"""A distance-sampling survey as a part of a joint model.

The error of the detection function is carried to first order: each segment's
log p moves along its gradient, by effects that are observed to be zero, with a standard error of one.
"""

from typing import Any

from densurf._support.errors import InputError, announce, source_of
from densurf.distance.carried import offset_errors
from densurf.distance.counts import Counts
from densurf.distance.multipliers import Multipliers, as_multipliers
from densurf.distance.platforms import AnyDetection
from densurf.joint.expressions import Column, Expression, as_expression
from densurf.joint.parts import Likelihood
from densurf.joint.sharing import Uncertain, with_errors
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column


def distance_sampling(
    name: str,
    survey: Survey,
    predictor: Expression,
    detection: AnyDetection,
    *,
    family: Any = "poisson",
    response: str = "individuals",
    multipliers: Multipliers | None = None,
) -> tuple[Likelihood, ...]:
    """The likelihood of the counts on a survey's segments, with the uncertainty of their detection.

    Each call's errors are independent of every other's, so read surveys that share a detection function or a
    multiplier as one survey.

    Sources that are given the same detection function, or the same `Multiplier`, share its error.

    Parameters
    ----------
    name : str
        The likelihood's, as `refit` and `assess` take it.
    survey : Survey
        The segments and their sightings.
    predictor : Expression
        The log of the density, in the survey's unit of area, from the columns of the segments.
    detection : Detection
        From `densurf.fit_detection`, with any key, adjustments, bins and covariates of the segments.
    family : Family or str
        That of the counts.
    response : {"individuals", "groups"}
        What is counted.
    multipliers : dict, optional
        As for `densurf.fit`. Their CVs are carried too.

    Returns
    -------
    tuple of Likelihood
        Give it to `fit` as one of the likelihoods. The errors of detection and the multipliers become the
        coefficients `error_1`, `error_2` and so on.

    Examples
    --------
    >>> from densurf import joint
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> density = joint.Effects("density", "depth")
    >>> aerial = joint.distance_sampling("aerial", survey, density, detection, family="tweedie")
    >>> fit = joint.fit([aerial], {"animals": joint.Total(joint.exp(density), survey.grid)})
    >>> round(fit.quantities["animals"].totals["estimate"].item(), -2)
    2800.0
    """
    if not (isinstance(survey, Survey) and isinstance(detection, AnyDetection)):
        raise InputError(f"{name}: give a survey from read_survey, and a detection from fit_detection.")
    if response not in ("individuals", "groups"):
        raise InputError(f'{name}: the response is {response!r}. Give "individuals" or "groups".')
    detection.check_applies(survey)
    counts = Counts(survey, detection, as_multipliers(multipliers), response)  # type: ignore[arg-type]
    segments, batch = survey.segments, counts.batch
    added = {f"{name} count": batch.response[0], f"{name} offset": batch.offset[0]}
    for column in (column for column in added if find_column(segments, column)):
        raise InputError(f"{source_of(segments)}: its column '{column}' would be overwritten. Rename it.")
    try:
        loadings = tuple((error.source, error.loadings) for error in offset_errors(counts))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    predictor = as_expression(predictor) + Column(f"{name} offset")
    announce([*detection.warnings, *counts.cautions(list(segments))])
    stated = Likelihood(name, segments.assign(**added), f"{name} count", predictor, family)
    return with_errors([Uncertain(stated, loadings)])
