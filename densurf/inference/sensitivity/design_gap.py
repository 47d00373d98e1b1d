"""A fit's total against the design-based one, and how much of any gap uneven effort explains."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from densurf._support.errors import DensurfWarning, InputError
from densurf._support.intervals import Z_95
from densurf._support.reporting import shown
from densurf.distance.design_based import DesignBased, design_based
from densurf.inference.sensitivity.cautions import REPORT_RECOMMENDED, log_se, move
from densurf.model.check import Check
from densurf.model.fit import Fit

_LEAST_GAP = math.log(1.25)
"""Estimators that weight the same counts differently stray this far apart by chance."""
_SAME_AREA = 0.05
_MOSTLY = 0.75


def check_design_gap(fit: Fit) -> Iterator[Check]:
    """Times are not compared: a design-based estimate pools them by their effort."""
    estimate = fit.abundance()
    design = _design_of(fit)
    if design is None or len(fit.problem.grid.times) > 1 or not design.abundance > 0:
        return
    area = float(fit.problem.grid.area.sum())
    if abs(design.total.area / area - 1) > _SAME_AREA:
        return  # They estimate different things.
    if not move(estimate, design.abundance) > max(Z_95 * log_se(estimate), _LEAST_GAP):
        return
    expected = _expected_of_design(fit, design)
    explained = math.log(expected / estimate.abundance) / math.log(design.abundance / estimate.abundance)
    denser = "denser" if design.abundance > estimate.abundance else "emptier"
    cause = (
        f"If the model's surface were true, this effort would give a design-based {shown(expected)}, so "
        f"uneven effort explains {np.clip(explained, 0, 1):.0%} of the gap: it lay on {denser} ground than "
        "the rest."
        if explained > 0
        else "Uneven effort explains none of the gap."
    )
    remedy = "Stratify the design-based estimate by how closely each part was surveyed"
    if explained < _MOSTLY:
        cause += " The model does not reproduce the number that was counted."
        remedy = "Look for a few large counts that the model takes for noise"
    yield Check(
        "design_gap",
        f"The model's total is {shown(estimate.abundance)}, and the design-based estimate is "
        f"{shown(design.abundance)}.",
        cause,
        f"{REPORT_RECOMMENDED}, which weights each count by the ground that it stands for. {remedy}.",
    )


def _design_of(fit: Fit) -> DesignBased | None:
    counts = fit.problem.counts
    if fit.problem.family.support == "binary":
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=DensurfWarning):
            design = design_based(fit.survey, fit.detection, multipliers=counts.multipliers)
    except InputError:
        return None
    return (design.groups or design) if counts.response.endswith("groups") else design


def _expected_of_design(fit: Fit, design: DesignBased) -> float:
    """The design-based estimate of the counts that the model expects."""
    segments, problem = fit.survey.segments, fit.problem
    detection = fit.detection
    covered = fit.survey.covered_area() if detection is None else detection.covered_area(fit.survey)
    density = fit.fitted / np.exp(problem.counts.batch.offset[0])
    labels = segments["Region.Label"].astype(str).to_numpy()
    return sum(
        stratum.area * float(np.average(density[labels == name], weights=covered[labels == name]))
        for name, stratum in design.strata.items()
        if (labels == name).any()
    )
