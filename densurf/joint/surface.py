"""A quantity of a joint fit as a surface on a grid, which is how maps, totals and exports read any fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import complete_column, labels_of
from densurf.joint.expressions import Column
from densurf.joint.parts import Total, Values
from densurf.joint.tables import data_values, groups_of
from densurf.model.grid import Grid
from densurf.model.prediction import Prediction
from densurf.survey.coverage import stacking_column
from densurf.survey.survey import Survey
from densurf.tables.columns import find_column
from densurf.tables.units import Units

_POSITIONS = ("x", "y", "longitude", "latitude")
_REPEATED = 0.5
"""The share of places that recur with another value of a column, from which that column is one of times."""


@dataclass(frozen=True, eq=False)
class Places:
    """Where a quantity's rows lie: `table` has their positions, weights as `area`, and columns `by`.

    times: those of `by` for each value of which the cells are listed again. The others name regions.
    """

    table: pd.DataFrame
    by: list[str]
    times: list[str]
    per_area: bool
    units: dict[str, str]
    crs: str | None
    source: str

    @classmethod
    def of(cls, quantity: Values) -> "Places":
        given = quantity.table
        headers = {name: find_column(given, name) for name in (*_POSITIONS, "area")}
        table = pd.DataFrame({name: given[header] for name, header in headers.items() if header}, given.index)
        table = table.select_dtypes("number")
        by, times, per_area = [], [], False
        if isinstance(quantity, Total):
            by = list(quantity.by)
            table = table.assign(**{name: complete_column(given, name).array for name in by})
            table["area"] = data_values(quantity.weights, given)
            per_area = isinstance(quantity.weights, Column) and quantity.weights.name == "area"
            times = [quantity.time] if quantity.time else _repeating(table, by)
        elif "area" not in table:
            table["area"] = 1.0
        units = {name: unit for name, unit in vars(Units.declared(given.attrs.get("units"))).items() if unit}
        table.attrs = {}
        return cls(table, by, times, per_area, units, given.attrs.get("crs"), source_of(given))

    def to_state(self) -> State:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def grid(self) -> Grid:
        """Several columns of regions, or of times, become one, such as "pod, month"."""
        table = self.table.copy()
        table.attrs["source"] = self.source
        if {"x", "y"} <= set(table.columns) and table.duplicated(["x", "y", *self.by]).mean() >= _REPEATED:
            raise InputError(
                f"{self.source}: the cells repeat, so they make no one surface. Give the quantity as a Total "
                'whose `by` names the columns that tell the repeats apart, as in by=["pod", "month"].'
            )
        regions = [name for name in self.by if name not in self.times]
        for names in (regions, self.times):
            if len(names) > 1:
                labels = zip(*(labels_of(table[name]) for name in names), strict=True)
                table[", ".join(names)] = [", ".join(row) for row in labels]
        return Grid(table, ", ".join(regions) or None, ", ".join(self.times) or None)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """A row of each of a Total's groups. The grid's totals take a group's rows alike."""
        return np.unique(groups_of(self.table, self.by)[1], return_index=True)[1]

    @cached_property
    def survey(self) -> Survey:
        """The cells as a survey of plots, for their units and their plane."""
        units = self.units if self.per_area else {k: v for k, v in self.units.items() if k != "area"}
        grid = self.grid
        return frame(grid.table, grid.table, units, self.crs)

    def prediction(self, cells: pd.DataFrame, covariances: np.ndarray | None) -> Prediction:
        """From a quantity's `cells`, and the `covariances` (2, groups, groups) of a Total's groups."""
        grid, count = self.grid, self.grid.shares.shape[0]
        of_totals = np.full((2, count, count), np.nan)
        if covariances is not None:
            of_totals = np.array([_combined(grid.shares[:, self.first_rows], each) for each in covariances])
        plug_in, corrected, error = cells[["plug_in", "estimate", "se_plug_in"]].to_numpy().T
        with np.errstate(all="ignore"):
            log_variance = (error / plug_in) ** 2
        # The errors of detection and the multipliers are carried inside a joint fit.
        added = dict.fromkeys(("detection", "multipliers"), np.empty((0, len(cells))))
        return Prediction(grid, grid.area * plug_in, grid.area * corrected, log_variance, of_totals, added)


def frame(rows: pd.DataFrame, grid: pd.DataFrame | None, units: Any, crs: str | None) -> Survey:
    """A survey that only says where some rows lie."""
    return Survey(rows, None, grid, None, "plot", Units.declared(units), crs, None, None, {}, ())


def _combined(shares: sparse.csr_array, covariance: np.ndarray) -> np.ndarray:
    """A total has no variance only if it takes in a group that has none."""
    unknown = shares @ np.isnan(np.diagonal(covariance)) > 0
    combined = shares @ np.nan_to_num(covariance) @ shares.T
    return np.where(unknown | unknown[:, None], np.nan, combined)


def _repeating(table: pd.DataFrame, by: list[str]) -> list[str]:
    """The columns that tell apart the rows of one place."""
    if not {"x", "y"} <= set(table.columns):
        stacking = stacking_column(table) if by else None
        return [stacking] if stacking in by else []
    levels = table.groupby(["x", "y"])[by].nunique() if by else pd.DataFrame()
    return [name for name in by if (levels[name] > 1).mean() >= _REPEATED]
