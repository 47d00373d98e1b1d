"""A model's formula and terms, built on data: the matrices of its linear predictor at any points."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.errors import InputError, listed, rows_of, source_of
from densurf._support.plugins import load_plugin
from densurf._support.state import State
from densurf._support.transient import Portable
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.protocol import Domain, Term
from densurf.engine.backend import Matrix
from densurf.engine.structure import as_dense
from densurf.likelihoods.parts import get_family, row_directions
from densurf.model.model import Method, Model
from densurf.model.sharing import Sharing, range_count, shared_range
from densurf.tables.formula import Formula

_ALIASED = 1e-9


@dataclass(frozen=True, eq=False)
class Predictor(Portable):
    """The fixed effects are the formula's columns, then the terms' unpenalised ones.

    bases: the registered name of each term's basis.
    kept: which fixed columns stay. A term's unpenalised column that repeats others, as a thin plate's linear
        part repeats `x + y`, is left out; `aliases` (kept, left out) says how it repeats them.
    transform: (kept, kept) makes the columns orthogonal with unit mean square, in any units and origin.
    parts: where a family's predictors differ, each of them. This one then has all the terms and variables,
        and each part has the `positions` of its own among them.
    """

    formula: Formula
    terms: tuple[Term, ...]
    bases: tuple[str, ...]
    method: Method
    kept: np.ndarray
    aliases: np.ndarray
    transform: np.ndarray
    share_range: bool = False
    parts: tuple["Predictor", ...] = ()
    positions: tuple[int, ...] = ()

    _holding_functions = ("terms",)

    @classmethod
    def build(cls, model: Model, domain: Domain) -> "Predictor":
        formulas = {text: Formula.learn(text, domain.data) for text in dict.fromkeys(model.formulas)}
        terms = tuple(basis.build(domain) for basis in model.terms)
        _require_room(model, formulas[model.formulas[-1]], terms, domain)
        if model.share_range and not range_count(terms):
            raise InputError(
                "share_range: no term of the model has a range. Only fields, such as spde and barrier, have "
                "one. Add a field, or leave out `share_range`."
            )

        def built(text: str, positions: Sequence[int]) -> "Predictor":
            own = tuple(terms[at] for at in positions)
            bases = tuple(model.terms[at].name for at in positions)
            columns = _conditioned(formulas[text], own, domain.data)
            return cls(formulas[text], own, bases, model.method, *columns, model.share_range)

        whole = built(model.formulas[-1], range(len(terms)))
        stated = list(zip(model.formulas, model.term_positions, strict=True))
        if len(set(stated)) == 1:
            return whole
        return replace(whole, parts=tuple(replace(built(text, own), positions=own) for text, own in stated))

    def narrowed(self, table: pd.DataFrame) -> "Predictor":
        """The same terms on fewer segments. A fixed column that these do not determine is left out."""
        kept, aliases, transform = _conditioned(self.formula, self.terms, table)
        parts = tuple(part.narrowed(table) for part in self.parts)
        return replace(self, kept=kept, aliases=aliases, transform=transform, parts=parts)

    @property
    def sharing(self) -> Sharing:
        if self.share_range:
            return shared_range(self.terms, self.labels)
        return Sharing(tuple(term.precision for term in self.terms))

    def holding(self, held: np.ndarray, table: pd.DataFrame) -> "Predictor":
        """Make each `held` (kept,) effect a multiple of its transformed one, so that it can be fixed."""
        fixed = _columns(self.formula, self.terms, table)[0][:, self.kept]
        free, transform = np.flatnonzero(~held), np.eye(len(held))
        transform[np.ix_(free, free)] = own = _orthogonalising(fixed[:, free])
        transform[np.ix_(free, held)] = -own @ (fixed[:, free] @ own).T @ fixed[:, held] / len(fixed)
        return replace(self, transform=transform / np.sqrt(np.mean((fixed @ transform) ** 2, axis=0)))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A distinct name for each term, such as `thin_plate(x, y)`."""
        seen: Counter[str] = Counter()
        labels = []
        for basis, term in zip(self.bases, self.terms, strict=True):
            label = f"{basis}({', '.join(term.on)})"
            seen[label] += 1
            labels.append(label if seen[label] == 1 else f"{label} {seen[label]}")
        return tuple(labels)

    @cached_property
    def owners(self) -> np.ndarray:
        """The term that each kept fixed column comes from, or -1 for the formula."""
        counts = [len(self.formula.names), *(term.unpenalised for term in self.terms)]
        return np.repeat(np.arange(-1, len(self.terms)), counts)[self.kept]

    @property
    def effect_names(self) -> list[str]:
        names = list(self.formula.names)
        for label, term in zip(self.labels, self.terms, strict=True):
            names += [f"{label} unpenalised {index + 1}" for index in range(term.unpenalised)]
        return [name for name, kept in zip(names, self.kept, strict=True) if kept]

    @property
    def variables(self) -> list[str]:
        of_formulas = [name for part in self.parts or (self,) for name in part.formula.variables]
        return list(dict.fromkeys([*of_formulas, *(name for term in self.terms for name in term.on)]))

    def matrices(self, table: pd.DataFrame) -> tuple[np.ndarray, Matrix]:
        """The transformed fixed columns (rows, effects), and the penalised ones (rows, latent)."""
        fixed, designs = _columns(self.formula, self.terms, table)
        kept, repeats = fixed[:, self.kept], fixed[:, ~self.kept]
        slack = 1e-6 * (np.abs(kept) @ np.abs(self.aliases) + np.abs(repeats).max(axis=0, initial=0))
        if (apart := (np.abs(kept @ self.aliases - repeats) > slack).any(axis=1)).any():
            raise InputError(
                f"{source_of(table)}: among the segments, {listed(self.variables)} vary together so exactly "
                f"that their effects cannot be told apart, but they do not in {rows_of(table, apart)}. "
                "Leave one out."
            )
        return kept @ self.transform, side_by_side(designs, len(table))

    def to_state(self) -> State:
        terms = [
            {"basis": basis, "state": t.to_state()} for basis, t in zip(self.bases, self.terms, strict=True)
        ]
        parts = [part._fixed_state() | {"positions": list(part.positions)} for part in self.parts]
        options = {"method": self.method, "share_range": self.share_range}
        return {**self._fixed_state(), "terms": terms, "parts": parts, **options}

    @classmethod
    def from_state(cls, state: State) -> "Predictor":
        terms = [load_plugin("bases", term["basis"]).restore(term["state"]) for term in state["terms"]]

        def restored(own: State, positions: Sequence[int]) -> "Predictor":
            return cls(
                Formula.from_state(own["formula"]),
                tuple(terms[at] for at in positions),
                tuple(state["terms"][at]["basis"] for at in positions),
                state["method"],
                own["kept"],
                own["aliases"],
                own["transform"],
                bool(state.get("share_range")),
            )

        parts = [
            replace(restored(part, part["positions"]), positions=tuple(part["positions"]))
            for part in state.get("parts", ())
        ]
        return replace(restored(state, range(len(terms))), parts=tuple(parts))

    def _fixed_state(self) -> State:
        arrays = {"kept": self.kept, "aliases": self.aliases, "transform": self.transform}
        return {"formula": self.formula.to_state(), **arrays}


def side_by_side(matrices: list[Matrix], rows: int) -> Matrix:
    """Join columns. The result is sparse if any part is."""
    if len(matrices) == 1:
        return matrices[0]
    if any(sparse.issparse(matrix) for matrix in matrices):
        return sparse.hstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return np.hstack([np.empty((rows, 0)), *map(as_dense, matrices)])


def _require_room(model: Model, formula: Formula, terms: tuple[Term, ...], domain: Domain) -> None:
    copies, parts = row_directions(get_family(model.family)).shape
    effects = len(formula.names) + sum(term.unpenalised for term in terms)
    footprints = [Footprint.of(term, domain.data) for term in terms]
    if model.method == "reml":
        footprints, effects = [*footprints, Footprint.of_dense(effects)], 0
    if parts > 1:
        footprints = [replace(each.copies(parts), dense=each.dense) for each in footprints]
    cells = 0 if domain.grid is None else len(domain.grid)
    require_room(footprints, effects=parts * effects, rows=copies * len(domain.data), cells=cells)


def _conditioned(
    formula: Formula, terms: tuple[Term, ...], table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A predictor's `kept`, `aliases` and `transform` on these segments."""
    fixed = _columns(formula, terms, table)[0]
    kept = _independent(fixed)
    if not kept.any():
        raise InputError(f"The formula '{formula.text}' has no fixed effect. Keep at least an intercept.")
    transform = _orthogonalising(fixed[:, kept])
    aliases = transform @ (fixed[:, kept] @ transform).T @ fixed[:, ~kept] / len(fixed)
    return kept, aliases, transform


def _columns(
    formula: Formula, terms: tuple[Term, ...], table: pd.DataFrame
) -> tuple[np.ndarray, list[Matrix]]:
    fixed, designs = [formula.matrix(table)], []
    for term in terms:
        design, size = term.design(table), term.precision.size
        fixed.append(as_dense(design[:, size:]) if term.unpenalised else np.empty((len(table), 0)))
        designs.append(design[:, :size] if term.unpenalised else design)
    return np.hstack(fixed), designs


def _orthogonalising(columns: np.ndarray) -> np.ndarray:
    triangle = np.linalg.qr(columns, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return np.asarray(linalg.solve_triangular(triangle, np.sqrt(len(columns)) * np.eye(len(triangle))))


def _independent(columns: np.ndarray) -> np.ndarray:
    """Which columns add to the span of those before them."""
    basis, kept = np.empty((len(columns), 0)), []
    for column in columns.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        kept.append(np.linalg.norm(rest) > _ALIASED * np.linalg.norm(column))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept, dtype=bool)
