"""Checks of a total: its bias correction, its precision, and how much of it lies in a few cells."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from densurf._support.errors import listed
from densurf._support.reporting import shown
from densurf.model.check import Check
from densurf.model.checks.remedies import sentence

_LARGE_CORRECTION = 2.0
_GRAVE_CORRECTION = 3.0
"""Sound negative binomial fits of the public surveys reach 2.1. Simulated fits past 3 were out twofold."""
_NEGATIVE_SHARE = 0.01
_LARGEST_CV = 1.0
"""The 95% interval then spans a factor of 26."""
_FEW_CELLS = 0.01
NOTABLE_SHARE = 0.05
"""A share of a total, or of its area, that is worth a warning."""


@dataclass(frozen=True, eq=False)
class Summed:
    """A total, which messages call by its `name`, such as "the total".

    corrected, plug_in, cv: its estimates, and the CV from the model alone.
    cells, area: (cells,) what each adds to the corrected total, and its weight there.
    groups: the `estimate`, `plug_in` and `se` of each region or time within it.
    remedy: how this model could be made steadier, as `remedies.steadier` words it.
    """

    name: str
    corrected: float
    plug_in: float
    cv: float
    cells: np.ndarray
    area: np.ndarray
    groups: pd.DataFrame
    remedy: str


def check_total(total: Summed, locate: Callable[[np.ndarray], str]) -> list[Check]:
    """For a total of amounts above zero. `locate` names the cells under a mask."""
    if not (math.isfinite(total.corrected) and total.plug_in > 0):
        return [
            Check(
                "precision",
                sentence(f"{total.name} is {shown(total.corrected)}"),
                "The predictor is beyond the range of the arithmetic in some cells, or they have no area.",
                "Check the grid's areas, and its covariates for other units or codes for missing values.",
            )
        ]
    checks = [*_correction(total), *_precision(total)]
    return [*(checks or _groups(total)), *_concentration(total, locate)]


def no_error(name: str, which: str = "") -> Check:
    """For a total without a standard error, or for some of its groups alone."""
    return Check(
        "precision",
        sentence(f"{name} has no standard error{which and f', for {which}'}"),
        "It depends on parameters that the data do not determine, or the approximation gives it no variance.",
        "Attend to the other warnings, or simplify the model.",
        "caution" if which else "grave",
    )


def _correction(total: Summed) -> Iterator[Check]:
    factor, negative = total.corrected / total.plug_in, total.cells < 0
    grave = not 1 / _GRAVE_CORRECTION < factor < _GRAVE_CORRECTION
    if not 1 / _LARGE_CORRECTION < factor < _LARGE_CORRECTION:
        symptom = (
            f"The bias correction takes {total.name} from {shown(total.plug_in)} to {shown(total.corrected)}."
        )
    elif -total.cells[negative].sum() > _NEGATIVE_SHARE * total.corrected:
        symptom, grave = f"The bias correction makes {negative.sum():,} cells of {total.name} negative.", True
    else:
        return
    yield Check(
        "correction",
        symptom,
        "The log density is so uncertain where the animals are that the Laplace approximation is in doubt.",
        sentence(total.remedy),
        "grave" if grave else "caution",
    )


def _precision(total: Summed) -> Iterator[Check]:
    if math.isnan(total.cv):
        yield no_error(total.name)
    elif total.cv > _LARGEST_CV:
        yield Check(
            "precision",
            f"The model alone gives {total.name} a CV of {shown(total.cv)}, too large to be of much use.",
            "There are few sightings, or the surface is free to rise where there is no effort.",
            f"Trim the grid to the surveyed area, or {total.remedy}.",
        )


def _groups(total: Summed) -> Iterator[Check]:
    """A group that holds next to nothing is all correction, and has no variance to speak of."""
    groups = total.groups
    groups = groups[groups["estimate"] > NOTABLE_SHARE * groups["estimate"].mean()]
    if (large := groups["estimate"] > _GRAVE_CORRECTION * groups["plug_in"]).any():
        yield Check(
            "correction",
            f"The bias correction more than triples {total.name} for {listed(list(groups.index[large]))}.",
            "The log density is so uncertain there that the Laplace approximation is in doubt.",
            "Report those only within larger areas or periods that have more data.",
            "caution",
        )
    if (unknown := groups["se"].isna()).any():
        yield no_error(total.name, listed(list(groups.index[unknown])))


def _concentration(total: Summed, locate: Callable[[np.ndarray], str]) -> Iterator[Check]:
    amounts = np.maximum(total.cells, 0)
    if not amounts.any():
        return
    order = np.argsort(-amounts)
    shares = np.cumsum(amounts[order]) / amounts.sum()
    count = int(np.searchsorted(shares, 0.5)) + 1
    top = np.isin(np.arange(len(order)), order[:count])
    if count <= max(_FEW_CELLS * len(order), 1) and total.area[top].sum() < NOTABLE_SHARE * total.area.sum():
        cells = f"{count:,} of {len(order):,} cells{locate(top)}"
        yield Check(
            "concentration",
            f"{shares[count - 1]:.0%} of {total.name} lies in {cells}.",
            "The surface spikes between the data, or the animals gather more tightly than the grid shows.",
            f"If the sightings there agree with the map, use a finer grid. If not, {total.remedy}.",
        )
