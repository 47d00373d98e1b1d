"""A fitted surface on a grid: each cell's abundance, and totals with their covariances."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.engine.correction import CellAbundance
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import Sensitivities
from densurf.model.approximation import Approximation
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.checks.separation import empty_cells
from densurf.model.estimate import Estimate
from densurf.model.grid import Grid
from densurf.model.optimum import Optimum
from densurf.model.problem import Problem
from densurf.model.propagation import Errors, Propagation
from densurf.model.surface_checks import check_surface

_STORED = ("plug_in", "corrected", "log_variance", "covariances", "added")


@dataclass(frozen=True, eq=False)
class Prediction(Displayed):
    """A fitted surface on a grid. Make one with `Fit.predict`.

    Attributes
    ----------
    cells : pandas.DataFrame
        The grid, with each cell's corrected `abundance` and `density`, its `plug_in`, and its `cv` from all
        sources.
    checks : tuple of Check
        Those that the surface failed on this grid, such as `extrapolation`.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Notes
    -----
    The fields are not public. `plug_in`, `corrected` and `log_variance` are (cells,). `covariances` (2,
    totals, totals) are those of the grid's plug-in and corrected totals, given detection. `added` has
    (errors, cells) for detection and for the multipliers: the change in each cell's log abundance for one SD
    of each independent error.
    `carried` is like `added`, for errors that a fit propagates. The variances have those in them already.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> prediction = fit.predict(fit.survey.grid.query("y > 30"), regions="side")
    >>> len(prediction.cells), round(prediction.abundance("east").abundance, -2)
    (200, 400.0)
    """

    grid: Grid
    plug_in: np.ndarray
    corrected: np.ndarray
    log_variance: np.ndarray
    covariances: np.ndarray
    added: dict[str, np.ndarray]
    checks: tuple[Check, ...] = ()
    carried: Errors = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.checks))

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The total of the whole grid or of one region, at one time or as the mean over them.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Estimate
            The bias-corrected total, with its CV and interval.
        """
        if len(self.corrected) == 0:
            raise InputError("The survey has no grid to sum over. Give one to read_survey, or to predict.")
        at = self.grid.position(region, time)
        return estimate_of(self.grid.shares[[at]], self, self.covariances[:, at, at])

    @property
    def has_pairs(self) -> bool:
        """Whether it holds each region's total at each time. One that 0.1.0 stored does not."""
        return bool(self.grid.pairs) and len(self.covariances[0]) == self.grid.shares.shape[0]

    @property
    def components(self) -> dict[str, np.ndarray]:
        """The CV that each source adds to each cell. The model's is log-normal."""
        with np.errstate(over="ignore"):
            model = np.sqrt(np.expm1(self.log_variance))
        added, carried = (
            {source: np.linalg.norm(each, axis=0) for source, each in errors.items()}
            for errors in (self.added, self.carried)
        )
        return by_source(model, added, carried)

    def changes(self, shares: sparse.csr_array, *, carried: bool = False) -> dict[str, np.ndarray]:
        """`added`, or `carried`, as changes (totals, errors) in the totals with `shares` (totals, cells)."""
        weighted = shares.multiply(self.corrected)
        return {
            source: weighted @ each.T for source, each in (self.carried if carried else self.added).items()
        }

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's `abundance`, `density`, `plug_in`, and `cv` from all sources."""
        area = self.grid.area
        cv = np.hypot.reduce(list(self.components.values()))
        density = np.divide(self.corrected, area, out=np.full(len(area), np.nan), where=area > 0)
        return self.grid.table.assign(abundance=self.corrected, density=density, plug_in=self.plug_in, cv=cv)

    def to_state(self) -> State:
        return {key: getattr(self, key) for key in (*_STORED, "carried")} | {
            "checks": checks_state(self.checks)
        }

    @classmethod
    def from_state(cls, state: State, grid: Grid) -> "Prediction":
        return cls(
            grid,
            **{key: state[key] for key in _STORED},
            checks=restore_checks(state["checks"]),
            carried=state.get("carried", {}),
        )

    def __repr__(self) -> str:
        total = f": {self.abundance()}" if len(self.corrected) else ""
        head = f"Prediction on {len(self.corrected):,} cells{total}"
        return "\n".join([head, *(f"Warning: {warning}" for warning in self.warnings)])


def estimate_of(shares: sparse.csr_array, prediction: Prediction, variances: np.ndarray) -> Estimate:
    """The total with `shares` (1, cells), whose plug-in and corrected `variances` are known."""
    plug_in, abundance = float((shares @ prediction.plug_in)[0]), float((shares @ prediction.corrected)[0])
    se_plug_in, se = (math.sqrt(variance) if variance >= 0 else math.nan for variance in variances)
    added, carried = (
        {source: np.linalg.norm(each) for source, each in prediction.changes(shares, carried=inside).items()}
        for inside in (False, True)
    )
    scale = abundance if abundance > 0 else math.nan
    components = {source: float(error / scale) for source, error in by_source(se, added, carried).items()}
    return Estimate(abundance, se, plug_in, se_plug_in, components)


def by_source(model: Any, added: Mapping[str, Any], carried: Mapping[str, Any]) -> dict[str, Any]:
    """Each source's independent error, from the `model`'s, which has those that are `carried` in it."""
    if not carried:
        return {"model": model, **added}
    rest = np.sqrt(np.maximum(np.square(model) - sum(each**2 for each in carried.values()), 0))
    return {"model": rest} | {source: np.hypot(each, carried[source]) for source, each in added.items()}


def log_variances(surface: CellAbundance, slopes: Sensitivities, optimum: Optimum) -> np.ndarray:
    """The variance of each cell's log abundance (cells,), with that of the outer parameters."""
    plug_in, jacobian = surface.plug_in[0], slopes.plug_in[0]
    relative = np.divide(jacobian, plug_in, out=np.zeros_like(jacobian), where=plug_in > 0)
    return optimum.variances_of(relative.T, surface.log_variance[0])


def predict_at(
    problem: Problem, solver: Solver, optimum: Optimum, slopes: Sensitivities | None = None
) -> Prediction:
    """The prediction on a problem's grid, checked."""
    slopes = slopes or optimum.slopes(problem, solver)
    surface = solver.correction(optimum.mode(problem, solver), 1)
    shares = problem.grid.shares
    empty = empty_cells(problem, surface.plug_in[0])
    covariances = Approximation(solver, problem.batch, optimum, slopes).total_covariances(shares)
    if empty.any():
        is_zero = shares @ ~empty == 0
        covariances = np.where(is_zero[:, None] | is_zero, 0.0, covariances)
    added, carried = propagation_at(problem, solver, optimum, slopes).errors()
    prediction = Prediction(
        problem.grid,
        np.where(empty, 0.0, surface.plug_in[0]),
        np.where(empty, 0.0, surface.corrected[0]),
        np.where(empty, np.nan, log_variances(surface, slopes, optimum)),
        covariances,
        added,
        carried=carried,
    )
    if len(prediction.corrected) == 0:
        return prediction
    checks = check_surface(problem, prediction.corrected, prediction.abundance(), _groups(prediction))
    return replace(prediction, checks=checks)


def _groups(prediction: Prediction) -> pd.DataFrame:
    """The `estimate`, `plug_in` and `se` of each region and time."""
    grid, variances = prediction.grid, np.diagonal(prediction.covariances[1])[1:]
    columns = {
        "estimate": (grid.shares @ prediction.corrected)[1:],
        "plug_in": (grid.shares @ prediction.plug_in)[1:],
        "se": np.sqrt(np.where(variances >= 0, variances, np.nan)),
    }
    names = [*grid.regions, *grid.times]
    return pd.DataFrame({key: values[: len(names)] for key, values in columns.items()}, index=names)


def propagation_at(problem: Problem, solver: Solver, optimum: Optimum, slopes: Sensitivities) -> Propagation:
    """How errors of detection reach a problem's grid."""
    point = optimum.theta, optimum.latent, optimum.covariance, slopes.corrected[0]
    return Propagation(solver, problem.family, problem.counts, *point, problem.propagate)


def totals_summary(grid: Grid, abundance: Callable[..., Estimate], indicators: State | None = None) -> State:
    """The totals' part of a summary, from a function such as `Fit.abundance` and each time's `indicators`."""
    if len(grid.table) == 0:
        return {}
    groups = {
        "regions": {region: abundance(region).summary() for region in grid.regions},
        "times": {
            time: abundance(time=time).summary() | (indicators or {}).get(time, {}) for time in grid.times
        },
    }
    for region, time in grid.pairs:
        groups["times"][time].setdefault("regions", {})[region] = abundance(region, time=time).summary()
    return {**abundance().summary(), **{key: group for key, group in groups.items() if group}}
