"""A model set on a survey: all that a fit needs, as the engine's arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf._support.transient import Portable, transient
from densurf.bases.protocol import Basis
from densurf.bases.traits import traits
from densurf.distance.counts import Counts
from densurf.distance.detection import Detection
from densurf.distance.multipliers import Multiplier, Multipliers, as_multipliers
from densurf.engine.backend import Backend, Matrix
from densurf.engine.backends import get_backend
from densurf.engine.cells import Cells, HurdleLink, LogLink
from densurf.engine.model import Batch, LatentModel
from densurf.engine.parameter import Normal, Parameter
from densurf.engine.solver import Solver
from densurf.likelihoods import parts
from densurf.likelihoods.parts import AnyFamily
from densurf.model.grid import Grid
from densurf.model.model import Model
from densurf.model.predictor import Predictor, side_by_side
from densurf.model.priors import Priors, constrain, in_full, priors_state, restore_priors, with_priors
from densurf.model.specification import Specification, built
from densurf.survey.survey import Survey


@dataclass(frozen=True, eq=False)
class Problem(Portable):
    """The latent values are each part's terms in turn, then under REML each part's fixed effects.

    A family has one part, and a delta family two, each with its own copy of the predictor.
    `priors` go by the full names of `parameter_names`. `stated` is the model as the user gave it, which a
    fit stored by 0.1.0 lacks.
    """

    counts: Counts
    family: AnyFamily
    predictor: Predictor
    grid: Grid
    priors: Priors = field(default_factory=dict)
    stated: Specification | None = None

    _holding_functions = ("stated",)

    @classmethod
    def build(
        cls,
        survey: Survey,
        model: Model,
        detection: Detection | None = None,
        multipliers: Multipliers | None = None,
    ) -> "Problem":
        """The responses are not checked here: a simulation study replaces them."""
        require_kind("survey", survey, Survey)
        require_kind("detection", detection, Detection | None)
        counts = Counts(survey, detection, as_multipliers(multipliers), model.response)
        stated = Specification(model)
        predictor = Predictor.build(model, stated.domain(survey))
        grid = Grid.over(survey.grid, survey.segments, survey.regions, _time_column(model, predictor))
        return cls(counts, parts.get_family(model.family), predictor, grid, stated=stated)._given(
            model.priors
        )

    def with_model(self, **changes: Any) -> "Problem":
        """The same survey, detection and grid, under a model with some of `Model`'s fields changed.

        A basis that is one of `bases` keeps its built term. Unless `priors` are among the changes, those on
        parameters that the new model lacks are left out.
        """
        old, survey = self.specification, self.survey
        model = replace(old.model, **changes)
        stated = Specification(model, dict(old.tables), dict(old.polygons))
        unused = list(zip(old.model.terms, self.predictor.terms, strict=True))
        terms = []
        for basis in model.terms:
            same = [at for at, (known, _) in enumerate(unused) if known is basis]
            terms.append(built(basis.name, unused.pop(same[0])[1]) if same else basis)
        predictor = Predictor.build(replace(model, terms=tuple(terms)), stated.domain(survey))
        counts, grid = self.counts, self.grid
        if model.response != counts.response:
            counts = replace(counts, response=model.response)
        if (time := _time_column(model, predictor)) and time != grid.time_column:
            grid = Grid.over(survey.grid, survey.segments, survey.regions, time)
        problem = Problem(counts, parts.get_family(model.family), predictor, grid, stated=stated)
        if "priors" in changes:
            return problem._given(model.priors)
        names = problem.parameter_names
        return problem._given({name: prior for name, prior in self.priors.items() if name in names})

    @transient
    def specification(self) -> Specification:
        """The model. Where the user's bases are not known, each is a `Built` that gives its term."""
        predictor = self.predictor
        if self.stated is None:
            terms = tuple(map(built, predictor.bases, predictor.terms))
            time = self.grid.time_column
            stated = Specification(
                Model(terms, self.family, predictor.formula.text, predictor.method, time=time)
            )
        else:
            stated = self.stated
        model = replace(stated.model, family=self.family, response=self.counts.response, priors=self.priors)
        return replace(stated, model=model)

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The basis of each of the predictor's terms."""
        return self.specification.model.terms

    @property
    def survey(self) -> Survey:
        return self.counts.survey

    @property
    def parts(self) -> int:
        return parts.part_count(self.family)

    @cached_property
    def batch(self) -> Batch:
        """The survey as it was observed, in the engine's rows."""
        return parts.stacked(self.family, self.counts.batch)

    @transient
    def model(self) -> LatentModel:
        return self.model_for(self.counts.batch)

    def model_for(self, data: Batch) -> LatentModel:
        """The engine's model, with starts and bounds from the weighted segments of one member's `data`."""
        (fixed, design), seen = self._matrices, data.weights[0] > 0
        y, exposure = data.response[0, seen], np.exp(data.offset[0, seen])
        # The fixed columns are orthonormal, so a product with them projects a constant onto their span.
        levels = np.repeat(self._levels(y, exposure), len(seen)) / len(seen)
        precisions = tuple(term.precision for term in self.predictor.terms) * self.parts
        blocks = tuple(replace(block, rows=len(seen)) for block in parts.blocks(self.family, y))
        names, initial = self.effect_names, np.zeros(design.shape[1])
        if self.predictor.method == "reml":
            initial[-len(names) :] = design[:, -len(names) :].T @ levels
            names = []
        effects = tuple(
            Parameter(name, float(start)) for name, start in zip(names, fixed.T @ levels, strict=True)
        )
        model = LatentModel(blocks, fixed, effects, design, precisions, initial)
        return with_priors(model, self.parameter_names, self.priors, self.effect_transform)

    @property
    def parameter_names(self) -> list[str]:
        """A distinct name for each outer parameter, such as `spde(x, y) log_range`."""
        return [*(self.effect_names if self.predictor.method == "ml" else ()), *self._named]

    @property
    def effect_names(self) -> list[str]:
        return [prefix + name for prefix in self.prefixes for name in self.predictor.effect_names]

    @property
    def term_labels(self) -> list[str]:
        return [prefix + label for prefix in self.prefixes for label in self.predictor.labels]

    @property
    def prefixes(self) -> tuple[str, ...]:
        return ("",) if self.parts == 1 else ("encounter: ", "amount: ")

    @property
    def effect_transform(self) -> np.ndarray:
        """From the engine's fixed effects to those of the formula's own columns."""
        return np.asarray(linalg.block_diag(*[self.predictor.transform] * self.parts))

    def designs(self, table: pd.DataFrame) -> list[tuple[np.ndarray, Matrix]]:
        """The engine's X and A of each part's predictor, at a table's rows."""
        fixed, design = self.predictor.matrices(table)
        found = []
        for part in range(self.parts):
            own_fixed, own = (
                side_by_side(
                    [m if each == part else _zeros_like(m) for each in range(self.parts)], len(table)
                )
                for m in (fixed, design)
            )
            if self.predictor.method == "reml":
                own_fixed, own = fixed[:, :0], side_by_side([own, own_fixed], len(table))
            found.append((np.asarray(own_fixed), own))
        return found

    def cells(self, table: pd.DataFrame) -> Cells:
        """The rows of a table with an `area`, as cells."""

        def predictors(span: slice) -> list[tuple[np.ndarray, Matrix]]:
            found = self.designs(table.iloc[span])
            return (
                found if self.parts == 1 else [*found, (found[0][0] + found[1][0], found[0][1] + found[1][1])]
            )

        return Cells(
            table["area"].to_numpy(float), predictors, LogLink() if self.parts == 1 else HurdleLink()
        )

    def solver(self, backend: str | Backend = "cpu") -> Solver:
        """The model and its grid on a backend, prepared once."""
        if backend not in self._solvers:
            self._solvers[backend] = Solver(self.model, self.cells(self.grid.table), get_backend(backend))
        return self._solvers[backend]

    def on(self, grid: Grid) -> "Problem":
        grid.require_room(len(self.parameter_names))
        return replace(self, grid=grid)

    def to_state(self) -> State:
        """All but the survey and the detection function, which a run's models share."""
        return {
            "response": self.counts.response,
            "multipliers": [{"name": k, "state": m.to_state()} for k, m in self.counts.multipliers.items()],
            "family": parts.family_state(self.family),
            "predictor": self.predictor.to_state(),
            "time": self.grid.time_column,
            "priors": priors_state(self.priors),
        }

    @classmethod
    def from_state(cls, state: State, survey: Survey, detection: Detection | None) -> "Problem":
        multipliers = {each["name"]: Multiplier.from_state(each["state"]) for each in state["multipliers"]}
        return cls(
            Counts(survey, detection, multipliers, state["response"]),
            parts.restore_family(state["family"]),
            Predictor.from_state(state["predictor"]),
            Grid.over(survey.grid, survey.segments, survey.regions, state["time"]),
            restore_priors(state["priors"]),
        )

    @transient
    def _solvers(self) -> dict[str | Backend, Solver]:
        return {}

    @transient
    def _named(self) -> dict[str, Parameter]:
        """The family's and the terms' parameters, by their full names."""
        # A family names its parameters alike for any responses, and the survey's may yet be replaced.
        groups = [(self.family.name, self.family.parameters(np.array([1.0, 2.0])))]
        groups += [
            (label, term.precision.parameters)
            for label, term in zip(self.term_labels, self.predictor.terms * self.parts, strict=True)
        ]
        return {f"{label} {each.name}": each for label, group in groups for each in group}

    def _given(self, priors: Priors | None) -> "Problem":
        """With these priors checked, and once it is known that the grid fits in memory."""
        self.grid.require_room(len(self.parameter_names))
        if not priors:
            return self
        if self.predictor.method == "reml" and (named := [n for n in priors if n in self.effect_names]):
            raise InputError(
                f"priors: under REML the fixed effects have a flat prior, so '{named[0]}' cannot have "
                'another. Use method = "ml".'
            )
        short = [self._named[name].name if name in self._named else name for name in self.parameter_names]
        priors = in_full(priors, self.parameter_names, short)
        for name in priors.keys() & self._named.keys():
            constrain(self._named[name], priors[name], name)  # So that a fault is refused before any fit.
        fixed = [name in priors and not isinstance(priors[name], Normal) for name in self.effect_names]
        held = np.asarray(np.reshape(fixed, (self.parts, -1)).any(axis=0))
        predictor = self.predictor.holding(held, self.survey.segments) if held.any() else self.predictor
        return replace(self, predictor=predictor, priors=priors)

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, Matrix]:
        pieces = self.designs(self.survey.segments)
        designs = [piece[1] for piece in pieces]
        design = sparse.vstack(designs, format="csr") if sparse.issparse(designs[0]) else np.vstack(designs)
        return np.vstack([piece[0] for piece in pieces]), design

    def _levels(self, y: np.ndarray, exposure: np.ndarray) -> list[float]:
        """Each part's predictor in a model with an intercept alone."""
        if self.parts == 1:
            return [np.log((y.sum() or 1.0) / exposure.sum())]
        caught = np.count_nonzero(y)
        return [np.log((caught + 0.5) / (len(y) - caught + 0.5)), np.log(y.sum() / exposure[y > 0].sum())]


def _time_column(model: Model, predictor: Predictor) -> str | None:
    columns = [model.time, *(traits(term).time_column for term in predictor.terms)]
    return next(filter(None, columns), None)


def _zeros_like(matrix: Matrix) -> Matrix:
    return np.zeros_like(matrix) if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix.shape)
