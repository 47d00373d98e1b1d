"""Cells as a raster with north up, whose pixels sum to the same total."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from densurf.results.exports.sheet import Sheet
from densurf.survey.tiling import Tiling

_PIXELS_A_SIDE = 4
_MOST_PIXELS = 16_000_000


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """`shape` (rows from the north, columns) of pixels of `size` (2,), from the north-west `corner` (2,).

    `shares` holds, for each layer of the sheet, the share (pixels, cells) of each cell in each pixel.
    """

    sheet: Sheet
    crs: str | None
    corner: np.ndarray
    size: np.ndarray
    shape: tuple[int, int]
    shares: dict[str, sparse.csr_array]

    @classmethod
    def of(cls, sheet: Sheet, placements: list[tuple[Tiling, str | None]]) -> "PixelGrid":
        """A pixel for each cell, in a system where they lie in rows and columns. Else several for each."""
        aligned = (each for each in placements if _pixel_size(each[0]) is not None)
        tiling, crs = next(aligned, placements[0])
        low, high = tiling.centres.min(axis=0), tiling.centres.max(axis=0)
        size = _pixel_size(tiling)
        exact = size is not None
        if size is None:
            low, high = low - 0.75 * tiling.spacing, high + 0.75 * tiling.spacing
            size = np.full(
                2, max(tiling.spacing / _PIXELS_A_SIDE, np.sqrt(np.prod(high - low) / _MOST_PIXELS))
            )
        counts = np.round((high - low) / size).astype(int) + 1
        start = (low + high - counts * size) / 2
        shares = {}
        for name, rows in sheet.layers.items():
            own = Tiling(tiling.centres[rows], tiling.areas[rows])
            pixels, cells, parts = _spread(own, start, size, counts, exact=exact)
            shares[name] = sparse.csr_array(
                (parts, (pixels, rows[cells])), shape=(counts.prod(), len(tiling))
            )
        corner = start + np.array([0, counts[1] * size[1]])
        return cls(sheet, crs, corner, size, (int(counts[1]), int(counts[0])), shares)

    def variables(self, layer: str) -> Iterator[tuple[str, np.ndarray]]:
        """Each quantity's name and values (rows, columns), which are NaN outside the cells."""
        table = self.sheet.table
        shares = self.shares[layer]
        outside = np.diff(shares.indptr) == 0

        def summed(values: np.ndarray) -> np.ndarray:
            return np.where(outside, np.nan, shares @ values).reshape(self.shape)[::-1]

        area = summed(self.sheet.grid.area)
        for suffix in self.sheet.suffixes:
            own, cv = (table[name + suffix].to_numpy(float) for name in ("abundance", "cv"))
            abundance = summed(own)
            with np.errstate(all="ignore"):
                # Cells that share a pixel are neighbours, whose errors are taken to move together.
                derived = abundance / area, summed(own * cv) / abundance
            yield from zip(
                (name + suffix for name in ("abundance", "density", "cv")), (abundance, *derived), strict=True
            )
        yield "area", area


def _pixel_size(tiling: Tiling) -> np.ndarray | None:
    """The cells' width and height, if they lie in rows and columns."""
    if tiling.lattice is None:
        return None
    size = np.abs(tiling.lattice).max(axis=0)
    extent = np.ptp(tiling.centres, axis=0)
    if np.abs(tiling.lattice).min(axis=1).max() > 0.01 * size.min():
        return None
    steps = (tiling.centres - tiling.centres.min(axis=0)) / size
    fits = np.abs(steps - np.round(steps)).max() < 0.03 and np.prod(extent / size + 1) < 8 * _MOST_PIXELS
    return size if fits else None


def _spread(
    tiling: Tiling, start: np.ndarray, size: np.ndarray, counts: np.ndarray, *, exact: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels from the south-west, the cell in each, and its share. Every cell has at least one."""
    pixels = cells = np.empty(0, dtype=int)
    if not exact:
        held = tiling.image((*start, *(start + counts * size)), int(counts[0])).ravel()
        pixels = np.flatnonzero(held >= 0)
        cells = held[pixels]
    lost = np.flatnonzero(np.bincount(cells, minlength=len(tiling)) == 0)
    column, row = ((tiling.centres[lost] - start) // size).astype(int).T
    pixels = np.append(pixels, row * counts[0] + column)
    cells = np.append(cells, lost)
    return pixels, cells, 1 / np.bincount(cells)[cells]
