"""A simulated whale population that recovers over twenty years, and eight ship surveys of it."""

import numpy as np
import pandas as pd
from scipy.spatial import distance

from densurf.survey.read import read_survey
from densurf.survey.survey import Survey

YEARS = range(2005, 2025)
SURVEYED = (2005, 2007, 2010, 2013, 2015, 2018, 2021, 2024)
TRUNCATION = 5.5
"""In km, like all lengths here. Densities are whales per km²."""


def simulate_whales(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Blocks of 150 km along a coast, and their density (years, sites) under the Ricker model."""
    sites = pd.DataFrame([(150.0 * x, 150.0 * y) for x in range(3) for y in range(5)], columns=["x", "y"])
    root = np.linalg.cholesky(np.exp(-distance.cdist(sites, sites) / 300))
    sites["upwelling"] = (sites["x"] - 150) / 150 + rng.normal(0, 0.3, len(sites))
    sites = sites.assign(site=[f"block {at + 1:02}" for at in sites.index], area=150.0**2)
    path = [0.004 * np.exp(0.4 * root @ rng.normal(size=len(sites)))]
    for _ in YEARS[1:]:
        noise = 0.15 * root @ rng.normal(size=len(sites))
        path.append(path[-1] * np.exp(0.3 + 0.08 * sites["upwelling"].to_numpy() - 15 * path[-1] + noise))
    return sites, pd.DataFrame(path, YEARS, sites["site"])


def simulate_survey(rng: np.random.Generator, sites: pd.DataFrame, density: pd.DataFrame) -> Survey:
    """A segment for each block, year and sea state. The first two surveys did not reach the north."""
    rows = [
        (site, year, state, density.at[year, site])
        for year in SURVEYED
        for site in sites["site"][(sites["y"] < 400) | (year > 2007)]
        for state in range(1, 6)
    ]
    segments = pd.DataFrame(rows, columns=["site", "year", "beaufort", "truth"])
    segments = segments.assign(Effort=rng.uniform(100, 300, len(rows)), **{"Sample.Label": segments.index})
    present = rng.poisson(segments.pop("truth") * 2 * TRUNCATION * segments["Effort"] / 2)
    groups = segments.loc[segments.index.repeat(present), ["Sample.Label", "beaufort"]]
    groups = groups.assign(
        distance=rng.uniform(0, TRUNCATION, len(groups)), size=1 + rng.poisson(1, len(groups))
    )
    rough = groups["beaufort"] - 1
    chance = 0.92 * np.exp(-0.27 * rough - (groups["distance"] / (2.8 * np.exp(-0.08 * rough))) ** 2 / 2)
    return read_survey(segments, groups[rng.random(len(groups)) < chance], units="km")
