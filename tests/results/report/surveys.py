"""Small simulated surveys, and the grids that they are summed over."""

import warnings

import numpy as np
import pandas as pd

import densurf

CRS = "+proj=laea +lat_0=55 +lon_0=-20 +datum=WGS84 +units=km"
HOSTILE = "<script>alert(1)</script>$x^$=1+1\"'&\x1b[31m"


def quietly():
    return warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning)


def depth_at(x, y):
    return 20 + 2 * x + 8 * np.sin(y / 6)


def squares(side=2.0):
    x, y = (
        each.ravel() for each in np.meshgrid(np.arange(side / 2, 40, side), np.arange(side / 2, 30, side))
    )
    return pd.DataFrame({"x": x, "y": y, "area": side**2, "depth": depth_at(x, y)})


def hexagons(step=2.0):
    column, row = (each.ravel() for each in np.meshgrid(np.arange(40 / step), np.arange(33 / step)))
    x, y = step * (column + row % 2 / 2), step * row * np.sqrt(3) / 2
    return pd.DataFrame({"x": x, "y": y, "area": step**2 * np.sqrt(3) / 2, "depth": depth_at(x, y)})


def scattered():
    x, y = np.random.default_rng(5).uniform([0, 0], [40, 30], (200, 2)).T
    return pd.DataFrame({"x": x, "y": y, "area": 6.0, "depth": depth_at(x, y)})


def line_survey(grid, *, years=(2020,), levels=("calm", "rough"), **options):
    """Ten lines of twelve segments a year, with a half-normal detection function."""
    rng = np.random.default_rng(1)
    year, x, y = (
        each.ravel()
        for each in np.meshgrid(years, np.arange(2, 40, 4.0), np.arange(1.25, 30, 2.5), indexing="ij")
    )
    segments = pd.DataFrame({"x": x, "y": y, "year": year, "Effort": 2.5, "depth": depth_at(x, y)})
    segments["Sample.Label"] = [f"s{at}" for at in range(len(x))]
    segments["Transect.Label"] = [f"t{at // 12}" for at in range(len(x))]
    segments["sea"] = rng.choice(levels, len(x))
    mean = 4 * np.exp(-((x - 26) ** 2 + (y - 12) ** 2) / 200) + 0.2
    seen = segments.loc[segments.index.repeat(rng.poisson(mean)), ["Sample.Label", "sea"]]
    seen = seen.assign(object=np.arange(len(seen)), size=1, distance=np.abs(rng.normal(0, 0.4, len(seen))))
    return densurf.read_survey(segments, seen, grid=grid, **{"units": "km", "crs": CRS, **options})


def plot_survey(grid, **options):
    rng = np.random.default_rng(2)
    x, y = rng.uniform([0, 0], [40, 30], (150, 2)).T
    plots = pd.DataFrame(
        {"x": x, "y": y, "area": 0.5, "depth": depth_at(x, y), "year": rng.choice([2020, 2023], 150)}
    )
    plots["count"] = rng.poisson(np.exp(1.5 - ((plots["depth"] - 60) / 30) ** 2 + 0.02 * y))
    plots["Sample.Label"] = np.arange(150)
    options = {"units": "km", "crs": CRS, **options}
    return densurf.read_survey(plots, grid=grid, transect="plot", response="count", **options)
