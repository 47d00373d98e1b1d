"""One platform with its detection function and multipliers, and which rows of a table are its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.reporting import shown
from densurf._support.state import State
from densurf.distance.detection import Detection
from densurf.distance.detection.window import Window
from densurf.distance.multipliers import Multiplier
from densurf.survey.survey import Survey, Transect
from densurf.tables.columns import as_labels, header_of


def rows_on(table: pd.DataFrame, column: str, name: str) -> np.ndarray:
    """The positions of a table's rows whose `column` names this platform."""
    return np.flatnonzero(as_labels(table[header_of(table, column, "`platform`")]).to_numpy() == name)


@dataclass(frozen=True, eq=False)
class FittedPlatform:
    """A platform of `Platforms`.

    Attributes
    ----------
    name, transect
        Its value in the segments' column, and whether it searched a "line", a "point" or a "plot".
    window
        The distances that it searched. A plot has none.
    detection
        Its detection function. A strip or a plot, in which everything is seen, has none.
    multipliers
        Its own multipliers, by name.
    sightings
        The table that `detection` was fitted to, unless that was another survey's.
    ranking
        Its candidate detection functions, if it had any.
    """

    name: str
    transect: Transect
    window: Window | None
    detection: Detection | None
    multipliers: dict[str, Multiplier]
    sightings: pd.DataFrame | None = None
    ranking: pd.DataFrame | None = None

    @property
    def aic(self) -> float:
        """That of the detection function and of any model of double observers. NaN for a strip or a plot."""
        if self.detection is None:
            return np.nan
        models = [multiplier.model for multiplier in self.multipliers.values()]
        return self.detection.aic + sum(model.aic for model in models if model is not None)

    @property
    def trackline(self) -> float:
        """The mean of the multipliers that were fitted to double observers, or 1 if there is none."""
        fitted = [
            multiplier.value for multiplier in self.multipliers.values() if multiplier.model is not None
        ]
        return float(np.prod(np.array(fitted, dtype=float)))

    @property
    def average_p(self) -> float:
        """The mean probability of detection, with `trackline`, as in mrds. Other multipliers are apart."""
        return (1.0 if self.detection is None else self.detection.average_p) * self.trackline

    @property
    def variables(self) -> list[str]:
        """The columns that its detection function and its multipliers read."""
        models = [self.detection, *self.multipliers.values()]
        return [name for model in models if model is not None for name in model.variables]

    @property
    def description(self) -> str:
        if self.detection is None:
            return "everything is seen"
        return f"{self.detection.description}, from {self.detection.n:,} sightings"

    def covered_area(self, survey: Survey) -> np.ndarray:
        """The area that each of the survey's segments would have if it were this platform's."""
        if self.window is None:
            return survey.segments["area" if survey.transect == "plot" else "Effort"].to_numpy(float)
        return replace(survey, transect=self.transect).covered_area(self.window.left, self.window.right)

    def summary(self) -> dict[str, Any]:
        """Its part of the `platforms` section of summary.json."""
        summary: dict[str, Any] = {"transect": self.transect, "average_p": self.average_p}
        if self.window is not None:
            summary |= {"left_truncation": self.window.left, "truncation": self.window.right}
        if any(multiplier.model for multiplier in self.multipliers.values()):
            summary["trackline"] = self.trackline
        if self.detection is not None:
            summary |= {"aic": self.aic, "detection": self.detection.summary()}
        if self.ranking is not None:
            summary["detection"]["candidates"] = self._candidates.to_dict("records")
        return summary | {"multipliers": {name: each.summary() for name, each in self.multipliers.items()}}

    def __str__(self) -> str:
        aic = "" if self.detection is None else f", AIC {self.aic:.3f}"
        return f"{self.name} ({self.transect}s): {self.description}. Average p {shown(self.average_p)}{aic}."

    def to_state(self) -> State:
        return {
            "name": self.name,
            "transect": self.transect,
            "limits": None if self.window is None else [self.window.left, self.window.right],
            "detection": None if self.detection is None else self.detection.to_state(),
            "multipliers": [{"name": k, "state": m.to_state()} for k, m in self.multipliers.items()],
            "sightings": self.sightings,
            "ranking": None if self.ranking is None else self._candidates,
        }

    @classmethod
    def from_state(cls, state: State) -> "FittedPlatform":
        detection = None if state["detection"] is None else Detection.from_state(state["detection"])
        window = None if detection is None else detection.window
        if window is None and state["limits"] is not None:
            window = Window(float(state["limits"][0]), float(state["limits"][1]), None, None)
        multipliers = {each["name"]: Multiplier.from_state(each["state"]) for each in state["multipliers"]}
        tables = state["sightings"], state["ranking"]
        return cls(state["name"], state["transect"], window, detection, multipliers, *tables)

    @property
    def _candidates(self) -> pd.DataFrame:
        assert self.ranking is not None
        return self.ranking.drop(columns="detection", errors="ignore")


@dataclass(frozen=True, eq=False)
class PlatformMultiplier:
    """A multiplier that acts on one platform's rows, and is exactly 1 on the others'."""

    column: str
    platform: str
    multiplier: Multiplier

    @property
    def variables(self) -> tuple[str, ...]:
        return self.multiplier.variables

    @property
    def degrees_of_freedom(self) -> float:
        return self.multiplier.degrees_of_freedom

    def at(self, table: pd.DataFrame) -> np.ndarray:
        values = np.ones(len(table))
        rows = rows_on(table, self.column, self.platform)
        values[rows] = self.multiplier.at(table.iloc[rows])
        return values

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        return loadings_on(table, rows_on(table, self.column, self.platform), self.multiplier)

    def cv_of_total(self, table: pd.DataFrame, shares: np.ndarray) -> float:
        return float(np.linalg.norm(shares @ self.loadings(table)))


def loadings_on(table: pd.DataFrame, rows: np.ndarray, source: Detection | Multiplier) -> np.ndarray:
    """A source's loadings (rows, errors) on some rows of a table, with zeros on the rest."""
    if rows.size == 0:
        return np.zeros((len(table), 0))
    own = source.loadings(table.iloc[rows])
    loadings = np.zeros((len(table), own.shape[1]))
    loadings[rows] = own
    return loadings
