"""Totals from weighted counts.

With w the area that each segment stands for over the area that it searched, y its count, and a trend that
expects mu there and M in all, the total is M sum(w y) / sum(w mu). Without a trend that is sum(w y). A trend
of the right shape removes error, and one of the wrong shape adds no bias to first order, as for any ratio
estimator (Särndal, Swensson and Wretman 1992).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from densurf.distance.counts import Counts
from densurf.inference.recommended.kriging import Evidence, Target
from densurf.inference.recommended.occasions import Occasion
from densurf.inference.recommended.surfaces import Densities
from densurf.inference.recommended.tally import Tally


@dataclass(frozen=True, eq=False)
class Observed:
    """A survey's counts, with how each segment's is made up. Arrays are (segments,)."""

    counts: Counts

    @property
    def response(self) -> np.ndarray:
        return np.asarray(self.counts.batch.response[0])

    @cached_property
    def exposure(self) -> np.ndarray:
        return np.asarray(np.exp(self.counts.batch.offset[0]))

    @cached_property
    def sightings(self) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the squares of what each segment's sightings add to it, and the largest of them.

        A column of counts is taken for single animals, and a column of amounts for no sightings at all.
        """
        response = self.response
        if self.counts.survey.response is not None:
            whole_numbers = np.array_equal(response, np.round(response))
            return whole_numbers * response, whole_numbers * np.minimum(response, 1)
        seen = self.counts.sightings
        segments = seen["segment"].to_numpy(int)
        counts_groups = self.counts.response.endswith("groups")
        sizes = np.ones(len(seen)) if counts_groups else seen["size"].to_numpy(float)
        in_segment = np.bincount(segments, sizes, len(response))
        adds = (
            sizes
            * np.divide(response, in_segment, out=np.zeros(len(response)), where=in_segment > 0)[segments]
        )
        largest = np.zeros(len(response))
        np.maximum.at(largest, segments, adds)
        return np.bincount(segments, adds**2, len(response)), largest

    @cached_property
    def typical(self) -> float:
        """The size of the mean sighting, or else the median of the responses above zero."""
        if self.counts.survey.response is None:
            return float(self.response.sum() / len(self.counts.sightings))
        return float(np.median(self.response[self.response > 0]))

    def errors(self, rows: np.ndarray, parts: np.ndarray) -> dict[str, np.ndarray]:
        """A `Tally`'s errors, for a total that is the sum of `parts` from some `rows` of the segments."""
        return {
            source: (response - offset)[:, rows] @ parts
            for source, (response, offset) in self.counts.errors.items()
        }


class Calibration:
    """One occasion's counts against a `trend`. Arrays are for its rows."""

    def __init__(self, occasion: Occasion, observed: Observed, trend: Densities) -> None:
        self.occasion, self.observed, self.trend = occasion, observed, trend
        self.response = observed.response[occasion.rows]
        self.exposure = observed.exposure[occasion.rows]
        self.expected = trend.segments[occasion.rows] * self.exposure
        self.area = occasion.grid.area[occasion.cells]
        self.trend_cells = trend.cells[occasion.cells] * self.area

    @cached_property
    def whole(self) -> Tally:
        """Where nothing was seen, half a sighting stands in, as under Jeffreys' prior for a count."""
        weights, variance = self._whole_weights
        seen = weights @ self.response
        unseen = 0.0 if seen > 0 else self._one_sighting(weights) / 2
        tally = self._tally(weights, seen + unseen, variance + 2 * unseen**2)
        return tally.times(self.trend_cells.sum() / (weights @ self.expected))

    @property
    def contributions(self) -> np.ndarray:
        """The share of the whole that each row's count gives."""
        parts = self._whole_weights[0] * self.response
        return np.asarray(parts / (parts.sum() or 1.0))

    def regions(self, members: list[np.ndarray], surface: Densities) -> list[Tally]:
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
            weights, variance = self._weights(self.occasion.target(among) if local else None)
            one = self._one_sighting(weights)
            near = self._tally(weights, weights @ self.response + one, variance + one**2)
            tallies.append(near.times(modelled[among].sum() / (weights @ fitted + one)))
        scale = self.whole.abundance / sum(tally.abundance for tally in tallies)
        return [tally.times(scale) for tally in tallies]

    @cached_property
    def _whole_weights(self) -> tuple[np.ndarray, float]:
        return self._weights(None if self.occasion.kriging is None else self.occasion.whole)

    def _weights(self, target: Target | None) -> tuple[np.ndarray, float]:
        """Each row's w for a total, and the variance of sum(w y) about what it stands for.

        Without positions every row has one weight, and the variance is that among the transects.
        """
        if target is None:
            residuals = np.bincount(self.occasion.transects, self._residuals)
            count = len(residuals)
            return np.ones(len(self.response)), float(count / (count - 1) * residuals @ residuals)
        kriged = self._evidence.kriged(target)
        return (kriged.weights / self._pooled(self.exposure))[self.occasion.patches], kriged.variance

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.asarray(self.response - self.expected * self.response.sum() / self.expected.sum())

    @cached_property
    def _evidence(self) -> Evidence:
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

    def _tally(self, weights: np.ndarray, total: float, variance: float) -> Tally:
        """No pattern makes a total surer than the chance of each sighting allows, so that is a floor."""
        rows = self.occasion.rows
        squares, largest = (each[rows] for each in self.observed.sightings)
        parts = weights * (self.response if weights @ self.response > 0 else self.expected)
        return Tally(
            float(total),
            max(variance, float(weights**2 @ squares)),
            self.occasion.transect_count - 1,
            float(np.max(weights * largest)),
            self.observed.errors(rows, parts * total / parts.sum()),
        )


def modelled(like: Tally, abundance: float) -> Tally:
    """A total that only a model gives, with the errors of detection of another. The model's come later."""
    return replace(like.times(abundance / like.abundance), sampling=0.0, largest=0.0)
