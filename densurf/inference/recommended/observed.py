"""A survey's counts, and the sightings that they are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from densurf.distance.counts import Counts
from densurf.inference.recommended.group_sizes import SizeTail
from densurf.model.checks.remedies import whole_numbers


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
    def squares(self) -> np.ndarray:
        """The sum of the squares of what each segment's sightings add to it.

        A column of counts is taken for single animals, and a column of amounts for no sightings at all.
        """
        response = self.response
        if self.counts.survey.response is not None:
            return whole_numbers(response) * response
        segments, sizes = self._sightings
        in_segment = np.bincount(segments, sizes, len(response))
        per_animal = np.divide(response, in_segment, out=np.zeros(len(response)), where=in_segment > 0)
        return np.asarray(np.bincount(segments, sizes**2, len(response)) * per_animal**2)

    @cached_property
    def groups(self) -> np.ndarray:
        """The number of sightings on each segment."""
        return np.bincount(self._sightings[0], minlength=len(self.response))

    @cached_property
    def tail(self) -> SizeTail:
        return SizeTail.of(self._sightings[1])

    @cached_property
    def _sightings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each one's segment and size."""
        if self.counts.survey.response is not None:
            return np.empty(0, dtype=int), np.empty(0)
        seen = self.counts.sightings
        sizes = (
            np.ones(len(seen)) if self.counts.response.endswith("groups") else seen["size"].to_numpy(float)
        )
        return seen["segment"].to_numpy(int), sizes

    @cached_property
    def typical(self) -> float:
        """The size of the mean sighting, or else the median of the responses above zero."""
        if self.counts.survey.response is None:
            return float(self.response.sum() / len(self.counts.sightings))
        return float(np.median(self.response[self.response > 0]))

    def errors(self, rows: np.ndarray, parts: np.ndarray) -> dict[str, np.ndarray]:
        """Those of an `UncertainTotal` that is the sum of `parts` from some `rows` of the segments."""
        return {
            source: (response - offset)[:, rows] @ parts
            for source, (response, offset) in self.counts.errors.items()
        }
