"""A fitted surface on a grid: each cell's abundance, and totals with their covariances."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from densurf.analysis.estimate import Estimate
from densurf.analysis.grid import Grid
from densurf.engine.correction import Surface
from densurf.engine.uncertainty import Sensitivities
from densurf.errors import InputError
from densurf.state import State

_ARRAYS = ("plug_in", "corrected", "log_variance", "covariances")


@dataclass(frozen=True, eq=False)
class Prediction:
    """`plug_in`, `corrected` and `log_variance` are (cells,).

    `covariances` (2, totals, totals) are those of the grid's plug-in and corrected totals, given detection.
    `added` holds the CVs that detection and the multipliers add.
    """

    grid: Grid
    plug_in: np.ndarray
    corrected: np.ndarray
    log_variance: np.ndarray
    covariances: np.ndarray
    added: dict[str, float]

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The total of the whole grid, of one region, or at one time."""
        if len(self.corrected) == 0:
            raise InputError("The survey has no grid to sum over. Give one to read_survey, or to predict.")
        at = self.grid.position(region, time)
        return estimate_of(self.grid.shares[[at]], self, self.covariances[:, at, at])

    @property
    def model_cv(self) -> np.ndarray:
        """Each cell's log-normal CV, given detection and the multipliers."""
        with np.errstate(over="ignore"):
            return np.asarray(np.sqrt(np.expm1(self.log_variance)))

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's `abundance`, `density`, `plug_in`, and `cv` from all sources."""
        area = self.grid.area
        cv = np.hypot(self.model_cv, math.hypot(*self.added.values()))
        density = np.divide(self.corrected, area, out=np.full(len(area), np.nan), where=area > 0)
        return self.grid.table.assign(abundance=self.corrected, density=density, plug_in=self.plug_in, cv=cv)

    def to_state(self) -> State:
        return {**{key: getattr(self, key) for key in _ARRAYS}, "added": self.added}

    @classmethod
    def from_state(cls, state: State, grid: Grid) -> "Prediction":
        return cls(grid, **{key: state[key] for key in (*_ARRAYS, "added")})


def estimate_of(shares: sparse.csr_array, prediction: Prediction, variances: np.ndarray) -> Estimate:
    """The total with `shares` (1, cells), whose plug-in and corrected `variances` are known."""
    plug_in, abundance = float((shares @ prediction.plug_in)[0]), float((shares @ prediction.corrected)[0])
    se_plug_in, se = (math.sqrt(variance) if variance >= 0 else math.nan for variance in variances)
    components = {"model": se / abundance if abundance > 0 else math.nan, **prediction.added}
    return Estimate(abundance, se, plug_in, se_plug_in, components)


def log_variances(surface: Surface, slopes: Sensitivities, covariance: np.ndarray) -> np.ndarray:
    """The variance of each cell's log abundance (batch, cells), with that of the outer parameters."""
    plug_in = surface.plug_in[:, None, :]
    relative = np.divide(slopes.plug_in, plug_in, out=np.zeros_like(slopes.plug_in), where=plug_in > 0)
    return np.asarray(surface.log_variance + np.sum(relative * (covariance @ relative), axis=1))
