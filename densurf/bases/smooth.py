"""Turn basis functions and their penalties into a centred term with a diagonal precision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.bases.footprint import Footprint, require_room
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision

_LOG_LAMBDA_BOUND = 20.0
_ZERO = 1e-14
_BROADEST = 3


class Functions(Protocol):
    """The basis functions of a smooth, before they are centred and rotated."""

    @property
    def on(self) -> tuple[str, ...]: ...

    def combine(self, table: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        """The values (rows, columns) of the combinations `coefficients` (functions, columns)."""

    def to_state(self) -> State: ...


@dataclass(frozen=True, eq=False)
class Smooth:
    """A term with design `functions` times `transform` and Q = sum lambda_k `penalties`[k].

    `penalties` is keyed by the name of its lambda. At lambda = 1 the term's sd at the data is about 1,
    apart from its three broadest patterns. With them, its variance there is `variance`.
    """

    functions: Functions
    transform: np.ndarray
    penalties: dict[str, sparse.csr_array]
    variance: float
    warnings: tuple[str, ...] = ()
    truncated: bool = True

    @property
    def on(self) -> tuple[str, ...]:
        return self.functions.on

    @cached_property
    def precision(self) -> Precision:
        lower = -_LOG_LAMBDA_BOUND
        upper = _LOG_LAMBDA_BOUND + math.log(self.variance)
        return Precision(
            # Second peaks are common, at a linear trend or at none, so the search comes from both sides too.
            tuple(
                Parameter(f"log_{name}", 0.0, lower, upper, other_starts=(-8.0, 8.0), role="smoothing")
                for name in self.penalties
            ),
            Combination(tuple(self.penalties.values()), lambda xp, theta: xp.exp(theta)),
        )

    @property
    def unpenalised(self) -> int:
        return self.transform.shape[1] - self.precision.size

    def design(self, table: pd.DataFrame) -> np.ndarray:
        return self.functions.combine(table, self.transform)

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {name: math.exp(value) for name, value in zip(self.penalties, theta, strict=True)}

    def to_state(self) -> State:
        return {
            "functions": self.functions.to_state(),
            "transform": self.transform,
            "names": list(self.penalties),
            "penalties": list(self.penalties.values()),
            "variance": self.variance,
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_state(cls, state: State, functions: Functions) -> "Smooth":
        penalties = dict(zip(state["names"], map(sparse.csr_array, state["penalties"]), strict=True))
        return cls(
            functions, state["transform"], penalties, float(state["variance"]), tuple(state["warnings"])
        )


def centred_smooth(
    functions: Functions, data: pd.DataFrame, penalties: dict[str, np.ndarray], warnings: Sequence[str] = ()
) -> Smooth:
    """The term that sums to zero over `data`, with `penalties` (functions, functions) on its coefficients.

    The functions must span the constant. Those whose rows are zero in every penalty are the null space,
    and the penalties' sum must be positive definite on the others.
    """
    matrices = list(penalties.values())
    require_room([Footprint.of_dense(len(matrices[0]))], rows=len(data))
    identity = np.eye(len(matrices[0]))
    values = functions.combine(data, identity)
    free = np.sum([np.diag(matrix) for matrix in matrices], axis=0) == 0
    if free.any():
        # Taking the null space out of the other functions centres them and leaves their penalties alone.
        fixed = identity[:, free] @ _orthonormal(values[:, free], functions.on)
        at_data = values @ fixed
        penalised = identity[:, ~free] - fixed @ (at_data.T @ values[:, ~free]) / len(data)
        fixed = fixed @ _orthogonal_to(at_data.mean(axis=0))
    else:
        scales = 1 / np.sqrt(sum(np.diag(matrix) / np.diag(matrix).max() for matrix in matrices))
        penalised = scales[:, None] * _orthogonal_to(values.mean(axis=0) * scales)
        fixed = identity[:, :0]
    matrices = [penalised.T @ matrix @ penalised for matrix in matrices]
    supports = np.array([np.diag(matrix) > 0 for matrix in matrices])
    # Penalties on separate coefficients have nothing to do with each other's scale.
    separate = supports.sum(axis=0).max() == 1
    variance = 0.0
    for group in np.split(np.arange(len(matrices)), len(matrices) if separate else 1):
        own = supports[group].any(axis=0)
        block = np.ix_(own, own)
        rotation, parts = _diagonalised([matrices[member][block] for member in group])
        penalised[:, own] = penalised[:, own] @ rotation
        wiggly, whole = _variances(np.sum(parts, axis=0), values @ penalised[:, own])
        variance += whole / wiggly
        for member, part in zip(group, parts, strict=True):
            matrices[member][block] = wiggly * part
    scaled = {name: sparse.csr_array(matrix) for name, matrix in zip(penalties, matrices, strict=True)}
    return Smooth(functions, np.hstack([penalised, fixed]), scaled, variance, tuple(warnings))


def _orthogonal_to(vector: np.ndarray) -> np.ndarray:
    return linalg.qr(vector[:, None])[0][:, 1:]


def _orthonormal(values: np.ndarray, on: tuple[str, ...]) -> np.ndarray:
    """The combinations of these columns that are uncorrelated, with unit mean square."""
    triangle = linalg.qr(values, mode="economic")[1] / math.sqrt(len(values))
    if len(values) < values.shape[1] or np.linalg.cond(triangle) > 1e7:
        raise InputError(
            f"The data cannot determine the linear part of the smooth on {', '.join(on)}: these columns are "
            "collinear, or have too few distinct values. Smooth fewer of them, or set `shrink = true`."
        )
    return linalg.inv(triangle)


def _diagonalised(matrices: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """R and each R' S R up to a factor. They are diagonal if there are one or two, or if they were before."""
    matrices = [(matrix + matrix.T) / (2 * np.exp(np.log(_positive(matrix)).mean())) for matrix in matrices]
    total = np.sum(matrices, axis=0)
    scales = 1 / np.sqrt(np.diag(total))
    matrices = [matrix * np.outer(scales, scales) for matrix in matrices]
    total *= np.outer(scales, scales)
    if len(matrices) > 2 or not (total - np.diag(np.diag(total))).any():
        return np.diag(scales), matrices
    if len(matrices) == 1:
        return scales[:, None] * linalg.inv(linalg.cholesky(total)), [np.eye(len(total))]
    rotation = linalg.eigh(matrices[0], total)[1]
    # Each quotient is taken from its own matrix, since 1 minus the other would lose a small one's digits.
    diagonals = [np.sum(rotation * (matrix @ rotation), axis=0) for matrix in matrices]
    return scales[:, None] * rotation, [np.diag(np.where(each < _ZERO, 0, each)) for each in diagonals]


def _positive(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.diag(matrix)
    return diagonal[diagonal > _ZERO * diagonal.max()]


def _variances(precision: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The prior variance averaged over the data, without its broadest patterns and with them.

    Those can hold nearly all of it, as a shrunk linear trend does, and say little of the smoothness.
    """
    variances = linalg.eigvalsh(values.T @ values / len(values), precision)[::-1]
    rank = np.count_nonzero(variances > _ZERO * variances[0])
    return float(variances[min(_BROADEST, rank // 3) : rank].sum()), float(variances[:rank].sum())
