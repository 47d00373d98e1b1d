"""A copy of a term for each level of a factor, or a term multiplied by a covariate."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import complete_column, is_factor, level_codes, levels_of, numbers
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.protocol import Basis, Domain
from densurf.bases.traits import traits
from densurf.bases.wrapper import (
    Wrapper,
    constant,
    in_blocks,
    kronecker,
    reading,
    require_wrappable,
    restored_fields,
)
from densurf.engine.precision import Combination, Precision

_FEW_CODES = 12
_MOST_LEVELS = 500


@dataclass(frozen=True, eq=False)
class _ByFactor(Wrapper):
    levels: tuple[str, ...]

    @cached_property
    def precision(self) -> Precision:
        inner = self.term.precision
        parameters = tuple(
            replace(each, name=f"{each.name}[{level}]") for level in self.levels for each in inner.parameters
        )
        blocks = [
            kronecker(constant(indicator), reading(inner.combination, own))
            for indicator, own in zip(np.eye(len(self.levels)), self._slices, strict=True)
        ]

        def coefficients(xp: Any, theta: Any) -> Any:
            return xp.concat([block.coefficients(xp, theta) for block in blocks], axis=1)

        return Precision(
            parameters,
            Combination(tuple(matrix for block in blocks for matrix in block.matrices), coefficients),
            tuple((power, reading(factor, own)) for own in self._slices for power, factor in inner.factors),
        )

    @property
    def unpenalised(self) -> int:
        return len(self.levels) * self.term.unpenalised

    def footprint(self, data: pd.DataFrame) -> Footprint:
        count = len(self.levels)
        whole = super().footprint(data).copies(count)
        return replace(whole, parameters=count * whole.parameters, matrices=count * whole.matrices)

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        codes = level_codes(table, self.column, self.levels)
        size = self.term.precision.size
        inner = sparse.csr_array(self.term.design(table))
        parts = [in_blocks(part, codes, len(self.levels)) for part in (inner[:, :size], inner[:, size:])]
        return sparse.hstack(parts, format="csr")

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {
            f"{name}[{level}]": value
            for level, own in zip(self.levels, self._slices, strict=True)
            for name, value in self.term.describe(theta[own]).items()
        }

    def to_state(self) -> State:
        return super().to_state() | {"levels": list(self.levels)}

    @property
    def _slices(self) -> list[slice]:
        count = len(self.term.precision.parameters)
        return [slice(position * count, (position + 1) * count) for position in range(len(self.levels))]


@dataclass(frozen=True, eq=False)
class _ByCovariate(Wrapper):
    """The term times column / `scale`. With `slope`, that ratio is itself the last, unpenalised column."""

    scale: float
    slope: bool

    @property
    def precision(self) -> Precision:
        return self.term.precision

    @property
    def unpenalised(self) -> int:
        return self.term.unpenalised + self.slope

    def design(self, table: pd.DataFrame) -> np.ndarray | sparse.csr_array:
        multiplier = numbers(table, (self.column,)) / self.scale
        inner = self.term.design(table)
        own = multiplier[:, : int(self.slope)]
        if isinstance(inner, np.ndarray):
            return np.hstack([inner * multiplier, own])
        return sparse.hstack([inner.multiply(multiplier), sparse.csr_array(own)], format="csr")

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return self.term.describe(theta) | {"by_scale": self.scale}

    def to_state(self) -> State:
        return super().to_state() | {"scale": self.scale, "slope": self.slope}


@dataclass(frozen=True, kw_only=True)
class By:
    """A term for each level of a factor, or a varying coefficient: mgcv's `by`.

    Parameters
    ----------
    term : Basis
        The term to vary.
    by : str
        A column of text, or "factor(column)", gives each level its own copy with its own parameters. Put the
        factor in the formula too, for the levels' means. A column of numbers multiplies the term, after
        division by its root mean square. A spline then brings the covariate's own slope; for a field, put the
        covariate in the formula.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> term = densurf.By(term=densurf.ThinPlate(on="depth", k=6), by="side")
    >>> list(densurf.fit(survey, term, formula="side", detection=detection).terms)
    ['by(depth, side)']
    """

    name: ClassVar[str] = "by"

    term: Basis
    by: str

    def __post_init__(self) -> None:
        require_wrappable(self, "by")

    def build(self, domain: Domain) -> _ByFactor | _ByCovariate:
        as_factor = re.fullmatch(r"\s*(?:as\.)?factor\(\s*(.+?)\s*\)\s*", self.by)
        column = as_factor[1] if as_factor else self.by
        data = domain.data
        raw = complete_column(data, column)
        if raw.nunique() < 2:
            raise InputError(f"{source_of(data)}: '{column}' has only one value. Leave out `by`.")
        term = self.term.build(domain)
        warnings = traits(term).warnings
        if as_factor or is_factor(raw):
            if len(levels := levels_of(data, column)) > _MOST_LEVELS:
                raise InputError(
                    f"{source_of(data)}: '{column}' has {len(levels):,} levels, and `by` may have "
                    f"{_MOST_LEVELS}, each with its own parameters. Group them, or use random_intercept."
                )
            copies = _ByFactor(self.term.name, term, column, warnings, levels)
            require_room([copies.footprint(data)])
            return copies
        values = numbers(data, (column,))
        distinct = np.unique(values)
        if len(distinct) <= _FEW_CODES and not (distinct % 1).any() and list(distinct) != [0, 1]:
            warnings += (
                f"by: '{column}' holds numbers, so it multiplies the term. For a term at each of its "
                f'{len(distinct)} values, write by = "factor({column})".',
            )
        design = term.design(data)
        centred = bool((np.abs(design.sum(axis=0)) <= 1e-6 * abs(design).sum(axis=0)).all())
        scale = float(np.sqrt(np.square(values).mean()))
        return _ByCovariate(self.term.name, term, column, warnings, scale, centred)

    @classmethod
    def restore(cls, state: State) -> _ByFactor | _ByCovariate:
        if "levels" in state:
            return _ByFactor(*restored_fields(state), tuple(state["levels"]))
        return _ByCovariate(*restored_fields(state), float(state["scale"]), bool(state["slope"]))
