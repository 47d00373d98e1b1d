"""The three formats, made in memory: on a full disk GDAL and HDF5 give a wrong cause, or none."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from densurf import __version__
from densurf._support.display import printable
from densurf.results.exports.pixels import PixelGrid
from densurf.results.exports.sheet import Sheet, distinct
from densurf.survey.prepare.raster_files import raster_library
from densurf.survey.tiling import Tiling
from densurf.tables.units import AREAS

_MEANINGS = {
    "abundance": "bias-corrected abundance in the pixel",
    "density": "abundance per unit of area",
    "cv": "coefficient of variation of the cell's abundance, from all sources",
    "area": "area of the grid's cells in the pixel",
}


def geopackage(sheet: Sheet, tiling: Tiling, crs: str | None) -> bytes:
    import pyogrio.raw

    table = sheet.table
    # The estimates are named first, so that they keep their names against a covariate's.
    names = sorted(
        table,
        key=lambda name: name in sheet.grid.table and not name.startswith(("abundance", "density", "cv")),
    )
    *fields, identifier, geometry = distinct([*map(printable, names), "fid", "geom"])
    field_of = dict(zip(names, fields, strict=True))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            content,
            shapely.to_wkb(tiling.polygons),
            [_field(table[name]) for name in table],
            [field_of[name] for name in table],
            layer="cells",
            driver="GPKG",
            geometry_type="Polygon",
            crs=crs and pyproj.CRS(crs).to_wkt(),
            dataset_options={"VERSION": "1.3"},
            layer_options={"FID": identifier, "GEOMETRY_NAME": geometry},
        )
    return content.getvalue()


def _field(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    codes, levels = pd.factorize(column)
    return np.array([*map(str, levels), None], dtype=object)[codes]


def geotiff(raster: PixelGrid) -> bytes:
    rasterio = raster_library("rasterio")
    sheet = raster.sheet
    (west, north), (width, height) = raster.corner, raster.size
    profile = {
        "driver": "GTiff",
        "height": raster.shape[0],
        "width": raster.shape[1],
        "count": len(raster.shares) * (3 * len(sheet.suffixes) + 1),
        "dtype": "float64",
        "crs": raster.crs and pyproj.CRS(raster.crs).to_wkt(),
        "transform": rasterio.Affine(width, 0, west, 0, -height, north),
        "nodata": np.nan,
    }
    bands = ((name, time, values) for time in raster.shares for name, values in raster.variables(time))
    content = io.BytesIO()
    with rasterio.open(
        content, "w", **profile, compress="deflate", interleave="band", bigtiff="if_safer"
    ) as file:
        file.update_tags(TIFFTAG_SOFTWARE=f"densurf {__version__}", TITLE=printable(sheet.title))
        for band, (name, time, values) in enumerate(bands, start=1):
            file.write(values, band)
            file.set_band_description(band, printable(f"{name} {time}".strip()))
            file.set_band_unit(band, _unit(name, sheet))
    return content.getvalue()


def write_netcdf(raster: PixelGrid, path: Path) -> None:
    """A file that the library makes in memory cannot be added to later, so the disk is tried first."""
    library = raster_library("netCDF4")
    try:
        with library.Dataset(path, "w") as file:
            _fill_netcdf(file, raster)
    except (OSError, RuntimeError):
        file = library.Dataset("cells.nc", "w", memory=1)
        _fill_netcdf(file, raster)
        path.write_bytes(file.close())


def _fill_netcdf(file: Any, raster: PixelGrid) -> None:
    sheet = raster.sheet
    system = None if raster.crs is None else pyproj.CRS(raster.crs)
    axes = ("lat", "lon") if system is not None and system.is_geographic else ("y", "x")
    quantities = [name for name, _ in raster.variables(next(iter(raster.shares)))]
    names = [*axes, "crs", *quantities, sheet.grid.time_column or "time"]
    *variables, time = distinct([_netcdf_name(name) for name in names])[3:]
    file.setncatts({"Conventions": "CF-1.8", "title": printable(sheet.title) or "Estimated abundance"})
    file.setncatts({"source": f"densurf {__version__}", "history": "Exported from a density surface model"})
    for name, (values, attributes) in zip(axes, _coordinates(raster, system), strict=True):
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", (name,)).setncatts(attributes)
        file[name][:] = values
    if system is not None:
        file.createVariable("crs", "i4").setncatts(_grid_mapping(system))
    extra = _add_times(file, time, sheet) if sheet.grid.times else {}
    for name, quantity in zip(variables, quantities, strict=True):
        dimensions = (time, *axes) if sheet.grid.times else axes
        variable = file.createVariable(name, "f8", dimensions, zlib=True, complevel=2, fill_value=np.nan)
        kind, _, model = quantity.partition("_")
        meaning = _MEANINGS[kind] + (f", by the model {printable(model)}" if model else "")
        variable.setncatts({"long_name": meaning, "units": _unit(quantity, sheet), **extra})
        variable.setncatts({} if system is None else {"grid_mapping": "crs"})
    for position, layer in enumerate(raster.shares):
        for name, (_, values) in zip(variables, raster.variables(layer), strict=True):
            file[name][position if sheet.grid.times else ...] = values[::-1]


def _grid_mapping(system: pyproj.CRS) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The WKT among them loses nothing.
        attributes = system.to_cf()
    # CF takes a false origin in the unit of the axes, and pyproj gives it in whichever it was defined in.
    operation = (system.source_crs or system if system.is_bound else system).coordinate_operation
    for parameter in operation.params if operation else ():
        for name in ("easting", "northing"):
            if name in parameter.name.lower() and f"false_{name}" in attributes:
                metres = float(parameter.value) * parameter.unit_conversion_factor
                attributes[f"false_{name}"] = metres / system.axis_info[0].unit_conversion_factor
    return attributes


def _coordinates(raster: PixelGrid, system: pyproj.CRS | None) -> list[tuple[np.ndarray, dict[str, str]]]:
    """The pixels' centres from the south and from the west, with their attributes."""
    (west, north), (width, height), (rows, columns) = raster.corner, raster.size, raster.shape
    centres = north - height * (np.arange(rows)[::-1] + 0.5), west + width * (np.arange(columns) + 0.5)
    unit = raster.sheet.survey.units.coordinates
    unit = {"nmi": "nautical_mile", "mi": "mile"}.get(unit, unit)
    described = [("projection_y_coordinate", unit), ("projection_x_coordinate", unit)]
    if system is not None and system.is_geographic:
        described = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
    return [
        (values, {"standard_name": name, "units": units, "axis": axis})
        for values, (name, units), axis in zip(centres, described, "YX", strict=True)
    ]


def _add_times(file: Any, name: str, sheet: Sheet) -> dict[str, str]:
    """A dimension for the times. It returns the attributes that tie a variable to any labels."""
    times = sheet.grid.times
    file.createDimension(name, len(times))
    numbers = pd.to_numeric(pd.Series(times), errors="coerce").to_numpy(float)
    numeric = bool(np.isfinite(numbers).all() and (np.diff(numbers) > 0).all())
    variable = file.createVariable(name if numeric else f"{name}_label", "f8" if numeric else str, (name,))
    variable.long_name = printable(sheet.grid.time_column)
    variable[:] = numbers if numeric else np.array(times, dtype=object)
    return {} if numeric else {"coordinates": variable.name}


def _netcdf_name(name: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "v", re.sub(r"[^A-Za-z0-9_]", "_", name))[:200]


def _unit(quantity: str, sheet: Sheet) -> str:
    """As UDUNITS spells it."""
    unit = sheet.survey.units.area
    area = unit if unit in ("m2", "km2") else f"({AREAS[unit]:.12g} m2)"
    inverse = f"{unit[:-1]}-2" if unit in ("m2", "km2") else f"1/{area}"
    return {"area": area, "density": inverse}.get(quantity.partition("_")[0], "1")
