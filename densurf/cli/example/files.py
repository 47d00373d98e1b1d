"""The example's files."""

import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pyproj
import shapely

from densurf.cli.example import flights, sea

_CELL = 3.0


def example_files(seed: int = 1) -> dict[str, str]:
    """The text of each file, by its path. `raw` holds the same survey before it is cut into segments."""
    rng = np.random.default_rng(seed)
    groups, segments = sea.population(rng), flights.fly(rng)
    sightings = flights.watch(segments, groups, rng)
    log = flights.fixes(segments)
    tables = {
        "segments.csv": segments.drop(columns=["start", "end", "began"]),
        "observations.csv": sightings[["object", "Sample.Label", "distance", "size", "beaufort"]],
        "grid.csv": _grid(),
        "water.csv": _outline(),
        "raw/gps.csv": _in_degrees(log, ["Transect.Label", "on_effort", "beaufort", "depth"]),
        "raw/sightings.csv": _in_degrees(sightings, ["object", "size"]),
    }
    water = shapely.transform(sea.WATER, _degrees)
    feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(water)}
    by_side = groups["size"].groupby(sea.side(groups["x"].to_numpy())).sum()
    truth = {"abundance": int(by_side.sum()), "groups": len(groups), "regions": by_side.to_dict()}
    return {
        "run.toml": files(__package__).joinpath("run.toml").read_text(encoding="utf-8"),
        "truth.json": json.dumps(truth, indent=2) + "\n",
        **{name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()},
        "raw/water.geojson": json.dumps({"type": "FeatureCollection", "features": [feature]}) + "\n",
    }


def _grid() -> pd.DataFrame:
    """Square cells, clipped to the water."""
    west, south, east, north = np.round(np.array(sea.WATER.bounds) / _CELL + [-1, -1, 1, 1]) * _CELL
    x, y = (
        each.ravel() for each in np.meshgrid(np.arange(west, east, _CELL), np.arange(south, north, _CELL))
    )
    pieces = shapely.get_parts(shapely.intersection(shapely.box(x, y, x + _CELL, y + _CELL), sea.WATER))
    pieces = pieces[shapely.area(pieces) > 0.01]
    x, y = shapely.get_coordinates(shapely.point_on_surface(pieces)).round(3).T
    columns = {"area": shapely.area(pieces).round(3), "depth": sea.depth(x, y).round(1), "side": sea.side(x)}
    return pd.DataFrame({"x": x, "y": y, **columns})


def _outline() -> pd.DataFrame:
    points, ring = shapely.get_coordinates(shapely.get_rings(sea.WATER), return_index=True)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "ring": ring + 1})


def _degrees(points: np.ndarray) -> np.ndarray:
    transformer = pyproj.Transformer.from_crs(sea.CRS, "EPSG:4326", always_xy=True)
    return np.column_stack(transformer.transform(*points.T)).round(6)


def _in_degrees(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    longitude, latitude = _degrees(table[["x", "y"]].to_numpy()).T
    return table.assign(longitude=longitude, latitude=latitude)[["time", "longitude", "latitude", *columns]]
