"""Checks of a predicted surface and its total. docs/checks.md gives the thresholds' evidence."""

import math
from collections.abc import Iterator

import numpy as np

from densurf._support.errors import listed, rows_of, source_of
from densurf._support.reporting import shown
from densurf.model.check import Check
from densurf.model.estimate import Estimate
from densurf.model.extrapolation import Extrapolation
from densurf.model.problem import Problem

_LARGEST_CORRECTION = 2.0
_LARGEST_CV = 1.0
_FEW_CELLS = 0.01
_NOTABLE_SHARE = 0.05
_PAST_RANGE = 0.1
_PAST_COMBINATIONS = 1.5
_DENSER = 3.0

_BETTER_TERMS = "a finer mesh, a prior on the field's sd, or `shrink = true`"


def check_surface(problem: Problem, abundance: np.ndarray, total: Estimate) -> tuple[Check, ...]:
    """The checks that fail, for cells with corrected `abundance` (cells,)."""
    if not (math.isfinite(total.abundance) and total.plug_in > 0):
        symptom = f"The total is {shown(total.abundance)}."
        cause = "The predictor is beyond the range of the arithmetic in some cells, or they have no area."
        remedy = "Check the grid's areas, and its covariates for other units or codes for missing values."
        return (Check("precision", symptom, cause, remedy),)
    reach = Extrapolation(problem, np.maximum(abundance, 0))
    found = (*_correction(abundance, total), *_precision(total))
    if not reach.abundance.any():
        return found
    return (*found, *_concentration(reach), *_ranges(reach), *_combinations(reach), *_unsampled(reach))


def _correction(abundance: np.ndarray, total: Estimate) -> Iterator[Check]:
    factor, negative = total.abundance / total.plug_in, abundance < 0
    if not 1 / _LARGEST_CORRECTION < factor < _LARGEST_CORRECTION:
        symptom = (
            f"The bias correction takes the total from {shown(total.plug_in)} to {shown(total.abundance)}."
        )
    elif -abundance[negative].sum() > 0.01 * total.abundance:
        symptom = f"The bias correction makes {negative.sum():,} cells negative."
    else:
        return
    yield Check(
        "correction",
        symptom,
        "The log density is so uncertain where the animals are that the Laplace approximation is in doubt.",
        f"Trust neither figure yet. Try a family with more dispersion, {_BETTER_TERMS}.",
    )


def _precision(total: Estimate) -> Iterator[Check]:
    cv = total.components["model"]
    if math.isnan(cv):
        yield Check(
            "precision",
            "The total has no CV.",
            "The model's approximation gives it no positive variance.",
            "Attend to the other warnings, simplify the model, or run a nonparametric bootstrap.",
        )
    elif cv > _LARGEST_CV:
        yield Check(
            "precision",
            f"The model alone gives the total a CV of {shown(cv)}, too large for it to be of much use.",
            "There are few sightings, or the surface is free to rise where there is no effort.",
            f"Map the cells' CVs. Trim the grid to the surveyed area, or try {_BETTER_TERMS}.",
        )


def _concentration(reach: Extrapolation) -> Iterator[Check]:
    grid, order = reach.problem.grid, np.argsort(-reach.abundance)
    shares = np.cumsum(reach.abundance[order]) / reach.abundance.sum()
    count = int(np.searchsorted(shares, 0.5)) + 1
    top = np.isin(np.arange(len(order)), order[:count])
    if count <= max(_FEW_CELLS * len(order), 1) and grid.area[top].sum() < _NOTABLE_SHARE * grid.area.sum():
        yield Check(
            "concentration",
            f"{shares[count - 1]:.0%} of the total lies in {count:,} of {len(order):,} cells, "
            f"{np.count_nonzero(top & ~reach.sampled):,} of them unsampled ({_where(reach, top)}).",
            "The surface spikes between the data, or the animals gather more tightly than the grid shows.",
            f"If the sightings there agree with the map, use a finer grid. If not, try {_BETTER_TERMS}.",
        )


def _ranges(reach: Extrapolation) -> Iterator[Check]:
    for name, excess in reach.excesses.items():
        if _matters(reach, far := excess > _PAST_RANGE) or excess.max() > 1:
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
    remedy = f"Trim the grid to the surveyed area, or try {_BETTER_TERMS}."
    if abundance[reach.beyond_survey].sum() > abundance.sum() / 2:
        symptom = f"{_holding(reach, reach.beyond_survey)} lie well outside the surveyed area."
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
    if (abundance - highest * area)[above].sum() > _NOTABLE_SHARE * abundance.sum():
        symptom = f"{_holding(reach, above)} are unsampled, yet denser than any sampled cell."
    elif rest > abundance.sum() / 2 and rest > _DENSER * mean * area[~sampled].sum():
        symptom = (
            f"{_holding(reach, ~sampled)} are unsampled, yet over {_DENSER:g} times as dense as the rest."
        )
    else:
        return
    yield Check(
        "extrapolation", symptom, "The surface rises by extrapolation where there is no effort.", remedy
    )


def _matters(reach: Extrapolation, cells: np.ndarray) -> bool:
    """Cells that are predicted to be empty matter too, since the prediction may be wrong."""
    amounts = (reach.abundance, reach.problem.grid.area)
    return any(amount[cells].sum() > _NOTABLE_SHARE * amount.sum() for amount in amounts)


def _holding(reach: Extrapolation, cells: np.ndarray) -> str:
    share = reach.abundance[cells].sum() / reach.abundance.sum()
    return f"{cells.sum():,} of {len(cells):,} cells with {share:.0%} of the total ({_where(reach, cells)})"


def _where(reach: Extrapolation, cells: np.ndarray) -> str:
    return f"{source_of(reach.problem.grid.table)}, {rows_of(reach.problem.grid.table, cells)}"
