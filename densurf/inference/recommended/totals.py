"""The whole area, each region and each time, from the occasions of a survey."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.inference.recommended.calibration import RatioCalibration, modelled
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import Occasion
from densurf.inference.recommended.surfaces import Densities
from densurf.inference.recommended.uncertain_total import UncertainTotal, summed
from densurf.model.grid import Grid


@dataclass(frozen=True, eq=False)
class WeightedTotals:
    """Counts weighted against a `trend`. A model's whole `surface` fills in what they cannot give.

    With several times, the whole and the regions are means over them, as a `Grid`'s are.
    """

    occasions: list[Occasion]
    observed: Observed
    trend: Densities
    surface: Densities

    @property
    def grid(self) -> Grid:
        return self.occasions[0].grid

    @cached_property
    def calibrations(self) -> list[RatioCalibration]:
        """Those of the occasions that have effort."""
        return [
            RatioCalibration(each, self.observed, self.trend) for each in self.occasions if len(each.rows)
        ]

    @property
    def unsurveyed(self) -> list[Occasion]:
        return [each for each in self.occasions if not len(each.rows)]

    @cached_property
    def whole(self) -> UncertainTotal:
        parts = [calibration.whole for calibration in self.calibrations]
        parts += [self._modelled(occasion.cells) for occasion in self.unsurveyed]
        return self._mean(parts)

    def tallies(self) -> list[UncertainTotal]:
        """One for each row of the grid's `shares`."""
        return [self.whole, *self._regions(), *self._times()]

    def _regions(self) -> list[UncertainTotal]:
        grid = self.grid
        if len(grid.regions) < 2:
            return [self.whole] * len(grid.regions)
        codes = np.asarray(grid.shares[1 : 1 + len(grid.regions)].argmax(axis=0)).ravel()

        def members(occasion: Occasion) -> list[np.ndarray]:
            own = codes[occasion.cells]
            return [np.flatnonzero(own == code) for code in range(len(grid.regions))]

        by_occasion = [each.regions(members(each.occasion), self.surface) for each in self.calibrations]
        for occasion in self.unsurveyed:
            by_occasion.append([self._modelled(occasion.cells[among]) for among in members(occasion)])
        return [self._mean(list(parts)) for parts in zip(*by_occasion, strict=True)]

    def _times(self) -> list[UncertainTotal]:
        grid = self.grid
        if grid.times and self.occasions[0].time is None:
            shares = grid.shares[1 + len(grid.regions) :] @ (self.surface.cells * grid.area)
            return [self.whole.times(share) for share in shares / shares.mean()]
        by_time = {each.occasion.time: each.whole for each in self.calibrations}
        by_time |= {each.time: self._modelled(each.cells) for each in self.unsurveyed}
        return [by_time[time] for time in grid.times]

    def _modelled(self, cells: np.ndarray) -> UncertainTotal:
        surveyed = summed([calibration.whole for calibration in self.calibrations])
        return modelled(surveyed, float(self.surface.cells[cells] @ self.grid.area[cells]))

    def _mean(self, parts: list[UncertainTotal]) -> UncertainTotal:
        return summed(parts).times(1 / max(len(self.grid.times), 1))
