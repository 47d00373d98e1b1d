"""Whether an ensemble's members agree."""

from collections.abc import Iterator, Mapping

import numpy as np

from densurf._support.reporting import shown
from densurf.model.check import Check
from densurf.model.estimate import Estimate

_FAR = 2.0
_FAR_IF_PRECISE = 1.5
_STANDARD_ERRORS = 3.0


def check_members(estimates: Mapping[str, Estimate]) -> Iterator[Check]:
    """A member is far if it is twice or half the median, or a factor of 1.5 and three of its own errors off.

    Two members have no majority, so they are set against each other.
    """
    names, totals = list(estimates), np.array([estimate.abundance for estimate in estimates.values()])
    centre = float(totals[0] if len(names) == 2 else np.median(totals))
    for name, estimate in estimates.items():
        low, high = sorted((estimate.abundance, centre))
        if high <= _FAR_IF_PRECISE * low or (
            high <= _FAR * low and not high - low > _STANDARD_ERRORS * estimate.se
        ):
            continue
        rest = f"'{names[0]}'" if len(names) == 2 else "the members' median"
        yield Check(
            "outlying_member",
            f"Member '{name}' of the ensemble gives {shown(estimate.abundance)}, far from {rest}, "
            f"{shown(centre)}.",
            "Models of the same data differ most where they extrapolate, and one can carry the mean.",
            "Look at the members' warnings and maps, and `exclude` any that is implausible.",
        )
