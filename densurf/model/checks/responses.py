"""Checks of a table's responses against their family, and of that family's parameters."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from densurf._support.errors import rows_of, source_of
from densurf._support.reporting import shown
from densurf.likelihoods.parts import log_density
from densurf.model.check import Check
from densurf.model.checks.evidence import Estimated, FittedSource
from densurf.model.checks.remedies import fixed_dispersion, more_dispersion, whole_numbers

_FEW = 20
"""With fewer occupied rows, Student's t is over 7% wider than the normal."""
_EXTREME = 1e-3
_BY_CHANCE = 1e-4
_TIMES_TOO_MANY = 4
_POWERS = (1.02, 1.98)
_POISSON_EXCESS = 0.005
"""A variance that exceeds the mean by less than this share, even at the largest mean, is Poisson."""
_SPIKE_GAIN = 3.0
_SPIKE_GAIN_A_ROW = 0.1
"""What spikes must add to the log-likelihood, in all and for each response above zero. On the simulated and
public surveys a smooth density adds up to 0.05 a row, and a power at its bound adds 0.7 or more."""
_SMOOTH_POWER = 1.3
"""From here up, each gamma amount has a CV above 0.65, and their sums show no spikes."""
_POINTS = " Sightings of a point process have no other: give them a field, or a finer mesh."


def check_sightings(occupied: int, rows: str, remedy: str) -> Iterator[Check]:
    """`occupied` of the `rows`, such as "segments", have any animals."""
    if occupied < _FEW:
        yield Check(
            "few_sightings",
            f"Only {occupied} {rows} have any animals.",
            "The CV is then itself poorly known, so the 95% interval is too short.",
            remedy,
        )


def check_outliers(fitted: FittedSource) -> Iterator[Check]:
    """Fitting draws the means towards the data, so this test errs on the side of silence."""
    below, upto = fitted.tails
    extreme = fitted.used & (np.minimum(1 - below, upto) < _EXTREME / 2)
    count, rows = int(extreme.sum()), len(fitted.responses)
    expected = _EXTREME * rows
    if count > _TIMES_TOO_MANY * expected and special.bdtrc(count - 1, rows, _EXTREME) < _BY_CHANCE:
        table, family = fitted.source.table, fitted.source.family
        poisson = fixed_dispersion(family)
        yield Check(
            "family",
            f"{count:,} of {rows:,} responses{fitted.where} lie outside their 99.9% intervals, where "
            f"{expected:.1f} would by chance ({source_of(table)}, {rows_of(table, extreme)}).",
            f"They are overdispersed for the {family.name} family, so the CV is too small.",
            more_dispersion(family, fitted.responses) + (_POINTS if fitted.where and poisson else ""),
        )


def check_family_parameters(fitted: FittedSource) -> Iterator[Check]:
    """Those whose role says what a limit means. Any other's bound is checked as every parameter's is."""
    for estimated in fitted.parameters:
        if estimated.role == "power":
            yield from _power(fitted, estimated)
        elif estimated.role == "inverse_dispersion" and estimated.free:
            yield from _inverse_dispersion(fitted, estimated)


def _power(fitted: FittedSource, logit: Estimated) -> Iterator[Check]:
    power = 1 + float(special.expit(logit.value))
    at_bound = logit.free and not _POWERS[0] < power < _POWERS[1]
    stated = f"The {fitted.source.family.name.capitalize()} power{fitted.where} is {power:.2f}"
    symptom = f"{stated}, at its bound." if at_bound else f"{stated}."
    held = f"hold `power = {_SMOOTH_POWER}`"
    if power < _SMOOTH_POWER and (gain := _spike_gain(fitted)):
        yield Check(
            "bound" if at_bound else "false_peak",
            symptom,
            "So near 1, its density has spikes, and they have settled on the few values that counts can "
            f"take. That false peak adds {gain:.0f} to the log-likelihood, so neither the AIC nor the "
            "dispersion means anything.",
            "Use the negative_binomial family, which becomes the poisson where that is enough."
            if whole_numbers(fitted.responses)
            else f"Refit, and {held}.",
            "grave",
        )
    elif at_bound and power < _SMOOTH_POWER:
        remedy = "Use the poisson or negative_binomial family." if whole_numbers(fitted.responses) else ""
        yield Check(
            "bound", symptom, "The responses are like Poisson counts.", remedy or f"Refit, and {held}."
        )
    elif at_bound:
        family = "gamma" if fitted.responses.all() else "delta_gamma"
        yield Check("bound", symptom, "The responses are like gamma amounts.", f"Use the {family} family.")


def _spike_gain(fitted: FittedSource) -> float:
    """What a density gains from responses that are multiples of one step, or 0 if that is little.

    A smooth density at a value, times the step, is the probability of rounding to that value. One with
    spikes there is higher, and without limit.
    """
    family, y = fitted.source.family, fitted.source.observed
    seen = fitted.used & (y > 0)
    if not seen.any():
        return 0.0
    distinct = np.unique(y[seen])
    step = np.gcd.reduce(distinct.astype(int)) if whole_numbers(distinct) else distinct[0]
    if not np.allclose(distinct / step, np.round(distinct / step), rtol=0, atol=1e-6):
        return 0.0
    lower, upper = (
        family.cdf(np.where(seen, y + side * step / 2, 0), fitted.eta, fitted.theta)[1] for side in (-1, 1)
    )
    # Far in a tail the difference has no digits.
    seen &= upper - lower > 1e-9
    density = log_density(family, y, fitted.eta[None], fitted.theta[None])[0]
    gain = float(np.sum(density[seen] - np.log((upper - lower)[seen] / step)))
    return gain if gain > max(_SPIKE_GAIN, _SPIKE_GAIN_A_ROW * seen.sum()) else 0.0


def _inverse_dispersion(fitted: FittedSource, log_theta: Estimated) -> Iterator[Check]:
    family, theta = fitted.source.family, math.exp(log_theta.value)
    largest = family.moments(fitted.eta, fitted.theta)[0][fitted.used].max()
    if log_theta.bound == "upper" or largest < _POISSON_EXCESS * theta:
        yield Check(
            "bound",
            f"The {family.name} family's theta{fitted.where} has run to {shown(theta)}, in effect its bound.",
            "The counts are no more dispersed than Poisson counts.",
            "The poisson family is simpler, and gives the same total and CV.",
        )
