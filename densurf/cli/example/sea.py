"""An imaginary sea, with a peninsula and an island, and the animals in it. Lengths are in km."""

import numpy as np
import pandas as pd
import shapely

CRS = "+proj=laea +lat_0=50 +lon_0=-30 +datum=WGS84 +units=km"

_COAST = (
    *(
        (-75, 22),
        (-66, 30),
        (-58, 29),
        (-50, 42),
        (-34, 50),
        (-18, 47),
        (-8, 36),
        (-4, 20),
        (-3, 4),
        (1, -12),
    ),
    *((7, -15), (9, -4), (7, 12), (10, 28), (22, 40), (36, 36), (46, 44), (62, 40), (75, 28)),
)
_SHELF_EDGE = ((75, -32), (40, -44), (-30, -46), (-75, -36))
_ISLAND = ((34, -6), (42, -12), (52, -8), (53, 2), (45, 8), (41, 1))
_PEAK = 0.9
"""An upper bound on the density of groups, per km2."""


def _rounded(corners: tuple[tuple[int, int], ...]) -> np.ndarray:
    """A closed outline with its corners cut twice (Chaikin's rule)."""
    points = np.array(corners, dtype=float)
    for _ in range(2):
        following = np.roll(points, -1, axis=0)
        points = np.stack([3 * points + following, points + 3 * following], axis=1).reshape(-1, 2) / 4
    return points.round(3)


WATER = shapely.Polygon(_rounded(_COAST + _SHELF_EDGE), [_rounded(_ISLAND)])
_SHORE = shapely.MultiLineString([_COAST, (*_ISLAND, _ISLAND[0])])


def depth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Metres, which grow with the distance from the shore."""
    offshore = shapely.distance(_SHORE, shapely.points(x, y))
    return np.asarray(4 + offshore * (2.4 + 0.5 * np.sin(x / 17 + y / 23)))


def side(x: np.ndarray) -> np.ndarray:
    return np.where(x < 3, "west", "east")


def group_density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Groups per km2. Most are in the bay west of the peninsula, and some are on a bank by the island."""

    def patch(east: float, north: float, radius: float) -> np.ndarray:
        return np.asarray(np.exp(-((x - east) ** 2 + (y - north) ** 2) / (2 * radius**2)))

    # The peninsula shelters the bay: across it density falls at once, and round its tip gradually.
    sheltered = 1 / (1 + np.exp((x - 3) / (0.5 + np.logaddexp(0, -12 - y))))
    return np.asarray(0.05 + 0.8 * patch(-24, 18, 22) * sheltered + 0.35 * patch(42, -22, 15))


def population(rng: np.random.Generator) -> pd.DataFrame:
    """Every group in the water: `x`, `y` and `size`."""
    west, south, east, north = WATER.bounds
    count = rng.poisson(_PEAK * (east - west) * (north - south))
    x, y = rng.uniform(west, east, count), rng.uniform(south, north, count)
    kept = shapely.contains_xy(WATER, x, y) & (rng.random(count) < group_density(x, y) / _PEAK)
    return pd.DataFrame({"x": x[kept], "y": y[kept], "size": rng.geometric(0.3, kept.sum())})
