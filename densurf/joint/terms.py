"""A joint model's named terms, built on every table that uses them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, sparse

from densurf._support.errors import InputError, listed, source_of
from densurf.bases.protocol import Basis, Domain, Term
from densurf.engine.backend import Matrix
from densurf.engine.structure import as_dense
from densurf.joint.expressions import Expression, Unknown, leaves
from densurf.joint.parts import Effects, Integral, Latent, States
from densurf.joint.tables import keys_of, refuse, renamed, together
from densurf.survey.polygons import Outline
from densurf.tables.formula import Formula
from densurf.tables.read import read_numbers


@dataclass(frozen=True, eq=False)
class Built:
    """An Effects' `formula`, a Latent's `term`, or neither for States.

    `names` are its fixed columns. `transform` takes the engine's values of them to those of the user's
    columns.
    """

    unknown: Effects | Latent | States
    formula: Formula | None = None
    term: Term | None = None
    names: tuple[str, ...] = ()
    transform: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The latent values, apart from the fixed columns."""
        if isinstance(self.unknown, States):
            return len(self.unknown.table)
        return self.term.precision.size if self.term else 0

    @property
    def columns(self) -> list[str]:
        """The columns of a table that it reads."""
        if isinstance(self.unknown, States):
            return list(self.unknown.on)
        return list(self.term.on if self.term else self.formula.variables if self.formula else ())

    def matrices(self, table: pd.DataFrame) -> tuple[np.ndarray, Matrix]:
        """The engine's fixed columns (rows, names), and the design (rows, size)."""
        fixed, design = np.empty((len(table), 0)), np.empty((len(table), 0))
        if isinstance(self.unknown, States):
            return fixed, _selection(self.unknown, table)
        if self.formula:
            fixed = self.formula.matrix(table)
        elif self.term:
            whole = self.term.design(table)
            fixed, design = as_dense(whole[:, self.size :]), whole[:, : self.size]
        return fixed if self.transform is None else fixed @ self.transform, design

    def conditioned(self, table: pd.DataFrame, size: float, *, separately: bool) -> "Built":
        """With columns of root mean square `size`, and orthogonal unless each must keep its meaning."""
        fixed = self.matrices(table)[0]
        scales = np.sqrt(np.mean(fixed**2, axis=0))
        scales[scales == 0] = 1.0
        if separately or not self.names or np.linalg.matrix_rank(fixed / scales) < len(scales):
            return replace(self, transform=np.diag(size / scales))
        triangle = np.linalg.qr(fixed, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        return replace(
            self,
            transform=linalg.solve_triangular(triangle, size * np.sqrt(len(fixed)) * np.eye(len(scales))),
        )


def uses(pairs: Iterable[tuple[Expression, pd.DataFrame]]) -> dict[Unknown, list[pd.DataFrame]]:
    """Each unknown of some expressions, in order of appearance, with the tables that it is read on."""
    found: dict[Unknown, dict[object, pd.DataFrame]] = defaultdict(dict)
    for unknown, key, table in (each for pair in pairs for each in _uses(*pair)):
        found[unknown][key] = table
    return {unknown: list(tables.values()) for unknown, tables in found.items()}


def build(
    unknown: Effects | Latent | States,
    data: pd.DataFrame,
    grids: list[pd.DataFrame],
    basis: Basis | None = None,
) -> Built:
    if isinstance(unknown, States):
        fault = f"the states '{unknown.name}' repeat the same {listed(unknown.on)}"
        refuse(
            unknown.table, keys_of(unknown.table, unknown.on).duplicated(), fault, "Keep one row for each."
        )
        return Built(unknown)
    if isinstance(unknown, Effects):
        formula = Formula.learn(unknown.formula, data)
        return Built(unknown, formula=formula, names=formula.names)
    term = build_term(basis or unknown.basis, data, grids if unknown.grid is None else [*grids, unknown.grid])
    return Built(unknown, term=term, names=tuple(f"unpenalised {at + 1}" for at in range(term.unpenalised)))


def build_term(basis: Basis, data: pd.DataFrame, grids: list[pd.DataFrame]) -> Term:
    def polygon(source: Path | pd.DataFrame) -> shapely.Geometry:
        return Outline.read(source, "polygon").beside([data, *grids], None)

    return basis.build(Domain(data, together(grids) if grids else None, read_numbers, polygon))


def _uses(expression: Expression, table: pd.DataFrame) -> Iterator[tuple[Unknown, object, pd.DataFrame]]:
    for leaf, renames in leaves(expression):
        if isinstance(leaf, Integral):
            if any(isinstance(inner, Integral) for inner, _ in leaves(leaf.expression)):
                raise InputError(
                    "An Integral holds another. Write them as one, with the product of their weights."
                )
            yield from _uses(leaf.expression, leaf.points)
        elif isinstance(leaf, Unknown):
            yield leaf, (id(table), renames), renamed(table, renames)


def _selection(states: States, table: pd.DataFrame) -> sparse.csr_array:
    found = keys_of(states.table, states.on).get_indexer(keys_of(table, states.on))
    fault = f"the states '{states.name}' have no such {listed(states.on)} as"
    refuse(table, found < 0, fault, f"Add them to {source_of(states.table)}, or leave out the rows.")
    return sparse.eye_array(len(states.table), format="csr")[found]
