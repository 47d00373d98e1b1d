"""Covariates from GeoTIFF and NetCDF files."""

import itertools
import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, announce, source_of, suggest
from densurf.survey.coordinates import ANGULAR, PLANAR, has
from densurf.survey.prepare.raster_files import RasterFile, open_raster
from densurf.survey.prepare.times import seconds_in
from densurf.tables.columns import absent, find_column, quoted, require_columns
from densurf.tables.findings import Findings
from densurf.tables.projection import DEGREES, transform
from densurf.tables.source import Source

_TILE = 1024
_PERIODS = ("time", "date", "day", "month", "year")
_FURTHEST_REACH = 50


@takes_r_values
def sample_raster(
    table: pd.DataFrame,
    raster: str | os.PathLike[str],
    name: str,
    *,
    variable: str | int | None = None,
    method: Literal["bilinear", "nearest"] = "bilinear",
    select: Mapping[str, Any] | None = None,
    reach: int = 0,
) -> pd.DataFrame:
    """Add a covariate from a raster, at each row's position.

    It needs the extra `raster`. Only the parts of the file that are needed are read.

    Parameters
    ----------
    table : pandas.DataFrame
        Segments or a grid, with their positions.
    raster : str or path
        A GeoTIFF or NetCDF file.
    name : str
        The new column's.
    variable : str or int, optional
        A NetCDF variable, or a GeoTIFF band's number (from 1) or description, if there are several.
    method : {"bilinear", "nearest"}
        "bilinear" weighs the four cells around that have data. "nearest" suits classes.
    select : dict, optional
        A value on each further dimension, such as `{"depth": 0}`. The nearest is taken. If time (or date,
        day, month or year) is left out, each row takes the layer nearest to its own column of that name.
    reach : int
        Where a row's cell has no data, as along a coast, take the nearest within this many cells that has.

    Returns
    -------
    pandas.DataFrame
        A copy of the table with the column. Rows left with no value get NaN and a warning.

    Examples
    --------
    >>> import rasterio
    >>> corner = rasterio.Affine(1, 0, 10, 0, -1, 58)
    >>> with rasterio.open("depth.tif", "w", "GTiff", 2, 2, 1, "EPSG:4326", corner, "float64") as file:
    ...     file.write(np.array([[10.0, 20.0], [30.0, 40.0]]), 1)
    >>> places = pd.DataFrame({"longitude": [10.5, 11.0], "latitude": [57.5, 57.0]})
    >>> densurf.sample_raster(places, "depth.tif", "depth")["depth"].round(6).tolist()
    [10.0, 25.0]
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError("sample_raster takes a data frame, such as the segments or the grid.")
    if method not in ("bilinear", "nearest"):
        raise InputError(
            f"method: {method!r} is not an option. {suggest(str(method), ['bilinear', 'nearest'])}"
        )
    if reach not in range(_FURTHEST_REACH + 1):
        raise InputError(f"reach: give a whole number of cells, from 0 to {_FURTHEST_REACH}.")
    source = Source.of(raster, "raster")
    values = np.full(len(table), np.nan)
    with open_raster(source, variable) as opened:
        row, column = opened.locate(*_positions(table, opened.crs, source.name).T)
        inside = (np.abs(row - (opened.shape[0] - 1) / 2) <= opened.shape[0] / 2) & (
            np.abs(column - (opened.shape[1] - 1) / 2) <= opened.shape[1] / 2
        )
        if len(table) and not inside.any():
            raise InputError(f"{source.name}: it covers no row of {source_of(table)}. Check the crs of both.")
        layers = _layers(table, opened, select or {}, source.name)[inside]
        for members in layers.groupby([*layers, np.zeros(len(layers))]).indices.values():
            rows = np.flatnonzero(inside)[members]
            reader = _Reader(opened, layers.iloc[members[0]].to_dict())
            values[rows] = reader.sample(row[rows], column[rows], method, int(reach))
    findings = Findings()
    outcome = f"'{name}' is left missing there"
    findings.warn(table, ~inside, f"a position is outside {source.name}", f"{outcome}.")
    findings.warn(
        table, inside & np.isnan(values), f"{source.name} has no data", f"{outcome}; try a larger reach."
    )
    announce(findings.warnings)
    return table.assign(**{name: values})


def _positions(table: pd.DataFrame, crs: str | None, file: str) -> np.ndarray:
    """The rows' positions in the raster's system. Where it has none, it is on the table's own plane."""
    own = table.attrs.get("crs")
    headers = pd.DataFrame(columns=[name for name in (*PLANAR, *ANGULAR) if find_column(table, name)])
    pair = PLANAR if has(headers, PLANAR) and (crs is None or own is not None) else ANGULAR
    if not has(headers, pair) or (crs is None and pair == ANGULAR):
        need = "x and y, since it has no crs" if crs is None else 'longitude and latitude, or attrs["crs"]'
        raise InputError(f"{source_of(table)}: to be found in {file}, its rows need {need}.")
    points = require_columns(table, pair, "sampling a raster", numeric=True).to_numpy(float)
    return points if crs is None else transform(points, DEGREES if pair == ANGULAR else str(own), crs)


def _layers(table: pd.DataFrame, raster: RasterFile, select: Mapping[str, Any], file: str) -> pd.DataFrame:
    """Each row's position on each further dimension."""
    for name in (name for name in select if name not in raster.layers):
        raise InputError(
            f"{file}: select names '{name}', which is not a dimension. {suggest(name, raster.layers)}"
        )
    layers = pd.DataFrame(index=range(len(table)))
    for name, steps in raster.layers.items():
        holder = pd.DataFrame({name: [select[name]]}) if name in select else table
        found = find_column(holder, name)
        if len(steps) == 1 and name not in select:
            layers[name] = 0
            continue
        if name not in select and name.lower() not in _PERIODS:
            raise InputError(
                f"{file}: it has {len(steps)} layers of '{name}'. Choose one, as in "
                f'select={{"{name}": {steps[0]}}}.'
            )
        if found is None:
            raise InputError(absent(table, name, f"choosing a layer of {file}") + " Or give one in select.")
        findings = Findings()
        wanted, kind = seconds_in(holder, found, findings)
        known, own_kind = seconds_in(pd.DataFrame({name: steps}), name, findings)
        findings.settle()
        order = np.argsort(known)
        nearest = order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, wanted)]
        far = np.abs(known[nearest] - wanted) > np.diff(known[order]).max(initial=0)
        if kind != own_kind or far.any():
            raise InputError(
                f"{file}: its '{name}' runs from {steps.min()} to {steps.max()}, which does not cover "
                f"{quoted(holder[found][far | (kind != own_kind)])}. Use a file that does."
            )
        layers[name] = np.broadcast_to(nearest, len(table))
    return layers


class _Reader:
    """One layer of a raster, read a tile at a time."""

    def __init__(self, raster: RasterFile, layer: Mapping[str, int]) -> None:
        self.raster, self.layer = raster, layer

    def sample(self, row: np.ndarray, column: np.ndarray, method: str, reach: int) -> np.ndarray:
        own = [
            np.floor(part + 0.5).astype(int).clip(0, size - 1)
            for part, size in zip((row, column), self.raster.shape, strict=True)
        ]
        values = self.cells(*own)
        if method == "bilinear":
            rows = np.floor(row).astype(int)[:, None] + [0, 0, 1, 1]
            columns = np.floor(column).astype(int)[:, None] + [0, 1, 0, 1]
            corners = self.cells(rows, columns)
            weights = (
                (1 - np.abs(rows - row[:, None]))
                * (1 - np.abs(columns - column[:, None]))
                * np.isfinite(corners)
            )
            np.divide(
                (weights * np.nan_to_num(corners)).sum(axis=1),
                weights.sum(axis=1),
                values,
                where=np.isfinite(values),
            )
        steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=2)))
        steps = steps[np.hypot(*steps.T) <= reach + 0.5]
        gaps = np.flatnonzero(np.isnan(values)) if reach else np.empty(0, int)
        for some in np.array_split(gaps, len(gaps) * len(steps) // 2**20 + 1):
            rows, columns = own[0][some, None] + steps[:, 0], own[1][some, None] + steps[:, 1]
            around = self.cells(rows, columns)
            distance = np.where(
                np.isnan(around), np.inf, np.hypot(rows - row[some, None], columns - column[some, None])
            )
            values[some] = around[np.arange(len(some)), distance.argmin(axis=1)]
        return values

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values at whole rows and columns of any shape, and NaN off the raster."""
        height, width = self.raster.shape
        row = rows.ravel()
        column = columns.ravel() % width if self.raster.wraps else columns.ravel()
        values = np.full(row.shape, np.nan)
        inside = np.flatnonzero((row >= 0) & (row < height) & (column >= 0) & (column < width))
        tiles = pd.Series(inside).groupby(row[inside] // _TILE * width + column[inside] // _TILE)
        for members in (inside[members] for members in tiles.indices.values()):
            top, left = int(row[members].min()), int(column[members].min())
            window = slice(top, int(row[members].max()) + 1), slice(left, int(column[members].max()) + 1)
            values[members] = self.raster.read(*window, self.layer)[
                row[members] - top, column[members] - left
            ]
        return np.where(np.isfinite(values), values, np.nan).reshape(rows.shape)
