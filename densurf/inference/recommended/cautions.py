"""What a reader of the recommended estimate must know."""

from collections.abc import Iterator

import numpy as np

from densurf._support.errors import listed, source_of
from densurf._support.reporting import shown
from densurf.inference.recommended.result import RecommendedTotal
from densurf.inference.recommended.surfaces import covariates_of
from densurf.inference.recommended.totals import WeightedTotals
from densurf.model.check import Check
from densurf.model.problem import Problem

_SOME_BEYOND, _MUCH_BEYOND = 0.1, 0.25
"""Shares of the ground. If a quarter is five times as dense as the rest, the total is out twofold."""
_TWOFOLD_IN_REACH = 1.75
"""An upper limit this many times the estimate leaves about one chance in 100 that the truth is twice it."""
_LARGE_SHARE = 0.2
_TIMES_EVEN = 5.0
"""A segment that gives a large share is notable only if it is this many times an occupied one's mean."""


def withheld(reason: str, remedy: str) -> Check:
    return Check("withheld", "No estimate is recommended.", reason, remedy, "grave")


def check_weighted(problem: Problem, totals: WeightedTotals) -> list[Check]:
    return [*_beyond(totals), *_unsurveyed(totals), *_influence(totals), *_strata(problem, totals)]


def check_precision(total: RecommendedTotal) -> Iterator[Check]:
    if not total.interval[1] <= _TWOFOLD_IN_REACH * total.abundance:
        yield Check(
            "precision",
            "The true number could be twice the estimate: even the 95% interval reaches "
            f"{shown(total.interval[1])}.",
            "The sightings or the transects are few, or a few patches or groups hold most of the animals.",
            "Report the interval, and rest any limit on its lower end. Only more effort will narrow it.",
            "grave",
        )


def _beyond(totals: WeightedTotals) -> Iterator[Check]:
    """Ground counts by its area or by its trend, whichever is more, since the trend may be wrong."""
    shares = {}
    for calibration in totals.calibrations:
        beyond = calibration.occasion.beyond
        amounts = calibration.area, calibration.trend_cells
        shares[calibration.occasion.time] = max(amount[beyond].sum() / amount.sum() for amount in amounts)
    if (largest := max(shares.values())) <= _SOME_BEYOND:
        return
    times = [str(time) for time, share in shares.items() if share > _SOME_BEYOND]
    when = f"At '{totals.grid.time_column}' = {listed(times)}, up to " if len(shares) > 1 else ""
    yield Check(
        "extrapolation",
        f"{when}{largest:.0%} of the grid lies beyond the surveyed area.",
        "The estimate takes that ground to be like the rest. If it is not, no interval can show it.",
        "Trim the grid to the surveyed area, or make that area a region and report its total.",
        "grave" if largest > _MUCH_BEYOND else "caution",
    )


def _unsurveyed(totals: WeightedTotals) -> Iterator[Check]:
    if times := [str(occasion.time) for occasion in totals.unsurveyed]:
        yield Check(
            "extrapolation",
            f"There is no effort at '{totals.grid.time_column}' = {listed(times)}.",
            "The totals there are the model's own, and hold only if it is right.",
            "Report them as forecasts, or leave those times out of the grid.",
        )


def _influence(totals: WeightedTotals) -> Iterator[Check]:
    """The segment that gives the largest share of any occasion's total."""
    calibration = max(totals.calibrations, key=lambda each: each.contributions.max())
    occasion = calibration.occasion
    at = int(np.argmax(calibration.contributions))
    share = calibration.contributions[at]
    response = calibration.response
    if share > _LARGE_SHARE and share * np.count_nonzero(response) > _TIMES_EVEN:
        segments = occasion.survey.segments
        when = f" at '{occasion.grid.time_column}' = {occasion.time}" if len(totals.occasions) > 1 else ""
        yield Check(
            "influence",
            f"{source_of(segments)}: the segment '{segments['Sample.Label'].iloc[occasion.rows[at]]}' holds "
            f"{shown(response[at])} of the {shown(response.sum())} counted{when}, and gives "
            f"{share:.0%} of the estimate.",
            "Like patches may lie between the transects, or this may be the only one. The interval allows "
            "for both.",
            "Check that its sizes and effort were entered rightly, and keep it if they were.",
            "caution",
        )


def _strata(problem: Problem, totals: WeightedTotals) -> Iterator[Check]:
    placed = all(each.occasion.kriging is not None for each in totals.calibrations)
    strata = problem.survey.segments["Region.Label"].nunique()
    if not placed and strata > 1 and "Region.Label" not in covariates_of(problem):
        yield Check(
            "design_gap",
            f"The survey has {strata} strata, but neither positions nor the model tell them apart.",
            "A stratum that was surveyed more closely than the others then counts for too much.",
            "Give the segments and the grid `x` and `y`, or report the design-based estimate.",
            "grave",
        )
