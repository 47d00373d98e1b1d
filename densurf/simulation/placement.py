"""Transects and points placed in a polygon, in a frame whose second axis runs along the lines.

Every design here gives each place in the polygon the same chance of being searched.
"""

from typing import NamedTuple

import numpy as np
import shapely

from densurf.tables.source import check_size

_SLIVER = 1e-9


class Pieces(NamedTuple):
    """Straight stretches from `start` to `end`, each (pieces, 2), each on a numbered `transect`."""

    start: np.ndarray
    end: np.ndarray
    transect: np.ndarray


def steps(low: float, high: float, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced positions between two limits, from a random start."""
    check_size("The design at that spacing", int(min((high - low) / spacing, 1e18)))
    return np.arange(low + spacing * rng.random(), high, spacing)


def scattered(low: float, high: float, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """As many positions as `steps` gives, each uniform between the limits, in order."""
    return np.sort(rng.uniform(low, high, len(steps(low, high, spacing, rng))))


def lattice(polygon: shapely.Geometry, spacing: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """A rectangular lattice over a polygon's bounds, from a random start: (lines, points on each, 2)."""
    west, south, east, north = polygon.bounds
    across, along = steps(west, east, spacing[0], rng), steps(south, north, spacing[1], rng)
    check_size("The design at that spacing", len(across) * len(along))
    return np.stack(np.meshgrid(across, along, indexing="ij"), axis=-1)


def parallel(polygon: shapely.Geometry, across: np.ndarray) -> Pieces:
    _, south, _, north = polygon.bounds
    return _inside(polygon, *(np.column_stack([across, np.full(len(across), y)]) for y in (south, north)))


def zigzag(polygon: shapely.Geometry, spacing: float, rng: np.random.Generator) -> Pieces:
    """Legs that cross the bounding rectangle while advancing `spacing`. Each is a transect."""
    west, south, east, north = polygon.bounds
    across = steps(west - spacing, east + spacing, spacing, rng)
    turns = np.column_stack([across, np.where((np.arange(len(across)) + rng.integers(2)) % 2, south, north)])
    return _inside(polygon, turns[:-1], turns[1:])


def cut(pieces: Pieces, length: float) -> Pieces:
    """Each piece in equal parts, as near to `length` as they can be."""
    spans = pieces.end - pieces.start
    parts = np.maximum(np.round(np.linalg.norm(spans, axis=1) / length), 1)
    check_size("The design at that segment length", int(min(parts.sum(), 1e18)))
    piece = np.repeat(np.arange(len(parts)), parts.astype(int))
    position = np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]
    step = (spans / parts[:, None])[piece]
    start = pieces.start[piece] + position[:, None] * step
    return Pieces(start, start + step, pieces.transect[piece])


def _inside(polygon: shapely.Geometry, start: np.ndarray, end: np.ndarray) -> Pieces:
    lines = shapely.linestrings(np.stack([start, end], axis=1))
    parts, transect = shapely.get_parts(shapely.intersection(lines, polygon), return_index=True)
    kept = shapely.length(parts) > _SLIVER * np.sqrt(polygon.area)
    first, last = (shapely.get_coordinates(shapely.get_point(parts[kept], at)) for at in (0, -1))
    return Pieces(first, last, transect[kept])
