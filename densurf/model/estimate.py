"""An estimate of one total, with its uncertainty."""

import math
from dataclasses import dataclass

from densurf._support.display import Displayed
from densurf._support.intervals import log_normal_interval
from densurf._support.reporting import number, shown
from densurf._support.state import State


@dataclass(frozen=True)
class Estimate(Displayed):
    """A total with its uncertainty, from the `abundance` method of a fit, a bootstrap or an ensemble.

    Attributes
    ----------
    abundance, se : float
        The bias-corrected total, and its standard error. That takes detection as known, unless propagated.
    plug_in, se_plug_in : float
        The same without the correction.
    components : dict
        The CV that each independent source adds, such as "model", "detection", "multipliers" or "bootstrap".
        One that cannot be estimated is NaN.
    cv : float
        The coefficient of variation from all sources.
    interval : tuple of float
        The 95% log-normal interval, from all sources.
    degrees_of_freedom : float
        Those of the interval. They are finite where the CV rests on few transects.

    Examples
    --------
    >>> estimate = densurf.example_fit().abundance()
    >>> round(estimate.abundance, -2), round(estimate.cv, 2)
    (2700.0, 0.09)
    """

    abundance: float
    se: float
    plug_in: float
    se_plug_in: float
    components: dict[str, float]
    degrees_of_freedom: float = math.inf

    @property
    def cv(self) -> float:
        """The CV from all sources."""
        return math.sqrt(sum(part**2 for part in self.components.values()))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% log-normal interval."""
        return log_normal_interval(self.abundance, self.cv, degrees_of_freedom=self.degrees_of_freedom)

    def summary(self) -> State:
        interval = [number(end) for end in self.interval]
        return {
            **{key: number(getattr(self, key)) for key in ("plug_in", "se_plug_in", "abundance", "se", "cv")},
            "interval": None if None in interval else interval,
            "cv_components": {source: number(cv) for source, cv in self.components.items()},
        }

    def __str__(self) -> str:
        low, high = self.interval
        return f"{shown(self.abundance)} (CV {shown(self.cv)}; 95% interval {shown(low)} to {shown(high)})"
