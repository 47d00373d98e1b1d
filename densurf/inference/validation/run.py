"""Cross-validate models on one survey."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.errors import ConvergenceError, InputError, announce, listed
from densurf._support.streams import require_seed
from densurf.bases.traits import warnings_of
from densurf.distance.multipliers import Multipliers
from densurf.distance.platforms import AnyDetection
from densurf.engine.optimiser import Status
from densurf.inference.identity import problem_identity
from densurf.inference.predictive.groups import Groups
from densurf.inference.predictive.posterior import SLOW_MIXING, SLOW_MIXING_WARNING, require_draws
from densurf.inference.validation.comparison import Comparison
from densurf.inference.validation.folds import Folds
from densurf.inference.validation.jobs import FITTED, FoldFits, FoldScores, without_scores
from densurf.inference.validation.scores import COLUMNS
from densurf.inference.validation.training import Training, fold_detections
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.jobs.runner import JobRunner, split
from densurf.model.fitted import Fitted
from densurf.model.model import Model
from densurf.model.problem import Problem
from densurf.survey.survey import Survey

_FEW_UNITS = 10


_HOW_TO_COMPARE = "Give a survey and Models, or the name of a source and a dictionary of joint fits."


class Request(NamedTuple):
    """The options of `compare` that do not depend on the kind of model."""

    folds: int | None
    by: str | None
    blocks: float | None
    forecast: str | None
    draws: int
    seed: int
    compute: Compute

    def folds_of(self, rows: pd.DataFrame) -> Folds:
        if self.forecast is None:
            return Folds.deal(rows, self.folds, self.by, self.blocks, self.seed)
        return Folds.forecasting(rows, self.folds, self.by, self.blocks, self.forecast)


@singledispatch
def compare_fits(first: Any, source: str, fits: Mapping[str, Any], request: Request) -> Comparison:
    """Joint fits register this. A plain model is stated, since its detection function is refitted too."""
    raise InputError(_HOW_TO_COMPARE)


@takes_r_values
def compare(
    survey: Survey | str,
    models: Mapping[str, Any],
    *,
    detection: AnyDetection | None = None,
    multipliers: Multipliers | None = None,
    folds: int | None = None,
    by: str | None = None,
    blocks: float | None = None,
    forecast: str | None = None,
    draws: int = 1000,
    seed: int = 1,
    **compute: Unpack[ComputeOptions],
) -> Comparison:
    """Refit each model without each fold of the segments, and score its predictions of that fold.

    Parameters
    ----------
    survey : Survey or str
        The survey to split. For joint fits, the name of the source to split, while the others stay whole.
    models : mapping
        A `Model`, or a joint fit, for each name.
    detection, multipliers : optional
        As for `fit`. The detection function is refitted in each fold.
    folds : int, optional
        Their number. It is 10 by default, with `by` one for each value, and with `forecast` up to 5.
    by : str, optional
        A column of the segments, or "transect", whose values are each held out whole.
    blocks : float, optional
        The side of square blocks that are each held out whole, in the units of the coordinates.
    forecast : str, optional
        A column of times. Each of the last `folds` of them is predicted from the times before it alone.
        `by` or `blocks` then only group the segments of a time into totals.
    draws : int
        The posterior draws behind each prediction.
    seed : int
        For the folds and the draws.
    **compute
        `backend`, `threads`, `client`, `checkpoint` and `progress`, as for `bootstrap`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [1, 2, 3] * 20, "catch": [16, 8, 4] * 20, "area": 1.0})
    >>> survey = densurf.read_survey(hauls, transect="plot", response="catch", units="km")
    >>> models = {"level": densurf.Model((), "poisson"), "trend": densurf.Model((), "poisson", "year")}
    >>> densurf.compare(survey, models, forecast="year", by="Sample.Label").scores["crps"].idxmin()
    'trend'
    """
    require_seed(seed)
    require_draws(draws)
    require_kind("forecast", forecast, str | None)
    where = Compute(**compute)
    request = Request(folds, by, blocks, forecast, int(draws), int(seed), where)
    first = next(iter(models.values()), None) if isinstance(models, Mapping) else None
    if isinstance(first, Fitted) and isinstance(survey, str) and detection is multipliers is None:
        return compare_fits(first, survey, models, request)
    if isinstance(first, Fitted):
        raise InputError(_HOW_TO_COMPARE)
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, AnyDetection | None)
    assert isinstance(survey, Survey)
    dealt = request.folds_of(survey.segments)
    with threadpool_limits(1, "blas"):
        trainings, notes = _prepared(survey, models, detection, multipliers, dealt)
    fits, sums = _cross_validated(trainings, where, draws, seed)
    reasons = {name: _failure(fit["status"], dealt) for name, fit in zip(trainings, fits, strict=True)}
    failures = {name: reason for name, reason in reasons.items() if reason}
    if not (kept := {name: index for index, name in enumerate(trainings) if name not in failures}):
        raise ConvergenceError("\n".join(f"{name}: {reason}" for name, reason in failures.items()))
    slow = [name for name, index in kept.items() if sums[f"autocorrelation_{index}"].max() > SLOW_MIXING]
    responses = next(iter(trainings.values())).problem.counts.batch.response[0]
    result = Comparison(
        survey,
        dealt,
        **held_out_tables(survey.segments, responses, dealt, kept, sums),
        seconds={name: float(sums[f"seconds_{index}"]) for name, index in kept.items()},
        failures=failures,
        notes=(*notes, *(f"{name}: {SLOW_MIXING_WARNING}" for name in slow)),
        draws=int(draws),
        seed=int(seed),
    )
    announce(result.warnings)
    return result


def _prepared(
    survey: Survey,
    models: Mapping[str, Model],
    detection: AnyDetection | None,
    multipliers: Multipliers | None,
    folds: Folds,
) -> tuple[dict[str, Training], list[str]]:
    """Each model on the folds, and the warnings so far. All bad input is refused here, before any fit."""
    named = isinstance(models, Mapping) and all(isinstance(name, str) for name in models)
    if not (named and models and all(isinstance(model, Model) for model in models.values())):
        raise InputError('Give one or more models by name, as in {"field": densurf.Model(densurf.SPDE())}.')
    trainings = {}
    notes = []
    faults = []
    detections = fold_detections(survey, detection, folds)
    for name, model in models.items():
        try:
            problem = Problem.build(survey, model, detection, multipliers)
            own = problem.counts.check(problem.family, problem.covariates)
            own += warnings_of(problem.predictor.terms)
            trainings[name] = Training(problem, folds, detections)
            trainings[name].check()
            notes += [f"{name}: {note}" for note in own]
        except InputError as error:
            faults += [f"{name}: {fault}" for fault in error.problems]
    if faults:
        raise InputError(*faults)
    _require_comparable({name: training.problem for name, training in trainings.items()})
    if len(models) > 1 and len(folds.groups.labels) < _FEW_UNITS:
        notes.append(
            f"With only {len(folds.groups.labels)} groups held out, the intervals that resample them are too "
            f"narrow. Use {_FEW_UNITS} or more"
            + (", as `blocks` gives within each time." if folds.forecasts else ".")
        )
    return trainings, notes


def _require_comparable(problems: Mapping[str, Problem]) -> None:
    (first, reference), *others = problems.items()
    y = reference.counts.batch.response[0]
    if different := [name for name, other in others if not np.array_equal(other.counts.batch.response[0], y)]:
        raise InputError(
            f"'{first}' and '{different[0]}' have different responses, so their scores cannot be compared. "
            "Compare the models of one `response` at a time."
        )
    counting = [name for name, problem in problems.items() if problem.family.support == "counts"]
    if np.any(y != np.round(y)) and 0 < len(counting) < len(problems):
        raise InputError(
            f"The responses are not all whole numbers, so the count family of {listed(counting)} gives them "
            "no probability to set against the other models' densities. Leave it out, or use tweedie."
        )


def _cross_validated(
    named: Mapping[str, Training], where: Compute, draws: int, seed: int
) -> tuple[tuple[dict[str, np.ndarray], ...], dict[str, np.ndarray]]:
    """Each model's fits, and the jobs' sums."""
    trainings = tuple(named.values())
    folds = trainings[0].folds
    count = trainings[0].folds.count * len(trainings)
    spans = split(range(count), folds.count)

    def identity() -> object:
        each = [problem_identity(training.problem) for training in trainings]
        stated = {
            "folds": [folds.fold, folds.groups.codes],
            "draws": draws,
            "seed": seed,
            "models": list(named),
        }
        return stated | {key: [own[key] for own in each] for key in each[0]}

    with JobRunner(
        2 * count, where, label="fits and predictions", identity=identity, upgrade=without_scores
    ) as runner:
        sizes = [training.solver(where.backend).pool for training in trainings]
        batches = [batch for span, size in zip(spans, sizes, strict=True) for batch in split(span, size)]
        runner.run(FoldFits(trainings, where.backend), batches)
        fits = tuple(
            {name: runner.rows[f"{name}_{model}"][span.start : span.stop] for name in FITTED}
            for model, span in enumerate(spans)
        )
        runner.run(FoldScores(trainings, fits, draws, seed), split(range(count, 2 * count), 1))
    return fits, runner.sums


def _failure(status: np.ndarray, folds: Folds) -> str:
    """Why a model has no scores, if it has none. Scoring it on the other folds would flatter it."""
    if not (failed := np.flatnonzero(status != Status.CONVERGED).tolist()):
        return ""
    return (
        f"The fit without {listed([folds.name(fold) for fold in failed])} did not converge: the search "
        f"{Status(status[failed[0]]).explanation}. So the model has no scores and no weight. Try fewer "
        "terms, a smaller basis or priors."
    )


def held_out_tables(
    rows: pd.DataFrame,
    responses: np.ndarray,
    folds: Folds,
    models: dict[str, int],
    sums: dict[str, np.ndarray],
) -> dict[str, pd.DataFrame]:
    """A comparison's `segments` and `totals`, for the `models` at these positions."""
    groups, scored = folds.groups, folds.scored
    fold, y = folds.fold[scored], responses[scored]
    named = Groups.of(rows, "Sample.Label")
    labels = np.array(named.labels, dtype=object)[named.codes[scored]]
    first = np.unique(groups.codes, return_index=True)[1]
    shared = {
        "segments": {"label": labels, "fold": fold + 1, "observed": y},
        "totals": {"label": groups.labels, "fold": fold[first] + 1, "observed": groups.sums @ y},
    }

    def table(level: str, name: str) -> pd.DataFrame:
        values = sums[f"{level}_{models[name]}"][scored if level == "segments" else slice(None)]
        found = dict(zip(COLUMNS, values.T, strict=True))
        return pd.DataFrame({"model": name, **shared[level], **found})

    return {level: pd.concat([table(level, name) for name in models], ignore_index=True) for level in shared}
