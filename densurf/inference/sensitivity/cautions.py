"""When a total has moved too far. docs/explanations/recommended.md gives the evidence for the limits."""

import math
from collections.abc import Iterator, Sequence

from densurf._support.intervals import Z_95
from densurf._support.reporting import shown
from densurf.inference.sensitivity.omissions import Omission
from densurf.inference.sensitivity.result import Variant
from densurf.model.check import Check
from densurf.model.estimate import Estimate

REPORT_RECOMMENDED = "Report the recommended estimate"
LEAST_MOVE = math.log(1.2)
"""A total that moves less than this is settled enough for any use, however small its CV."""
_TWOFOLD = math.log(2)
_INFLUENTIAL = 1.25
"""In standard errors. One of ten like transects moves a total by 0.4 of them, so this is three times that."""


def log_se(estimate: Estimate) -> float:
    """The model's own. Every variant shares the errors of detection and of the multipliers."""
    return math.sqrt(math.log1p(estimate.components["model"] ** 2))


def move(estimate: Estimate, abundance: float) -> float:
    """The size of a change in the total, on the log scale. One that is not known is none."""
    if not (abundance > 0 and estimate.abundance > 0):
        return 0.0
    return abs(math.log(abundance / estimate.abundance))


def check_settled(estimate: Estimate, variants: Sequence[Variant]) -> Iterator[Check]:
    """A variant with a grave failure of its own shows that the fit is near one, but not that it is wrong."""
    allowed = max(Z_95 * log_se(estimate), LEAST_MOVE)
    far = [each for each in variants if move(estimate, each.abundance) > allowed]
    if not far:
        return
    far.sort(key=lambda each: (bool(each.failure), -move(estimate, each.abundance)))
    moved = " and ".join(f"{shown(each.abundance)} with the {each.name}" for each in far[:2])
    yield Check(
        "unsettled",
        f"The total of {shown(estimate.abundance)} becomes {moved}.",
        "That is more than its CV allows, so the choice of model decides it as much as the data do.",
        f"{REPORT_RECOMMENDED}, which does not rest on that choice.",
        "grave" if not far[0].failure and move(estimate, far[0].abundance) > _TWOFOLD else "caution",
    )


def check_influence(
    estimate: Estimate, omissions: Sequence[Omission], variants: Sequence[Variant], counted: float
) -> Iterator[Check]:
    """One check for a fall in the total, and one for a rise. `counted` is the sum of the responses."""
    allowed = max(_INFLUENTIAL * log_se(estimate), LEAST_MOVE)
    pairs = zip(omissions, variants, strict=True)
    far = [(omission, each.abundance) for omission, each in pairs if move(estimate, each.abundance) > allowed]
    if falls := [(omission, total) for omission, total in far if total < estimate.abundance]:
        yield Check(
            "influence",
            _furthest(estimate, falls, counted),
            "The total rests on that more than its CV allows for.",
            f"Check that it was entered rightly, and keep it if so. {REPORT_RECOMMENDED}, whose interval "
            "allows for such patches.",
        )
    if rises := [(omission, total) for omission, total in far if total > estimate.abundance]:
        yield Check(
            "influence",
            _furthest(estimate, rises, counted),
            "Only that effort holds the surface down there, and the CV does not allow for that.",
            f"{REPORT_RECOMMENDED}, which never carries a slope beyond the effort.",
        )


def _furthest(estimate: Estimate, far: list[tuple[Omission, float]], counted: float) -> str:
    """It names the omission that moves the total most, and the smallest part of that which is too much."""
    widest, furthest = max(far, key=lambda pair: move(estimate, pair[1]))
    within = [pair for pair in far if set(pair[0].rows) <= set(widest.rows)]
    omission, total = min(within, key=lambda pair: (len(pair[0].rows), not pair[0].keeps_effort))
    also = "" if omission is widest else f", and without {widest.subject} {shown(furthest)}"
    return (
        f"Without {omission.subject}, which holds {shown(omission.counted)} of the {shown(counted)} counted, "
        f"the total of {shown(estimate.abundance)} would be {shown(total)}{also}."
    )
