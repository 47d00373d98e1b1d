"""Write cells to a GeoPackage, a GeoTIFF or a NetCDF file."""

from os import PathLike
from pathlib import Path
from typing import Any

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, announce
from densurf._support.storage import atomic_write
from densurf.results.exports.sheet import Sheet, Source

_SUFFIXES = (".gpkg", ".tif", ".tiff", ".nc")


def export_cells(source: Source, path: str | Path, *, crs: Any = None) -> None:
    """Write each cell's abundance, density and CV for a GIS.

    In every format, the abundances at one time sum to that time's total. Units are the survey's.

    Parameters
    ----------
    source : Results, Fit, Bootstrap or Ensemble
        Results give the ensemble's or only model's values, then `abundance_NAME` and so on for each model.
    path : str or path
        It ends in .gpkg for polygons in a GeoPackage, .tif for a GeoTIFF or .nc for NetCDF. The last two need
        the extra `raster`.
    crs : optional
        What x and y are in, for a survey that was read without a crs and has no degrees. Without it the file
        has none, with a warning.

    Examples
    --------
    >>> densurf.export_cells(densurf.example_fit(), "cells.gpkg", crs="+proj=utm +zone=33 +units=km")
    """
    require_kind("path", path, str | PathLike)
    from densurf.results.exports import pixels, writers

    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in .gpkg (GeoPackage), .tif (GeoTIFF) or .nc (NetCDF).")
    sheet = Sheet.of(source)
    placements = sheet.placements(crs)
    with atomic_write(path) as temporary:
        if suffix == ".gpkg":
            temporary.write_bytes(writers.geopackage(sheet, *placements[0]))
        elif suffix == ".nc":
            writers.write_netcdf(pixels.PixelGrid.of(sheet, placements), temporary)
        else:
            temporary.write_bytes(writers.geotiff(pixels.PixelGrid.of(sheet, placements)))
    if placements[0][1] is None:
        announce(
            [
                f"{path} has no coordinate system, so a GIS cannot place it on the Earth. The survey was "
                "read without one. Give the `crs` that x and y are in."
            ]
        )
