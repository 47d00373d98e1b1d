"""The mean surface over a set of times, with the CV of each cell and each total."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_kind
from densurf._support.errors import announce
from densurf._support.state import State
from densurf.engine.structure import as_dense
from densurf.inference.seasons.grids import SeasonCells, SeasonGrids
from densurf.inference.seasons.sums import CellSummation, CellSums
from densurf.model.check import Check
from densurf.model.checks.totals import NOTABLE_SHARE
from densurf.model.extrapolation import Extrapolation
from densurf.model.fit import Fit
from densurf.model.grid import Grid
from densurf.model.prediction import Prediction, totals_summary
from densurf.model.propagation import Propagation
from densurf.model.surface_checks import PAST_RANGE, check_surface
from densurf.tables.columns import find_column

_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Season(Prediction):
    """A `Prediction` whose cells are means over times. Make one with `densurf.season`.

    Attributes
    ----------
    cells : pandas.DataFrame
        The grid, with each cell's mean `abundance`, `density` and `plug_in`, and its `cv` from all sources.
    times : dict
        The corrected total at each time.
    fit : Fit
        The fit that it comes from.
    checks : tuple of Check
        Those that the surface failed.
    warnings : tuple of str
        The checks as text.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> fit = densurf.fit(survey, formula="depth", detection=densurf.fit_detection(survey, truncation=1))
    >>> tides = [survey.grid.assign(depth=survey.grid["depth"] + rise) for rise in (-1, 1)]
    >>> mean = densurf.season(fit, tides)
    >>> bool(np.isclose(mean.abundance().abundance, np.mean(list(mean.times.values()))))
    True
    >>> section = mean.summary()
    """

    fit: Fit = field(kw_only=True)
    times: dict[str, float] = field(kw_only=True)

    def summary(self) -> State:
        """Its totals, as a model has them in `summary.json`, and the `times` that they are means over."""
        return totals_summary(self.grid, self.abundance) | {"times": self.times}

    def to_state(self) -> State:
        """All but the fit."""
        places = {"cells": self.grid.table, "regions": self.grid.region_column}
        return super().to_state() | places | {"times": list(self.times), "totals": list(self.times.values())}

    @classmethod
    def restore(cls, state: State, fit: Fit) -> "Season":
        prediction = Prediction.from_state(state, Grid(state["cells"], state["regions"], None))
        return cls(**vars(prediction), fit=fit, times=dict(zip(state["times"], state["totals"], strict=True)))


def season(
    fit: Fit,
    grids: Any = None,
    *,
    time: str | None = None,
    times: Iterable[Any] | None = None,
    regions: str | None = None,
) -> Season:
    """Average a fit's surface over times, which the fit need not have known of.

    The times share the fit's errors, so the CVs allow for their covariance, by the delta method. Only one
    of several grids is in memory at once.

    Parameters
    ----------
    fit : Fit
        The surface to average.
    grids : table, or iterable or mapping of tables, optional
        Files or data frames like the survey's grid, which is the default. Each is of one time, or has a
        column of times. Cells are matched by `x` and `y`, or without those by their order.
    time : str, optional
        The column of times: by default the model's own.
    times : iterable, optional
        Those to average: by default all. One grid that lacks the column `time` is repeated for each.
    regions : str, optional
        A column with a total for each of its values: by default the survey's, if the grids have it.

    Returns
    -------
    Season
        With `abundance(region)`, `cells` and `times`. `plots.density`, `plots.cv` and `export_cells` take it.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> fit = densurf.fit(survey, formula="depth", detection=densurf.fit_detection(survey, truncation=1))
    >>> tides = (survey.grid.assign(depth=survey.grid["depth"] + rise) for rise in (-1, 0, 1))
    >>> mean = densurf.season(fit, tides)
    >>> len(mean.times), len(mean.cells) == len(survey.grid)
    (3, True)
    """
    require_kind("fit", fit, Fit)
    require_kind("time", time, str | None)
    require_kind("regions", regions, str | None)
    with threadpool_limits(1, "blas"):
        result = _averaged(fit, reader := SeasonGrids(fit.problem, grids, time, times), regions)
    announce([*reader.warnings, *result.warnings])
    return result


def _averaged(fit: Fit, grids: SeasonGrids, regions: str | None) -> Season:
    summation = CellSummation(fit)
    sums = None
    places = SeasonCells(regions)
    totals = {}
    outside = defaultdict[tuple[str, str], float](float)
    for time, table in grids:
        if sums is None and regions is None and find_column(table, fit.survey.regions or "") is not None:
            places.regions = fit.survey.regions
        positions, own = places.add(table), summation(table)
        totals[time] = float(own.corrected.sum())
        reach = Extrapolation(replace(fit.problem, grid=Grid(table, None, None)), own.corrected)
        for name, excess in reach.excesses.items():
            outside[name, "abundance"] += own.corrected[excess > PAST_RANGE].sum()
            outside[name, "area"] += np.mean(excess > PAST_RANGE)
        own = own.placed(positions, len(places.table))
        sums = own if sums is None else sums + own
    assert sums is not None
    prediction = _prediction(fit, places.grid, sums / len(totals))
    problem = replace(fit.problem, grid=places.grid)
    checks = (
        *check_surface(problem, prediction.corrected, prediction.abundance()),
        *_check_ranges(outside, totals),
        *_check_cells(places, len(totals)),
    )
    return Season(**vars(replace(prediction, checks=checks)), fit=fit, times=totals)


def _prediction(fit: Fit, grid: Grid, means: CellSums) -> Prediction:
    problem, optimum, plug_in = fit.problem, fit.optimum, means.plug_in
    inverse = np.divide(1, plug_in, out=np.zeros_like(plug_in), where=plug_in > 0)
    # The gradients of each cell's log abundance: in the latent values, and in theta along the mode.
    inner = sparse.diags_array(inverse) @ means.latent
    outer = np.asarray(inner @ optimum.latent_slopes.T)
    outer[:, : means.fixed.shape[1]] += inverse[:, None] * means.fixed
    slopes = means.corrected[:, None] * outer + means.correction

    def solved(rows: np.ndarray) -> np.ndarray:
        return fit.solve_latent(np.ascontiguousarray(rows)) if rows.size else rows

    step = max(1, _ENTRIES_AT_ONCE // max(problem.model.latent, 1))
    blocks = (as_dense(inner[start : start + step]) for start in range(0, len(plug_in), step))
    given = np.concatenate([np.sum(solved(rows) * rows, axis=1) for rows in blocks])
    covariances = []
    for cells, jacobian in ((plug_in, plug_in[:, None] * outer), (means.corrected, slopes)):
        rows = as_dense(grid.shares @ sparse.diags_array(cells) @ inner)
        covariances.append(optimum.covariance_of(grid.shares @ jacobian, solved(rows) @ rows.T))

    def surface(latent: np.ndarray) -> np.ndarray:
        return np.asarray(means.corrected * (1 + (inner @ (latent - optimum.latent).T).T))

    point = optimum.theta, optimum.latent, optimum.covariance, slopes.T
    propagation = Propagation(
        problem.solver(), problem.family, problem.counts, *point, problem.propagate, surface
    )
    added, carried = propagation.errors()
    variances = optimum.variances_of(outer, given)
    return Prediction(
        grid, plug_in, means.corrected, variances, np.array(covariances), added, carried=carried
    )


def _check_ranges(outside: dict[tuple[str, str], float], totals: dict[str, float]) -> Iterator[Check]:
    for name in dict.fromkeys(name for name, _ in outside):
        cells = outside[name, "area"] / len(totals)
        animals = outside[name, "abundance"] / (sum(totals.values()) or 1.0)
        if max(cells, animals) > NOTABLE_SHARE:
            yield Check(
                "extrapolation",
                f"Over the season, {cells:.0%} of the cells, with {animals:.0%} of the abundance, have a "
                f"'{name}' far outside what was sampled.",
                f"Their density is an extrapolation of the effect of '{name}', which no data can test.",
                "Check its units. Then keep to the times like those surveyed, or cap the covariate.",
            )


def _check_cells(places: SeasonCells, count: int) -> Iterator[Check]:
    if partial := np.count_nonzero(places.visits < count):
        yield Check(
            "missing_cells",
            f"{partial:,} of the {len(places.visits):,} cells are missing at some of the {count:,} times.",
            "They count as empty then, as under ice, which lowers their mean.",
            "If they only lack covariates or have moved, give every time the same cells.",
        )
