"""Whether an ensemble's members are sound, and agree."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from densurf._support.errors import listed
from densurf._support.reporting import shown
from densurf.model.check import Check
from densurf.model.estimate import Estimate

_FAR = 2.0
_FAR_IF_PRECISE = 1.5
_STANDARD_ERRORS = 3.0


def check_failures(checks: Mapping[str, Sequence[Check]]) -> Iterator[Check]:
    """From the checks that each member failed."""
    if failed := grave_failures(checks):
        yield Check(
            "failed_member",
            f"The ensemble holds a model with a grave failure: {failed}.",
            "A mean takes in the whole of that model's error, so the ensemble should not be reported.",
            "Report the recommended estimate, or `exclude` that model.",
            "grave",
        )


def grave_failures(checks: Mapping[str, Sequence[Check]]) -> str:
    """The models that have any, each with the names of those checks. It is empty if none has."""
    names = {
        model: dict.fromkeys(check.name for check in own if check.grave) for model, own in checks.items()
    }
    failed = [f"'{model}' ({', '.join(own)})" for model, own in names.items() if own]
    return listed(failed) if failed else ""


def check_members(estimates: Mapping[str, Estimate]) -> Iterator[Check]:
    """A member is far if it is twice or half the median, or a factor of 1.5 and three of its own errors off.

    Two members have no majority, so they are set against each other.
    """
    names = list(estimates)
    totals = np.array([estimate.abundance for estimate in estimates.values()])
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
