"""What a plain fit and a joint fit have in common, which is all that most of their readers need."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError
from densurf.model.check import Check
from densurf.model.estimate import Estimate
from densurf.model.grid import Grid
from densurf.model.optimum import Optimum
from densurf.model.prediction import Prediction
from densurf.model.sources import DataSource
from densurf.survey.survey import Survey


class Fitted:
    """A surface on a grid, and the sources of data that it was fitted to.

    survey: gives the grid's units and plane.
    counted: what the totals are totals of. `per_area` says whether the grid's weights are areas.
    unpenalised: under REML, the columns (rows, effects) of the flat effects that each predictor integrates.
    unlisted: the names of any data that are in the likelihood but not among `data_sources`.
    """

    per_area = True

    if TYPE_CHECKING:  # Each is a field of one kind of fit or a property, so none may exist here.

        @property
        def survey(self) -> Survey: ...
        @property
        def grid(self) -> Grid: ...
        @property
        def prediction(self) -> Prediction: ...
        @property
        def cells(self) -> pd.DataFrame: ...
        @property
        def counted(self) -> str: ...
        @property
        def checks(self) -> tuple[Check, ...]: ...
        @property
        def optimum(self) -> Optimum: ...
        @property
        def data_sources(self) -> tuple[DataSource, ...]: ...
        @property
        def method(self) -> str: ...
        @property
        def aic(self) -> float: ...
        @property
        def degrees_of_freedom(self) -> int: ...
        @property
        def edf(self) -> float: ...
        @property
        def unpenalised(self) -> list[np.ndarray]: ...
        def abundance(self, region: object = None, *, time: object = None) -> Estimate: ...
        def covariances(self, shares: sparse.csr_array) -> np.ndarray: ...

    @property
    def unlisted(self) -> tuple[str, ...]:
        return ()

    @property
    def has_total(self) -> bool:
        return len(self.grid.table) > 0

    @property
    def conditional_aic(self) -> float:
        raise InputError("A joint fit has no conditional AIC. Use the marginal one, or its `dic`.")
