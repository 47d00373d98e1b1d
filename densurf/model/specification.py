"""The model that a problem was built from, kept so that others like it can be built."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, cast

import pandas as pd
import shapely

from densurf._support.plugins import load_plugin
from densurf._support.state import State
from densurf._support.storage.tree import flatten
from densurf.bases.in_part import InPart
from densurf.bases.protocol import Basis, Domain, Term
from densurf.model.model import Model
from densurf.survey.survey import Survey
from densurf.tables.read import read_numbers

_IN_THE_PROBLEM = ("terms", "family", "priors")
"""The fields of a `Model` that are not plain values. A stored problem holds the last two."""


@dataclass(frozen=True, eq=False)
class BuiltBasis:
    """A term that is already built, in the place of the basis registered as `name`."""

    name: str
    term: Term

    def build(self, domain: Domain) -> Term:
        return self.term

    def restore(self, state: State) -> Term:
        return cast(Term, load_plugin("bases", self.name).restore(state))


def built(name: str, term: Term, part: str | None = None) -> Basis:
    basis = cast(Basis, BuiltBasis(name, term))
    return basis if part is None else cast(Basis, InPart(term=basis, part=part))


@dataclass(frozen=True, eq=False)
class Specification:
    """A `model`, with the `tables` and `polygons` that its bases read, by path.

    Each file is read once, so a later model has the same coast or knots wherever and whenever it is built.
    """

    model: Model
    tables: dict[Path, pd.DataFrame] = field(default_factory=dict)
    polygons: dict[Path, shapely.Geometry] = field(default_factory=dict)

    def domain(self, survey: Survey) -> Domain:
        """The survey, for bases to be built on. The files that they read are kept."""

        def read_table(path: Path) -> pd.DataFrame:
            if path not in self.tables:
                self.tables[path] = read_numbers(path)
            return self.tables[path].copy()

        def read_polygon(source: Path | pd.DataFrame) -> shapely.Geometry:
            if not isinstance(source, Path):
                return survey.read_polygon(source)
            if source not in self.polygons:
                self.polygons[source] = survey.read_polygon(source)
            return self.polygons[source]

        return Domain(survey.segments, survey.grid, read_table, read_polygon)

    def to_state(self) -> State:
        """A basis whose options cannot be stored is None, and comes back as its built term."""
        options = {
            option.name: getattr(self.model, option.name)
            for option in fields(self.model)
            if option.name not in _IN_THE_PROBLEM
        }
        return {"options": options, "terms": [self._basis_state(basis) for basis in self.model.terms]}

    @classmethod
    def from_state(cls, state: State, known: "Specification") -> "Specification":
        """`known` is what the stored problem shows by itself, with each term as built."""
        terms = [
            fallback if stored is None else known._restored(stored)
            for stored, fallback in zip(state["terms"], known.model.terms, strict=True)
        ]
        return replace(known, model=replace(known.model, terms=tuple(terms), **state["options"]))

    def _basis_state(self, basis: Basis) -> State | None:
        try:
            state = self._stored(basis)
            flatten(state)
        except TypeError:
            return None
        return state

    def _stored(self, value: Any) -> State:
        """An option of a basis, under a key that says what kind of thing it is."""
        if isinstance(value, InPart):
            return {"part": value.part, "term": self._stored(value.term)}
        if isinstance(value, Basis) and is_dataclass(value) and not isinstance(value, BuiltBasis):
            names = [option.name for option in fields(value) if option.init]
            return {"basis": value.name, "options": {n: self._stored(getattr(value, n)) for n in names}}
        if isinstance(value, shapely.Geometry):
            return {"shape": shapely.to_wkb(value, hex=True)}
        if isinstance(value, str | Path) and Path(value) in self.tables:
            return {"file": Path(value).name, "table": self.tables[Path(value)]}
        if isinstance(value, str | Path) and Path(value) in self.polygons:
            return {"file": Path(value).name, **self._stored(self.polygons[Path(value)])}
        return {"tuple" if isinstance(value, tuple) else "value": value}

    def _restored(self, state: State) -> Any:
        if "part" in state:
            return InPart(term=self._restored(state["term"]), part=state["part"])
        if "basis" in state:
            options = {name: self._restored(option) for name, option in state["options"].items()}
            return load_plugin("bases", state["basis"])(**options)
        if "file" in state:
            # A numbered folder keeps apart two files of one name. Messages show the name alone.
            path = Path(str(len(self.tables) + len(self.polygons)), state["file"])
            if "table" in state:
                self.tables[path] = state["table"]
            else:
                self.polygons[path] = shapely.from_wkb(state["shape"])
            return path
        if "shape" in state:
            return shapely.from_wkb(state["shape"])
        return tuple(state["tuple"]) if "tuple" in state else state["value"]
