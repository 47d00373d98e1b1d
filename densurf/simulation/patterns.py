"""Densities that no smooth field describes: hot spots, clusters and edges."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.arguments import require_count, require_number, takes_r_values
from densurf._support.errors import InputError
from densurf.simulation.protocol import Reader, bearing_axes
from densurf.simulation.region import Region

_WAVES = 3
"""The sines that an edge meanders by, of the region's width and its harmonics."""


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class HotSpots:
    """Gaussian bumps of density on a level background. Its `Truth` needs an `abundance`.

    Parameters
    ----------
    centres : int or sequence of pairs
        Their x and y, or how many to place at random.
    radius : float
        Each bump's standard deviation, in the unit of the coordinates.
    contrast : float
        How many times as dense as the background a centre is, from 1.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> truth = sim.Truth(sim.HotSpots(centres=3, radius=4, contrast=20), abundance=2000)
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> round(sim.Study({"truth": truth}, {"lines": lines}, region=region).survey().abundance)
    2000
    """

    centres: int | Sequence[Sequence[float]]
    radius: float
    contrast: float = 10.0

    def __post_init__(self) -> None:
        require_number(self.radius, "radius", above=0)
        require_number(self.contrast, "contrast", least=1)
        if not isinstance(self.centres, list | tuple | np.ndarray):
            require_count(self.centres, "centres")
        elif not len(self.centres) or any(np.shape(centre) != (2,) for centre in self.centres):
            raise InputError(
                "`centres` are pairs of x and y, as in [[10, 20], [40, 5]], or a number of them."
            )


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Clusters:
    """Animals gathered about random centres, as in a Thomas process. Each replicate has new ones.

    Parameters
    ----------
    count : int
        The number of clusters.
    radius : float
        The sd of each one's scatter, in the unit of the coordinates.
    share : float
        The share of the animals that are in clusters. The rest are spread evenly.
    size_cv : float
        How much the clusters' numbers of animals vary. They are log-normal.

    Examples
    --------
    >>> truth = densurf.simulation.Truth(densurf.simulation.Clusters(count=60, radius=1.5), abundance=5000)
    """

    count: int
    radius: float
    share: float = 1.0
    size_cv: float = 0.0

    def __post_init__(self) -> None:
        require_count(self.count, "count")
        require_number(self.radius, "radius", above=0)
        require_number(self.size_cv, "size_cv", least=0)
        require_number(self.share, "share", above=0)
        if self.share > 1:
            raise InputError(f"The clusters' `share` is {self.share!r}. Give one above 0 and up to 1.")


@dataclass(frozen=True, kw_only=True)
class Edge:
    """A dense band along a meandering line, such as a shelf break or an ice edge.

    Each replicate has a new one.

    Parameters
    ----------
    width : float
        The sd of the band's profile, in the unit of the coordinates.
    contrast : float
        How many times as dense the band's middle is as the ground to its left.
    beyond : float
        The density to its right, over that to its left. At 0 the edge is a hard boundary.
    angle : float, optional
        Its bearing in degrees clockwise from north. The default is a random one.
    meander : float, optional
        The sd of its distance from a straight line. The default is `width`.

    Examples
    --------
    >>> truth = densurf.simulation.Truth(densurf.simulation.Edge(width=2.5, angle=90), abundance=5000)
    """

    width: float
    contrast: float = 20.0
    beyond: float = 0.1
    angle: float | None = None
    meander: float | None = None

    def __post_init__(self) -> None:
        require_number(self.width, "width", above=0)
        require_number(self.contrast, "contrast", least=1)
        require_number(self.beyond, "beyond", least=0)
        require_number(self.angle or 0, "angle")
        require_number(self.meander or 0, "meander", least=0)


class SpottedSurface:
    def __init__(self, spots: HotSpots, region: Region) -> None:
        self._spots = spots
        self._places = region.patches[["x", "y"]].to_numpy(float)
        self._chances = region.patches["area"].to_numpy(float) / region.patches["area"].sum()
        if np.ndim(spots.centres) and self.at(region.patches)(np.ravel(spots.centres)[None]).max() < min(
            1.001, spots.contrast
        ):
            raise InputError("No hot spot reaches the region. Give `centres` in its coordinates.")

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        centres: Any = self._spots.centres
        if np.ndim(centres) == 0:
            centres = rng.choice(self._places, centres, p=self._chances)
        return np.ravel(centres).astype(float)

    def at(self, table: pd.DataFrame) -> Reader:
        points = table[["x", "y"]].to_numpy(float)
        spots = self._spots

        def read(draws: np.ndarray) -> np.ndarray:
            centres = draws.reshape(len(draws), -1, 2)
            return 1 + (spots.contrast - 1) * _bumps(
                points, centres, np.ones(centres.shape[:2]), spots.radius
            )

        return read


class ClusteredSurface:
    """A draw holds each cluster's x, y and share of the animals."""

    def __init__(self, clusters: Clusters, region: Region) -> None:
        self._clusters = clusters
        self._places = _positions(region.patches)
        self._step = _require_resolved("radius", clusters.radius, region)
        self._chances = region.patches["area"].to_numpy(float) / region.patches["area"].sum()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        count = self._clusters.count
        spread = np.sqrt(np.log1p(self._clusters.size_cv**2))
        centres = rng.choice(self._places, count, p=self._chances)
        centres += self._step * rng.uniform(-0.5, 0.5, centres.shape)
        sizes = rng.lognormal(0, spread, count)
        return np.column_stack([centres, sizes / sizes.sum()]).ravel()

    def at(self, table: pd.DataFrame) -> Reader:
        points = _positions(table)
        clusters = self._clusters
        peak = len(self._places) * self._step**2 / (2 * np.pi * clusters.radius**2)

        def read(draws: np.ndarray) -> np.ndarray:
            each = draws.reshape(len(draws), -1, 3)
            clustered = peak * _bumps(points, each[..., :2], each[..., 2], clusters.radius)
            return 1 - clusters.share + clusters.share * clustered

        return read


class EdgeSurface:
    """A draw holds the edge's bearing, a point on it, and the phases of its waves."""

    def __init__(self, edge: Edge, region: Region) -> None:
        self._edge = edge
        places = _positions(region.patches)
        _require_resolved("width", edge.width, region)
        self._middle = places.mean(axis=0)
        self._span = np.ptp(places, axis=0)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        angle = rng.uniform(0, 360) if self._edge.angle is None else self._edge.angle
        through = self._middle + self._span * rng.uniform(-0.2, 0.2, 2)
        return np.array([angle, *through, *rng.uniform(0, 2 * np.pi, _WAVES)])

    def at(self, table: pd.DataFrame) -> Reader:
        points = _positions(table)
        edge = self._edge
        amplitude = (edge.width if edge.meander is None else edge.meander) * np.sqrt(2 / _WAVES)
        frequencies = 2 * np.pi * np.arange(1, _WAVES + 1) / self._span.max()

        def density(draw: np.ndarray) -> np.ndarray:
            across, along = ((points - draw[1:3]) @ bearing_axes(draw[0])).T
            across = across - amplitude * np.sin(np.outer(along, frequencies) + draw[3:]).sum(axis=1)
            band = (edge.contrast - 1) * np.exp(-((across / edge.width) ** 2) / 2)
            return np.asarray(np.where(across < 0, 1.0, edge.beyond) + band)

        return lambda draws: np.array([density(draw) for draw in draws])


def _positions(table: pd.DataFrame) -> np.ndarray:
    return table[["x", "y"]].to_numpy(float)


def _bumps(points: np.ndarray, centres: np.ndarray, heights: np.ndarray, radius: float) -> np.ndarray:
    """The sum (batch, points) of normal bumps at `centres` (batch, bumps, 2), of `heights` (batch, bumps)."""
    total = np.zeros((len(centres), len(points)))
    for centre, height in zip(centres.transpose(1, 0, 2), heights.T, strict=True):
        squares = (points[:, 0] - centre[:, :1]) ** 2 + (points[:, 1] - centre[:, 1:]) ** 2
        total += height[:, None] * np.exp(-squares / (2 * radius**2))
    return total


def _require_resolved(key: str, length: float, region: Region) -> float:
    """The width of the region's patches, on which the truth is summed. They must resolve a `length`."""
    units = region.plane.units
    area = float(region.patches["area"].median()) * units.square_metres / units.metres("coordinates") ** 2
    if length < np.sqrt(area) / 2:
        raise InputError(
            f"A `{key}` of {length:g} is too fine for the region's cells, on which the true total is summed. "
            f"Give {np.sqrt(area) / 2:.2g} or more, or a region with a smaller `spacing`."
        )
    return float(np.sqrt(area))
