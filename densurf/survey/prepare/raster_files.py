"""GeoTIFF and NetCDF files, behind one face: where a point falls, and the values in a window."""

import importlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import BackendError, InputError, suggest
from densurf.tables.projection import DEGREES, directions, is_geographic, metres_per_unit
from densurf.tables.source import Source
from densurf.tables.units import LENGTHS

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_AXIS_NAMES = {
    "longitude": ("lon", "longitude", "long", "degrees_east", "degree_east"),
    "latitude": ("lat", "latitude", "degrees_north", "degree_north"),
    "x": ("x", "easting", "projection_x_coordinate"),
    "y": ("y", "northing", "projection_y_coordinate"),
}


@dataclass(frozen=True)
class RasterFile:
    """One variable of an open file.

    locate: from x and y in `crs` to the row and column, in which the centres of cells are whole numbers.
    read: from slices of rows and columns, and a position on each of `layers`, to floats with NaN for no data.
    layers: the values along each further dimension, such as time or depth.
    wraps: whether the last column adjoins the first, around the globe.
    """

    shape: tuple[int, int]
    crs: str | None
    locate: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    read: Callable[[slice, slice, Mapping[str, int]], np.ndarray]
    layers: Mapping[str, pd.Index] = field(default_factory=dict)
    wraps: bool = False


@contextmanager
def open_raster(source: Source, variable: str | int | None) -> Iterator[RasterFile]:
    with source.path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_MARKS
    with source.decoding("GeoTIFF or NetCDF"):
        if is_tiff:
            rasterio = raster_library("rasterio")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                dataset = rasterio.open(source.path.resolve(), driver="GTiff")
        else:
            raster_library("netCDF4")
            dataset = raster_library("xarray").open_dataset(
                source.path.resolve(), engine="netcdf4", decode_timedelta=False
            )
        with dataset:
            yield (_geotiff if is_tiff else _netcdf)(dataset, source.name, variable)


def raster_library(name: str) -> Any:
    """A module of the extra `raster`, or an error that says how to install it."""
    try:
        with warnings.catch_warnings():
            # Compiled against another NumPy, netCDF4 gives a harmless warning that NumPy itself hides.
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            return importlib.import_module(name)
    except ImportError:
        raise BackendError(f"Rasters need {name}. Install it: pip install 'densurf[raster]'.") from None


def _choose(variable: str | int | None, names: list[str], file: str) -> str:
    if variable is None and len(names) == 1:
        return names[0]
    if str(variable) not in names:
        cause = "name one as variable" if variable is None else f"there is no '{variable}'"
        raise InputError(
            f"{file}: among its bands or variables, {cause}. {suggest(str(variable or ''), names)}"
        )
    return str(variable)


def _geotiff(dataset: Any, file: str, variable: str | int | None) -> RasterFile:
    if dataset.transform.is_identity:
        raise InputError(f"{file}: it is a picture with no position on the ground. Export it as GeoTIFF.")
    bands = [str(band) for band in dataset.indexes]
    names = list(dataset.descriptions)
    band = (
        names.index(variable) + 1 if variable and variable in names else int(_choose(variable, bands, file))
    )
    crs = dataset.crs.to_wkt() if dataset.crs else None
    in_degrees = crs is not None and is_geographic(crs)
    west = min(dataset.bounds[0], dataset.bounds[2])
    a, b, c, d, e, f = (~dataset.transform)[:6]

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = (x - west) % 360 + west if in_degrees else x
        return d * x + e * y + f - 0.5, a * x + b * y + c - 0.5

    def read(rows: slice, columns: slice, _: Mapping[str, int]) -> np.ndarray:
        window = dataset.read(
            band, window=((rows.start, rows.stop), (columns.start, columns.stop)), masked=True
        )
        return window.astype(float).filled(np.nan) * dataset.scales[band - 1] + dataset.offsets[band - 1]

    wraps = in_degrees and abs(dataset.res[0] * dataset.width - 360) < dataset.res[0] / 10
    return RasterFile(dataset.shape, crs, locate, read, wraps=wraps)


def _netcdf(dataset: Any, file: str, variable: str | int | None) -> RasterFile:
    fields = [str(name) for name, array in dataset.data_vars.items() if array.ndim > 1 and not _axis(array)]
    array = dataset[
        _choose(variable, [name for name in fields if not name.endswith(("bnds", "bounds"))], file)
    ]
    axes = {
        _axis(dataset[name]): dataset[name]
        for name in dataset.variables
        if set() < set(dataset[name].dims) <= set(array.dims)
    }
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    crs: str | None = DEGREES
    wraps = False
    if "x" in axes and "y" in axes and (mapping in dataset or "longitude" not in axes):
        east, north = axes["x"], axes["y"]
        crs = (
            raster_library("pyproj").CRS.from_cf(dataset[mapping].attrs).to_wkt()
            if mapping in dataset
            else None
        )
    elif "longitude" in axes and "latitude" in axes:
        east, north = axes["longitude"], axes["latitude"]
    else:
        raise InputError(
            f"{file}: '{array.name}' has no coordinates named longitude and latitude, or x and y."
        )
    if east.ndim == 2:
        dimensions = east.dims
        locate = _curvilinear(east.to_numpy(), north.transpose(*east.dims).to_numpy())
    else:
        dimensions = (north.dims[0], east.dims[0])
        xs, ys = east.to_numpy().astype(float), north.to_numpy().astype(float)
        in_degrees = crs is not None and is_geographic(crs)
        if in_degrees:
            xs = np.unwrap(xs, period=360)
            wraps = abs(np.ptp(xs) + abs(xs[1] - xs[0]) - 360) < abs(xs[1] - xs[0]) / 10
        elif (
            crs is not None
            and (
                unit := {"kilometers": "km", "kilometres": "km"}.get(
                    east.attrs.get("units"), east.attrs.get("units")
                )
            )
            in LENGTHS
        ):
            xs, ys = (values * LENGTHS[unit] / metres_per_unit(crs) for values in (xs, ys))
        west = xs.min() - abs(xs[1] - xs[0]) / 2

        def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return _along(ys, y, file), _along(xs, (x - west) % 360 + west if in_degrees else x, file)

    def read(rows: slice, columns: slice, layer: Mapping[str, int]) -> np.ndarray:
        window = array.isel({**layer, dimensions[0]: rows, dimensions[1]: columns})
        return window.transpose(*dimensions).to_numpy().astype(float)

    layers = {str(name): array.get_index(name) for name in array.dims if name not in dimensions}
    return RasterFile(
        (array.sizes[dimensions[0]], array.sizes[dimensions[1]]), crs, locate, read, layers, wraps
    )


def _axis(array: Any) -> str | None:
    """Which coordinate a variable is, by the CF conventions or else its name."""
    words = {
        str(word).lower() for word in (array.name, array.attrs.get("standard_name"), array.attrs.get("units"))
    }
    return next((axis for axis, names in _AXIS_NAMES.items() if words.intersection(names)), None)


def _along(centres: np.ndarray, values: np.ndarray, file: str) -> np.ndarray:
    """Fractional positions among the centres of cells, which may be uneven and may run either way."""
    steps = np.diff(centres)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"{file}: its coordinates are not in order. Sort them.")
    padded = np.concatenate([[centres[0] - steps[0]], centres, [centres[-1] + steps[-1]]])
    sign = np.sign(steps[0])
    return np.interp(sign * values, sign * padded, np.arange(-1.0, len(centres) + 1), np.nan, np.nan)


def _curvilinear(longitude: np.ndarray, latitude: np.ndarray) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """The nearest cell of an ocean model's bent grid, unless it is as far off as that cell's neighbours."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(longitude + latitude))
    tree = KDTree(directions(np.column_stack([longitude.ravel(), latitude.ravel()])[known]))

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, nearest = tree.query(directions(np.column_stack([x, y])))
        inside = distance <= tree.query(tree.data[nearest], k=[4])[0][:, 0] * 0.75
        row, column = np.unravel_index(known[nearest], longitude.shape)
        return np.where(inside, row, np.nan), np.where(inside, column, np.nan)

    return locate
