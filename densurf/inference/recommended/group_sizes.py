"""The animals in groups larger than any that a survey is likely to see.

Where sizes have a heavy tail, most surveys miss the few giant groups, and then both the estimate and its
variance are too low. Nothing in the counts shows it, but the tail of the sizes that were seen does.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class SizeTail:
    """A `share` of the groups exceed `threshold`, with a Pareto tail of index 1 / `heaviness`."""

    mean: float
    threshold: float
    share: float
    heaviness: float

    @classmethod
    def of(cls, sizes: np.ndarray) -> "SizeTail":
        """Hill's (1975) estimate, from the largest 2 sqrt(n). Past a heaviness of 1 there is no mean."""
        ordered = np.sort(sizes[sizes > 0])[::-1]
        count = min(math.ceil(2 * math.sqrt(len(ordered))), len(ordered) - 1)
        if count < 1:
            return cls(1.0, 1.0, 1.0, 0.0)
        heaviness = float(np.log(ordered[:count] / ordered[count]).mean())
        return cls(float(ordered.mean()), float(ordered[count]), count / len(ordered), min(heaviness, 1.0))

    def unseen_share(self, sightings: float, expansion: float) -> float:
        """What a population has beyond the largest group in a typical sample, as a share of its total.

        The population has `expansion` times as many groups as the sample's `sightings`, so the tail is
        summed from the sample's typical largest to the population's.
        """
        if sightings < 1 or expansion <= 1:
            return 0.0
        largest = self.threshold * (self.share * sightings) ** self.heaviness
        span = math.log(expansion)
        excess = largest * self.heaviness * span * float(special.exprel((self.heaviness - 1) * span))
        return excess / (sightings * self.mean)
