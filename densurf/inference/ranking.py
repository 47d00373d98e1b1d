"""Rank fits by AIC, where their likelihoods can be compared."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, announce
from densurf.inference.agreement import grave_failures
from densurf.model.checks.separation import fixed_columns
from densurf.model.fit import Fit

_MEASURES = {"binary": "the probability of a presence", "counts": "the probability of a count"}
_OTHERWISE = "Compare them by their residuals or by cross-validation."


def rank_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits by AIC. One with a grave failure comes last and has no weight, however low its AIC.

    It refuses fits to different data, a density against a probability, ML against REML, and REML fits with
    different fixed effects.

    Parameters
    ----------
    fits : dict of Fit
        By name.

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
    (first, reference), *others = fits.items()
    for name, fit in others:
        if reason := _incomparable(reference, fit):
            raise InputError(f"'{first}' and '{name}' cannot be ranked by AIC. {reason}")
    rows = [
        {
            "family": fit.problem.family.name,
            "parameters": sum(not parameter.fixed for parameter in fit.problem.model.parameters),
            "edf": fit.edf,
            "aic": fit.aic,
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


def _incomparable(first: Fit, second: Fit) -> str | None:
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
    methods = {fit.problem.predictor.method for fit in (first, second)}
    if len(methods) > 1:
        return 'One likelihood is restricted (REML) and the other is not. Refit both with method = "ml".'
    if methods == {"reml"} and not _same_effects(first, second):
        return (
            "Under REML, fits with different fixed effects are fits to different data; a smooth's "
            'unpenalised part is a fixed effect too. Refit both with method = "ml".'
        )
    return None


def _same_effects(first: Fit, second: Fit) -> bool:
    """Whether their orthonormal fixed columns have one span."""
    if first.problem.parts != second.problem.parts:
        return False
    for part in range(first.problem.parts):
        own, other = fixed_columns(first.problem, part), fixed_columns(second.problem, part)
        if own.shape != other.shape or not np.allclose(own @ (own.T @ other) / len(own), other, atol=1e-5):
            return False
    return True
