"""Fixed effects that have no finite estimate, as when a level of a factor has no animals."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, optimize

from densurf._support.errors import InputError, listed, rows_of, source_of
from densurf.engine.structure import as_dense
from densurf.model.check import Check
from densurf.model.problem import Problem
from densurf.tables.columns import as_labels, find_column

_ZERO = 1e-7


def fixed_columns(problem: Problem) -> np.ndarray:
    """One part's orthonormal fixed columns (segments, effects), under either method."""
    model, rows, count = problem.model, len(problem.survey.segments), len(problem.predictor.effect_names)
    if problem.predictor.method == "ml":
        return model.fixed[:rows, :count]
    first = model.latent - problem.parts * count
    return as_dense(model.design[:rows, first : first + count])


def separated_rows(problem: Problem) -> np.ndarray:
    """The segments that some direction of the fixed effects fits ever better, at no cost to the others.

    That is a linear programme (Konis 2007). A positive amount pins its predictor, and a presence only
    bounds it from below.
    """
    columns, seen = fixed_columns(problem), problem.counts.batch.response[0] > 0
    found = np.zeros(len(seen), dtype=bool)
    # An effect that is held, or has a prior, cannot run away.
    bound = [name in problem.priors for name in problem.effect_names[: columns.shape[1]]]
    if any(bound):
        columns = columns @ linalg.null_space(problem.predictor.transform[bound])
    if columns.size == 0:
        return found
    if problem.parts == 2 or problem.family.support == "binary":
        if columns.shape[1] == 1 and np.ptp(columns) < _ZERO:
            return found | seen.all()
        gains = np.where(seen[:, None], columns, -columns)
    else:
        gains = -columns @ linalg.null_space(np.linalg.qr(columns[seen], mode="r"), _ZERO)
    gains[np.abs(gains) < _ZERO] = 0
    constraints = np.unique(gains.round(12), axis=0)
    while gains[~found].any():
        best = optimize.linprog(
            -gains[~found].sum(axis=0), -constraints, np.zeros(len(constraints)), bounds=(-1, 1)
        )
        if best.x is None or not (new := ~found & (gains @ best.x > 100 * _ZERO)).any():
            break
        found |= new
    return found


def check_separation(problem: Problem) -> Iterator[Check]:
    """Flag it where there is a limiting fit, and otherwise refuse it."""
    if not (rows := separated_rows(problem)).any():
        return
    segments, seen = problem.survey.segments, problem.counts.batch.response[0][rows] > 0
    what = (
        "Every segment has"
        if seen.all()
        else "The formula tells which have"
        if seen.any()
        else "No segment has"
    )
    where = _levels(problem, rows) or f"{source_of(segments)}, {rows_of(segments, rows)}"
    symptom = f"{what} animals in {where} ({rows.sum():,} of {len(rows):,} segments)."
    remedy = "Merge the level with another, or make the factor a random_intercept."
    columns = fixed_columns(problem)[problem.counts.batch.response[0] > 0]
    if problem.parts == 2 and np.linalg.matrix_rank(columns, _ZERO) < columns.shape[1]:
        raise InputError(
            f"{symptom} A delta family then has nothing to estimate their amount from (separation). {remedy} "
            "The tweedie family gives the limiting fit."
        )
    if problem.predictor.method == "reml":
        raise InputError(
            f"{symptom} A fixed effect then runs to infinity (separation), and REML's integral over it "
            f'has no finite value. {remedy} With method = "ml" you get the limiting fit.'
        )
    cause = (
        "A fixed effect then runs to infinity (separation), and the fit takes those segments as certain: "
        "an empty level has no animals, and no variance."
    )
    yield Check("separation", symptom, cause, remedy)


def _levels(problem: Problem, rows: np.ndarray) -> str | None:
    """The levels of one variable that make up just these rows."""
    segments = problem.survey.segments
    for name in problem.predictor.variables:
        labels = as_labels(segments[find_column(segments, name)])
        inside = labels[rows].unique()
        if len(inside) < rows.sum() / 2 + 1 and not labels[~rows].isin(inside).any():
            return f"{name} = {listed([repr(str(level)) for level in sorted(inside)])}"
    return None
