"""A model set on a survey: all that a fit needs, as the engine's arrays."""

from collections.abc import Sequence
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
from densurf.bases.in_part import InPart
from densurf.bases.protocol import Basis, Term
from densurf.bases.traits import traits
from densurf.distance.carried import carried_columns
from densurf.distance.counts import Counts
from densurf.distance.multipliers import Multiplier, Multipliers, as_multipliers
from densurf.distance.platforms import AnyDetection
from densurf.engine.backend import Backend, Matrix
from densurf.engine.backends import get_backend
from densurf.engine.cells import Cells
from densurf.engine.model import Batch, LatentModel, spans
from densurf.engine.parameter import Normal, Parameter
from densurf.engine.solver import Solver
from densurf.engine.structure import as_dense
from densurf.likelihoods import parts
from densurf.likelihoods.parts import AnyFamily
from densurf.model.carried import standard_normal
from densurf.model.grid import Grid
from densurf.model.model import Model
from densurf.model.predictor import Predictor, side_by_side
from densurf.model.priors import Priors, constrain, in_full, priors_state, restore_priors, with_priors
from densurf.model.sharing import Sharing
from densurf.model.specification import Specification, built
from densurf.model.steep import poisson_effects, rescaling, steep_weights
from densurf.survey.survey import Survey

_RESCALED = 25
"""A mean square that a fixed column, which usually has 1, reaches once it is scaled for steep effects."""


@dataclass(frozen=True, eq=False)
class Problem(Portable):
    """The latent values are each part's terms in turn, the errors of detection if it is to `propagate`
    them, and under REML each part's fixed effects.

    Most families have one part. A delta or coupled family has several, each with its own effects and terms.
    `priors` go by the full names of `parameter_names`. `stated` is the model as the user gave it, which a
    fit stored by 0.1.0 lacks.
    """

    counts: Counts
    family: AnyFamily
    predictor: Predictor
    grid: Grid
    priors: Priors = field(default_factory=dict)
    stated: Specification | None = None
    propagate: bool = False

    _holding_functions = ("stated",)

    @classmethod
    def build(
        cls,
        survey: Survey,
        model: Model,
        detection: AnyDetection | None = None,
        multipliers: Multipliers | None = None,
    ) -> "Problem":
        """The responses are not checked here: a simulation study replaces them."""
        require_kind("survey", survey, Survey)
        require_kind("detection", detection, AnyDetection | None)
        counts = Counts(survey, detection, as_multipliers(multipliers), model.response)
        stated = Specification(model)
        predictor = Predictor.build(model, stated.domain(survey))
        grid = Grid.over(survey.grid, survey.segments, survey.regions, _time_column(model, predictor))
        problem = cls(counts, parts.get_family(model.family), predictor, grid, {}, stated, model.propagate)
        return problem._given(model.priors)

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
            part = basis.part if isinstance(basis, InPart) else None
            terms.append(built(basis.name, unused.pop(same[0])[1], part) if same else basis)
        predictor = Predictor.build(replace(model, terms=tuple(terms)), stated.domain(survey))
        counts, grid = self.counts, self.grid
        if model.response != counts.response:
            counts = replace(counts, response=model.response)
        if (time := _time_column(model, predictor)) and time != grid.time_column:
            grid = Grid.over(survey.grid, survey.segments, survey.regions, time)
        problem = Problem(
            counts, parts.get_family(model.family), predictor, grid, {}, stated, model.propagate
        )
        if "priors" in changes:
            return problem._given(model.priors)
        names = problem.parameter_names
        return problem._given({name: prior for name, prior in self.priors.items() if name in names})

    @transient
    def specification(self) -> Specification:
        """The model. Where the user's bases are not known, each is a `BuiltBasis` that gives its term."""
        predictor = self.predictor
        if self.stated is None:
            names = parts.part_names(self.family)
            terms = tuple(map(built, predictor.bases, predictor.terms, self._homes))
            texts = [part.formula.text for part in self.predictors]
            formula = texts[0] if len(set(texts)) == 1 else dict(zip(names, texts, strict=True))
            model = Model(terms, self.family, formula, predictor.method, time=self.grid.time_column)
            stated = Specification(replace(model, share_range=predictor.share_range))
        else:
            stated = self.stated
        model = replace(stated.model, family=self.family, response=self.counts.response, priors=self.priors)
        return replace(stated, model=replace(model, propagate=self.propagate))

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The basis of each of the predictor's terms."""
        return self.specification.model.terms

    @property
    def survey(self) -> Survey:
        return self.counts.survey

    @property
    def covariates(self) -> list[str]:
        """The columns that the model of density uses."""
        return [*self.predictor.variables, *filter(None, [self.grid.time_column])]

    @property
    def parts(self) -> int:
        return parts.part_count(self.family)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        """That of each part."""
        return self.predictor.parts or (self.predictor,) * self.parts

    @property
    def terms(self) -> list[Term]:
        """Each part's in turn, as `term_labels` names them."""
        return [term for predictor in self.predictors for term in predictor.terms]

    @property
    def effect_spans(self) -> list[slice]:
        """Each part's among the fixed effects."""
        return spans([len(predictor.owners) for predictor in self.predictors])

    @property
    def formula_effects(self) -> np.ndarray:
        """Which of the fixed effects come from a formula, and not from a term."""
        return np.concatenate([predictor.owners < 0 for predictor in self.predictors])

    @property
    def predictor_rows(self) -> slice:
        """The engine's rows that hold each part's predictor in turn. A coupled family has more."""
        return slice(self.parts * len(self.survey.segments))

    @cached_property
    def carried(self) -> np.ndarray:
        """(segments, errors): the change in each log offset for one SD of each error inside the model."""
        return carried_columns(self.counts) if self.propagate else np.empty((len(self.survey.segments), 0))

    @property
    def carried_span(self) -> slice:
        """Where those errors stand among the latent values."""
        first = sum(term.precision.size for term in self.terms)
        return slice(first, first + self.carried.shape[1])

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
        levels = np.zeros(design.shape[0])
        levels[self.predictor_rows] = np.repeat(parts.levels(self.family, y, exposure), len(seen)) / len(seen)
        blocks = parts.blocks(self.family, y, len(seen))
        names, initial = self.effect_names, np.zeros(design.shape[1])
        columns = self._effect_columns
        starts = columns.T @ levels
        if self.parts == 1 and y.any() and np.any(np.mean(columns**2, axis=0) > _RESCALED):
            starts = poisson_effects(columns[seen], np.maximum(y, 0), data.offset[0, seen])
        if self.predictor.method == "reml":
            initial[-len(names) :] = starts
            names, starts = [], starts[:0]
        effects = tuple(Parameter(name, float(start)) for name, start in zip(names, starts, strict=True))
        precisions = self._sharing.precisions
        if errors := self.carried.shape[1]:
            precisions += (standard_normal(errors),)
        model = LatentModel(blocks, fixed, effects, design, precisions, initial, self._sharing.ties)
        return with_priors(model, self.parameter_names, self.priors, self.effect_transform)

    @property
    def parameter_names(self) -> list[str]:
        """A distinct name for each outer parameter, such as `spde(x, y) log_range`."""
        return [*(self.effect_names if self.predictor.method == "ml" else ()), *self._named]

    @property
    def effect_names(self) -> list[str]:
        return [prefix + name for prefix, part in self._named_parts for name in part.effect_names]

    @property
    def term_labels(self) -> list[str]:
        return [prefix + label for prefix, part in self._named_parts for label in part.labels]

    @property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(name and f"{name}: " for name in parts.part_names(self.family))

    @property
    def effect_transform(self) -> np.ndarray:
        """From the engine's fixed effects to those of the formula's own columns."""
        return np.asarray(linalg.block_diag(*(part.transform for part in self.predictors)))

    def fixed_columns(self, part: int = 0) -> np.ndarray:
        """One part's orthonormal fixed columns (segments, effects), under either method."""
        count = len(self.survey.segments)
        return self._effect_columns[part * count : (part + 1) * count, self.effect_spans[part]]

    def segment_designs(self, rows: np.ndarray | slice = slice(None)) -> list[tuple[np.ndarray, Matrix]]:
        """`designs` at some of the segments, whose counts also depend on any errors of detection."""
        return self.designs(self.survey.segments.iloc[rows], self.carried[rows])

    def designs(
        self, table: pd.DataFrame, carried: np.ndarray | None = None
    ) -> list[tuple[np.ndarray, Matrix]]:
        """The engine's X and A of each part's predictor of density, at a table's rows."""
        matrices = {part: part.matrices(table) for part in dict.fromkeys(self.predictors)}
        all_fixed, all_designs = zip(*(matrices[part] for part in self.predictors), strict=True)
        designs = []
        for part in range(self.parts):
            fixed, design = np.asarray(_placed(all_fixed, part)), _placed(all_designs, part)
            if errors := self.carried.shape[1]:
                own = carried if part == parts.offset_part(self.family) else None
                design = side_by_side(
                    [design, np.zeros((len(table), errors)) if own is None else own], len(table)
                )
            if self.predictor.method == "reml":
                fixed, design = fixed[:, :0], side_by_side([design, fixed], len(table))
            designs.append((fixed, design))
        return designs

    def cells(self, table: pd.DataFrame) -> Cells:
        """The rows of a table with an `area`, as cells."""
        link, directions = parts.cell_link(self.family)
        area = table["area"].to_numpy(float)
        return Cells(area, lambda span: _along(directions, self.designs(table.iloc[span])), link)

    def solver(self, backend: str | Backend = "cpu") -> Solver:
        """The model and its grid on a backend, prepared once."""
        if backend not in self._solvers:
            self._solvers[backend] = Solver(self.model, self.cells(self.grid.table), get_backend(backend))
        return self._solvers[backend]

    def scaled_for_responses(self) -> "Problem":
        """This problem, or where its fixed effects are very steep, the same with columns that suit them."""
        predictor = self.predictor
        has_priors = any(name in self.priors for name in self.effect_names)
        if self.parts > 1 or has_priors or self.family.support == "real":
            return self
        data = self.counts.batch
        fixed = self._effect_columns
        weights = steep_weights(fixed, data.response[0], data.offset[0])
        if weights is None:
            return self
        transform = predictor.transform @ rescaling(fixed, weights)
        return replace(self, predictor=replace(predictor, transform=transform))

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
            "propagate": self.propagate,
        }

    @classmethod
    def from_state(cls, state: State, survey: Survey, detection: AnyDetection | None) -> "Problem":
        multipliers = {each["name"]: Multiplier.from_state(each["state"]) for each in state["multipliers"]}
        return cls(
            Counts(survey, detection, multipliers, state["response"]),
            parts.restore_family(state["family"]),
            Predictor.from_state(state["predictor"]),
            Grid.over(survey.grid, survey.segments, survey.regions, state["time"]),
            restore_priors(state["priors"]),
            propagate=bool(state.get("propagate")),
        )

    @transient
    def _solvers(self) -> dict[str | Backend, Solver]:
        return {}

    @transient
    def _named(self) -> dict[str, Parameter]:
        """The family's and the terms' parameters, by their full names."""
        # A family names its parameters alike for any responses, and the survey's may yet be replaced.
        family = self.family.parameters(np.array([1.0, 2.0]))
        named = {f"{self.family.name} {parameter.name}": parameter for parameter in family}
        of_terms = [
            (f"{label} {parameter.name}", parameter)
            for label, precision in zip(self.term_labels, self._sharing.precisions, strict=True)
            for parameter in precision.parameters
        ]
        followers = dict(self._sharing.ties)
        return named | dict(pair for position, pair in enumerate(of_terms) if position not in followers)

    @transient
    def _sharing(self) -> Sharing:
        return sum((part.sharing for part in self.predictors), Sharing(()))

    @property
    def _named_parts(self) -> list[tuple[str, Predictor]]:
        return list(zip(self.prefixes, self.predictors, strict=True))

    @property
    def _homes(self) -> list[str | None]:
        """The part that each of the predictor's terms is kept to, if any."""
        homes = []
        for position in range(len(self.predictor.terms)):
            named = zip(parts.part_names(self.family), self.predictors, strict=True)
            holders = [name for name, part in named if position in part.positions]
            homes.append(holders[0] if len(holders) == 1 else None)
        return homes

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
        held = [np.array(fixed[span]) for span in self.effect_spans]
        predictor, segments = self.predictor, self.survey.segments
        if predictor.parts:
            pairs = zip(predictor.parts, held, strict=True)
            holding = [part.holding(own, segments) if own.any() else part for part, own in pairs]
            predictor = replace(predictor, parts=tuple(holding))
        elif any(fixed):
            predictor = predictor.holding(np.any(held, axis=0), segments)
        return replace(self, predictor=predictor, priors=priors)

    @cached_property
    def _effect_columns(self) -> np.ndarray:
        """Those of the fixed effects, which under REML are the design's last."""
        fixed, design = self._matrices
        return fixed if self.predictor.method == "ml" else as_dense(design[:, -len(self.effect_names) :])

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, Matrix]:
        pieces = _along(parts.row_directions(self.family), self.segment_designs())
        designs = [piece[1] for piece in pieces]
        design = sparse.vstack(designs, format="csr") if sparse.issparse(designs[0]) else np.vstack(designs)
        return np.vstack([piece[0] for piece in pieces]), design


def _time_column(model: Model, predictor: Predictor) -> str | None:
    columns = [model.time, *(traits(term).time_column for term in predictor.terms)]
    return next(filter(None, columns), None)


def _placed(matrices: Sequence[Matrix], part: int) -> Matrix:
    """One part's columns, with zeros in those of the others."""
    blocks = [matrix if at == part else _zeros_like(matrix) for at, matrix in enumerate(matrices)]
    return side_by_side(blocks, matrices[part].shape[0])


def _along(
    directions: np.ndarray, designs: list[tuple[np.ndarray, Matrix]]
) -> list[tuple[np.ndarray, Matrix]]:
    """The X and A of each of some combinations (any, parts) of the parts' predictors."""

    def combined(weights: np.ndarray, matrices: Sequence[Any]) -> Any:
        pairs = zip(weights, matrices, strict=True)
        first, *others = (matrix if weight == 1 else weight * matrix for weight, matrix in pairs if weight)
        return sum(others, first)

    fixed, latent = zip(*designs, strict=True)
    return [(combined(weights, fixed), combined(weights, latent)) for weights in directions]


def _zeros_like(matrix: Matrix) -> Matrix:
    return np.zeros_like(matrix) if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix.shape)
