"""What a basis plugin provides. A `Basis` holds a user's options; built on data, it gives a `Term`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from densurf._support.state import State
from densurf.engine.precision import Precision


@dataclass(frozen=True)
class Domain:
    """Where a term is fitted and where it must predict.

    A table's index holds its row numbers in the file and `attrs["source"]` the file's name, for messages.
    Covariates are floats, or pandas categoricals of text. `read_table` reads a table of numbers, such as
    mesh nodes. `read_polygon` reads a polygon's file or table into the survey's coordinates.
    """

    data: pd.DataFrame
    grid: pd.DataFrame | None
    read_table: Callable[[Path], pd.DataFrame]
    read_polygon: Callable[[Path | pd.DataFrame], shapely.Geometry]


class Term(Protocol):
    """A basis built on data: the term A u of the predictor, with u ~ N(0, Q(theta)^-1).

    `densurf.bases.traits.Traits` states the members that it may have besides these. One that wraps another
    holds it as `term`, and may give its `footprint(data)`.
    """

    @property
    def on(self) -> tuple[str, ...]:
        """The columns that `design` reads."""

    @property
    def precision(self) -> Precision: ...

    @property
    def unpenalised(self) -> int:
        """The columns of `design` after the first `precision.size`. They join the fixed effects."""

    def design(self, table: pd.DataFrame) -> np.ndarray | sparse.csr_array:
        """(rows, precision.size + unpenalised). Rows that it cannot reach raise one InputError."""

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        """The parameters (parameters,) on their natural scales, such as a range in coordinate units."""

    def to_state(self) -> State: ...


@runtime_checkable
class Basis(Protocol):
    """A frozen dataclass whose fields are the term's keys in a run file.

    It may offer other sizes of itself to a sensitivity analysis, as `densurf.bases.variants` describes.
    """

    name: ClassVar[str]
    """The name of its entry point in the group `densurf.bases`."""

    def build(self, domain: Domain) -> Term: ...

    @classmethod
    def restore(cls, state: State) -> Term:
        """The term whose `to_state()` this is, with the same design and precision."""
