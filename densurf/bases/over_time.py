"""A copy of a term for each time, independent or autoregressive, with parameters in common."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, source_of
from densurf._support.state import State
from densurf.bases.columns import has_columns, labels_of, level_codes, levels_of, numbers, numbers_everywhere
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.options import require_choice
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
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision

_MOST_TIMES = 500
_MOST_WHOLE_STEPS = 50
_STRONGEST = 0.999


@dataclass(frozen=True)
class _Autoregression:
    """Unit variances, and a correlation of rho^(gap / step) across each of the `gaps` between times.

    A negative rho has a meaning only when every gap is a whole number of steps.
    """

    gaps: tuple[float, ...]
    step: float
    signed: bool

    @classmethod
    def over(cls, times: np.ndarray) -> "_Autoregression":
        gaps = np.diff(times)
        step = gaps.min() if (gaps % 1).any() else np.gcd.reduce(gaps.astype(np.int64))
        steps = gaps / step
        signed = bool(
            np.allclose(steps, np.round(steps), rtol=0, atol=1e-6) and steps.max() <= _MOST_WHOLE_STEPS
        )
        step = step if signed else np.median(gaps)
        return cls(tuple(np.round(gaps / step, 0 if signed else 9).tolist()), float(step), signed)

    @property
    def parameter(self) -> Parameter:
        start = 0.5 ** (1 / np.median(self.gaps))
        if self.signed:
            return Parameter("atanh_rho", math.atanh(start), -math.atanh(_STRONGEST), math.atanh(_STRONGEST))
        bound = math.log(_STRONGEST / (1 - _STRONGEST))
        return Parameter("logit_rho", math.log(start / (1 - start)), -bound, bound)

    def rho(self, xp: Any, theta: Any) -> Any:
        return xp.tanh(theta[..., -1]) if self.signed else 1 / (1 + xp.exp(-theta[..., -1]))

    def precision(self) -> tuple[Combination, Combination]:
        """The tridiagonal precision over times, and a diagonal matrix with the same determinant."""
        distinct = sorted(set(self.gaps))
        links = [np.equal(self.gaps, gap).astype(float) for gap in distinct]
        matrices = [sparse.eye_array(len(self.gaps) + 1)]
        for link in links:
            matrices.append(sparse.diags_array(np.pad(link, (0, 1)) + np.pad(link, (1, 0))))
            matrices.append(sparse.diags_array([link, link], offsets=[-1, 1]))

        def correlations(xp: Any, theta: Any) -> list[Any]:
            # Repeated products keep a complex step exact at a negative rho, where a power may not.
            rho = self.rho(xp, theta)
            return [math.prod([rho] * int(gap)) if self.signed else rho**gap for gap in distinct]

        def coefficients(xp: Any, theta: Any) -> Any:
            pairs = [part / (1 - r * r) for r in correlations(xp, theta) for part in (r * r, -r)]
            return xp.stack([xp.ones_like(theta[:, -1]), *pairs], axis=1)

        def pivots(xp: Any, theta: Any) -> Any:
            return xp.stack([1 / (1 - r * r) for r in correlations(xp, theta)], axis=1)

        return (
            Combination(tuple(sparse.csr_array(matrix) for matrix in matrices), coefficients),
            Combination(tuple(sparse.diags_array(link, format="csr") for link in links), pivots),
        )


@dataclass(frozen=True, eq=False)
class _Series(Wrapper):
    """The term's latent values at each of `times` in turn, then its unpenalised columns, which they share."""

    times: tuple[str, ...]
    autoregression: _Autoregression | None

    @cached_property
    def precision(self) -> Precision:
        inner, count = self.term.precision, len(self.times)
        own = slice(len(inner.parameters))
        parameters, across = inner.parameters, constant(np.ones(count))
        factors = tuple((count * power, reading(factor, own)) for power, factor in inner.factors)
        if self.autoregression is not None:
            across, pivots = self.autoregression.precision()
            parameters += (self.autoregression.parameter,)
            factors += ((float(inner.size), pivots),)
        return Precision(parameters, kronecker(across, reading(inner.combination, own)), factors)

    @property
    def unpenalised(self) -> int:
        return self.term.unpenalised

    def footprint(self, data: pd.DataFrame) -> Footprint:
        whole = super().footprint(data).copies(len(self.times), linked=self.autoregression is not None)
        gaps = () if self.autoregression is None else set(self.autoregression.gaps)
        return replace(whole, matrices=whole.matrices * (1 + 2 * len(gaps)))

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        if self.autoregression is None:
            codes = level_codes(table, self.column, self.times)
        else:
            parsed = table.assign(**{self.column: numbers(table, (self.column,))[:, 0]})
            codes = level_codes(parsed, self.column, self.times)
        inner, size = sparse.csr_array(self.term.design(table)), self.term.precision.size
        return sparse.hstack(
            [in_blocks(inner[:, :size], codes, len(self.times)), inner[:, size:]], format="csr"
        )

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        if self.autoregression is None:
            return self.term.describe(theta)
        own = {
            "rho": float(self.autoregression.rho(np, np.asarray(theta))),
            "time_step": self.autoregression.step,
        }
        return self.term.describe(theta[:-1]) | own

    def to_state(self) -> State:
        return super().to_state() | {"times": list(self.times), "ar1": self.autoregression is not None}


@dataclass(frozen=True, kw_only=True)
class OverTime:
    """`term` at each value of the column `time` in the data or the grid: Q = Q_time x Q_term.

    Under "ar1" the copies are stationary, with correlation rho^(gap / step). The step is the largest whole
    number that divides every gap, so that a year without a survey counts. Each time's mean belongs in the
    formula, as `factor(year)`.
    """

    name: ClassVar[str] = "over_time"

    term: Basis
    time: str
    correlation: Literal["independent", "ar1"] = "independent"

    def __post_init__(self) -> None:
        require_wrappable(self, "time")
        require_choice(self, "correlation", ("independent", "ar1"))

    def build(self, domain: Domain) -> _Series:
        surveyed, linked = levels_of(domain.data, self.time), self.correlation == "ar1"
        times = surveyed
        if linked:
            times = tuple(labels_of(np.unique(numbers_everywhere(domain, (self.time,)))))
        elif has_columns(domain.grid, (self.time,)):
            times = tuple(sorted({*surveyed, *levels_of(domain.grid, self.time)}))
        if len(surveyed) < 2 or len(times) > _MOST_TIMES:
            remedy = "Leave out `time`" if len(surveyed) < 2 else "Group them, as into years or months"
            raise InputError(
                f"{source_of(domain.data)}: a term over time needs from 2 to {_MOST_TIMES} values of "
                f"'{self.time}', and there are {len(surveyed if len(surveyed) < 2 else times):,}. {remedy}."
            )
        term = self.term.build(domain)
        warnings = traits(term).warnings
        if len(times) > len(surveyed):
            warnings += (
                f"over_time: {len(times) - len(surveyed)} of the grid's values of '{self.time}' have no "
                f"data. The term there comes from {'the times around them' if linked else 'its prior'}.",
            )
        series = _Series(self.term.name, term, self.time, warnings, times, _linking(times, linked))
        require_room([series.footprint(domain.data)])
        return series

    @classmethod
    def restore(cls, state: State) -> _Series:
        times = tuple(state["times"])
        return _Series(*restored_fields(state), times, _linking(times, bool(state["ar1"])))


def _linking(times: tuple[str, ...], linked: bool) -> _Autoregression | None:
    return _Autoregression.over(np.array(times, dtype=float)) if linked else None
