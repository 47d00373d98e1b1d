"""What the terms that wrap another basis's term share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError
from densurf._support.plugins import load_plugin
from densurf._support.state import State
from densurf.bases.footprint import Footprint
from densurf.bases.in_part import InPart
from densurf.bases.mesh import Mesh
from densurf.bases.protocol import Basis, Term
from densurf.bases.traits import traits
from densurf.engine.precision import Combination


@dataclass(frozen=True, eq=False)
class Wrapper:
    """`term`, which the basis registered as `basis` built, varied by the values of `column`."""

    basis: str
    term: Term
    column: str
    warnings: tuple[str, ...]

    @property
    def on(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.term.on, self.column)))

    @property
    def mesh(self) -> Mesh | None:
        return traits(self.term).mesh

    def footprint(self, data: pd.DataFrame) -> Footprint:
        return Footprint.of(self.term, data)

    def to_state(self) -> State:
        own = {"column": self.column, "warnings": list(self.warnings)}
        return {"basis": self.basis, "term": self.term.to_state()} | own


def restored_fields(state: State) -> tuple[str, Term, str, tuple[str, ...]]:
    """The fields of `Wrapper`, from its state."""
    term = load_plugin("bases", state["basis"]).restore(state["term"])
    return state["basis"], term, state["column"], tuple(state["warnings"])


def require_wrappable(basis: Any, key: str) -> None:
    if isinstance(basis.term, type) or not isinstance(basis.term, Basis):
        raise InputError(f"{basis.name}: `term` must be a basis, such as SPDE(), but it is {basis.term!r}.")
    if isinstance(basis.term, InPart):
        raise InputError(f"{basis.name}: InPart must be outermost. Give it this whole term as its `term`.")
    if not isinstance(getattr(basis, key), str):
        raise InputError(f"{basis.name}: `{key}` must name one column, but it is {getattr(basis, key)!r}.")


def in_blocks(design: sparse.csr_array, codes: np.ndarray, count: int) -> sparse.csr_array:
    """(rows, count * columns), with each row of `design` moved to the block of its code."""
    width = design.shape[1]
    columns = design.indices + width * np.repeat(codes, np.diff(design.indptr))
    return sparse.csr_array((design.data, columns, design.indptr), shape=(len(codes), count * width))


def reading(combination: Combination, parameters: slice) -> Combination:
    """The same matrix, as a function of a longer vector that holds its parameters in a slice."""
    return Combination(
        combination.matrices, lambda xp, theta: combination.coefficients(xp, theta[:, parameters])
    )


def kronecker(outer: Combination, inner: Combination) -> Combination:
    """The Kronecker product of two matrices of the same parameters."""

    def coefficients(xp: Any, theta: Any) -> Any:
        products = outer.coefficients(xp, theta)[:, :, None] * inner.coefficients(xp, theta)[:, None, :]
        return xp.reshape(products, (theta.shape[0], len(matrices)))

    matrices = tuple(
        sparse.csr_array(sparse.kron(first, second, format="csr"))
        for first in outer.matrices
        for second in inner.matrices
    )
    return Combination(matrices, coefficients)


def constant(diagonal: np.ndarray) -> Combination:
    """A diagonal matrix that no parameter changes."""
    return fixed_matrix(sparse.diags_array(diagonal))


def fixed_matrix(values: sparse.sparray) -> Combination:
    """A symmetric matrix that no parameter changes."""
    matrix = sparse.csr_array(values)
    matrix.eliminate_zeros()
    return Combination((matrix,), lambda xp, theta: xp.sum(0 * theta, axis=1, keepdims=True) + 1)
