"""Totals from weighted counts.

With w the area that each segment stands for over the area that it searched, y its count, and a trend that
expects mu there and M in all, the total is M sum(w y) / sum(w mu). Without a trend that is sum(w y). A trend
of the right shape removes error, and one of the wrong shape adds no bias to first order, as for any ratio
estimator (Särndal, Swensson and Wretman 1992).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from densurf.inference.recommended.kriging import BlockTotal, CandidateScores, Kriged
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import Occasion
from densurf.inference.recommended.surfaces import Densities
from densurf.inference.recommended.uncertain_total import UncertainTotal

_LEAST_FREEDOM = 9
"""Fewer mean that a few counts dominate. That is skew, for which the log scale is the remedy."""


class RatioCalibration:
    """One occasion's counts against a `trend`. Arrays are for its rows."""

    def __init__(self, occasion: Occasion, observed: Observed, trend: Densities) -> None:
        self.occasion, self.observed, self.trend = occasion, observed, trend
        self.response = observed.response[occasion.rows]
        self.exposure = observed.exposure[occasion.rows]
        self.expected = trend.segments[occasion.rows] * self.exposure
        self.area = occasion.grid.area[occasion.cells]
        self.trend_cells = trend.cells[occasion.cells] * self.area

    @cached_property
    def whole(self) -> UncertainTotal:
        """Where nothing was seen, half a sighting stands in, as under Jeffreys' prior for a count."""
        weights = self._whole.weights
        seen = weights @ self.response
        unseen = 0.0 if seen > 0 else self._one_sighting(weights) / 2
        tally = self._tally(self._whole, seen + unseen, 2 * unseen**2)
        return tally.times(self.trend_cells.sum() / (weights @ self.expected))

    @property
    def contributions(self) -> np.ndarray:
        """The share of the whole that each row's count gives."""
        parts = self._whole.weights * self.response
        return np.asarray(parts / (parts.sum() or 1.0))

    def regions(self, members: list[np.ndarray], surface: Densities) -> list[UncertainTotal]:
        """The whole, divided among regions whose cells are at the positions `members` among the occasion's.

        A region may have little effort or none, so it starts from a model's whole `surface`. That is scaled
        by the counts near it over what it expects of them, with one more sighting in each.
        """
        fitted = surface.segments[self.occasion.rows] * self.exposure
        fitted = fitted * self.response.sum() / fitted.sum()
        modelled = surface.cells[self.occasion.cells] * self.area
        tallies = []
        for among in members:
            if not self.area[among].any():
                tallies.append(self.whole.times(0.0))
                continue
            local = self.occasion.kriging is not None
            kriged = self._kriged(self.occasion.target(among) if local else None)
            one = self._one_sighting(kriged.weights)
            near = self._tally(kriged, kriged.weights @ self.response + one, one**2)
            tallies.append(near.times(modelled[among].sum() / (kriged.weights @ fitted + one)))
        scale = self.whole.abundance / sum(tally.abundance for tally in tallies)
        return [tally.times(scale) for tally in tallies]

    @cached_property
    def _whole(self) -> Kriged:
        return self._kriged(None if self.occasion.kriging is None else self.occasion.whole)

    def _kriged(self, target: BlockTotal | None) -> Kriged:
        """Each row's w for a total, and the variance of sum(w y) about what it stands for.

        Without positions every row has one weight, and the variance is that among the transects.
        """
        if target is None:
            residuals = np.bincount(self.occasion.transects, self._residuals)
            count = len(residuals)
            variance = float(count / (count - 1) * residuals @ residuals)
            return Kriged(np.ones(len(self.response)), variance, count - 1)
        kriged = self._evidence.kriged(target)
        return kriged._replace(weights=(kriged.weights / self._pooled(self.exposure))[self.occasion.patches])

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.asarray(self.response - self.expected * self.response.sum() / self.expected.sum())

    @cached_property
    def _evidence(self) -> CandidateScores:
        assert self.occasion.kriging is not None
        relative = self._pooled(self.response) / self._pooled(self.expected)
        residuals = self._pooled(self._residuals) / self._pooled(self.exposure)
        return self.occasion.kriging.evidence(relative, residuals)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.occasion.patches, values)

    def _one_sighting(self, weights: np.ndarray) -> float:
        """What a typical sighting adds, at the weight of the effort that matters to a total."""
        stands_for = weights * self.exposure
        return float(self.observed.typical * (stands_for @ weights) / stands_for.sum())

    def _giants(self, weights: np.ndarray) -> float:
        """Their share of a total, from the effective number of sightings behind it (Kish 1965)."""
        groups = self.observed.groups[self.occasion.rows]
        if not weights @ groups > 0:
            return 0.0
        sightings = (weights @ groups) ** 2 / (weights**2 @ groups)
        return self.observed.tail.unseen_share(sightings, self.area.sum() / self.exposure.sum())

    def _tally(self, kriged: Kriged, total: float, added_variance: float) -> UncertainTotal:
        """No pattern makes a total surer than the chance of each sighting allows, so that is a floor."""
        rows, weights = self.occasion.rows, kriged.weights
        parts = weights * (self.response if weights @ self.response > 0 else self.expected)
        return UncertainTotal(
            float(total),
            max(kriged.variance + added_variance, float(weights**2 @ self.observed.squares[rows])),
            min(self.occasion.transect_count - 1, max(kriged.freedom, _LEAST_FREEDOM)),
            float(total * self._giants(weights)),
            self.observed.errors(rows, parts * total / parts.sum()),
        )


def modelled(like: UncertainTotal, abundance: float) -> UncertainTotal:
    """A total that only a model gives, with the errors of detection of another. The model's come later."""
    return replace(like.times(abundance / like.abundance), sampling=0.0, giants=0.0)
