"""The results of a design-based analysis."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.intervals import log_normal_interval
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State


@dataclass(frozen=True)
class StratumEstimate:
    """Density in one stratum, or in all together. NaN marks what is not known.

    `seen` is the number counted on `transects` transects that searched `covered_area`. The squares of the
    three partial CVs sum to the square of `cv`. That of the encounter rate includes variation in group size.
    """

    area: float
    covered_area: float
    transects: int
    seen: float
    density: float
    cv_encounter: float
    cv_detection: float
    cv_multipliers: float
    degrees_of_freedom: float

    @property
    def abundance(self) -> float:
        return self.density * self.area

    @property
    def cv(self) -> float:
        return math.sqrt(self.cv_encounter**2 + self.cv_detection**2 + self.cv_multipliers**2)

    @property
    def interval(self) -> tuple[float, float]:
        return self.interval_at(0.95)

    @property
    def density_interval(self) -> tuple[float, float]:
        return log_normal_interval(self.density, self.cv, 0.95, self.degrees_of_freedom)

    def interval_at(self, level: float) -> tuple[float, float]:
        """The log-normal interval of abundance, with Satterthwaite's degrees of freedom."""
        if not 0 < level < 1:
            raise InputError(f"The level is {level!r}. Give one between 0 and 1, such as 0.9.")
        return log_normal_interval(self.abundance, self.cv, level, self.degrees_of_freedom)

    def summary(self) -> dict[str, Any]:
        intervals = {"interval": self.interval, "density_interval": self.density_interval}
        return {
            "abundance": number(self.abundance),
            "cv": number(self.cv),
            **{name: list(ends) if math.isfinite(sum(ends)) else None for name, ends in intervals.items()},
            **{name: number(value) for name, value in asdict(self).items()},
            "transects": self.transects,
        }


@dataclass(frozen=True)
class DesignBased(Displayed):
    """Estimates of individuals, in `total` and by stratum, and the same of `groups` where there are any.

    Densities are per `area_unit`, and `variance` names the estimator of the encounter rate's variance.
    Where `times` has each time's own estimate, the rest are those of all the times together.
    """

    total: StratumEstimate
    strata: dict[str, StratumEstimate]
    variance: str
    area_unit: str
    groups: "DesignBased | None" = None
    warnings: tuple[str, ...] = ()
    times: dict[str, "DesignBased"] = field(default_factory=dict)

    @property
    def abundance(self) -> float:
        return self.total.abundance

    @property
    def density(self) -> float:
        return self.total.density

    @property
    def cv(self) -> float:
        return self.total.cv

    @property
    def interval(self) -> tuple[float, float]:
        return self.total.interval

    @property
    def mean_group_size(self) -> float:
        """The mean in the population, which corrects that of the sightings for their chances of detection."""
        if self.groups is None or self.groups.density == 0:
            return math.nan
        return self.density / self.groups.density

    def summary(self) -> dict[str, Any]:
        """The `design_based` section of summary.json."""
        summary = self.total.summary() | {
            "variance": self.variance,
            "strata": {name: stratum.summary() for name, stratum in self.strata.items()},
        }
        if self.groups is not None:
            summary |= {"groups": self.groups.summary(), "mean_group_size": number(self.mean_group_size)}
        if self.times:
            summary["times"] = {time: estimate.summary() for time, estimate in self.times.items()}
        return summary

    def __str__(self) -> str:
        lines = [f"Design-based estimate ({self.variance} variance; density per {self.area_unit})"]
        lines += self._table("Individuals")
        if self.groups is not None:
            lines += [*self.groups._table("Groups"), f"Mean group size {shown(self.mean_group_size)}"]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def to_state(self) -> State:
        return {
            "total": asdict(self.total),
            "strata": [[name, asdict(stratum)] for name, stratum in self.strata.items()],
            "variance": self.variance,
            "area_unit": self.area_unit,
            "groups": None if self.groups is None else self.groups.to_state(),
            "warnings": list(self.warnings),
            "times": [[time, estimate.to_state()] for time, estimate in self.times.items()],
        }

    @classmethod
    def from_state(cls, state: State) -> "DesignBased":
        return cls(
            StratumEstimate(**state["total"]),
            {name: StratumEstimate(**stratum) for name, stratum in state["strata"]},
            state["variance"],
            state["area_unit"],
            None if state["groups"] is None else cls.from_state(state["groups"]),
            tuple(state["warnings"]),
            {time: cls.from_state(estimate) for time, estimate in state.get("times", ())},
        )

    def _table(self, title: str) -> list[str]:
        parts = [*(self.strata.items() if len(self.strata) > 1 else ()), ("Total", self.total)]
        parts += [(time, estimate.total) for time, estimate in self.times.items()]
        if any(math.isfinite(part.area) for _, part in parts):
            rows = [(name, p.seen, p.density, p.abundance, p.cv, *p.interval) for name, p in parts]
            return text_table((title, "seen", "density", "abundance", "cv", "2.5%", "97.5%"), rows)
        densities = [(name, p.seen, p.density, p.cv, *p.density_interval) for name, p in parts]
        return text_table((title, "seen", "density", "cv", "2.5%", "97.5%"), densities)
