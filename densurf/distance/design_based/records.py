"""The results of a design-based analysis."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.intervals import log_normal_interval
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State

MOST_FAILED = 0.1
"""Where more replicates than this fail, those that are left are no sample of the whole."""
TOTALS = {
    "repeats": "The strata are repeat surveys of one place, and the total is their mean, weighted by effort.",
    "random_repeats": "The strata are repeat surveys of one place, and the total is their mean, weighted by "
    "effort, with the variance between them.",
    "species": "The strata are species in one place, and the total is their sum.",
}
_DEFAULTS = {"strata_are": "areas", "single_transect": None, "post_stratified": False}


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


@dataclass(frozen=True, eq=False)
class TransectBootstrap:
    """`densities` (replicates, 1 + strata) are the total's and then each stratum's, or NaN where one failed.

    `chosen` counts the replicates in which each candidate detection function was the best.
    """

    densities: np.ndarray
    seed: int
    chosen: dict[str, int]

    def spread(self, column: int, density: float) -> tuple[float, float, float]:
        """The CV about an estimate of `density`, and the ends of the 95% percentile interval."""
        values = self.densities[np.isfinite(self.densities[:, column]), column]
        if len(values) < max(2, (1 - MOST_FAILED) * len(self.densities)) or not density > 0:
            return math.nan, math.nan, math.nan
        low, high = np.quantile(values, [0.025, 0.975])
        return float(values.std(ddof=1) / density), float(low), float(high)

    def to_state(self) -> State:
        return {
            "densities": self.densities,
            "seed": self.seed,
            "chosen": [[*pair] for pair in self.chosen.items()],
        }

    @classmethod
    def from_state(cls, state: State) -> "TransectBootstrap":
        return cls(state["densities"], state["seed"], dict(state["chosen"]))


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
    bootstrap_table : pandas.DataFrame
        Any bootstrap's CVs and intervals. They stand beside the analytic ones, and do not replace them.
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
    strata_are: str = "areas"
    single_transect: str | None = None
    post_stratified: bool = False
    bootstrap: TransectBootstrap | None = None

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

    @property
    def bootstrap_table(self) -> pd.DataFrame:
        """The total, then each of several strata: the bootstrap's `cv`, and its 95% percentile intervals.

        `lower` and `upper` are of abundance, and `density_lower` and `density_upper` of density.
        """
        if self.bootstrap is None:
            raise InputError("This estimate has no bootstrap. Give design_based `replicates`, such as 999.")
        strata = self.strata if len(self.strata) > 1 else {}
        estimates = [self.total, *strata.values()]
        rows = [self.bootstrap.spread(column, each.density) for column, each in enumerate(estimates)]
        table = pd.DataFrame(rows, ["Total", *strata], ["cv", "density_lower", "density_upper"])
        areas = [each.area for each in estimates]
        return table.assign(lower=table["density_lower"] * areas, upper=table["density_upper"] * areas)

    def summary(self) -> dict[str, Any]:
        """The `design_based` section of summary.json."""
        summary = self.total.summary() | {
            "variance": self.variance,
            "strata": {name: stratum.summary() for name, stratum in self.strata.items()},
        }
        summary |= self._options
        if self.bootstrap is not None:
            summary["bootstrap"] = self._bootstrap_summary(self.bootstrap)
        if self.groups is not None:
            summary |= {"groups": self.groups.summary(), "mean_group_size": number(self.mean_group_size)}
        if self.times:
            summary["times"] = {time: estimate.summary() for time, estimate in self.times.items()}
        return summary

    def __str__(self) -> str:
        lines = [f"Design-based estimate ({self.variance} variance; density per {self.area_unit})"]
        lines += self._table("Individuals")
        if self.strata_are != "areas":
            lines.append(TOTALS[self.strata_are])
        if self.bootstrap is not None:
            lines += self._bootstrap_lines(self.bootstrap)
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
            **self._options,
            **({} if self.bootstrap is None else {"bootstrap": self.bootstrap.to_state()}),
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
            **{name: state[name] for name in _DEFAULTS if name in state},
            bootstrap=TransectBootstrap.from_state(state["bootstrap"]) if "bootstrap" in state else None,
        )

    @property
    def _options(self) -> State:
        return {
            name: value for name, default in _DEFAULTS.items() if (value := getattr(self, name)) != default
        }

    def _bootstrap_summary(self, bootstrap: TransectBootstrap) -> State:
        def ends(low: float, high: float) -> list[float] | None:
            return [low, high] if math.isfinite(low + high) else None

        total, *strata = (
            {"cv": number(cv), "interval": ends(low, high), "density_interval": ends(least, most)}
            for cv, least, most, low, high in self.bootstrap_table.to_numpy().tolist()
        )
        return {
            "replicates": len(bootstrap.densities),
            "converged": int(np.isfinite(bootstrap.densities[:, 0]).sum()),
            "seed": bootstrap.seed,
            **total,
            "strata": dict(zip(self.strata, strata or [total], strict=True)),
            **({"chosen": bootstrap.chosen} if bootstrap.chosen else {}),
        }

    def _bootstrap_lines(self, bootstrap: TransectBootstrap) -> list[str]:
        ends = ["lower", "upper"] if math.isfinite(self.total.area) else ["density_lower", "density_upper"]
        total, *strata = self.bootstrap_table[["cv", *ends]].itertuples()
        title = f"Bootstrap of {len(bootstrap.densities):,}"
        lines = text_table((title, "cv", "2.5%", "97.5%"), [*strata, total])
        chosen = ", ".join(f"{name} {count:,}" for name, count in bootstrap.chosen.items())
        return [*lines, f"Chosen: {chosen}"] if chosen else lines

    def _table(self, title: str) -> list[str]:
        parts = [*(self.strata.items() if len(self.strata) > 1 else ()), ("Total", self.total)]
        parts += [(time, estimate.total) for time, estimate in self.times.items()]
        if any(math.isfinite(part.area) for _, part in parts):
            rows = [(name, p.seen, p.density, p.abundance, p.cv, *p.interval) for name, p in parts]
            return text_table((title, "seen", "density", "abundance", "cv", "2.5%", "97.5%"), rows)
        densities = [(name, p.seen, p.density, p.cv, *p.density_interval) for name, p in parts]
        return text_table((title, "seen", "density", "cv", "2.5%", "97.5%"), densities)
