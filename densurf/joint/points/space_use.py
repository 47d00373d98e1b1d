"""Where animals spend their time: utilisation distributions, exceedance, and each mark's probability.

These are sections 3.4, 3.6 and 5.7 of Watson, Joy, Tollit, Thornton and Auger-Méthé (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.reporting import text_table
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf.joint.parts import Total, Values
from densurf.joint.refit_results import Refits
from densurf.joint.result import JointFit
from densurf.joint.tables import data_values, groups_of, refuse
from densurf.tables.columns import require_columns

_KIND = "space use"
_INTERVAL = (0.025, 0.975)


@dataclass(frozen=True, eq=False)
class SpaceUse(Displayed):
    """Maps of where animals are, as means over draws, free of effort and detection.

    Attributes
    ----------
    cells : pandas.DataFrame
        The grid's labels, `x`, `y` and `area`, with the mean `intensity`. `utilisation` integrates to 1 for
        each mark and period, and has an `se` and a 95% interval `lower` to `upper`. `exceedance` is the
        probability that the intensity is above its `quantile`. `home_range` is the share of time spent in
        cells of greater utilisation, so cells under 0.95 make the 95% range. With marks, `mark_probability`
        is the chance that an animal there has this row's, with `mark_se`.
    centres : pandas.DataFrame
        For each mark and period, `x` and `y` of the distribution's mean, with `x_se` and `y_se`.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import joint
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> density = joint.Effects("density", "depth")
    >>> aerial = joint.distance_sampling("aerial", survey, density, detection, response="groups")
    >>> fit = joint.fit([aerial], {"groups": joint.Total(joint.exp(density), survey.grid)})
    >>> use = joint.space_use(fit, "groups", draws=200)
    >>> use.save("use.h5")
    >>> list(joint.SpaceUse.load("use.h5").centres)
    ['total', 'x', 'y', 'x_se', 'y_se']
    """

    cells: pd.DataFrame
    centres: pd.DataFrame
    quantile: float
    draws: int
    warnings: tuple[str, ...]

    def save(self, path: str | Path) -> None:
        """Write the maps to a file.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        write_state(path, self.to_state(), kind=_KIND)

    @classmethod
    def load(cls, path: str | Path) -> "SpaceUse":
        """Read saved maps.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        SpaceUse
            As they were saved.
        """
        return cls.from_state(read_state(path, kind=_KIND))

    def to_state(self) -> State:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "warnings": list(self.warnings)
        }

    @classmethod
    def from_state(cls, state: State) -> "SpaceUse":
        restored: State = state | {"warnings": tuple(state["warnings"])}
        return cls(**restored)

    def __str__(self) -> str:
        labels = self.centres.iloc[:, :-4].astype(str).agg(", ".join, axis=1)
        rows = (
            (label, *row) for label, row in zip(labels, self.centres.iloc[:, -4:].to_numpy(), strict=True)
        )
        lines = [
            f"Space use from {self.draws:,} draws",
            *text_table(("centre", *self.centres.columns[-4:]), rows),
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


@takes_r_values
def space_use(
    fit: JointFit,
    quantity: str,
    *,
    mark: str | None = None,
    by: str | Sequence[str] = (),
    combined: bool = False,
    quantile: float = 0.7,
    pooled: bool = False,
    refits: Refits | None = None,
    draws: int | None = None,
    seed: int = 1,
) -> SpaceUse:
    """Utilisation distributions, exceedance maps and the probability of each mark.

    Parameters
    ----------
    fit : JointFit
        The fit.
    quantity : str
        The name of one of the fit's: the true intensity, on a grid with `x`, `y` and `area`.
    mark : str, optional
        The grid's column of marks. Each has a distribution of its own.
    by : str or sequence of str
        The grid's columns of periods. Each has a distribution of its own.
    combined : bool
        Sum the marks' intensities, for maps of the whole population.
    quantile : float
        The share of the area that lies below the threshold of exceedance, in each draw.
    pooled : bool
        Take a mark's threshold over all its periods together, and not within each.
    refits : Refits, optional
        From `fit.refit` over draws of the effort, whose uncertainty the maps then carry. Each gives one draw:
        its own surface, moved by a draw of the fit's error.
    draws : int, optional
        The default is 1,000, or one for each of the refits that converged.
    seed : int
        It fixes the random draws.

    Returns
    -------
    SpaceUse
        The maps, and each distribution's centre.

    Examples
    --------
    >>> from densurf import joint
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> density = joint.Effects("density", "depth")
    >>> aerial = joint.distance_sampling("aerial", survey, density, detection, response="groups")
    >>> fit = joint.fit([aerial], {"groups": joint.Total(joint.exp(density), survey.grid)})
    >>> use = joint.space_use(fit, "groups", draws=200)
    >>> round(use.cells["utilisation"] @ use.cells["area"], 6).item()
    1.0
    """
    given = fit.live().quantities.given
    if not isinstance(quantity, str) or quantity not in given:
        raise InputError(
            f"Name one of the quantities that the fit was given. {suggest(str(quantity), given)}"
        )
    if isinstance(quantile, bool) or not (isinstance(quantile, Real) and 0 < quantile < 1):
        raise InputError(f"quantile is {quantile!r}. Give a number between 0 and 1, such as 0.7.")
    if combined and mark is None:
        raise InputError("combined sums the marks, but their column is not named. Give `mark`.")
    by, marks = [by] if isinstance(by, str) else list(by), [] if mark is None else [mark]
    grid = _grid(given[quantity], marks, by)
    intensity = _intensities(fit, quantity, refits, draws, seed)
    place = groups_of(grid, [*by, "x", "y"])[1]
    if combined:
        grid, marks = grid.iloc[np.unique(place, return_index=True)[1]].drop(columns=marks), []
        intensity = _sums(intensity, place)
    cells, centres = _distributions(grid, intensity, [*marks, *by])
    cells["exceedance"] = _exceedance(grid, intensity, marks if pooled else [*marks, *by], float(quantile))
    if marks:
        shares = intensity / _sums(intensity, place)[:, place]
        cells["mark_probability"], cells["mark_se"] = shares.mean(axis=0), shares.std(axis=0, ddof=1)
    notes = () if refits is None else refits.warnings
    announce(notes)
    return SpaceUse(cells, centres, float(quantile), len(intensity), (*fit.warnings, *notes))


def _grid(quantity: Values, marks: list[str], by: list[str]) -> pd.DataFrame:
    table, labels = quantity.table, [*marks, *by]
    grid = require_columns(table, [*labels, "x", "y"], "a map of space use", factors=labels)
    if isinstance(quantity, Total):
        grid["area"] = data_values(quantity.weights, table)
    else:
        grid["area"] = require_columns(table, ["area"], "a utilisation distribution", numeric=True)["area"]
    refuse(grid, grid["area"].to_numpy() <= 0, "the area is not above zero", "Remove those cells.")
    remedy = "If it is listed for each mark or period, name those columns in `mark` and `by`."
    refuse(grid, grid.duplicated([*labels, "x", "y"]).to_numpy(), "an earlier cell is repeated", remedy)
    if marks:
        place = groups_of(grid, [*by, "x", "y"])[1]
        lacking = np.bincount(place)[place] < grid[marks[0]].nunique()
        refuse(
            grid, lacking, f"the cell is not listed for every '{marks[0]}'", "Give each of them every cell."
        )
    return grid


def _intensities(fit: JointFit, name: str, refits: Refits | None, draws: int | None, seed: int) -> np.ndarray:
    """(draws, cells)."""
    quantity = fit.live().quantities.given[name]
    moved = np.ones((1, 1))
    if refits is not None:
        base = fit.quantities[name].cells["estimate"].to_numpy()
        own = refits.cells.get(name, np.empty((0, 0)))
        if own.shape[1] != len(base) or list(refits.coefficients) != list(fit.coefficients.index):
            raise InputError("The refits are not of this fit. Give those that its `refit` returned.")
        if not refits.converged.any():
            raise InputError(f"None of the refits converged. {' '.join(refits.warnings)}")
        moved = own[refits.converged] / base
    count = (1000 if refits is None else len(moved)) if draws is None else draws
    found = fit.draws(Values(quantity.expression, quantity.table), count, seed=seed).to_numpy()
    found = found * moved[np.arange(count) % len(moved)]
    wrong = ~(np.isfinite(found) & (found >= 0)).all(axis=0)
    remedy = "It must be an intensity, such as exp(predictor), that the fit determines."
    refuse(quantity.table, wrong, f"a draw of '{name}' is negative or not finite", remedy)
    return np.asarray(found)


def _sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(codes, each) for each in values])


def _members(grid: pd.DataFrame, labels: list[str]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    groups, codes = groups_of(grid, labels)
    return groups, [np.flatnonzero(codes == at) for at in range(len(groups))]


def _distributions(
    grid: pd.DataFrame, intensity: np.ndarray, labels: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    area, points = grid["area"].to_numpy(), grid[["x", "y"]].to_numpy(float)
    (groups, members), columns, centres = _members(grid, labels), np.empty((5, len(grid))), []
    for own in members:
        density = intensity[:, own] / (intensity[:, own] @ area[own])[:, None]
        mean = density.mean(axis=0)
        order = np.argsort(-mean, kind="stable")
        above = np.append(0.0, np.cumsum((mean * area[own])[order]))[np.searchsorted(-mean[order], -mean)]
        columns[:, own] = mean, density.std(axis=0, ddof=1), *np.quantile(density, _INTERVAL, axis=0), above
        drawn = density @ (area[own, None] * points[own])
        centres.append([*drawn.mean(axis=0), *drawn.std(axis=0, ddof=1)])
    named = dict(zip(("utilisation", "se", "lower", "upper", "home_range"), columns, strict=True))
    cells = grid.assign(intensity=intensity.mean(axis=0), **named)
    cells.attrs = {}
    return cells, groups.join(pd.DataFrame(centres, columns=["x", "y", "x_se", "y_se"]))


def _exceedance(grid: pd.DataFrame, intensity: np.ndarray, labels: list[str], quantile: float) -> np.ndarray:
    area, found = grid["area"].to_numpy(), np.empty(len(grid))
    for own in _members(grid, labels)[1]:
        values = intensity[:, own]
        limits = np.quantile(values, quantile, axis=1, weights=area[own], method="inverted_cdf")
        found[own] = np.mean(values > limits[:, None], axis=0)
    return found
