"""A simulated survey of whales and their prey in a round bay, under model (i) of Kang et al."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import distance

from densurf.joint.prey.hydrophones import chance_heard
from densurf.joint.prey.lines import ENDS, chance_seen

RANGE = 5.26
"""Both fields' correlation is exp(-km / RANGE)."""

AT_SURFACE = {55: 0.34, 82: 0.31, 119: 0.55}
"""The chance that a whale is at the surface, by day of the year (Ganley et al. 2019)."""

FROM_THE_AIR: dict[str, Any] = {"scale": 1.0, "shoulder": 0.75, "points": 1}
UPCALLS: dict[str, Any] = {"source_level": (141, 197), "threshold": 26, "spreading": 14.5}
"""How right whales are seen and heard, as the options of those two sources."""

_DAYS = np.array([29, 38, 55, 82, 119, 134])
_RADIUS = 22.0
_HOURS, _NOISE = 5.0, 105.0


@dataclass(frozen=True)
class BayTruth:
    """The paper's simulated values by default. With `whales`, each day's expected total is scaled to that."""

    effect: float = 1.5
    temperature: float = 0.2
    bathymetry: float = -0.26
    prey_variance: float = 1.0
    whale_variance: float = 0.2
    surface_offset: float = -0.7
    surface_slope: float = 1.0
    surface_variance: float = 0.5
    call_rates: tuple[float, float, float] = (2.46, 2.46, 2.46)
    whales: float | None = None


CAPE_COD = BayTruth(4.13, 0.49, 0.10, 0.85, 0.92, -1.85, 1.11, 1.05, (7.12, 3.58, 1.15), whales=150.0)
"""The paper's estimates from the real bay (table 6), which give no intercepts."""


@dataclass(frozen=True)
class Bay:
    """A survey, in km. `cells` has a row for each cell on each day, with the whales' `availability`.

    A simulated one has the true `log_prey` and `log_whales` of those rows in `truth`.
    """

    cells: pd.DataFrame
    tows: pd.DataFrame
    lines: pd.DataFrame
    sightings: pd.DataFrame
    hydrophones: pd.DataFrame
    truth: pd.DataFrame | None = None

    @property
    def whale_cells(self) -> pd.DataFrame:
        """The cells on the days that whales were surveyed."""
        return self.cells[self.cells["availability"] > 0]


def simulate_bay(
    seed: int, cell: float = 1.5, tows: int = 30, truth: BayTruth | None = None
) -> tuple[Bay, pd.Series]:
    """A bay in cells of side `cell` km, with `tows` of each kind a day, and its expected whales by day."""
    rng, truth = np.random.default_rng(seed), truth or BayTruth()
    cells, true = _surfaces(rng, cell, truth)
    towed = cells.groupby("day").sample(tows, random_state=rng)[["day", "x", "y", "temperature"]]
    prey = true["log_prey"][towed.index]
    at_surface = truth.surface_offset + truth.surface_slope * prey
    logs = {"oblique": rng.normal(prey, 1.0), "surface": rng.normal(at_surface, truth.surface_variance**0.5)}
    catches = [towed.assign(tow=kind, zooplankton=np.exp(log)) for kind, log in logs.items()]
    lines = pd.DataFrame([(-_RADIUS, y, _RADIUS, y) for y in np.arange(-19.6, 20, 2.8)], columns=ENDS)
    lines["line"] = np.arange(len(lines))
    bay = Bay(cells, pd.concat(catches, ignore_index=True), lines, cells[:0], _hydrophones(), true)

    surveyed = bay.whale_cells
    expected = np.exp(true["log_whales"][surveyed.index]) * surveyed["area"]
    whales = rng.poisson(expected)
    chances = surveyed[["availability"]].to_numpy() * chance_seen(surveyed, lines, **FROM_THE_AIR)
    row, line = np.nonzero(seen := rng.binomial(whales[:, None], chances))
    sightings = surveyed.iloc[row][["day", "x", "y"]].assign(line=line)
    sightings = sightings.iloc[np.repeat(np.arange(len(row)), seen[row, line])].reset_index(drop=True)

    rates = surveyed["day"].map(dict(zip(AT_SURFACE, truth.call_rates, strict=True)))
    made = rng.poisson(rates * _HOURS * whales)
    same_day = bay.hydrophones[["day"]].to_numpy() == surveyed["day"].to_numpy()
    heard = rng.binomial(made, same_day * chance_heard(bay.hydrophones, surveyed, 1000, **UPCALLS))
    bay = replace(bay, sightings=sightings, hydrophones=bay.hydrophones.assign(calls=heard.sum(axis=1)))
    return bay, expected.groupby(surveyed["day"]).sum()


def _surfaces(rng: np.random.Generator, side: float, truth: BayTruth) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells on each day, and the true log densities in them."""
    axis = np.arange(side / 2 - _RADIUS, _RADIUS, side)
    sites = pd.DataFrame(
        [(x, y) for x in axis for y in axis if math.hypot(x, y) < _RADIUS], columns=["x", "y"]
    )
    root = np.linalg.cholesky(np.exp(-distance.cdist(sites, sites) / RANGE))
    cells = pd.concat([sites.assign(day=day) for day in _DAYS], ignore_index=True).assign(area=side**2)
    cells["region"] = np.where(cells["x"] < 0, "west", "east")
    cells["bathymetry"] = cells["y"] / 11
    cells["temperature"] = (cells["day"] - 76) / 40 + cells["x"] / 100
    cells["availability"] = cells["day"].map(AT_SURFACE).fillna(0.0)
    levels = rng.normal(5.5, 0.2, (len(_DAYS), 1))
    fields = truth.prey_variance**0.5 * rng.normal(size=(len(_DAYS), len(sites))) @ root.T
    prey = truth.temperature * cells["temperature"] + (levels + fields).ravel()
    whale_field = np.tile(truth.whale_variance**0.5 * root @ rng.normal(size=len(sites)), len(_DAYS))
    whales = -4 + truth.bathymetry * cells["bathymetry"] + truth.effect * (prey - prey.mean()) + whale_field
    if truth.whales is not None:
        whales += np.log(truth.whales / (np.exp(whales) * side**2).groupby(cells["day"]).transform("sum"))
    return cells, pd.DataFrame({"log_prey": prey, "log_whales": whales})


def _hydrophones() -> pd.DataFrame:
    """Two rings of five, on each day of the whale survey."""
    places = [(radius, radius + 1.26 * turn) for radius in (6, 15) for turn in range(5)]
    rows = [
        (day, number, radius * math.cos(angle), radius * math.sin(angle))
        for day in AT_SURFACE
        for number, (radius, angle) in enumerate(places)
    ]
    return pd.DataFrame(rows, columns=["day", "hydrophone", "x", "y"]).assign(noise_db=_NOISE, hours=_HOURS)
