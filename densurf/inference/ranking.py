"""Rank fits by AIC, where their likelihoods can be compared."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, announce, listed, suggest
from densurf.inference.agreement import grave_failures
from densurf.model.fitted import Fitted
from densurf.model.sources import DataSource

Criterion: TypeAlias = Literal["marginal", "conditional"]

_MEASURES = {"binary": "the probability of a presence", "counts": "the probability of a count"}
_UNRESTRICTED = 'Rank them with criterion="conditional", or refit both with method = "ml".'
_OTHERWISE = "Compare them by their residuals or by cross-validation."


def rank_fits(fits: Mapping[str, Fitted], *, criterion: Criterion = "marginal") -> pd.DataFrame:
    """Rank fits by AIC. One with a grave failure comes last and has no weight, however low its AIC.

    It refuses fits to different data, and a density against a probability.

    Parameters
    ----------
    fits : dict of Fit or JointFit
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
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fitted) for fit in fits.values()):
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
            "family": ", ".join(
                dict.fromkeys(each.family.name for each in fit.data_sources if each.measured)
            ),
            "parameters": fit.degrees_of_freedom,
            "edf": fit.edf,
            "aic": fit.aic if criterion == "marginal" else fit.conditional_aic,
            "abundance": fit.abundance().abundance if fit.has_total else np.nan,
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


def _incomparable(first: Fitted, second: Fitted, criterion: Criterion) -> str | None:
    # Sources are matched by name, unless each fit has only one.
    ours, theirs = (sorted(fit.data_sources, key=lambda source: source.name) for fit in (first, second))
    names = [sorted([*(each.name for each in fit.data_sources), *fit.unlisted]) for fit in (first, second)]
    if names[0] != names[1] and (len(names[0]), len(names[1]), len(ours), len(theirs)) != (1, 1, 1, 1):
        return f"Their sources differ: {listed(names[0])} against {listed(names[1])}. {_OTHERWISE}"
    for pair in zip(ours, theirs, strict=True):
        if reason := _other_data(*pair):
            return reason if len(ours) == 1 else f"In '{pair[0].name}': {reason}"
    if criterion == "conditional":
        return None
    methods = {first.method, second.method}
    if len(methods) > 1:
        return f"One likelihood is restricted (REML) and the other is not. {_UNRESTRICTED}"
    if methods == {"reml"} and not (type(first) is type(second) and _same_effects(first, second)):
        return (
            "Under REML, fits with different fixed effects are fits to different data; a smooth's "
            f"unpenalised part is a fixed effect too. {_UNRESTRICTED}"
        )
    return None


def _other_data(first: DataSource, second: DataSource) -> str | None:
    if first.observed.shape != second.observed.shape or not (
        np.allclose(first.observed, second.observed, 1e-9, 0) and np.allclose(first.weights, second.weights)
    ):
        return "Their responses differ. Give them the same segments, sightings, truncation and response."
    families = first.family, second.family
    measures = [_MEASURES.get(family.support, "a density") for family in families]
    if measures[0] != measures[1]:
        return (
            f"The {families[0].name} likelihood is {measures[0]} and the {families[1].name} is "
            f"{measures[1]}, which are not on one scale. {_OTHERWISE}"
        )
    if families[0].support == "counts" and (first.observed % 1).any():
        return f"The responses are not whole numbers, so a count family has no likelihood. {_OTHERWISE}"
    return None


def _same_effects(first: Fitted, second: Fitted) -> bool:
    """Whether each column of one is in the span of the other's, with the same volume."""
    if len(first.unpenalised) != len(second.unpenalised):
        return False
    for own, other in zip(first.unpenalised, second.unpenalised, strict=True):
        if own.shape != other.shape:
            return False
        change = np.linalg.lstsq(own, other)[0]
        if not np.allclose(own @ change, other, atol=1e-5) or abs(np.linalg.slogdet(change)[1]) > 1e-4:
            return False
    return True
