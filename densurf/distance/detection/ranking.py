"""Rank candidate detection functions by AIC."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.arguments import described, require_kind
from densurf._support.errors import ConvergenceError, InputError, announce
from densurf.distance.detection.fit import fit_quietly
from densurf.distance.detection.goodness import goodness_of_fit
from densurf.distance.detection.model import Detection
from densurf.survey.survey import Survey

Candidate: TypeAlias = Detection | Mapping[str, Any]

_USUAL: tuple[Candidate, ...] = (
    {"key": "half_normal"},
    {"key": "hazard_rate"},
    {"key": "uniform", "adjustments": {"series": "cosine", "orders": [1]}},
    {"key": "half_normal", "adjustments": {"series": "cosine", "orders": [2]}},
    {"key": "half_normal", "adjustments": {"series": "hermite", "orders": [4]}},
    {"key": "hazard_rate", "adjustments": {"series": "polynomial", "orders": [4]}},
)


def rank_detections(
    survey: Survey, candidates: Sequence[Candidate] | Mapping[str, Candidate] = _USUAL, **shared: Any
) -> pd.DataFrame:
    """Fit several detection functions, and rank them by AIC.

    Fits to different distances are refused, since their likelihoods cannot be compared.

    Parameters
    ----------
    survey : Survey
        Lines or points with distances.
    candidates : sequence or dict, optional
        Each a fitted `Detection`, or a dictionary of the keywords of `fit_detection`. The default is six
        usual pairings of key and series.
    **shared
        Keywords, such as `truncation`, for every candidate that is still to be fitted.

    Returns
    -------
    pandas.DataFrame
        A row a candidate, best first, with its `model`, `delta_aic`, `average_p`, and the tests of fit
        `cramer_von_mises_p` and `chi_squared_p`. The column `detection` holds the fits. One that cannot be
        fitted comes last, with the reason under `warnings`.

    Examples
    --------
    >>> candidates = [{"key": "half_normal"}, {"key": "hazard_rate"}]
    >>> ranking = densurf.rank_detections(densurf.example_survey(), candidates, truncation=1.0)
    >>> ranking["detection"][0].key
    'half_normal'
    """
    require_kind("survey", survey, Survey)
    named = candidates.items() if isinstance(candidates, Mapping) else [(None, each) for each in candidates]
    rows: list[dict[str, Any]] = []
    failures: list[InputError | ConvergenceError] = []
    for name, candidate in named:
        if not isinstance(candidate, Detection | Mapping):
            raise InputError(
                f"The candidate {described(candidate)} is neither a detection function nor its keywords. "
                'Give a list such as [{"key": "half_normal"}, {"key": "hazard_rate"}].'
            )
        try:
            fit = (
                candidate
                if isinstance(candidate, Detection)
                else fit_quietly(survey, **{**shared, **candidate})
            )
        except (InputError, ConvergenceError) as error:
            failures.append(error)
            rows.append({"model": name or str(candidate), "warnings": str(error), "detection": None})
        else:
            rows.append({"model": name or fit.description, **_row(fit)})
    fitted = [row for row in rows if row["detection"] is not None]
    if not fitted:
        raise failures[0] if failures else InputError("There are no candidate detection functions to rank.")
    for row in fitted[1:]:
        _check_comparable(fitted[0], row)
    table = pd.DataFrame(rows, columns=list(fitted[0])).sort_values("aic", kind="stable", ignore_index=True)
    table.insert(table.columns.get_loc("aic") + 1, "delta_aic", table["aic"] - table["aic"].min())
    announce(f"{row['model']} is not ranked. {row['warnings']}" for row in rows if row["detection"] is None)
    announce(table["detection"][0].warnings)
    return table


def _row(fit: Detection) -> dict[str, Any]:
    tests = goodness_of_fit(fit.likelihood, fit.point)
    p_values = {name: tests.get(name, {}).get("p") for name in ("cramer_von_mises", "chi_squared")}
    return {
        "parameters": len(fit.names),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "average_p": fit.average_p,
        "average_p_cv": fit.average_p_cv,
        **{f"{name}_p": np.nan if p is None else p for name, p in p_values.items()},
        "warnings": " ".join(fit.warnings),
        "detection": fit,
    }


def _check_comparable(first: dict[str, Any], other: dict[str, Any]) -> None:
    def data(fit: Detection) -> np.ndarray:
        likelihood = fit.likelihood
        limits = [fit.left, fit.right, likelihood.curve.point]
        return np.concatenate([limits, np.sort(likelihood.lower), np.sort(likelihood.upper)])

    if not np.array_equal(data(first["detection"]), data(other["detection"])):
        raise InputError(
            f"'{first['model']}' and '{other['model']}' were fitted to different distances, so their AICs "
            "cannot be compared. Give every candidate the same sightings, truncation, bins and units."
        )
