"""Small distance-sampling surveys with a known truth, simulated without densurf's own curves."""

import numpy as np
import pandas as pd

from densurf.survey.read import read_survey

AREA = 10_000.0


def half_normal(scale):
    return lambda animals: np.exp(-(animals["distance"] ** 2) / (2 * scale**2))


def population(rng, density, *, transect="line", transects=20):
    """Segments, and every animal within 1 km of them."""
    segments = pd.DataFrame(
        {
            "Sample.Label": [f"t{number}" for number in range(transects)],
            "Effort": rng.integers(1, 4, transects) * (5.0 if transect == "line" else 1.0),
            "beaufort": np.arange(transects) % 3,
        }
    )
    counts = rng.poisson(density * segments["Effort"] * (2 if transect == "line" else np.pi))
    animals = segments.loc[segments.index.repeat(counts), ["Sample.Label", "beaufort"]].reset_index(drop=True)
    animals["distance"] = rng.random(len(animals)) ** (1 if transect == "line" else 0.5)
    return segments, animals.assign(object=animals.index)


def as_survey(segments, sightings, transect="line", **options):
    strata = pd.DataFrame({"Region.Label": ["all"], "Area": [AREA]})
    return read_survey(segments, sightings, **{"strata": strata, "units": "km", **options}, transect=transect)


def simulated(seed, density=2.0, chance=None, *, transect="line", transects=20):
    rng = np.random.default_rng(seed)
    segments, animals = population(rng, density, transect=transect, transects=transects)
    seen = rng.random(len(animals)) < (chance or half_normal(0.4))(animals)
    return as_survey(segments, animals[seen], transect)


def from_distances(distance=None, *, transect="line", units="km", **columns):
    """A survey of one transect, for fitting distances alone."""
    table = pd.DataFrame(columns if distance is None else {"distance": distance, **columns})
    return read_survey(
        flatfile=table.assign(Effort=1e4, **{"Sample.Label": "t"}), transect=transect, units=units
    )


def half_normal_quantiles(count, scale=0.4):
    """Distances up to 1 that follow a half-normal as closely as `count` of them can."""
    from scipy import stats

    return stats.truncnorm.ppf((np.arange(count) + 0.5) / count, 0, 1 / scale, scale=scale)
