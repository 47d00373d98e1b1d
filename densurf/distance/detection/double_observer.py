"""Detection on the trackline from two observers, under point independence.

The observers' detections are taken to be independent only at distance 0. Their conditional detection
probabilities are logistic in distance and covariates; extrapolated to 0, these scale the detection function,
which keeps its own shape.
"""

import numpy as np
import pandas as pd
from scipy import special

from densurf._support.arguments import require_kind
from densurf._support.errors import ConvergenceError, InputError, announce, rows_of, source_of
from densurf.distance.detection.model import Detection
from densurf.distance.detection.window import object_codes, observer_records, recorded_limits, sighting_table
from densurf.distance.multipliers import Multiplier
from densurf.distance.trackline import Trackline, as_observer
from densurf.engine.optimiser import Bounds, minimise
from densurf.likelihoods.detection.likelihood import jacobian, whitening
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula

_FEW_DUPLICATES = 10
_NO_INFORMATION = 1e-3


def fit_double_observer(survey: Survey, detection: Detection, *, formula: str = "distance") -> Multiplier:
    """The chance of seeing an object on the trackline, as a multiplier that goes with `detection`.

    detection: fitted to this survey with `observers = "trial"`, which gives observer 1's chance, or
        `"independent"`, which gives the chance that either observer sees the object.
    formula: the logit of an observer's chance of seeing what the other saw. It may use `distance`, `observer`
        and covariates; with covariates the multiplier varies from row to row, and `value` is its mean.
    """
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, Detection)
    observers = detection.window.observers
    if observers is None:
        raise InputError(
            'Fit the detection function with observers = "trial" or "independent" first, so that it '
            "describes the same observers as the trackline detection."
        )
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
    announce(warnings)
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
        outcomes, outcome = np.stack([0 * designs[0], designs[0]]), seen[:, 0].astype(np.int64)
    else:
        outcomes, outcome = np.stack([*designs, designs.sum(axis=0)]), seen[:, 0] + 2 * seen[:, 1] - 1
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
