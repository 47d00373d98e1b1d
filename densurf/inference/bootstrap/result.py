"""A finished bootstrap."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.reporting import number, shown
from densurf._support.state import State
from densurf._support.streams import Generator
from densurf.distance.resampling import TransectSampler
from densurf.engine.optimiser import Status
from densurf.inference.bootstrap import cautions
from densurf.inference.bootstrap.spread import central_cv, jackknife_cv, percentiles, sd_error, unruly, wild
from densurf.inference.bootstrap.transects import refits_detection
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.prediction import totals_summary

Kind: TypeAlias = Literal["detection", "parametric", "nonparametric", "weighted", "jackknife"]

_LARGEST_CV = 1.0
"""If even the central replicates of an unruly bootstrap give more, it has measured nothing."""
_TOTALS = ("abundance", "plug_in", "truth")
_STORED = ("arrays", "seconds", "kind", "seed", "backend", "resumed")


@dataclass(frozen=True, eq=False)
class Bootstrap(Displayed):
    """Replicate refits of `fit`. Make one with `densurf.bootstrap`.

    The replicates' variance replaces the sources that their kind varies, and joins the rest: a detection
    bootstrap is added to the model's variance, and one of transects stands for both.

    Attributes
    ----------
    replicates : pandas.DataFrame
        A row each: its `abundance`, `plug_in` and `status`, whether it ended `at_bound`, and whether it is
        `wild`. With a new field, `truth` is its own true total.
    replicates_by_total : pandas.DataFrame
        A row for each `replicate`, `time` and `region`. `region` is missing for the whole area, and `time`
        for the mean over times.
    converged : numpy.ndarray
        Whether each replicate converged. The others are left out, and past 10% of them there is no CV.
    sd : float
        The standard deviation of the converged replicates' totals, or a jackknife's standard error.
    cells : pandas.DataFrame
        The fit's cells, with `bootstrap_cv` from the replicates alone and `cv` from all sources.
    fit : Fit
        The fit that was replicated.
    kind, seed, backend
        As they were given to `densurf.bootstrap`, or chosen by it.
    seconds : float
        The time taken. After resuming, it counts only the last run.
    resumed : int
        How many replicates came from a checkpoint.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> replicates = densurf.bootstrap(densurf.example_fit(), 50)
    >>> round(replicates.abundance().cv, 2)
    0.08
    >>> low, high = replicates.percentile_interval()
    >>> replicates.summary()["bootstrap"]["converged"]
    50
    """

    fit: Fit
    arrays: dict[str, np.ndarray]
    seconds: float
    notes: tuple[str, ...]
    kind: Kind
    seed: int
    backend: str
    resumed: int
    generator: Generator = "streams"

    def __len__(self) -> int:
        return len(self.arrays["status"])

    @property
    def converged(self) -> np.ndarray:
        return np.asarray(self.arrays["status"] == Status.CONVERGED)

    @property
    def replicates(self) -> pd.DataFrame:
        """Each one's `abundance`, `plug_in` and `status`, and whether it ended `at_bound` or `wild`."""
        arrays, far = self.arrays, np.zeros(len(self), dtype=bool)
        if self.converged.any() and self.kind != "jackknife":
            far[self.converged] = wild(self._values(0))
        columns: dict[str, Any] = {name: arrays[name][:, 0] for name in _TOTALS if name in arrays}
        names = [status.name.lower() for status in Status if status >= 0]
        status = pd.Categorical.from_codes(arrays["status"], pd.Index(names))
        return pd.DataFrame(
            {**columns, "status": status, "at_bound": self._at_bound.any(axis=1), "wild": far}
        )

    @property
    def replicates_by_total(self) -> pd.DataFrame:
        """A row for each `replicate` of each total, with its `abundance`, `plug_in` and `status`.

        `region` is missing for the whole area, and `time` for the mean over times.
        """
        grid, each = self.fit.problem.grid, self.replicates
        regions, times = zip(*grid.labels, strict=True)
        labels = {"time": pd.Categorical(times, grid.times), "region": pd.Categorical(regions, grid.regions)}
        replicate, total = (axis.ravel() for axis in np.indices(self.arrays["abundance"].shape))
        return pd.DataFrame(
            {
                "replicate": replicate,
                **{name: values[total] for name, values in labels.items()},
                **{name: self.arrays[name].ravel() for name in _TOTALS if name in self.arrays},
                "status": each["status"].array[replicate],
            }
        )

    @property
    def sd(self) -> float:
        """The standard deviation of the converged replicates' totals, or a jackknife's standard error."""
        return self._sd(0)

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The fit's estimate, with the bootstrap in its CV and log-normal interval.

        The interval of weighted transects or of a jackknife is Student's, since the transects are few.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Estimate
            Its `components` have "bootstrap" in place of the sources that the replicates vary.
        """
        estimate = self.fit.abundance(region, time=time)
        total = self.fit.problem.grid.position(region, time)
        # Draws and refits alike hold still what the distances do not determine.
        unknown = "detection" in self._replaced and math.isnan(estimate.components.get("detection", 0))
        cv = math.nan if unknown or estimate.abundance <= 0 else self._cv(total)
        estimate = replace(estimate, components={**self._others(estimate.components), "bootstrap": cv})
        if self.kind in ("weighted", "jackknife") and cv > 0:
            transects = TransectSampler(self.fit.survey, self.fit.detection)
            freedom = min(transects.freedom(pooled=self.kind == "jackknife"), len(self) - 1)
            # Satterthwaite's, where the other sources are known.
            return replace(estimate, degrees_of_freedom=freedom * (estimate.cv / cv) ** 4)
        return estimate

    def percentile_interval(self, region: object = None, *, time: object = None) -> tuple[float, float]:
        """The 95% percentile interval, widened by the sources of error that the replicates leave out.

        A jackknife has none.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        tuple of float
            The replicates' 2.5% and 97.5% points, after each is spread by a log-normal factor for those
            sources.
        """
        if self.kind == "jackknife":
            raise InputError("A jackknife has no percentile interval. Use `abundance().interval`.")
        low, high = self._percentiles(region, time)[0]
        return float(low), float(high)

    @property
    def cells(self) -> pd.DataFrame:
        """The fit's cells, with `bootstrap_cv` from the replicates alone and `cv` from all sources."""
        cells, count = self.fit.cells, int(self.converged.sum())
        sums, squares = (self.arrays.get(name, np.nan) for name in ("cell_sums", "cell_squares"))
        with np.errstate(all="ignore"):
            own = (
                np.sqrt(np.maximum(squares - np.square(sums) / count, 0) / (count - 1))
                / cells["abundance"].where(cells["abundance"] != 0).to_numpy()
            )
        if math.isnan(self.abundance().components["bootstrap"]):
            return cells.assign(bootstrap_cv=np.nan, cv=cells["cv"] if self._unruly(0) else np.nan)
        if self.kind == "jackknife":
            own = own * (count - 1) / math.sqrt(count)
        if "truth" in self.arrays or self._unruly(0):
            # New fields differ from the fitted one everywhere, so their spread is not the map's error.
            return cells.assign(bootstrap_cv=own)
        others = self._others(self.fit.prediction.components)
        return cells.assign(bootstrap_cv=own, cv=np.sqrt(own**2 + sum(cv**2 for cv in others.values())))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        names = [parameter.name for parameter in self.fit.problem.model.parameters]
        conditional = self.kind == "parametric" and "truth" not in self.arrays
        return (
            *self.notes,
            *cautions.failed(self._failures, len(self)),
            *(cautions.wild_ones(self._values(0), len(self)) if self.kind != "jackknife" else ()),
            *(cautions.unruly_ones(self.sd, self._cv(0), self.kind) if self._unruly(0) else ()),
            *cautions.at_bounds(dict(zip(names, self._at_bound.sum(axis=0), strict=True)), len(self)),
            *(cautions.too_narrow(self._values(0), self.fit.abundance()) if conditional else ()),
        )

    def summary(self) -> State:
        """The model's section of `summary.json`."""
        values, estimate, table = self._values(0), self.abundance(), self.replicates
        error = sd_error(values) if math.isfinite(self.sd) else math.nan
        if self.kind == "jackknife":
            error = 0.0
        cv = estimate.components["bootstrap"] + error / estimate.abundance
        moved = replace(estimate, components={**estimate.components, "bootstrap": cv}).interval
        ends, end_errors = self._percentiles(None, None)
        section = {
            **{
                key: getattr(self, key)
                for key in ("kind", "seed", "generator", "backend", "resumed", "seconds")
            },
            "replicates": len(self),
            "converged": len(values),
            "failed": {status.name.lower(): many for status, many in self._failures.items()},
            "at_bound": int(table["at_bound"].sum()),
            "wild": int(table["wild"].sum()),
            "sd": number(self.sd),
            "percentile_interval": [number(end) for end in ends],
            "monte_carlo_error": {
                "sd": number(error),
                "interval": [number(abs(a - b)) for a, b in zip(moved, estimate.interval, strict=True)],
                "percentile_interval": [number(end) for end in end_errors],
            },
        }
        return {
            **self.fit.summary(),
            **totals_summary(self.fit.problem.grid, self.abundance, self.fit.indicators_by_time),
            "bootstrap": section,
        }

    def to_state(self) -> State:
        """All but the fit."""
        return {
            **{key: getattr(self, key) for key in _STORED},
            "notes": list(self.notes),
            "generator": self.generator,
        }

    @classmethod
    def from_state(cls, state: State, fit: Fit) -> "Bootstrap":
        state = state | {"arrays": with_every_total(state["arrays"], fit)}
        stored = {key: state[key] for key in _STORED}
        return cls(fit, notes=tuple(state["notes"]), generator=state.get("generator", "streams"), **stored)

    def __repr__(self) -> str:
        head = (
            f"{self.kind} bootstrap: {self.converged.sum():,} of {len(self):,} converged, SD {shown(self.sd)}"
        )
        return "\n".join(
            [head, f"Abundance: {self.abundance()}", *(f"Warning: {each}" for each in self.warnings)]
        )

    def _values(self, total: int) -> np.ndarray:
        """The converged replicates of one total. With new fields, each is scaled by its own truth."""
        values = self.arrays["abundance"][self.converged, total]
        if "truth" in self.arrays:
            values = values * self._estimate(total) / self.arrays["truth"][self.converged, total]
        return np.asarray(values[~np.isnan(values)] if total else values)

    def _sd(self, total: int) -> float:
        values = self._values(total)
        if len(values) < max(2, (1 - cautions.MOST_FAILED) * len(self)):
            return math.nan
        if self.kind == "jackknife":
            return jackknife_cv(values) * self._estimate(total)
        return float(values.std(ddof=1))

    def _cv(self, total: int) -> float:
        """What the replicates add to one total's CV."""
        if not self._unruly(total):
            return self._sd(total) / self._estimate(total)
        central = central_cv(self._values(total))
        return central if central <= _LARGEST_CV else math.nan

    def _unruly(self, total: int) -> bool:
        known = self.kind != "jackknife" and math.isfinite(self._sd(total))
        return known and unruly(self._values(total), self._estimate(total))

    def _estimate(self, total: int) -> float:
        return float((self.fit.problem.grid.shares[[total]] @ self.fit.prediction.corrected)[0])

    @cached_property
    def _replaced(self) -> tuple[str, ...]:
        """The sources of error that the replicates vary."""
        if self.kind == "detection":
            return ("detection",)
        if self.kind == "parametric" or (self.kind == "jackknife" and not refits_detection(self.fit)):
            return ("model",)
        return ("model", "detection")

    def _others(self, components: dict) -> dict:
        return {source: cv for source, cv in components.items() if source not in self._replaced}

    def _percentiles(self, region: object, time: object) -> tuple[np.ndarray, np.ndarray]:
        estimate = self.abundance(region, time=time)
        other = math.sqrt(sum(cv**2 for source, cv in estimate.components.items() if source != "bootstrap"))
        total = self.fit.problem.grid.position(region, time)
        known = math.isfinite(estimate.cv) or self._unruly(total)
        return percentiles(self._values(total), other if known and self.kind != "jackknife" else math.nan)

    @property
    def _failures(self) -> dict[Status, int]:
        codes, counts = np.unique(self.arrays["status"][~self.converged], return_counts=True)
        return {Status(code): int(many) for code, many in zip(codes, counts, strict=True)}

    @property
    def _at_bound(self) -> np.ndarray:
        bounds, theta = self.fit.problem.model.bounds, self.arrays["theta"]
        pressed = ((theta <= bounds.lower) | (theta >= bounds.upper)) & (bounds.lower < bounds.upper)
        return np.asarray(pressed & self.converged[:, None])


def with_every_total(arrays: dict[str, np.ndarray], fit: Fit) -> dict[str, np.ndarray]:
    """Replicates of 0.1.0, which kept no region at a time, get NaN for those totals."""
    count = len(fit.problem.grid.labels)
    return arrays | {
        name: np.pad(values, ((0, 0), (0, count - values.shape[1])), constant_values=np.nan)
        for name, values in arrays.items()
        if name in _TOTALS
    }
