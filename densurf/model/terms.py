"""What a fit says of each part of its predictor: coefficients, degrees of freedom, and smooths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, suggest
from densurf._support.intervals import Z_95
from densurf.bases.protocol import Term
from densurf.bases.traits import traits
from densurf.engine.laplace import Mode
from densurf.engine.structure import as_dense
from densurf.likelihoods.parts import coupling_of
from densurf.model.approximation import Approximation
from densurf.model.degrees_of_freedom import shrinkage
from densurf.model.optimum import Optimum
from densurf.model.problem import Problem
from densurf.tables.columns import is_numeric, require_columns

_CURVE_POINTS = 100
_SURFACE_POINTS = 1000
_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class FittedTerms:
    """The Gaussian approximation at an optimum, on the CPU."""

    problem: Problem
    optimum: Optimum

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """H^-1 b for each row b of `vectors` (count, latent)."""
        return np.asarray(self.problem.solver().laplace.system.solve(self._mode.factor, vectors))

    def coefficients(self) -> pd.DataFrame:
        problem, optimum = self.problem, self.optimum
        transform, count = problem.effect_transform, len(optimum.theta)
        if problem.predictor.method == "reml":
            positions = np.arange(len(optimum.latent))[-len(transform) :]
            transform = np.pad(transform, ((0, 0), (count, 0)))
        else:
            positions = np.empty(0, dtype=int)
            transform = np.pad(transform, ((0, 0), (0, count - len(transform))))
        estimate = transform @ np.concatenate([optimum.theta, optimum.latent[positions]])
        covariance = self._approximation.coefficient_covariance(transform, positions, positions >= 0)
        se = np.sqrt(np.maximum(np.diagonal(covariance), 0))
        return pd.DataFrame({"estimate": estimate, "se": se}, index=problem.effect_names)

    def describe(self) -> dict[str, dict[str, float]]:
        """Each term's parameters, `size` and `edf`, which is size - tr(F^-1 Q) (Wood 2017, section 6.1.2)."""
        problem, model = self.problem, self.problem.model
        if not problem.terms:
            return {}
        binary = problem.family.support == "binary"
        means = self.optimum.fitted(problem) if binary else np.exp(self.optimum.eta(problem))
        # A coupled family's second derivatives are not linear in the response.
        taken = shrinkage(self._approximation, None if coupling_of(problem.family) else means, binary)
        found = {}
        for index, label in enumerate(problem.term_labels):
            part, position = self._places[index]
            predictor = problem.predictors[part]
            term = predictor.terms[position]
            size = int(term.precision.size + np.count_nonzero(predictor.owners == position))
            parameters = term.describe(self.optimum.theta[model.precision_parameters[index]])
            found[label] = {**parameters, "size": size, "edf": max(size - taken[index], 0.0)}
        return found

    def smooth(self, label: str, at: pd.DataFrame | None) -> pd.DataFrame:
        problem = self.problem
        require_kind("term", label, str)
        require_kind("at", at, pd.DataFrame | None)
        if label not in problem.term_labels:
            raise InputError(f"The model has no term '{label}'. {suggest(label, problem.term_labels)}")
        index = problem.term_labels.index(label)
        term = problem.terms[index]
        table = _points_of(term, problem.survey.segments) if at is None else at
        step = max(1, _ENTRIES_AT_ONCE // problem.model.latent)
        pieces = [
            self._combine(*self._columns(term.design(table.iloc[start : start + step]), index))
            for start in range(0, len(table), step)
        ]
        effect, se = np.hstack([np.empty((2, 0)), *pieces])
        reach = Z_95 * se
        found = table.assign(effect=effect, se=se, lower=effect - reach, upper=effect + reach)
        found.attrs = {"on": list(term.on)}
        return found

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        """Each term's part, and its position among that part's terms."""
        counts = [len(predictor.terms) for predictor in self.problem.predictors]
        return [(part, position) for part, count in enumerate(counts) for position in range(count)]

    @cached_property
    def _approximation(self) -> Approximation:
        return Approximation(self.problem.solver(), self.problem.batch, self.optimum)

    @property
    def _mode(self) -> Mode:
        return self._approximation.mode

    @property
    def _penalised(self) -> int:
        return sum(precision.size for precision in self.problem.model.precisions)

    def _columns(self, design: np.ndarray | sparse.csr_array, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A term's design as weights on all the engine's fixed effects, and on all its penalised values."""
        problem, design = self.problem, as_dense(design)
        part, position = self._places[index]
        predictor = problem.predictors[part]
        size = predictor.terms[position].precision.size
        first = len(predictor.formula.names) + sum(term.unpenalised for term in predictor.terms[:position])
        kept = predictor.kept[first : first + predictor.terms[position].unpenalised]
        rows = problem.effect_transform[problem.effect_spans[part]][predictor.owners == position]
        penalised = np.zeros((len(design), self._penalised))
        own = problem.model.precision_latent[index]
        penalised[:, own] = design[:, :size]
        return design[:, size:][:, kept] @ rows, penalised

    def _combine(self, fixed: np.ndarray, penalised: np.ndarray) -> np.ndarray:
        """The values and standard errors (2, rows) of linear combinations, with the variance of theta."""
        optimum, outer, inner = self.optimum, fixed, penalised
        if self.problem.predictor.method == "reml":
            outer, inner = fixed[:, :0], np.hstack([penalised, fixed])
        values = outer @ optimum.theta[: outer.shape[1]] + inner @ optimum.latent
        return np.array([values, optimum.standard_errors(outer, inner, self.solve)])


def inputs_of(term: Term, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The columns that a term reads, and the names of those that it reads as numbers and not as labels."""
    labels = traits(term).factors
    columns = require_columns(table, term.on, "a term", factors=labels)
    return columns, [name for name in term.on if name not in labels and is_numeric(columns[name])]


def _points_of(term: Term, segments: pd.DataFrame) -> pd.DataFrame:
    """Where to draw a term: along one variable at each level, or else at an even sample of the segments."""
    columns, numeric = inputs_of(term, segments)
    labels = [name for name in term.on if name not in numeric]
    columns = columns.astype(dict.fromkeys(labels, "category"))
    distinct = columns.drop_duplicates().sort_values(list(term.on), ignore_index=True)
    if len(numeric) != 1:
        step = -(-len(distinct) // _SURFACE_POINTS) if numeric else 1
        return distinct.iloc[::step].reset_index(drop=True)
    values = columns[numeric[0]]
    curve = pd.DataFrame({numeric[0]: np.linspace(values.min(), values.max(), _CURVE_POINTS)})
    return distinct[labels].drop_duplicates().merge(curve, how="cross")[list(term.on)] if labels else curve
