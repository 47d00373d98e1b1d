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

    Parameters
    ----------
    data : pandas.DataFrame
        The rows that are fitted. Covariates are floats, or categoricals of text.
    grid : pandas.DataFrame or None
        The rows that are predicted.
    read_table : callable
        It reads a file of numbers, such as mesh nodes, as a data frame.
    read_polygon : callable
        It reads a polygon's file or table into the survey's coordinates.

    Examples
    --------
    >>> domain = densurf.extend.example_domain()
    >>> len(domain.data), len(domain.grid)
    (240, 60)
    """

    data: pd.DataFrame
    grid: pd.DataFrame | None
    read_table: Callable[[Path], pd.DataFrame]
    read_polygon: Callable[[Path | pd.DataFrame], shapely.Geometry]


class Term(Protocol):
    """A basis built on data: the term A u of the predictor, with u ~ N(0, Q(theta)^-1).

    `densurf.bases.traits.Traits` states the members that it may have besides these. One that wraps another
    holds it as `term`, and may give its `footprint(data)`.

    Attributes
    ----------
    on : tuple of str
        The columns that `design` reads.
    precision : Precision
        Q(theta), which must be positive definite.
    unpenalised : int
        How many last columns of the design have no penalty. They join the fixed effects.

    Examples
    --------
    >>> domain = densurf.extend.example_domain()
    >>> term = densurf.ThinPlate(on="depth", k=6).build(domain)
    >>> term.design(domain.grid).shape, term.precision.size, term.unpenalised
    ((60, 5), 4, 1)
    >>> term.describe(np.zeros(1))
    {'lambda': 1.0}
    >>> state = term.to_state()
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
        """The term's matrix A at any rows.

        Parameters
        ----------
        table : pandas.DataFrame
            Rows with the columns `on`. Those that the term cannot reach raise one `InputError`.

        Returns
        -------
        array or scipy.sparse.csr_array
            Of shape (rows, precision.size + unpenalised). A sparse design gets sparse factorisations.
        """

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        """The parameters on their natural scales, such as a range in the unit of the coordinates.

        Parameters
        ----------
        theta : array of shape (parameters,)
            The parameters on their working scales.

        Returns
        -------
        dict
            The values by name, as `Fit.terms` shows them.
        """

    def to_state(self) -> State:
        """All that `Basis.restore` needs, as dictionaries, lists, text, numbers and arrays."""


@runtime_checkable
class Basis(Protocol):
    """What a basis must have: a frozen dataclass whose fields are the term's keys in a run file.

    It may also have a method `variants(term)`, which gives the options that a sensitivity analysis changes,
    such as `{"larger basis": {"k": 60}}`.

    Attributes
    ----------
    name : str
        The name of its entry point in the group `densurf.bases`.

    Examples
    --------
    >>> basis = densurf.ThinPlate(on="depth", k=6)
    >>> term = basis.build(densurf.extend.example_domain())
    >>> basis.restore(term.to_state()).on
    ('depth',)
    """

    name: ClassVar[str]
    """The name of its entry point in the group `densurf.bases`."""

    def build(self, domain: Domain) -> Term:
        """Build the term on data.

        Parameters
        ----------
        domain : Domain
            Where the term is fitted and where it must predict.

        Returns
        -------
        Term
            The term, with its design and its precision.
        """

    @classmethod
    def restore(cls, state: State) -> Term:
        """Make a saved term again.

        Parameters
        ----------
        state : dict
            What the term's `to_state()` gave.

        Returns
        -------
        Term
            A term with the same design and precision.
        """
