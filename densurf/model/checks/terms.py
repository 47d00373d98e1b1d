"""Checks of a term's variance and range."""

import math
from collections.abc import Iterator

import numpy as np

from densurf._support.reporting import shown
from densurf.bases.anisotropy import ellipse
from densurf.bases.meshing import default_edge
from densurf.bases.traits import innermost, traits
from densurf.model.check import Check
from densurf.model.checks.evidence import Estimated, Evidence, FittedSource, FittedTerm
from densurf.model.checks.remedies import SD_PRIOR, field_priors, fixed_dispersion, rounded, wider_family
from densurf.model.terms import inputs_of

_NO_SD = 0.01
_NO_EDF = 0.05
_EDGES_IN_RANGE = 2.0
"""With fewer, linear elements miss the field's variance by over a tenth."""
_EDGES_IN_ROUGH_RANGE = 3.0
_ROUGH_CORRECTION = 1.5
_GRAVE_CORRECTION = 2.0
"""Of simulated fits with a short range, most were out twofold above this correction, and 1% below it."""
_EDGES_ADVISED = 2.5
_WORTH_REFINING = 1.3
"""Edges must be this many times those that give a node to each observation, for a finer mesh to help."""


def vanished_levels(fitted: FittedTerm) -> list[str]:
    """The levels whose variance has gone to zero. The empty one stands for the whole term."""
    free = [estimated for estimated in fitted.parameters if estimated.free]
    if free and fitted.edf < _NO_EDF:
        return [""]
    # An sd has an absolute meaning only on a log scale.
    on_logs = fitted.source is None or fitted.source.source.family.support != "real"
    return [
        sd.level
        for sd in free
        if sd.role == "sd" and (sd.bound == "lower" or (on_logs and sd.value < math.log(_NO_SD)))
    ]


def check_variance(fitted: FittedTerm, level: str) -> Check:
    spatial = traits(fitted.term).mesh is not None and field_priors(fitted.term) is not None
    keep = f"give it {field_priors(fitted.term)}" if spatial else f"use an spde field with {SD_PRIOR}"
    uneven = f" If the effort is uneven, {keep}: the CV then allows for a pattern that was not seen."
    return Check(
        "variance",
        f"The variance of {fitted.label}{level} has gone to zero.",
        "The data show no pattern at any scale that it can describe, or the sightings are too few. The total "
        "and its CV are those of the model without it.",
        "Leave the term out." + (uneven if {"x", "y"} <= set(fitted.term.on) else ""),
    )


def check_range(evidence: Evidence, fitted: FittedTerm, log_range: Estimated) -> Iterator[Check]:
    stated = traits(fitted.term)
    if stated.mesh is None:
        return

    def measured(length: float) -> str:
        return f"{shown(length)} {evidence.unit}".strip()

    length, spacing = math.exp(log_range.value), stated.mesh.spacing
    opening = f"The range of {fitted.label}{log_range.level} is {measured(length)}"
    shortest = length
    stretches = [p.value for p in fitted.parameters if p.role == "anisotropy" and p.level == log_range.level]
    if len(stretches) == 2:
        shortest = ellipse(length, np.array(stretches))["range_min"]
    across = "" if shortest == length else f", and {measured(shortest)} across its ellipse"
    rough = evidence.correction > _ROUGH_CORRECTION
    if shortest < spacing * (_EDGES_IN_ROUGH_RANGE if rough else _EDGES_IN_RANGE):
        grave = evidence.correction > _GRAVE_CORRECTION
        harm = "can be wrong many times over" if grave else "may be biased, with too short an interval"
        yield Check(
            "short_range",
            f"{opening}{across}, but its mesh's edges are {measured(spacing)}.",
            f"The mesh cannot follow a pattern so fine, so the total {harm}.",
            _short_range_remedy(fitted, shortest, spacing),
            "grave" if grave else "caution",
        )
    elif log_range.free and (length > stated.extent or log_range.bound == "upper"):
        priors = field_priors(fitted.term)
        yield Check(
            "long_range",
            f"{opening}, but the whole area spans {measured(stated.extent)}.",
            "The field acts as a trend, so its range and sd cannot be told apart, and it runs on beyond the "
            "effort.",
            "Report neither parameter. Where the grid goes past the effort, "
            + (f"give the field {priors}." if priors else "trim it."),
        )


def _short_range_remedy(fitted: FittedTerm, length: float, spacing: float) -> str:
    """A finer mesh helps only while the data can fill it. Past that, the field takes the place of noise."""
    source = fitted.source
    family = source and wider_family(source.source.family, source.responses)
    if source and fixed_dispersion(source.source.family) and length < spacing:
        return f"The field has taken up overdispersion, as it would on a finer mesh. Use the {family} family."
    finest = _supported_edge(fitted, source) if source else spacing / 2
    if spacing > _WORTH_REFINING * finest:
        edge = max(min(length / _EDGES_ADVISED, spacing / _WORTH_REFINING), finest, spacing / 3)
        return f"Refit with a `max_edge` of {rounded(edge)}{_steady_family(source)}."
    priors = field_priors(fitted.term)
    steps = [f"the {family} family"] if family else []
    steps += [f"the field's {priors}"] if priors else []
    if not steps:
        return "The data cannot fill a finer mesh. Take the interval from a jackknife of the transects."
    return f"The data cannot fill a finer mesh. Refit with {', and with '.join(steps)}."


def _supported_edge(fitted: FittedTerm, source: FittedSource) -> float:
    """The edge of a mesh with about one node for each observation."""
    columns, numeric = inputs_of(innermost(fitted.term), source.source.table)
    points = np.unique(columns[numeric].to_numpy(float), axis=0)
    return default_edge(points, len(points))


def _steady_family(source: FittedSource | None) -> str:
    """A finer field can draw the dispersion out of the family, and then runs wild."""
    if source is None:
        return ""
    family = source.source.family
    if fixed_dispersion(family):
        return (
            f". If the range shrinks with the mesh, use the {wider_family(family, source.responses)} family"
        )
    for estimated in source.parameters:
        if estimated.role == "power" and estimated.free and not estimated.bound:
            return f", and hold the family's `power = {1 + 1 / (1 + math.exp(-estimated.value)):.2f}`"
    return ""
