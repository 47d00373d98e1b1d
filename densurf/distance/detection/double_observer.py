"""The probability of detection from two observers, whose conditional probabilities are logistic.

Under point independence their detections are taken to be independent only at distance 0. Extrapolated
there, the logistic curves scale the detection function, which keeps its own shape. Under full independence
they are the detection function themselves.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.arguments import described, require_kind
from densurf._support.errors import ConvergenceError, InputError, announce, rows_of, source_of, suggest
from densurf.distance.detection.model import Detection
from densurf.distance.detection.window import object_codes, observer_records, recorded_limits, sighting_table
from densurf.distance.multipliers import Multiplier
from densurf.distance.trackline import Trackline, as_observer
from densurf.engine.optimiser import Bounds, minimise
from densurf.likelihoods.detection.likelihood import jacobian, whitening
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula

Independence: TypeAlias = Literal["point", "full"]
StatedMultipliers: TypeAlias = Mapping[str, Multiplier | float | Mapping[str, Any]]

_FEW_DUPLICATES = 10
"""With fewer, the CV of a recapture probability is over about a third, and is itself unsure."""
_NO_INFORMATION = 1e-3
"""A whitened logit with less has a standard error over 30."""


def fit_double_observer(
    survey: Survey, detection: Detection, *, formula: str = "distance", independence: Independence = "point"
) -> Multiplier:
    """What two observers show of the objects that were missed, as a multiplier that goes with `detection`.

    Parameters
    ----------
    survey : Survey
        Its sightings have a row for each `observer`, with `detected`.
    detection : Detection
        Fitted with `observers = "trial"`, which gives observer 1's probability, or `"independent"`, which
        gives the probability that either observer sees the object.
    formula : str
        The logit of an observer's probability of seeing what the other saw. It may use `distance`,
        `observer` and covariates.
    independence : {"point", "full"}
        With "point", the multiplier is the probability at distance 0. With "full", it is the mean over all
        distances, and so takes the place of the detection function, whose key must be "uniform".

    Returns
    -------
    Multiplier
        With covariates it varies from row to row, and `value` is its mean. `detection.aic + model.aic` is
        the AIC of the whole, and compares formulas and both kinds of independence.

    Examples
    --------
    >>> import densurf, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> distance = np.repeat(rng.uniform(0, 1, 400), 2)
    >>> flat = pd.DataFrame({"object": np.arange(800) // 2, "observer": [1, 2] * 400, "distance": distance})
    >>> flat["detected"] = rng.random(800) < 1 / (1 + np.exp(4 * distance - 1))
    >>> survey = densurf.read_survey(flatfile=flat.assign(**{"Sample.Label": 1, "Effort": 90}), units="km")
    >>> strip = densurf.fit_detection(survey, key="uniform", truncation=1, observers="independent")
    >>> 0.4 < densurf.fit_double_observer(survey, strip, independence="full").value < 0.6
    True
    """
    multiplier = _double_observer(survey, detection, formula, independence)
    announce(multiplier.warnings)
    return multiplier


def fit_multipliers(
    survey: Survey, detection: Detection | None, stated: StatedMultipliers | None
) -> dict[str, Multiplier]:
    """The multipliers by name, with each `{"double_observer": formula}` fitted. Nothing is announced."""
    multipliers = {}
    for name, given in (stated or {}).items():
        if not isinstance(given, Mapping):
            multipliers[name] = given if isinstance(given, Multiplier) else Multiplier(given)
        elif "double_observer" not in given or set(given) - {"double_observer", "independence"}:
            raise InputError(
                f"The multiplier '{name}' is {described(given)}. Give a number, a densurf.Multiplier, or "
                '{"double_observer": formula} with its "independence".'
            )
        elif detection is None:
            raise InputError(f"'{name}': `double_observer` needs a detection function with `observers`.")
        else:
            independence = given.get("independence", "point")
            multipliers[name] = _double_observer(survey, detection, given["double_observer"], independence)
    return multipliers


def _check_independence(detection: Detection, independence: Independence) -> None:
    if independence not in get_args(Independence):
        advice = suggest(str(independence), get_args(Independence))
        raise InputError(f"There is no independence '{independence}'. {advice}")
    if independence == "full" and detection.names:
        raise InputError(
            "Under full independence the observers' own curves describe the fall with distance, so "
            f'{detection.description} would count it twice. Give the detection function key = "uniform", '
            "with no adjustments."
        )
    if detection.key == "gamma":
        raise InputError(
            "Point independence scales the detection function at distance 0, where the gamma key is 0. Use "
            'another key with a left_truncation, or key = "uniform" with independence = "full" and a formula '
            "that is curved in distance."
        )


def _under_full_independence(model: Trackline, detection: Detection, sightings: pd.DataFrame) -> Trackline:
    """Average the model over the strip, and add the distances' likelihood, less that of a uniform key."""
    model = replace(model, span=(detection.left, detection.right), radial=detection.likelihood.curve.point)
    where_seen = model.between(sightings, *detection.window.limits(sightings))[0]
    of_distances = float(np.log(where_seen / model.probability(sightings)).sum())
    return replace(model, log_likelihood=model.log_likelihood + of_distances)


def _double_observer(
    survey: Survey, detection: Detection, formula: str, independence: Independence
) -> Multiplier:
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, Detection)
    observers = detection.window.observers
    if observers is None:
        raise InputError(
            'Fit the detection function with observers = "trial" or "independent" first, so that it '
            "describes the same observers as the trackline detection."
        )
    _check_independence(detection, independence)
    table = sighting_table(survey)
    first, second, seen = _paired(table)
    inside = detection.window.covers(first) & (seen[:, 1] if observers == "trial" else seen.any(axis=1))
    first, second, seen = first[inside], second[inside], seen[inside]
    duplicates = int(seen.all(axis=1).sum())
    if duplicates == 0:
        raise InputError(
            f"{source_of(table)}: no object within the truncation was seen by both observers, so trackline "
            "detection cannot be estimated. Give the two records of a duplicate the same `object`."
        )
    records = [first] if observers == "trial" else [first, second]
    stacked = pd.concat([as_observer(rows, index + 1) for index, rows in enumerate(records)])
    stacked.attrs = table.attrs
    learnt = Formula.learn(formula, stacked)
    design = learnt.matrix(stacked)
    basis = whitening(design)
    point, information, log_likelihood = _fit((design @ basis).reshape(len(records), len(seen), -1), seen)

    values, vectors = np.linalg.eigh(information)
    known = values > _NO_INFORMATION
    root = basis @ vectors[:, known] / np.sqrt(values[known])
    model = Trackline(observers, learnt, basis @ point, root @ root.T, log_likelihood, len(seen), duplicates)
    sightings = table[detection.within(table)]
    if independence == "full":
        model = _under_full_independence(model, detection, sightings)
    trackline = model.probability(sightings)
    if trackline.min() < 1e-3:
        raise InputError(
            f"{source_of(table)}: trackline detection runs to 0 in {rows_of(sightings, trackline < 1e-3)}, "
            "as no object like those was seen by both observers. Merge levels, or simplify the formula "
            f"'{formula}'."
        )
    warnings = []
    if not known.all():
        warnings.append(
            f"A coefficient of the double-observer formula '{formula}' runs to infinity, as when an observer "
            "misses nothing. This is the limiting fit, and its CV leaves that coefficient out."
        )
    if duplicates < _FEW_DUPLICATES:
        warnings.append(f"Trackline detection rests on only {duplicates} objects seen by both observers.")
    objects = 1 / (detection.probability(sightings) * trackline)
    shares = objects / objects.sum()
    cv = float(np.linalg.norm(shares @ model.loadings(sightings)))
    return Multiplier(float(shares @ trackline), cv, model=model, warnings=tuple(warnings))


def _paired(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Each object's row for observer 1 and for observer 2, and who saw it: (objects, 2)."""
    observer, detected = observer_records(table)
    codes = object_codes(table)
    records = np.zeros((codes.max() + 1, 2), dtype=np.int64)
    np.add.at(records, (codes, observer - 1), 1)
    unpaired = (records != 1).any(axis=1)[codes]
    if unpaired.any():
        raise InputError(
            f"{source_of(table)}: the objects in {rows_of(table, unpaired)} do not have one row for each "
            "observer. Give the observer who missed an object a row with detected = 0."
        )
    rows = np.lexsort((observer, codes)).reshape(-1, 2)
    # Both records take the limits of the one that the detection function uses.
    measured = np.where(detected[rows[:, 0]], rows[:, 0], rows[:, 1])
    lower, upper = (limit[measured] for limit in recorded_limits(table))
    first, second = (
        table.iloc[column].assign(distance=(lower + upper) / 2, distbegin=lower, distend=upper)
        for column in rows.T
    )
    return first, second, detected[rows]


def _fit(designs: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimates, their information and the log-likelihood, for designs (observers, objects, columns).

    A trial has the outcomes "missed" and "seen"; an object of independent observers has "1 only", "2 only"
    and "both". Either is a multinomial logit, whose outcomes add up the designs of those who saw the object.
    """
    if len(designs) == 1:
        outcomes = np.stack([0 * designs[0], designs[0]])
        outcome = seen[:, 0].astype(np.int64)
    else:
        outcomes = np.stack([*designs, designs.sum(axis=0)])
        outcome = seen[:, 0] + 2 * seen[:, 1] - 1
    relative = outcomes - outcomes[outcome, np.arange(len(seen))]

    def gradient(points: np.ndarray) -> np.ndarray:
        odds = np.einsum("bk,onk->bon", points, relative)
        odds = np.exp(odds - odds.real.max(axis=1, keepdims=True))
        return np.einsum("bon,onk->bk", odds / odds.sum(axis=1, keepdims=True), relative)

    def objective(members: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.logsumexp(np.einsum("bk,onk->bon", points, relative), axis=1).sum(axis=1), gradient(
            points
        )

    free = np.full(designs.shape[2], np.inf)
    optimum = minimise(objective, np.zeros((1, len(free))), Bounds(-free, free))
    if not optimum.converged[0]:
        raise ConvergenceError("The double-observer model did not converge. Try a simpler formula.")
    return optimum.point[0], jacobian(gradient, optimum.point)[0], -float(optimum.value[0])
