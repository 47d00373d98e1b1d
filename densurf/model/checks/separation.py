"""Fixed effects that have no finite estimate, as when a level of a factor has no animals."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from densurf._support.errors import InputError, listed, rows_of, source_of
from densurf.likelihoods.delta import Delta
from densurf.likelihoods.parts import offset_part
from densurf.model.check import Check
from densurf.model.problem import Problem
from densurf.tables.columns import as_labels, find_column

_ZERO = 1e-7
_LEFT_OVER = 1e-3
"""Of the mean density. A search stops once an empty level expects some millionths of an animal."""


def separated_rows(columns: np.ndarray, seen: np.ndarray, binary: np.ndarray) -> np.ndarray:
    """The rows that some direction of the free effects' `columns` fits ever better, at no cost to others.

    That is a linear programme (Konis 2007). An amount that was `seen` pins its predictor, and a presence
    in a `binary` row only bounds it from below.
    """
    found, pinned = np.zeros(len(seen), dtype=bool), seen & ~binary
    if columns.size == 0:
        return found
    if binary.all() and columns.shape[1] == 1 and np.ptp(columns) < _ZERO:
        return found | seen.all()
    gains = np.where(seen[:, None], columns, -columns)
    if pinned.any():
        gains = gains @ linalg.null_space(np.linalg.qr(columns[pinned], mode="r"), _ZERO)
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


def separation_check(
    table: pd.DataFrame, variables: Sequence[str], observed: np.ndarray, rows: np.ndarray, noun: str
) -> Check:
    """For the separated `rows` of a table, each of which is a `noun`, such as "segment"."""
    seen = observed[rows] > 0
    if seen.all():
        what = f"Every {noun} has"
    else:
        what = "The formula tells which have" if seen.any() else f"No {noun} has"
    where = _levels(table, variables, rows) or f"{source_of(table)}, {rows_of(table, rows)}"
    symptom = f"{what} animals in {where} ({rows.sum():,} of {len(rows):,} {noun}s)."
    cause = "A fixed effect then runs to infinity (separation), and the fit takes"
    remedy = "Merge the level with another, or make the factor a random_intercept."
    if seen.all():
        return Check(
            "separation",
            symptom,
            f"{cause} encounter as certain there. The total is usable, though its CV allows nothing for an "
            f"empty {noun} there.",
            "To allow for one, make the factor a random_intercept, or merge the level with another.",
        )
    outcome = f"those {noun}s as certain: an empty level has no animals, and no variance."
    return Check("separation", symptom, f"{cause} {outcome}", remedy)


def check_separation(problem: Problem) -> Iterator[Check]:
    """Flag it where there is a limiting fit, and otherwise refuse it."""
    delta, observed = isinstance(problem.family, Delta), problem.counts.batch.response[0]
    segments, variables = problem.survey.segments, problem.predictor.variables
    if delta and (unseen := _without_amounts(problem, observed > 0)).any():
        check = separation_check(segments, variables, observed, unseen, "segment")
        raise InputError(
            f"{check.symptom} A delta family then has nothing to estimate their amount from (separation). "
            f"{check.remedy} The tweedie family gives the limiting fit."
        )
    binary = np.full(len(observed), delta or problem.family.support == "binary")
    free = _free_columns(problem, 0 if delta else offset_part(problem.family))
    if not (rows := separated_rows(free, observed > 0, binary)).any():
        return
    check = separation_check(segments, variables, observed, rows, "segment")
    if problem.predictor.method == "reml":
        raise InputError(
            f"{check.symptom} A fixed effect then runs to infinity (separation), and REML's integral over it "
            f'has no finite value. {check.remedy} With method = "ml" you get the limiting fit.'
        )
    yield check


def _free_columns(problem: Problem, part: int, columns: np.ndarray | None = None) -> np.ndarray:
    """An effect that is held, or has a prior, cannot run away."""
    columns = problem.fixed_columns(part) if columns is None else columns
    held = [name in problem.priors for name in problem.effect_names[problem.effect_spans[part]]]
    return columns @ linalg.null_space(problem.predictors[part].transform[held]) if any(held) else columns


def _without_amounts(problem: Problem, caught: np.ndarray) -> np.ndarray:
    """The segments whose amount under a delta family the catches leave undetermined."""
    columns = _free_columns(problem, 1)
    if columns.size == 0:
        return np.zeros_like(caught)
    loose = linalg.null_space(np.linalg.qr(columns[caught], mode="r"), _ZERO)
    return np.asarray((np.abs(columns @ loose) > 100 * _ZERO).any(axis=1))


def empty_cells(problem: Problem, abundance: np.ndarray) -> np.ndarray:
    """The cells whose `abundance` is only what a search left over on its way to a limit of zero."""
    data, area = problem.counts.batch, problem.grid.area
    observed = data.response[0]
    empty = abundance < _LEFT_OVER * area * observed.sum() / np.exp(data.offset[0]).sum()
    if isinstance(problem.family, Delta) or problem.family.support == "real" or not empty.any():
        return np.zeros(len(area), dtype=bool)
    part = offset_part(problem.family)
    columns = _free_columns(problem, part)
    rows = separated_rows(columns, observed > 0, np.full(len(observed), problem.family.support == "binary"))
    if not rows.any() or rows.all():
        return np.zeros(len(area), dtype=bool)
    unbounded = linalg.null_space(np.linalg.qr(columns[~rows], mode="r"), _ZERO)
    cells = _free_columns(problem, part, problem.predictors[part].matrices(problem.grid.table[empty])[0])
    empty[empty] = np.any(np.abs(cells @ unbounded) > 100 * _ZERO, axis=1)
    return np.asarray(empty)


def _levels(table: pd.DataFrame, variables: Sequence[str], rows: np.ndarray) -> str | None:
    """The levels of one variable that make up just these rows."""
    for name in variables:
        if (column := find_column(table, name)) is None:
            continue
        labels = as_labels(table[column])
        inside = labels[rows].unique()
        if len(inside) < rows.sum() / 2 + 1 and not labels[~rows].isin(inside).any():
            return f"{name} = {listed([repr(str(level)) for level in sorted(inside)])}"
    return None
