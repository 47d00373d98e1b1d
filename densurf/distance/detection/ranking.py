"""Rank candidate detection functions by AIC or QAIC."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.arguments import described, require_kind
from densurf._support.errors import ConvergenceError, InputError, announce, listed
from densurf.distance.detection.criterion import Criterion, CriterionName
from densurf.distance.detection.fit import fit_quietly
from densurf.distance.detection.goodness import chi_squared_ratios, goodness_of_fit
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
_NO_FREEDOM = (
    "The chi-squared test has no degrees of freedom left to estimate overdispersion. Use more bins, or give "
    "`overdispersion`."
)


def rank_detections(
    survey: Survey,
    candidates: Sequence[Candidate] | Mapping[str, Candidate] = _USUAL,
    *,
    criterion: CriterionName = "aic",
    overdispersion: float | None = None,
    **shared: Any,
) -> pd.DataFrame:
    """Fit several detection functions, and rank them by AIC or QAIC.

    Fits to different distances are refused, since their likelihoods cannot be compared.

    Parameters
    ----------
    survey : Survey
        Lines or points with distances.
    candidates : sequence or dict, optional
        Each a fitted `Detection`, or a dictionary of the keywords of `fit_detection`. The default is six
        usual pairings of key and series.
    criterion : {"aic", "qaic"}
        QAIC is for distances that are not independent, as a camera trap's snapshots of one animal are not.
        It chooses within each key, and then the key whose winner has the least chi-squared for its degrees
        of freedom (Howe et al. 2019).
    overdispersion : float, optional
        QAIC's c, such as the mean number of snapshots of an animal's pass. All keys are then ranked at once.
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
    table = _ranked(survey, candidates, Criterion(criterion, overdispersion), shared)
    announce([*_unranked(table), *table["detection"][0].warnings])
    return table


def choose_detection(
    survey: Survey,
    candidates: Sequence[Candidate] | Mapping[str, Candidate] | Literal["usual"] | None = None,
    criterion: CriterionName = "aic",
    overdispersion: float | None = None,
    **shared: Any,
) -> tuple[Detection, pd.DataFrame | None, list[str]]:
    """What a `[detection]` section states: the function, any ranking, and warnings of those left unranked."""
    chosen_by = Criterion(criterion, overdispersion)
    if candidates is None:
        if chosen_by != Criterion():
            raise InputError("`criterion` chooses among `candidates`, and there are none. Give some.")
        return fit_quietly(survey, **shared), None, []
    if isinstance(candidates, str) and candidates != "usual":
        raise InputError(f'candidates is "{candidates}". Give a list of them, or "usual".')
    table = _ranked(survey, _USUAL if isinstance(candidates, str) else candidates, chosen_by, shared)
    return table["detection"][0], table, _unranked(table)


def ranked_detections(ranking: pd.DataFrame | None) -> list[Detection]:
    """The fits of a ranking, best first. One that was stored has none."""
    if ranking is None or "detection" not in ranking:
        return []
    return [fit for fit in ranking["detection"] if isinstance(fit, Detection)]


def criterion_of(ranking: pd.DataFrame) -> Criterion:
    if "qaic" not in ranking:
        return Criterion()
    return Criterion(
        "qaic", float(ranking["overdispersion"].iloc[0]) if "overdispersion" in ranking else None
    )


def _unranked(table: pd.DataFrame) -> list[str]:
    failed = table[table["detection"].isna()]
    warnings = [f"{row.model} is not ranked. {row.warnings}" for row in failed.itertuples()]
    if "qaic" in table and len(untested := table["model"][table["qaic"].isna() & table["aic"].notna()]):
        warnings.append(f"{listed(list(untested))} cannot be ranked by QAIC. {_NO_FREEDOM}")
    return warnings


def _ranked(
    survey: Survey,
    candidates: Sequence[Candidate] | Mapping[str, Candidate],
    criterion: Criterion,
    shared: Mapping[str, Any],
) -> pd.DataFrame:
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
    fits = [row["detection"] for row in fitted]
    ratios = np.full(len(fits), np.nan)
    if criterion.name == "qaic":
        ratios = np.array(
            [chi_squared_ratios(fit.likelihood, fit.point[None], np.ones((1, fit.n)))[0] for fit in fits]
        )
    order = criterion.order(fits, np.array([fit.log_likelihood for fit in fits]), ratios)
    if np.isnan(order.scores).all():
        raise InputError(f"No candidate can be ranked by QAIC. {_NO_FREEDOM}")
    failed = [row for row in rows if row["detection"] is None]
    table = pd.DataFrame([*(fitted[at] for at in order.best), *failed], columns=list(fitted[0]))
    added = {"delta_aic": table["aic"] - table["aic"].min()}
    if criterion.name == "qaic":
        added |= {
            "qaic": pd.Series(order.scores[order.best]),
            "chi_squared_ratio": pd.Series(ratios[order.best]),
        }
    if criterion.overdispersion is not None:
        added["overdispersion"] = pd.Series(criterion.overdispersion, table.index)
    for name, column in reversed(added.items()):
        table.insert(list(table).index("aic") + 1, name, column)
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
