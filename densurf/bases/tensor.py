"""A smooth of several covariates with a smoothness of its own along each."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.bases.columns import numbers
from densurf.bases.options import MOST_FUNCTIONS, Names, column_names, require_whole
from densurf.bases.protocol import Domain
from densurf.bases.radial import Radial, thin_plate_spline
from densurf.bases.smooth import Smooth, centred_smooth
from densurf.bases.variants import Variants, resized

_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class _Products:
    """Every product of one function from each margin."""

    margins: tuple[Radial, ...]

    @property
    def on(self) -> tuple[str, ...]:
        return tuple(margin.on[0] for margin in self.margins)

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        factors = [margin.combine(table, np.eye(margin.weights.shape[1])) for margin in self.margins]
        values = np.empty((len(table), coefficients.shape[1]))
        for start in range(0, len(table), _BLOCK):
            block = reduce(linalg.khatri_rao, [factor[start : start + _BLOCK].T for factor in factors])
            values[start : start + _BLOCK] = block.T @ coefficients
        return values

    def to_state(self) -> State:
        return {"margins": [margin.to_state() for margin in self.margins]}


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Tensor:
    """A tensor product of one-dimensional thin-plate splines: mgcv's `te(bs = "tp")`.

    Q = lambda_1 S_1 x I + lambda_2 I x S_2, and likewise for more margins.

    Parameters
    ----------
    k : int or sequence of int, optional
        The number of functions in every margin, or in each. The default is 5.
    shrink : bool
        Penalise the linear trends too, so that the whole term can vanish, as mgcv's `bs = "ts"` does.
        Otherwise they are fixed effects.
    on : sequence of str
        The columns to smooth over, in any units.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> fit = densurf.fit(survey, densurf.Tensor(on=["x", "depth"], k=4), detection=detection)
    >>> list(fit.terms)
    ['tensor(x, depth)']
    """

    name: ClassVar[str] = "tensor"

    k: int | tuple[int, ...] | list[int] | None = None
    shrink: bool = False
    on: Names = ("x", "y")

    def __post_init__(self) -> None:
        require_kind("shrink", self.shrink, bool)
        object.__setattr__(self, "on", column_names(self))
        if isinstance(self.k, list):
            object.__setattr__(self, "k", tuple(self.k))
        if len(self.on) < 2:
            raise InputError("tensor: `on` must name two or more columns. For one, use thin_plate.")
        if len(self._sizes) != len(self.on):
            raise InputError(f"tensor: `k` must be one size, or one for each of {', '.join(self.on)}.")
        for size in self._sizes:
            require_whole(self, "k", size, 3)
        total = np.prod([float(size or 5) for size in self._sizes])
        if total > MOST_FUNCTIONS:
            raise InputError(
                f"tensor: `k` is the size of each margin, so this term would have {total:,.0f} functions. "
                f"Keep their product under {MOST_FUNCTIONS:,}."
            )

    @property
    def _sizes(self) -> tuple[int | None, ...]:
        return tuple(self.k) if isinstance(self.k, tuple | list) else (self.k,) * len(self.on)

    def build(self, domain: Domain) -> Smooth:
        pairs = zip(self.on, self._sizes, strict=True)
        margins, spectra = zip(*(self._margin(domain.data, name, k) for name, k in pairs), strict=True)
        diagonals = np.meshgrid(*spectra, indexing="ij")
        penalties = {f"lambda_{name}": np.diag(d.ravel()) for name, d in zip(self.on, diagonals, strict=True)}
        return centred_smooth(_Products(margins), domain.data, penalties)

    def variants(self, term: Smooth) -> Variants:
        sizes = [size or 5 for size in self._sizes]
        margins = [resized(size, 3, dimensions=len(sizes)) for size in sizes]
        return {
            name: {"k": tuple(margin.get(name, size) for margin, size in zip(margins, sizes, strict=True))}
            for name in dict.fromkeys(name for margin in margins for name in margin)
        }

    @classmethod
    def restore(cls, state: State) -> Smooth:
        return Smooth.from_state(
            state, _Products(tuple(map(Radial.from_state, state["functions"]["margins"])))
        )

    def _margin(self, data: pd.DataFrame, name: str, k: int | None) -> tuple[Radial, np.ndarray]:
        """Functions that are orthonormal over k evenly spaced points, and the diagonal of their penalty."""
        spline, penalty = thin_plate_spline(data, (name,), k, default=5, shrink=self.shrink)
        size = len(penalty)
        column = numbers(data, (name,))
        at_even = spline.at(np.linspace(column.min(), column.max(), size)[:, None], np.eye(size))
        if np.linalg.cond(at_even) > 1e10:
            raise InputError(
                f"tensor: the values of '{name}' are too unevenly spread for a margin with k = {size}. "
                "Lower k, or transform a skewed covariate."
            )
        from_values = linalg.inv(at_even)
        # Singular values of the penalty's root keep the digits that its small eigenvalues would lose.
        penalised = np.diag(penalty) > 0
        root = linalg.cholesky(penalty[np.ix_(penalised, penalised)]) @ from_values[penalised]
        _, singular, rotation = linalg.svd(root)
        spectrum = np.pad(singular / singular[0], (0, size - len(singular))) ** 2
        return replace(spline, weights=spline.weights @ from_values @ rotation.T), spectrum
