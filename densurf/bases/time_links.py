"""How a term's copies at successive times are linked: by an autoregression, or by a random walk."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from densurf.bases.wrapper import constant, fixed_matrix
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination

_MOST_WHOLE_STEPS = 50
"""A gap of more steps than this means that the times have no natural unit, as with days of the year."""
_STRONGEST = 0.999
"""Nearer to 1, the precision's condition number costs the fit its digits."""


@dataclass(frozen=True)
class Gaps:
    """The `lengths` of the gaps between times, in steps. `whole` says that each is a whole number of them.

    `step` is in the unit of the times, and is None where each gap counts as one.
    """

    lengths: tuple[float, ...]
    step: float | None
    whole: bool

    @classmethod
    def by_calendar(cls, times: np.ndarray) -> "Gaps":
        gaps = np.diff(times)
        step = gaps.min() if (gaps % 1).any() else np.gcd.reduce(gaps.astype(np.int64))
        steps = gaps / step
        whole = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6) and steps.max() <= _MOST_WHOLE_STEPS
        step = step if whole else np.median(gaps)
        return cls(tuple(np.round(gaps / step, 0 if whole else 9).tolist()), float(step), bool(whole))

    @classmethod
    def by_survey(cls, times: np.ndarray) -> "Gaps":
        return cls((1.0,) * (len(times) - 1), None, True)

    def describe(self) -> dict[str, float]:
        return {} if self.step is None else {"time_step": self.step}


@dataclass(frozen=True)
class Autoregression:
    """Unit variances, and a correlation of rho^length across each gap. Its parameter is the term's last.

    A negative rho has a meaning only when every gap is a whole number of steps.
    """

    gaps: Gaps

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        start = 0.5 ** (1 / np.median(self.gaps.lengths))
        if self.gaps.whole:
            bound = math.atanh(_STRONGEST)
            return (Parameter("atanh_rho", math.atanh(start), -bound, bound),)
        bound = math.log(_STRONGEST / (1 - _STRONGEST))
        return (Parameter("logit_rho", math.log(start / (1 - start)), -bound, bound),)

    @property
    def matrix_count(self) -> int:
        return 1 + 2 * len(set(self.gaps.lengths))

    def precision(self) -> tuple[Combination, Combination]:
        """The tridiagonal precision over times, and a diagonal matrix with the same determinant."""
        distinct = sorted(set(self.gaps.lengths))
        links = [np.equal(self.gaps.lengths, gap).astype(float) for gap in distinct]
        matrices = [sparse.eye_array(len(self.gaps.lengths) + 1)]
        for link in links:
            matrices.append(sparse.diags_array(np.pad(link, (0, 1)) + np.pad(link, (1, 0))))
            matrices.append(sparse.diags_array([link, link], offsets=[-1, 1]))

        def correlations(xp: Any, theta: Any) -> list[Any]:
            # Repeated products keep a complex step exact at a negative rho, where a power may not.
            rho = self._rho(xp, theta)
            return [math.prod([rho] * int(gap)) if self.gaps.whole else rho**gap for gap in distinct]

        def coefficients(xp: Any, theta: Any) -> Any:
            pairs = [part / (1 - r * r) for r in correlations(xp, theta) for part in (r * r, -r)]
            return xp.stack([xp.ones_like(theta[:, -1]), *pairs], axis=1)

        def pivots(xp: Any, theta: Any) -> Any:
            return xp.stack([1 / (1 - r * r) for r in correlations(xp, theta)], axis=1)

        return (
            Combination(tuple(sparse.csr_array(matrix) for matrix in matrices), coefficients),
            Combination(tuple(sparse.diags_array(link, format="csr") for link in links), pivots),
        )

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"rho": float(self._rho(np, np.asarray(theta)))} | self.gaps.describe()

    def _rho(self, xp: Any, theta: Any) -> Any:
        return xp.tanh(theta[..., -1]) if self.gaps.whole else 1 / (1 + xp.exp(-theta[..., -1]))


@dataclass(frozen=True)
class Walk:
    """A unit variance at the first time, and a change across each gap whose variance is its length."""

    gaps: Gaps

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def matrix_count(self) -> int:
        return 1

    def precision(self) -> tuple[Combination, Combination]:
        """The tridiagonal precision over times, and a diagonal matrix with the same determinant."""
        weights = 1 / np.array([1.0, *self.gaps.lengths])
        changes = sparse.eye_array(len(weights)) - sparse.eye_array(len(weights), k=-1)
        return fixed_matrix(changes.T @ sparse.diags_array(weights) @ changes), constant(weights)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return self.gaps.describe()
