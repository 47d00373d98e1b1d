"""A small simulated survey, for the examples in the reference."""

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.streams import require_seed, stream
from densurf.bases.spde import SPDE
from densurf.distance.detection import fit_detection
from densurf.model.fit import Fit
from densurf.model.fitting import fit
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey

_SIDE, _SPACING, _SEGMENT, _CELL = 60.0, 5.0, 5.0, 3.0
_STRIP, _SCALE, _GROUP = 1.0, 0.5, 2.5
_ANIMALS = 3000


@takes_r_values
def example_survey(seed: int = 1) -> Survey:
    """A simulated line-transect survey of a square 60 km wide, which holds 3,000 animals on average.

    Twelve lines are cut into 144 segments. The segments and the grid have a `depth`, and the regions are the
    `side`, west or east. Detection is half-normal, out to 1 km.

    Parameters
    ----------
    seed : int
        Each gives other sightings of the same density.

    Returns
    -------
    Survey

    Examples
    --------
    >>> len(densurf.example_survey().segments)
    144
    """
    require_seed(seed)
    rng = stream(seed, 0)
    grid = _places(_CELL, _CELL).assign(area=_CELL**2)
    segments = _places(_SPACING, _SEGMENT).assign(Effort=_SEGMENT)
    segments["Transect.Label"] = pd.factorize(segments["x"])[0] + 1
    segments["Sample.Label"] = np.arange(1, len(segments) + 1)
    density = _ANIMALS * _pattern(segments) / (_pattern(grid) @ grid["area"])
    labels = np.repeat(
        segments["Sample.Label"].to_numpy(), rng.poisson(density * 2 * _STRIP * _SEGMENT / _GROUP)
    )
    distances = rng.uniform(0, _STRIP, len(labels)).round(3)
    sizes = rng.geometric(1 / _GROUP, len(labels))
    groups = pd.DataFrame({"Sample.Label": labels, "distance": distances, "size": sizes})
    seen = groups[rng.random(len(groups)) < np.exp(-((distances / _SCALE) ** 2) / 2)]
    observations = seen.assign(object=np.arange(1, len(seen) + 1))
    return read_survey(segments, observations, grid=grid, regions="side", units="km")


@takes_r_values
def example_fit(seed: int = 1) -> Fit:
    """`example_survey`, fitted with a half-normal detection function and a Tweedie SPDE model.

    Parameters
    ----------
    seed : int
        That of the survey.

    Returns
    -------
    Fit

    Examples
    --------
    >>> low, high = densurf.example_fit().abundance().interval
    >>> low < 3000 < high
    True
    """
    survey = example_survey(seed)
    return fit(survey, SPDE(max_edge=8), detection=fit_detection(survey, truncation=_STRIP))


def _places(across: float, along: float) -> pd.DataFrame:
    axes = np.arange(across / 2, _SIDE, across), np.arange(along / 2, _SIDE, along)
    x, y = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    depth = (20 + y + 8 * np.sin(x / 9)).round(1)
    return pd.DataFrame({"x": x, "y": y, "depth": depth, "side": np.where(x < _SIDE / 2, "west", "east")})


def _pattern(table: pd.DataFrame) -> np.ndarray:
    """Animals prefer shallow water, and gather on a bank in the west."""
    bank = np.exp(-((table["x"] - 20) ** 2 + (table["y"] - 35) ** 2) / 250)
    return np.asarray(np.exp(1.5 * bank - table["depth"] / 40))
