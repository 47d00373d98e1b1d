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

    Attributes
    ----------
    abundance, density, cv : float
        The estimates, and their CV from all sources.
    interval, density_interval : tuple of float
        Their 95% log-normal intervals.
    area, covered_area : float
        That of the stratum, and that which was searched.
    transects : int
        How many there are.
    seen : float
        The number counted on them.
    cv_encounter, cv_detection, cv_multipliers : float
        The partial CVs, whose squares sum to the square of `cv`. That of the encounter rate includes
        variation in group size.
    degrees_of_freedom : float
        Satterthwaite's, which the intervals use.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> total = densurf.design_based(survey, detection).total
    >>> total.transects, total.interval_at(0.8)[0] > total.interval[0]
    (12, True)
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
        """The log-normal interval of abundance, with Satterthwaite's degrees of freedom.

        Parameters
        ----------
        level : float
            Its coverage, between 0 and 1, such as 0.9.

        Returns
        -------
        tuple of float
            The lower and the upper end.
        """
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
    """Estimates with no spatial model. Make them with `densurf.design_based`.

    What cannot be estimated is NaN, and a warning says why.

    Attributes
    ----------
    abundance, density, cv : float
        Those of `total`. Densities are per `area_unit`.
    interval : tuple of float
        The 95% interval of the abundance.
    total : StratumEstimate
        The individuals in all the strata together.
    strata : dict of StratumEstimate
        By label.
    times : dict of DesignBased
        Each time's own estimate, where `time` was given. The rest are then those of all the times together.
    groups : DesignBased or None
        The same for groups, where the animals are in groups.
    mean_group_size : float
        The mean in the population, which corrects that of the sightings for their chances of detection.
    variance : str
        The estimator of the encounter rate's variance.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> estimate = densurf.design_based(survey, detection)
    >>> round(estimate.abundance, -2), round(estimate.mean_group_size, 1), estimate.summary()["variance"]
    (2800.0, 2.5, 'R2')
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
