"""A simulated survey from a ship, a plane with a strip, and listening points."""

import numpy as np
import pandas as pd

import densurf

DENSITY, SIDE, AVAILABLE = 0.8, 100.0, 0.5
TOTAL = DENSITY * SIDE**2
STATED = {
    "ship": densurf.Platform({"formula": "sea", "truncation": 2.0}),
    "plane": densurf.Platform(
        {"key": "uniform", "truncation": 0.4}, {"availability": densurf.Multiplier(AVAILABLE, cv=0.1)}
    ),
    "buoy": densurf.Platform({"truncation": 2.5}, transect="point"),
}


def tables(seed=0, count=240):
    """The segments, the sightings and the grid. Density averages `DENSITY`, and rises to the east."""
    rng = np.random.default_rng(seed)
    number = np.arange(count)
    segments = pd.DataFrame({"Sample.Label": number, "Transect.Label": number // 4})
    segments["platform"] = np.array(list(STATED))[number // 4 % 3]
    segments[["x", "y"]] = rng.uniform(0, SIDE, (count, 2))
    segments["sea"] = rng.integers(0, 4, count).astype(float)
    ship, plane, buoy = (segments["platform"].to_numpy() == name for name in STATED)
    segments["Effort"] = np.select([ship, plane], [2.0, 8.0], 1.0)
    area = np.select([ship, plane], [2 * 2.0 * 2.0, 2 * 0.4 * 8.0 * AVAILABLE], np.pi * 2.5**2)
    row = np.repeat(number, rng.poisson(area * DENSITY * (0.5 + segments["x"] / SIDE)))
    uniform = rng.random(len(row))
    distance = np.select([ship[row], plane[row]], [2.0 * uniform, 0.4 * uniform], 2.5 * np.sqrt(uniform))
    scale = np.select([ship, buoy], [np.exp(0.2 - 0.25 * segments["sea"]), 1.1], np.inf)[row]
    seen = rng.random(len(row)) < np.exp(-((distance / scale) ** 2) / 2)
    sightings = pd.DataFrame({"object": np.arange(len(row)), "Sample.Label": row, "distance": distance})[seen]
    x, y = (np.array(np.divmod(np.arange(100), 10)) + 0.5) * SIDE / 10
    return segments, sightings, pd.DataFrame({"x": x, "y": y, "area": SIDE**2 / 100})


def read(segments, sightings, grid):
    return densurf.read_survey(segments, sightings, grid=grid, platform="platform", units="km")


def write_run(folder, models):
    """A run file of `tables()` and `STATED`, with some more text."""
    for name, table in zip(("segments", "observations", "grid"), tables(), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "run.toml").write_text(
        """
[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
platform = "platform"
units = "km"
[platforms.ship]
detection = { formula = "sea", truncation = 2 }
[platforms.plane]
detection = { key = "uniform", truncation = 0.4 }
multipliers = { availability = { value = 0.5, cv = 0.1 } }
[platforms.buoy]
transect = "point"
detection = { truncation = 2.5 }
"""
        + models
    )
    return folder / "run.toml"
