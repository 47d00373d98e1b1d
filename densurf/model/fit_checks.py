"""A plain fit's evidence for the checks, and the checks that only it has."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from densurf._support.errors import rows_of, source_of
from densurf._support.reporting import shown
from densurf.bases.columns import has_columns
from densurf.bases.traits import innermost, traits
from densurf.likelihoods.parts import offset_part
from densurf.model.carried import check_shifts
from densurf.model.check import Check
from densurf.model.checks.evidence import Estimated, Evidence, FittedSource, FittedTerm
from densurf.model.checks.responses import check_sightings
from densurf.model.checks.suite import check_evidence
from densurf.model.fit import Fit

_LEFT_OUT = 1.05
"""A factor on the total that is worth a warning."""
_UNMATCHED = 1.5
"""A ratio of observed to fitted responses at which a third of the animals seen are not in the model."""


def check_model(fit: Fit, separation: Sequence[Check]) -> tuple[Check, ...]:
    """The checks that fail. That of `separation` is made before the fit."""
    evidence = evidence_of(fit, separated=bool(separation))
    remedy = "Report the wider one from `densurf.small_sample_interval`, or pool surveys."
    return (
        *check_sightings(int(np.count_nonzero(fit.observed)), "segments", remedy),
        *separation,
        *check_evidence(evidence),
        *_unmatched_sum(fit, evidence),
        *_absent_terms(fit, evidence.terms),
        *(check_shifts(fit.detection_shifts) if fit.problem.propagate else ()),
    )


def evidence_of(fit: Fit, *, separated: bool = False) -> Evidence:
    """With `separated`, a fixed effect is already known to be infinite."""
    problem, optimum, model = fit.problem, fit.optimum, fit.problem.model
    names, effects = problem.parameter_names, len(model.effects)
    parameters = list(map(Estimated, names, model.parameters, optimum.theta.tolist()))
    source = FittedSource.of(fit.data_sources[0], optimum, parameters)
    terms = []
    for index, term in enumerate(problem.terms):
        label = problem.term_labels[index]
        positions = model.precision_parameters[index]
        size, edf = int(fit.terms[label]["size"]), fit.terms[label]["edf"]
        terms.append(FittedTerm(label, term, [parameters[at] for at in positions], size, edf, source))
    # The user's effects are combinations of the engine's.
    jacobian = np.eye(len(names))
    jacobian[:effects, :effects] = problem.effect_transform[:effects, :effects]
    undetermined = np.isnan(optimum.variances_of(jacobian, 0.0))
    plug_in = fit.prediction.plug_in.sum()
    return Evidence(
        optimum,
        parameters,
        [source],
        terms,
        [name for name, lacking in zip(names, undetermined, strict=True) if lacking],
        names[:effects] if separated else (),
        float(fit.prediction.corrected.sum() / plug_in) if 0 < plug_in < math.inf else 1.0,
        fit.survey.units.coordinates or "",
    )


def _unmatched_sum(fit: Fit, evidence: Evidence) -> Iterator[Check]:
    """A heavy-tailed family can put a few huge counts down to chance, and leave them out of the total."""
    observed = fit.observed
    if evidence.terms and fit.problem.grid.table.empty:
        return  # There is no total, nor any correction to go by.
    # The fitted values are at the terms' mode, and fall short of their means as the plug-in total does.
    fitted = float(fit.fitted.sum()) * max(evidence.correction, 1.0)
    if fit.problem.family.support != "real" and fitted * _UNMATCHED < observed.sum():
        segments = fit.survey.segments
        largest = observed >= np.sort(observed)[-3:][0]
        yield Check(
            "fitted_sum",
            f"The expected responses sum to {shown(fitted)}, and those observed to {shown(observed.sum())}.",
            "The model puts the largest down to chance, so the total may be too low, and its CV too small.",
            f"Check those records ({source_of(segments)}, {rows_of(segments, largest & (observed > 0))}), "
            "and compare the design-based estimate.",
        )


def _absent_terms(fit: Fit, terms: Sequence[FittedTerm]) -> Iterator[Check]:
    """A random intercept that the grid lacks is zero there, but the mean of its exponential is not 1."""
    grid = fit.problem.grid.table
    prefixes = fit.problem.prefixes
    with_log_link = (prefixes[-1], prefixes[offset_part(fit.problem.family)])
    for fitted in terms:
        if not len(grid) or not fitted.label.startswith(with_log_link):
            continue
        if not traits(fitted.term).optional or has_columns(grid, innermost(fitted.term).on):
            continue
        sd = max((math.exp(each.value) for each in fitted.parameters if each.role == "sd"), default=0.0)
        if sd**2 / 2 > math.log(_LEFT_OUT):
            yield Check(
                "absent_term",
                f"The grid takes {fitted.label} at zero, and its sd is {sd:.2g}.",
                "So the total is that of the median level. The mean over levels is up to exp(sd^2 / 2) = "
                f"{math.exp(min(sd**2 / 2, 700)):.3g} times as large.",
                "If the levels differ in their animals, as transects do, multiply the total by that, or use "
                "a spatial term instead.",
            )
