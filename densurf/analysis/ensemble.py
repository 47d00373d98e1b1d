"""An average of models, with the variance that their disagreement adds."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from densurf.analysis.bootstrap.result import Bootstrap
from densurf.analysis.estimate import Estimate
from densurf.analysis.fit import Fit, totals_summary
from densurf.errors import InputError, suggest
from densurf.state import State

Member: TypeAlias = Fit | Bootstrap


def fit_of(member: Member) -> Fit:
    return member.fit if isinstance(member, Bootstrap) else member


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Members and their weights, which sum to 1. Make one with `densurf.ensemble`.

    Its variance is the unconditional one of Burnham and Anderson (2002), [sum w sqrt(var + (N_m - N)^2)]^2.
    The multipliers are common to all members, so their CV is added afterwards.
    """

    members: dict[str, Member]
    weights: dict[str, float]

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        estimates = [member.abundance(region, time=time) for member in self.members.values()]
        weights = np.array(list(self.weights.values()))

        def of(name: str) -> np.ndarray:
            return np.array([getattr(estimate, name) for estimate in estimates])

        shared = np.array([estimate.components["multipliers"] for estimate in estimates])
        own = np.sqrt(np.maximum(of("cv") ** 2 - shared**2, 0)) * of("abundance")
        abundance, spread = _average(weights, of("abundance"), own)
        plug_in, se_plug_in = _average(weights, of("plug_in"), of("se_plug_in"))
        within = float(weights @ own)
        scale = abundance if abundance > 0 else math.nan
        components = {
            "within_models": within / scale,
            "between_models": float(np.sqrt(np.maximum(spread**2 - within**2, 0))) / scale,
            "multipliers": float(weights @ shared),
        }
        se = _average(weights, of("abundance"), of("se"))[1]
        return Estimate(float(abundance), float(se), float(plug_in), float(se_plug_in), components)

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's mean `abundance` and `density`, and its `cv` from all sources."""
        tables, weights = (
            [member.cells for member in self.members.values()],
            np.array(list(self.weights.values())),
        )
        values, densities, cvs = (
            np.array([table[name] for table in tables]) for name in ("abundance", "density", "cv")
        )
        shared = np.array([member.abundance().components["multipliers"] for member in self.members.values()])
        with np.errstate(all="ignore"):
            abundance, spread = _average(
                weights, values, np.sqrt(np.maximum(cvs**2 - shared[:, None] ** 2, 0)) * values
            )
            cv = np.hypot(spread / abundance, weights @ shared)
        grid = fit_of(next(iter(self.members.values()))).problem.grid
        return grid.table.assign(abundance=abundance, density=weights @ densities, cv=cv)

    def summary(self) -> State:
        """The `ensemble` section of `summary.json`."""
        grid = fit_of(next(iter(self.members.values()))).problem.grid
        return {"weights": self.weights, **totals_summary(grid, self.abundance)}

    def __repr__(self) -> str:
        weights = ", ".join(f"{name} {weight:.3g}" for name, weight in self.weights.items())
        return f"Ensemble of {weights}\nAbundance: {self.abundance()}"


def ensemble(
    members: Mapping[str, Member],
    weights: Mapping[str, float] | None = None,
    *,
    exclude: Collection[str] = (),
) -> Ensemble:
    """Average fits or bootstraps of one survey's grid, equally or by `weights`, which are scaled to sum to 1."""
    exclude = [exclude] if isinstance(exclude, str) else exclude
    for name in (*exclude, *(weights or ())):
        if name not in members:
            raise InputError(
                f"The ensemble names '{name}', which is not among the models. {suggest(name, members)}"
            )
    given = {
        name: 1.0 if weights is None else weights.get(name, math.nan)
        for name in members
        if name not in exclude
    }
    if wrong := [name for name, weight in given.items() if not 0 <= weight < math.inf]:
        raise InputError(
            f"The ensemble needs a weight of 0 or more for {', '.join(wrong)}. Give one, or exclude it."
        )
    if (total := sum(given.values())) == 0:
        raise InputError("The ensemble has no member with any weight. Exclude fewer models.")
    kept = {name: members[name] for name, weight in given.items() if weight > 0}
    (first, reference), *others = ((name, fit_of(member).problem) for name, member in kept.items())
    for name, problem in others:
        same_cells = (
            np.array_equal(problem.grid.area, reference.grid.area)
            and problem.grid.times == reference.grid.times
        )
        if not same_cells or problem.counts.response.endswith("groups") != reference.counts.response.endswith(
            "groups"
        ):
            raise InputError(
                f"'{first}' and '{name}' do not estimate the same thing: their grids, times or responses differ. "
                "Exclude one from the ensemble."
            )
    return Ensemble(kept, {name: given[name] / total for name in kept})


def _average(weights: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ values
    return mean, weights @ np.hypot(errors, values - mean)
