"""What a fitted model lends to the recommended estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.model.places import PLANE
from densurf.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Densities:
    """A surface's density at the `segments` (segments,) and in the grid's `cells` (cells,)."""

    segments: np.ndarray
    cells: np.ndarray

    @classmethod
    def flat(cls, problem: Problem) -> "Densities":
        return cls(np.ones(len(problem.survey.segments)), np.ones(len(problem.grid.table)))


def is_spatial(term: Term) -> bool:
    return traits(term).mesh is not None or not set(PLANE).isdisjoint(term.on)


def varies_in_time(term: Term, problem: Problem) -> bool:
    time = problem.grid.time_column
    return time is not None and (time in term.on or traits(term).time_column is not None)


def covariates_of(problem: Problem) -> list[str]:
    """The model's variables other than place and time. A spatial term's are not among them."""
    names = [name for predictor in problem.predictors for name in predictor.formula.variables]
    names += [name for term in problem.terms if not is_spatial(term) for name in term.on]
    return [name for name in dict.fromkeys(names) if name not in (*PLANE, problem.grid.time_column)]


def has_trend(problem: Problem) -> bool:
    """Whether a model knows more of a place than the effort near it at that time does."""
    return bool(covariates_of(problem)) or len(problem.grid.times) > 1


def trend_of(problem: Problem, theta: np.ndarray, latent: np.ndarray, *, by_time: bool) -> Densities:
    """The fitted surface without the spatial terms that were fitted to one occasion's counts alone.

    Between the transects such a term is the model's guess, and kriging takes its place. A term that all times
    share stays where each time is estimated `by_time`, since it tells each what the others saw.
    """
    latent = latent.copy()
    for term, own in zip(problem.terms, problem.model.precision_latent, strict=False):
        if is_spatial(term) and (varies_in_time(term, problem) or not by_time):
            latent[own] = 0.0
    tables = problem.survey.segments, problem.grid.table
    return Densities(*(density_at(problem, theta, latent, table) for table in tables))


def surface_of(problem: Problem, theta: np.ndarray, latent: np.ndarray, corrected: np.ndarray) -> Densities:
    """The whole fitted surface, from each cell's `corrected` abundance (cells,)."""
    area = problem.grid.area
    cells = np.divide(np.maximum(corrected, 0), area, out=np.zeros_like(area), where=area > 0)
    return Densities(density_at(problem, theta, latent, problem.survey.segments), cells)


def density_at(problem: Problem, theta: np.ndarray, latent: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    cells = problem.cells(table if "area" in table else table.assign(area=1.0))
    density = np.empty(len(table))
    for span in cells.blocks:
        etas = [fixed @ theta[: fixed.shape[1]] + design @ latent for fixed, design in cells.predictors(span)]
        density[span] = cells.link(np, etas).density
    return density
