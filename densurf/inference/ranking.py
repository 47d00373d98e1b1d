"""Rank fits by AIC, where their likelihoods can be compared."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, announce, suggest
from densurf.inference.agreement import grave_failures
from densurf.model.fit import Fit

Criterion: TypeAlias = Literal["marginal", "conditional"]

_MEASURES = {"binary": "the probability of a presence", "counts": "the probability of a count"}
_UNRESTRICTED = 'Rank them with criterion="conditional", or refit both with method = "ml".'
_OTHERWISE = "Compare them by their residuals or by cross-validation."


def rank_fits(fits: Mapping[str, Fit], *, criterion: Criterion = "marginal") -> pd.DataFrame:
    """Rank fits by AIC. One with a grave failure comes last and has no weight, however low its AIC.

    It refuses fits to different data, and a density against a probability.

    Parameters
    ----------
    fits : dict of Fit
        By name.
    criterion : {"marginal", "conditional"}
        The marginal AIC integrates the terms out. It cannot set ML against REML, nor REML fits with different
        fixed effects against each other. The conditional AIC, which is like mgcv's, can.

    Returns
    -------
    DataFrame
        A row a fit, best first: `family`, `parameters`, `edf`, `aic`, `delta_aic`, `weight`, `abundance`, and
        whether it has a `grave` failure.

    Examples
    --------
    >>> field = densurf.example_fit()
    >>> level = densurf.fit(field.survey, detection=field.detection)
    >>> list(densurf.rank_fits({"level": level, "field": field}).index)
    ['field', 'level']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('rank_fits needs fits by name, as in {"spde": first, "soap": second}.')
    if criterion not in get_args(Criterion):
        raise InputError(
            f"There is no criterion '{criterion}'. {suggest(str(criterion), get_args(Criterion))}"
        )
    (first, reference), *others = fits.items()
    for name, fit in others:
        if reason := _incomparable(reference, fit, criterion):
            raise InputError(f"'{first}' and '{name}' cannot be ranked by AIC. {reason}")
    rows = [
        {
            "family": fit.problem.family.name,
            "parameters": sum(not parameter.fixed for parameter in fit.problem.model.parameters),
            "edf": fit.edf,
            "aic": fit.aic if criterion == "marginal" else fit.conditional_aic,
            "abundance": fit.abundance().abundance if len(fit.problem.grid.table) else np.nan,
            "grave": any(check.grave for check in fit.checks),
        }
        for fit in fits.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(fits, name="model")).sort_values(
        ["grave", "aic"], kind="stable"
    )
    delta = table["aic"] - table["aic"].iloc[0]
    support = np.exp(-delta.mask(table["grave"], np.inf) / 2)
    if failed := grave_failures({name: fit.checks for name, fit in fits.items()}):
        announce([f"A fit with a grave failure gets no weight: {failed}. Follow the remedy in its warnings."])
    last = {name: table.pop(name) for name in ("abundance", "grave")}
    return table.assign(delta_aic=delta, weight=support / (support.sum() or 1.0), **last)


def _incomparable(first: Fit, second: Fit, criterion: Criterion) -> str | None:
    if first.observed.shape != second.observed.shape or not np.allclose(
        first.observed, second.observed, 1e-9, 0
    ):
        return "Their responses differ. Give them the same segments, sightings, truncation and response."
    families = [fit.problem.family for fit in (first, second)]
    measures = [_MEASURES.get(family.support, "a density") for family in families]
    if measures[0] != measures[1]:
        return (
            f"The {families[0].name} likelihood is {measures[0]} and the {families[1].name} is "
            f"{measures[1]}, which are not on one scale. {_OTHERWISE}"
        )
    if families[0].support == "counts" and (first.observed % 1).any():
        return f"The responses are not whole numbers, so a count family has no likelihood. {_OTHERWISE}"
    if criterion == "conditional":
        return None
    methods = {fit.problem.predictor.method for fit in (first, second)}
    if len(methods) > 1:
        return f"One likelihood is restricted (REML) and the other is not. {_UNRESTRICTED}"
    if methods == {"reml"} and not _same_effects(first, second):
        return (
            "Under REML, fits with different fixed effects are fits to different data; a smooth's "
            f"unpenalised part is a fixed effect too. {_UNRESTRICTED}"
        )
    return None


def _same_effects(first: Fit, second: Fit) -> bool:
    """Whether their orthonormal fixed columns have one span."""
    if first.problem.parts != second.problem.parts:
        return False
    for part in range(first.problem.parts):
        own, other = first.problem.fixed_columns(part), second.problem.fixed_columns(part)
        if own.shape != other.shape or not np.allclose(own @ (own.T @ other) / len(own), other, atol=1e-5):
            return False
    return True
