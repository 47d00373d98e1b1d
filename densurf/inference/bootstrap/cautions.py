"""What a user must be told about a bootstrap's `count` replicates."""

import math
from collections.abc import Iterator

import numpy as np

from densurf._support.reporting import shown
from densurf.engine.optimiser import Status
from densurf.inference.bootstrap.spread import sd_error, wild
from densurf.model.estimate import Estimate

MOST_FAILED = 0.1
_MOST_AT_BOUND = 0.05
_NARROW = 0.8


def failed(failures: dict[Status, int], count: int) -> Iterator[str]:
    if lost := sum(failures.values()):
        why = "; ".join(f"{many:,} {status.explanation}" for status, many in failures.items())
        effect = "cannot be estimated" if lost > MOST_FAILED * count else "may be too small"
        yield (
            f"{lost:,} of {count:,} bootstrap replicates failed: {why}. They are left out, so the CV "
            f"{effect}. A simpler model or detection function fails less often."
        )


def wild_ones(values: np.ndarray, count: int) -> Iterator[str]:
    if len(values) > 2 and (far := wild(values)).any():
        share = 1 - values[~far].var() / values.var()
        yield (
            f"{far.sum():,} of {count:,} bootstrap replicates are wild, from {shown(values[far].min())} to "
            f"{shown(values[far].max())} about a median of {shown(np.median(values))}. They are kept, and "
            f"carry {share:.0%} of the variance. The usual cause is extrapolation where a replicate has "
            "little data, or a poorly known detection function. Prefer the percentile interval, or simplify "
            "the model."
        )


def unruly_ones(sd: float, cv: float, kind: str) -> Iterator[str]:
    """`cv` is what the replicates give in place of their `sd`."""
    instead = "so it gives no CV" if math.isnan(cv) else "so its CV is taken from the central 95% of them"
    remedy = 'Use kind = "weighted", which leaves no gaps in the effort.'
    yield (
        f"A few replicates decide the bootstrap's SD of {shown(sd)}, {instead}, and the cells keep the fit's "
        f"own CVs. {remedy if kind == 'nonparametric' else 'Simplify the model, or give its field priors.'}"
    )


def at_bounds(ended: dict[str, int], count: int) -> Iterator[str]:
    for name, many in ended.items():
        if many > _MOST_AT_BOUND * count:
            yield (
                f"In {many:,} of {count:,} bootstrap replicates '{name}' ended at a bound. They are kept as "
                "boundary fits. The data say little about that parameter; consider holding it fixed."
            )


def too_narrow(values: np.ndarray, fitted: Estimate) -> Iterator[str]:
    """For new counts about the fitted surface, whose spread takes the place of the fit's own."""
    se = fitted.components["model"] * fitted.abundance
    if len(values) > 2 and (sd := values.std(ddof=1)) + sd_error(values) < _NARROW * se:
        yield (
            f"The bootstrap's SD of {shown(sd)} is well under the fit's own standard error of "
            f"{shown(se)}, so its CV is too small. New counts about the fitted surface leave out what "
            "the survey did not see. Report the fit's CV, or give new_field = true."
        )
