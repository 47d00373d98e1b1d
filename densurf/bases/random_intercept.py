"""An independent normal effect for each level of a factor."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import has_columns, level_codes, levels_of
from densurf.bases.options import Names, column_names, require_choice
from densurf.bases.protocol import Domain
from densurf.bases.scales import LOG_SD, constrained, require_scale, scale_settings
from densurf.engine.precision import Combination, Precision


@dataclass(frozen=True)
class _Intercepts:
    on: tuple[str, ...]
    levels: tuple[str, ...]
    settings: State
    optional: bool
    unpenalised: ClassVar[int] = 0
    truncated: ClassVar[bool] = False

    @cached_property
    def precision(self) -> Precision:
        identity = sparse.eye_array(len(self.levels), format="csr")
        combination = Combination((identity,), lambda xp, theta: xp.exp(-2 * theta))
        return Precision((constrained(LOG_SD, self.settings),), combination)

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        if self.optional and not has_columns(table, self.on):
            return sparse.csr_array((len(table), len(self.levels)))
        return self.precision.combination.matrices[0][level_codes(table, self.on[0], self.levels)]

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"sd": math.exp(theta[0])}

    def to_state(self) -> State:
        levels = {"on": list(self.on), "levels": list(self.levels)}
        return levels | {"settings": self.settings, "optional": self.optional}


@dataclass(frozen=True, kw_only=True)
class RandomIntercept:
    """An independent normal effect for each level of a factor: mgcv's `bs = "re"`.

    Parameters
    ----------
    on : str
        The factor's column. Numbers count as labels.
    sd : float, optional
        Hold the effects' standard deviation fixed.
    sd_prior : pair of float, optional
        `(s, p)` says P(sd > s) = p.
    absent : {"refuse", "zero"}
        What to do with a grid that lacks the column. "zero" suits observers or vessels. It predicts at the
        median level, and not at the mean over levels.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> term = densurf.RandomIntercept(on="Transect.Label", sd_prior=(1, 0.05), absent="zero")
    >>> list(densurf.fit(survey, term, detection=detection).terms)
    ['random_intercept(Transect.Label)']
    """

    name: ClassVar[str] = "random_intercept"

    on: Names
    sd: float | None = None
    sd_prior: tuple[float, float] | None = None
    absent: Literal["refuse", "zero"] = "refuse"

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 1))
        require_scale(self, "sd")
        require_choice(self, "absent", ("refuse", "zero"))

    def build(self, domain: Domain) -> _Intercepts:
        on = column_names(self)
        levels = levels_of(domain.data, on[0])
        if len(levels) < 2:
            raise InputError(
                f"{source_of(domain.data)}: '{on[0]}' has only one level, so there is no variation between "
                "levels to estimate. Leave out its random intercept."
            )
        return _Intercepts(on, levels, scale_settings(self, "sd"), self.absent == "zero")

    @classmethod
    def restore(cls, state: State) -> _Intercepts:
        return _Intercepts(
            tuple(state["on"]), tuple(state["levels"]), state["settings"], bool(state["optional"])
        )
