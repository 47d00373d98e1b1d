"""A basis of Gaussian bumps on a square lattice, with independent normal heights."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from densurf import InputError
from densurf.extend import Combination, Domain, Parameter, Precision, State, require_columns


def _points(table: pd.DataFrame, on: tuple[str, ...]) -> np.ndarray:
    return require_columns(table, on, "the bumps", numeric=True)[list(on)].to_numpy(float)


@dataclass(frozen=True, eq=False)
class BumpsTerm:
    on: tuple[str, ...]
    centres: np.ndarray
    width: float
    unpenalised: ClassVar[int] = 0

    @property
    def precision(self) -> Precision:
        """Q = I / sd^2."""
        identity = sparse.eye_array(len(self.centres), format="csr")
        log_sd = Parameter("log_sd", start=0.0, lower=-7.0, upper=4.0, role="sd")
        return Precision((log_sd,), Combination((identity,), lambda xp, theta: xp.exp(-2 * theta)))

    def design(self, table: pd.DataFrame) -> np.ndarray:
        away = (_points(table, self.on)[:, None, :] - self.centres) / self.width
        return np.exp(-np.sum(away**2, axis=2) / 2)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"sd": math.exp(theta[0])}

    def to_state(self) -> State:
        return {"on": list(self.on), "centres": self.centres, "width": self.width}


@dataclass(frozen=True)
class Bumps:
    """`across` bumps span the data's longer side."""

    name: ClassVar[str] = "bumps"

    on: tuple[str, ...] = ("x", "y")
    across: int = 8

    def __post_init__(self) -> None:
        if len(self.on) != 2 or not 2 <= self.across <= 50:
            raise InputError("bumps: give two columns in `on`, and from 2 to 50 in `across`.")

    def build(self, domain: Domain) -> BumpsTerm:
        points = _points(domain.data, self.on)
        low, sides = points.min(axis=0), np.ptp(points, axis=0)
        width = float(sides.max()) / (self.across - 1)
        steps = np.meshgrid(*(np.arange(round(side / width) + 1) for side in sides))
        return BumpsTerm(tuple(self.on), low + width * np.reshape(steps, (2, -1)).T, width)

    @classmethod
    def restore(cls, state: State) -> BumpsTerm:
        return BumpsTerm(tuple(state["on"]), state["centres"], state["width"])
