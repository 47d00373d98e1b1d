"""The files of the examples of joint models."""

import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import shapely

from densurf.simulation.bay import BayTruth, simulate_bay
from densurf.simulation.recovery import simulate_survey, simulate_whales

_ISLAND = shapely.Point(38, 24).buffer(5, 6)
_WATER = shapely.box(0, 0, 60, 40) - _ISLAND
_CELL, _SEGMENT, _TRUNCATION, _SIGMA = 2.0, 4.0, 1.0, 0.45
_PORT, _REACH, _BOAT_HOURS = np.array([6.0, 0.0]), 18.0, 3000.0
_REPORTS_AN_HOUR = 0.2
"""Where there is one whale a square kilometre."""
_BAY_CELL = 3.0

Example = tuple[dict[str, pd.DataFrame], dict[str, Any]]


def joint_files(kind: str, seed: int = 1) -> dict[str, str]:
    """The text of each file, by its name."""
    tables, truth = _EXAMPLES[kind](seed)
    return {
        "run.toml": files(__package__).joinpath(f"{kind}.toml").read_text(encoding="utf-8"),
        "truth.json": json.dumps(truth, indent=2) + "\n",
        **{name: table.round(4).to_csv(index=False, lineterminator="\n") for name, table in tables.items()},
    }


def _point_process(seed: int) -> Example:
    """Whales that favour deep water and two banks, seen from eight lines and by boats from one port."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(_CELL / 2, 60, _CELL), np.arange(_CELL / 2, 40, _CELL))
    cells = _with_depth(pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "area": _CELL**2}))
    away = np.linalg.norm(cells[["x", "y"]] - _PORT, axis=1)
    cells["hours"] = _BOAT_HOURS * np.exp(-away / _REACH) / np.sum(np.exp(-away / _REACH) * cells["area"])
    expected = _density(cells) * cells["area"]
    reports = cells.loc[
        cells.index.repeat(rng.poisson(_REPORTS_AN_HOUR * cells["hours"] * expected)), ["x", "y"]
    ]
    reports += rng.uniform(-0.499, 0.499, reports.shape) * _CELL

    lines = [(line, 4 + 7.5 * line, north) for line in range(8) for north in np.arange(2, 40, _SEGMENT)]
    segments = _with_depth(pd.DataFrame(lines, columns=["Transect.Label", "x", "y"])).assign(Effort=_SEGMENT)
    segments.insert(0, "Sample.Label", np.arange(1, len(segments) + 1))
    present = rng.poisson(_density(segments) * _SEGMENT * 2 * _TRUNCATION)
    whales = segments.loc[segments.index.repeat(present), ["Sample.Label"]]
    whales["distance"] = rng.uniform(0, _TRUNCATION, len(whales))
    seen = whales[rng.random(len(whales)) < np.exp(-((whales["distance"] / _SIGMA) ** 2) / 2)]

    points, ring = shapely.get_coordinates(shapely.get_rings(_WATER), return_index=True)
    water = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "ring": ring + 1})
    tables = {"segments": segments, "observations": seen, "cells": cells, "reports": reports, "water": water}
    return {f"{name}.csv": table for name, table in tables.items()}, {"whales": round(expected.sum())}


def _with_depth(places: pd.DataFrame) -> pd.DataFrame:
    """Those in the water, with their depth in hundreds of metres."""
    wet = places[shapely.contains_xy(_WATER, places["x"], places["y"])].reset_index(drop=True)
    return wet.assign(depth=0.3 + wet["y"] / 30 + 0.4 * np.sin(wet["x"] / 7) ** 2)


def _density(places: pd.DataFrame) -> pd.Series:
    def bank(x: float, y: float, width: float) -> pd.Series:
        return np.exp(-((places["x"] - x) ** 2 + (places["y"] - y) ** 2) / (2 * width**2))

    return np.exp(-2.4 + 0.6 * places["depth"] + 1.8 * bank(16, 14, 6) + 1.3 * bank(50, 12, 7))


def _prey(seed: int) -> Example:
    bay, expected = simulate_bay(seed, _BAY_CELL)
    tables = {
        "cells.csv": bay.cells.assign(cells_a_day=bay.cells.groupby("day")["area"].transform("size")),
        "sites.csv": bay.cells[["x", "y"]].drop_duplicates(),
        **{f"{name}.csv": getattr(bay, name) for name in ("tows", "lines", "sightings", "hydrophones")},
    }
    return tables, {"prey_effect": BayTruth().effect, "whales": expected.round(1).to_dict()}


def _dynamics(seed: int) -> Example:
    rng = np.random.default_rng(seed)
    sites, density = simulate_whales(rng)
    survey = simulate_survey(rng, sites, density)
    segments = survey.segments[["Sample.Label", "site", "year", "beaufort", "Effort"]]
    assert survey.observations is not None
    seen = survey.observations[["beaufort", "distance", "size"]]
    seen.insert(
        0, "Sample.Label", segments["Sample.Label"].to_numpy()[survey.observations["segment"].to_numpy(int)]
    )
    truth = (density @ sites.set_index("site")["area"]).round().to_dict()
    return {"sites.csv": sites, "segments.csv": segments, "observations.csv": seen}, {"whales": truth}


_EXAMPLES: dict[str, Callable[[int], Example]] = {
    "point_process": _point_process,
    "prey": _prey,
    "dynamics": _dynamics,
}
