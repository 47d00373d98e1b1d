"""A total with its errors, and the interval that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from densurf.inference.recommended.result import RecommendedTotal


@dataclass(frozen=True, eq=False)
class UncertainTotal:
    """All are in animals, or their square.

    `sampling` is the variance from what lies unseen, with its degrees of `freedom`. `giants` is what may be
    in groups larger than were seen. `errors` has, for detection and for the multipliers, the change (errors,)
    for one SD of each independent error. `between_models` is the variance among an ensemble's trends.
    """

    abundance: float
    sampling: float
    freedom: float
    giants: float
    errors: dict[str, np.ndarray]
    between_models: float = 0.0

    def times(self, factor: float) -> "UncertainTotal":
        errors = {source: factor * changes for source, changes in self.errors.items()}
        return UncertainTotal(
            factor * self.abundance, factor**2 * self.sampling, self.freedom, factor * self.giants, errors
        )

    def at_least(self, cv: float) -> "UncertainTotal":
        """With a sampling error no smaller than this."""
        return replace(self, sampling=max(self.sampling, (cv * self.abundance) ** 2))

    def total(self) -> RecommendedTotal:
        """With its 95% interval, which is Student's on the log scale.

        The estimate is unbiased, so its log is too low by half its variance, and the interval is centred
        that much higher. The upper limit adds the giant groups, which a sample usually lacks. Only the
        sampling variance is short of degrees of freedom (Satterthwaite 1946).
        """
        if self.abundance == 0:  # A region of no area.
            return RecommendedTotal(0.0, math.nan, (0.0, 0.0), {})
        variances = {"sampling": self.sampling} | {
            source: float(changes @ changes) for source, changes in self.errors.items()
        }
        if self.between_models:
            variances["between_models"] = self.between_models
        relative = {source: variance / self.abundance**2 for source, variance in variances.items()}
        squared_cv = sum(relative.values())
        share = relative["sampling"] / squared_cv if squared_cv > 0 else 0.0
        quantile = special.stdtrit(self.freedom / share**2, 0.975) if share > 0 else special.ndtri(0.975)
        log_variance = math.log1p(squared_cv)
        centre = self.abundance * math.exp(log_variance / 2)
        factor = math.exp(quantile * math.sqrt(log_variance))
        low = centre / factor
        high = centre * factor + self.giants
        components = {source: math.sqrt(part) for source, part in relative.items()}
        return RecommendedTotal(self.abundance, math.sqrt(squared_cv), (low, high), components)


def summed(tallies: Sequence[UncertainTotal]) -> UncertainTotal:
    """The sum of totals from separate effort, which share the errors of detection and the multipliers."""
    sampling = sum(tally.sampling for tally in tallies)
    spread = sum(tally.sampling**2 / tally.freedom for tally in tallies)
    return UncertainTotal(
        sum(tally.abundance for tally in tallies),
        sampling,
        sampling**2 / spread if spread > 0 else min(tally.freedom for tally in tallies),
        math.hypot(*(tally.giants for tally in tallies)),
        {source: np.sum([tally.errors[source] for tally in tallies], axis=0) for source in tallies[0].errors},
    )


def averaged(tallies: Sequence[UncertainTotal], weights: np.ndarray) -> UncertainTotal:
    """The mean of several estimates of one total from the same effort, with their spread as an error."""
    abundances = np.array([tally.abundance for tally in tallies])
    abundance = float(weights @ abundances)
    errors = {
        source: np.array([weights @ [np.linalg.norm(tally.errors[source]) for tally in tallies]])
        for source in tallies[0].errors
    }
    return UncertainTotal(
        abundance,
        float(weights @ [tally.sampling for tally in tallies]),
        min(tally.freedom for tally in tallies),
        float(weights @ [tally.giants for tally in tallies]),
        errors,
        float(weights @ (abundances - abundance) ** 2),
    )
