"""The checks of a model that every fit gets. They need no simulation, and no refit."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from densurf._support.errors import rows_of, source_of
from densurf.bases.columns import has_columns
from densurf.bases.traits import innermost, traits
from densurf.model.check import Check
from densurf.model.checks.basis_size import check_bases
from densurf.model.checks.parameters import check_parameters
from densurf.model.checks.scores import mean_scores
from densurf.model.fit import Fit

_FEW = 20
_EXTREME = 1e-3
_BY_CHANCE = 1e-4
_TIMES_TOO_MANY = 4
_LEFT_OUT = 1.05


def check_model(fit: Fit, separation: tuple[Check, ...]) -> tuple[Check, ...]:
    """The checks that fail. That of `separation` is made before the fit."""
    problem, optimum = fit.problem, fit.optimum
    below, upto = problem.family.cdf(fit.observed, optimum.eta(problem), optimum.family_theta(problem))
    return (
        *_few_sightings(fit),
        *separation,
        *check_parameters(fit, bool(separation)),
        *check_bases(fit, mean_scores(below, upto)),
        *_absent_terms(fit),
        *_family(fit, np.minimum(1 - below, upto) < _EXTREME / 2),
    )


def more_dispersion(fit: Fit) -> str:
    """The remedy for responses that vary more than their family allows."""
    if fit.problem.family.name == "poisson":
        return "Use the tweedie or negative_binomial family, or count groups."
    return "Look for errors in the largest responses, a missing covariate, or a better family."


def _few_sightings(fit: Fit) -> Iterator[Check]:
    if (occupied := np.count_nonzero(fit.observed)) < _FEW:
        yield Check(
            "few_sightings",
            f"Only {occupied} segments have any animals.",
            "The CV is then itself poorly known, so the 95% interval is too short.",
            "Report the wider one from `densurf.small_sample_interval`, or pool surveys.",
        )


def _absent_terms(fit: Fit) -> Iterator[Check]:
    """A random intercept that the grid lacks is zero there, but the mean of its exponential is not 1."""
    problem = fit.problem
    terms = problem.predictor.terms
    # The last labels are those of the part with a log link.
    for label, term in zip(problem.term_labels[::-1], terms[::-1], strict=False):
        if not traits(term).optional or has_columns(problem.grid.table, innermost(term).on):
            continue
        sd = max(value for name, value in fit.terms[label].items() if name.split("[")[0] == "sd")
        if len(problem.grid.table) and sd**2 / 2 > np.log(_LEFT_OUT):
            yield Check(
                "absent_term",
                f"The grid takes {label} at zero, and its sd is {sd:.2g}.",
                "So the total is that of the median level. The mean over levels is up to exp(sd^2 / 2) = "
                f"{np.exp(min(sd**2 / 2, 700)):.3g} times as large.",
                "If the levels differ in their animals, as transects do, multiply the total by that, or use "
                "a spatial term instead.",
            )


def _family(fit: Fit, extreme: np.ndarray) -> Iterator[Check]:
    """Fitting draws the means towards the data, so this test errs on the side of silence."""
    count, segments = int(extreme.sum()), fit.survey.segments
    expected = _EXTREME * len(extreme)
    if count > _TIMES_TOO_MANY * expected and special.bdtrc(count - 1, len(extreme), _EXTREME) < _BY_CHANCE:
        yield Check(
            "family",
            f"{count:,} of {len(extreme):,} responses lie outside their 99.9% intervals, where "
            f"{expected:.1f} would by chance ({source_of(segments)}, {rows_of(segments, extreme)}).",
            f"They are overdispersed for the {fit.problem.family.name} family, so the CV is too small.",
            more_dispersion(fit),
        )
