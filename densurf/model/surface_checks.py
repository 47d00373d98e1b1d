"""Checks of a predicted surface and its total. docs/reference/checks.md gives the thresholds' evidence."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from densurf._support.errors import listed, rows_of, source_of
from densurf._support.reporting import shown
from densurf.model.check import Check
from densurf.model.checks.remedies import steadier, wider_family
from densurf.model.checks.totals import NOTABLE_SHARE, Summed, check_total
from densurf.model.estimate import Estimate
from densurf.model.extrapolation import Extrapolation
from densurf.model.problem import Problem

PAST_RANGE = 0.1
_PAST_COMBINATIONS = 1.5
_DENSER = 3.0
_GRAVE_SHARE = 0.25
"""Of the total, in density above any that was sampled. If that is false, the total is a third too high."""
_LAST_RESORT = "report the recommended estimate"
_NO_GROUPS = pd.DataFrame({"estimate": [], "plug_in": [], "se": []})


def check_surface(
    problem: Problem, abundance: np.ndarray, total: Estimate, groups: pd.DataFrame = _NO_GROUPS
) -> tuple[Check, ...]:
    """The checks that fail, for cells with corrected `abundance` (cells,). `Summed` describes `groups`."""
    reach = Extrapolation(problem, np.maximum(abundance, 0))
    family = wider_family(problem.family, problem.counts.batch.response[0])
    remedy = steadier(problem.predictor.terms, [family], _LAST_RESORT)
    estimates = total.abundance, total.plug_in, total.components["model"]
    checks = check_total(
        Summed("the total", *estimates, abundance, problem.grid.area, groups, remedy),
        lambda top: f", {np.count_nonzero(top & ~reach.sampled):,} of them unsampled ({_where(reach, top)})",
    )
    if not (np.isfinite(abundance).all() and reach.abundance.any()):
        return tuple(checks)
    return (*checks, *_ranges(reach), *_combinations(reach), *_unsampled(reach))


def _ranges(reach: Extrapolation) -> Iterator[Check]:
    for name, excess in reach.excesses.items():
        if _matters(reach, far := excess > PAST_RANGE) or excess.max() > 1:
            seen, cells = reach.covariates[name]
            yield Check(
                "extrapolation",
                f"The grid takes '{name}' from {shown(cells.min())} to {shown(cells.max())}, but it was "
                f"sampled from {shown(seen.min())} to {shown(seen.max())}: "
                f"{_holding(reach, far)} lie far outside.",
                f"Their density is an extrapolation of the effect of '{name}', which no data can test.",
                "Check its units. Then trim the grid, cap the covariate at that range, or leave it out.",
            )


def _combinations(reach: Extrapolation) -> Iterator[Check]:
    if _matters(reach, novel := reach.novelty > _PAST_COMBINATIONS):
        yield Check(
            "extrapolation",
            f"{_holding(reach, novel)} have combinations of {listed(list(reach.covariates))} "
            "that were not sampled.",
            "Their density is an extrapolation, since those covariates vary together among the segments.",
            "Trim the grid, or leave out one of the covariates.",
        )


def _unsampled(reach: Extrapolation) -> Iterator[Check]:
    abundance, area, sampled = reach.abundance, reach.problem.grid.area, reach.sampled
    if abundance[reach.beyond_survey].sum() > abundance.sum() / 2:
        symptom = f"{_holding(reach, reach.beyond_survey)} lie well outside the surveyed area."
        remedy = "Trim the grid to the surveyed area."
        yield Check(
            "extrapolation", symptom, "Most of the total is an extrapolation in space.", remedy, "grave"
        )
        return
    if not area[sampled].any():
        return
    # Densities, so that a large cell is not taken for a dense one.
    density = np.divide(abundance, area, out=np.zeros_like(area), where=area > 0)
    highest, mean = density[sampled].max(), abundance[sampled].sum() / area[sampled].sum()
    above, rest = density > highest, abundance[~sampled].sum()
    excess = (abundance - highest * area)[above].sum() / abundance.sum()
    if excess > NOTABLE_SHARE:
        symptom = f"{_holding(reach, above)} are unsampled, yet denser than any sampled cell."
    elif rest > abundance.sum() / 2 and rest > _DENSER * mean * area[~sampled].sum():
        symptom = (
            f"{_holding(reach, ~sampled)} are unsampled, yet over {_DENSER:g} times as dense as the rest."
        )
    else:
        return
    remedy = steadier(reach.problem.predictor.terms, otherwise=_LAST_RESORT)
    yield Check(
        "extrapolation",
        symptom,
        "The surface rises by extrapolation where there is no effort.",
        f"Trim the grid to the surveyed area, or {remedy}.",
        "grave" if excess > _GRAVE_SHARE else "caution",
    )


def _matters(reach: Extrapolation, cells: np.ndarray) -> bool:
    """Cells that are predicted to be empty matter too, since the prediction may be wrong."""
    amounts = (reach.abundance, reach.problem.grid.area)
    return any(amount[cells].sum() > NOTABLE_SHARE * amount.sum() for amount in amounts)


def _holding(reach: Extrapolation, cells: np.ndarray) -> str:
    share = reach.abundance[cells].sum() / reach.abundance.sum()
    return f"{cells.sum():,} of {len(cells):,} cells with {share:.0%} of the total ({_where(reach, cells)})"


def _where(reach: Extrapolation, cells: np.ndarray) -> str:
    return f"{source_of(reach.problem.grid.table)}, {rows_of(reach.problem.grid.table, cells)}"
