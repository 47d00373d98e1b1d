"""Where the animals are at each time: their centre of gravity, and the effective area that they occupy.

With plug-in cell abundances m, densities d and total N, the centre is sum(m x) / N. The area is N over the
abundance-weighted mean density sum(m d) / N. Errors are by the delta method.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError
from densurf._support.intervals import Z_95, log_scale_interval
from densurf._support.reporting import number
from densurf._support.state import State
from densurf.model.grid import Grid
from densurf.model.optimum import Optimum
from densurf.model.prediction import Prediction
from densurf.model.problem import Problem

AXES = ("x", "y")


def has_positions(grid: Grid) -> bool:
    return set(AXES) <= set(grid.table)


def spatial_indicators(
    problem: Problem, optimum: Optimum, prediction: Prediction, solve: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """A row for each time, or one for a grid without times. `solve` applies the inner Hessian's inverse."""
    grid = problem.grid
    if not has_positions(grid):
        raise InputError(
            "A centre of gravity needs a grid with each cell's x and y. Give one to read_survey."
        )
    positions = grid.table[list(AXES)].to_numpy(float)
    times: list[str | None] = [*grid.times] or [None]
    density = np.divide(prediction.plug_in, grid.area, out=np.zeros(len(grid.area)), where=grid.area > 0)
    values, gradients = [], []
    for time in times:
        cells = grid.shares_of(time=time).indices
        with np.errstate(all="ignore"):
            value, gradient = _indicators(prediction.plug_in[cells], density[cells], positions[cells])
        values.append(value)
        gradients.append(sparse.csr_array(gradient) @ sparse.eye_array(len(density), format="csr")[cells])
    errors = _errors(problem, optimum, prediction, solve, sparse.vstack(gradients, format="csc"))
    (x, y, area), (x_se, y_se, log_se) = np.transpose(values), errors.reshape(-1, 3).T
    table: dict[str, np.ndarray] = {}
    for axis, centre, se in (("x", x, x_se), ("y", y, y_se)):
        ends = {f"centre_{axis}_lower": centre - Z_95 * se, f"centre_{axis}_upper": centre + Z_95 * se}
        table |= {f"centre_{axis}": centre, f"centre_{axis}_se": se, **ends}
    lower, upper = np.transpose(list(map(log_scale_interval, area, log_se)))
    table |= {"area_occupied": area, "area_occupied_log_se": log_se}
    table |= {"area_occupied_lower": lower, "area_occupied_upper": upper}
    return pd.DataFrame(table, pd.Index(grid.times or ["all"], name=grid.time_column))


def indicators_summary(table: pd.DataFrame) -> State:
    """Each time's part of `summary.json`."""
    return {
        time: {
            "centre_of_gravity": {
                axis: {"plug_in": number(row[f"centre_{axis}"]), "se": number(row[f"centre_{axis}_se"])}
                for axis in AXES
            },
            "area_occupied": {
                "plug_in": number(row["area_occupied"]),
                "cv": number(row["area_occupied_log_se"]),
            },
        }
        for time, row in table.iterrows()
    }


def _indicators(abundance: np.ndarray, density: np.ndarray, positions: np.ndarray) -> tuple[list, np.ndarray]:
    """x, y and the area; and the derivatives (3, cells) of x, y and log area in each cell's log abundance."""
    shares = abundance / abundance.sum()
    centre, mean_density = shares @ positions, shares @ density
    gradient = shares * np.vstack([(positions - centre).T, 2 * (1 - density / mean_density)])
    return [*centre, abundance.sum() / mean_density], gradient


def _errors(
    problem: Problem,
    optimum: Optimum,
    prediction: Prediction,
    solve: Callable[[np.ndarray], np.ndarray],
    gradients: sparse.csc_array,
) -> np.ndarray:
    """Those of statistics with `gradients` (statistics, cells) in log abundance, from all sources."""
    cells, effects = problem.cells(problem.grid.table), optimum.theta[: len(problem.model.effects)]
    outer, inner = (np.zeros((gradients.shape[0], size)) for size in (len(effects), len(optimum.latent)))
    for span in cells.blocks:
        predictors, block = cells.predictors(span), gradients[:, span]
        link = cells.link(np, [fixed @ effects + design @ optimum.latent for fixed, design in predictors])
        for (fixed, design), first in zip(predictors, link.first, strict=True):
            weights = sparse.csr_array(block.multiply(first))
            outer += weights @ fixed
            inner += weights @ design
    added = [np.linalg.norm(gradients @ changes.T, axis=1) for changes in prediction.added.values()]
    return np.asarray(np.hypot.reduce([optimum.standard_errors(outer, inner, solve), *added]))
