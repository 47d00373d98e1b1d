"""Fixed effects that have no finite estimate, as when a level of a factor has no animals."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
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
    return Check(
        "separation",
        f"{what} animals in {where} ({rows.sum():,} of {len(rows):,} {noun}s).",
        f"A fixed effect then runs to infinity (separation), and the fit takes those {noun}s as certain: "
        "an empty level has no animals, and no variance.",
        "Merge the level with another, or make the factor a random_intercept.",
    )


def check_separation(problem: Problem) -> Iterator[Check]:
    """Flag it where there is a limiting fit, and otherwise refuse it."""
    columns = free = fixed_columns(problem)
    observed = problem.counts.batch.response[0]
    # An effect that is held, or has a prior, cannot run away.
    held = [name in problem.priors for name in problem.effect_names[: columns.shape[1]]]
    if any(held):
        free = columns @ linalg.null_space(problem.predictor.transform[held])
    binary = np.full(len(observed), problem.parts == 2 or problem.family.support == "binary")
    if not (rows := separated_rows(free, observed > 0, binary)).any():
        return
    check = separation_check(problem.survey.segments, problem.predictor.variables, observed, rows, "segment")
    if problem.parts == 2 and np.linalg.matrix_rank(columns[observed > 0], _ZERO) < columns.shape[1]:
        raise InputError(
            f"{check.symptom} A delta family then has nothing to estimate their amount from (separation). "
            f"{check.remedy} The tweedie family gives the limiting fit."
        )
    if problem.predictor.method == "reml":
        raise InputError(
            f"{check.symptom} A fixed effect then runs to infinity (separation), and REML's integral over it "
            f'has no finite value. {check.remedy} With method = "ml" you get the limiting fit.'
        )
    yield check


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
