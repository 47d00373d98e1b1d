"""An estimate of one total, with its uncertainty."""

import math
from dataclasses import dataclass

from densurf._support.display import Displayed
from densurf._support.intervals import log_normal_interval
from densurf._support.reporting import number, shown
from densurf._support.state import State


@dataclass(frozen=True)
class Estimate(Displayed):
    """`abundance` is bias-corrected and `plug_in` is not. Their standard errors take detection as known.

    `components` holds the CV that each independent source adds. A CV that cannot be estimated is NaN.
    `degrees_of_freedom` are those of the interval, where the CV rests on few transects.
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
