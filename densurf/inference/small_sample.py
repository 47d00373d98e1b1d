"""An interval for a total that rests on few sightings."""

import numpy as np

from densurf._support.arguments import require_kind
from densurf._support.intervals import log_normal_interval
from densurf.inference.ensemble import Ensemble, Member, fit_of


def small_sample_interval(model: Member | Ensemble) -> tuple[float, float]:
    """The 95% interval of a fit's, a bootstrap's or an ensemble's total, by Student's t.

    A CV is itself estimated, and almost wholly from the segments that had animals. So their number less one
    is its degrees of freedom. With under about 20, the usual interval is too short; above 50 the two agree.

    Parameters
    ----------
    model : Fit, Bootstrap or Ensemble
        The model, whose total over the whole grid is taken.

    Returns
    -------
    tuple of float
        The lower and the upper end.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> low, high = densurf.small_sample_interval(fit)
    >>> bool(low < fit.abundance().interval[0])
    True
    """
    require_kind("model", model, Member | Ensemble)
    member = next(iter(model.members.values())) if isinstance(model, Ensemble) else model
    estimate = model.abundance()
    return student_interval(estimate.abundance, estimate.cv, int(np.count_nonzero(fit_of(member).observed)))


def student_interval(abundance: float, cv: float, occupied: int) -> tuple[float, float]:
    return log_normal_interval(abundance, cv, degrees_of_freedom=occupied - 1)
