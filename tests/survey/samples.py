"""A small survey in km, and ways to read it."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from densurf._support.errors import InputError
from densurf.survey.read import read_survey


def tables():
    """Four transects of five 10 km segments, eight sightings, and a grid of 5 km squares over them."""
    line, step = np.divmod(np.arange(20), 5)
    segments = pd.DataFrame(
        {
            "Sample.Label": [f"T{a}-{b}" for a, b in zip(line, step, strict=True)],
            "Transect.Label": [f"T{a}" for a in line],
            "x": 105.0 + 10 * step,
            "y": 205.0 + 10 * line,
            "Effort": 10.0,
            "depth": 20.5 + np.arange(20),
        }
    )
    observations = pd.DataFrame(
        {
            "object": np.arange(1, 9),
            "Sample.Label": segments["Sample.Label"].to_numpy()[SEEN_ON],
            "distance": np.linspace(0.05, 0.75, 8),
            "size": [1, 2, 1, 4, 1, 1, 3, 2],
        }
    )
    x, y = np.meshgrid(102.5 + 5 * np.arange(10), 202.5 + 5 * np.arange(8))
    grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "area": 25.0, "depth": 30.0})
    return {"segments": segments, "observations": observations, "grid": grid}


SEEN_ON = [0, 0, 3, 7, 8, 12, 18, 19]


def changed(table, column, rows, value):
    """A copy with a value in some rows, counted from 1 as messages count them."""
    table = table.astype({column: object})
    table.loc[np.array(rows) - 1, column] = value
    return table


def read(**options):
    return read_survey(**(tables() | {"units": "km"} | options))


def problems(**options):
    with pytest.raises(InputError) as caught:
        read(**options)
    return caught.value.problems


def in_degrees(table, longitude, latitude):
    """The table moved to a place on the Earth by geodesics, with degrees in place of x and y."""
    x, y = table["x"].to_numpy() - 125, table["y"].to_numpy() - 220
    east, north, _ = pyproj.Geod(ellps="WGS84").fwd(
        np.full(len(x), longitude),
        np.full(len(x), latitude),
        np.degrees(np.arctan2(x, y)),
        1e3 * np.hypot(x, y),
    )
    return table.drop(columns=["x", "y"]).assign(longitude=east, latitude=north)


def write_layer(path, table, shapes, crs, **options):
    import pyogrio.raw
    import shapely

    fields = [column.to_numpy(None if column.dtype.kind in "if" else object) for _, column in table.items()]
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        str(path), shapely.to_wkb(shapes), fields, list(table), geometry_type=kind, crs=crs, **options
    )
