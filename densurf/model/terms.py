"""What a fit says of each part of its predictor: coefficients, degrees of freedom, and smooths."""

import math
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
from densurf.engine.backend import Matrix
from densurf.engine.laplace import Mode
from densurf.engine.structure import as_dense
from densurf.likelihoods.parts import coupling_of, log_density
from densurf.model.approximation import Approximation
from densurf.model.concurvity import worst_concurvity
from densurf.model.information import FisherInformation
from densurf.model.optimum import Optimum
from densurf.model.predictor import side_by_side
from densurf.model.problem import Problem
from densurf.model.term_tests import p_value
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
        taken = self._shrinkage
        found = {}
        for index, label in enumerate(problem.term_labels):
            part, position = self._places[index]
            predictor = problem.predictors[part]
            term = predictor.terms[position]
            size = int(term.precision.size + np.count_nonzero(predictor.owners == position))
            parameters = term.describe(self.optimum.theta[model.precision_parameters[index]])
            found[label] = {**parameters, "size": size, "edf": max(size - taken[index], 0.0)}
        return found

    def tests(self) -> pd.DataFrame:
        """Each term's `edf`, `p_value` and `concurvity`."""
        problem = self.problem
        optimum = self.optimum
        rows = {}
        model, count = problem.model, len(problem.survey.segments)
        estimates = np.concatenate([optimum.theta[: len(model.effects)], optimum.latent])
        has_dispersion = problem.family.support not in ("counts", "binary")
        freedom = max(count - self.edf, 1.0) if has_dispersion else math.inf
        information = self._information() if problem.terms else None
        for index, (label, term) in enumerate(self.describe().items()):
            assert information is not None
            picks, own, others = self._apart(index)
            part = self._places[index][0]
            on_rows = sparse.eye_array(model.rows, count, k=-part * count, format="csr") @ own
            is_penalised = picks.shape[0] == model.precisions[index].size
            chance = p_value(information, estimates, picks, on_rows, freedom, is_penalised=is_penalised)
            rows[label] = [term["edf"], chance, worst_concurvity(own, others)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "p_value", "concurvity"])

    @property
    def edf(self) -> float:
        """That of all the coefficients together."""
        model = self.problem.model
        return len(model.effects) + model.latent - sum(self._shrinkage)

    def conditional_aic(self) -> float:
        """-2 log p(y | terms) + 2 tr(V B'WB), where V allows for the variances being estimated.

        That is the first-order correction of Wood, Pya and Saefken (2016). The family's parameters count one
        each, and errors of detection are charged what they cost the likelihood of the distances.
        """
        problem, optimum, model = self.problem, self.optimum, self.problem.model
        family, effects = model.block_parameters[-1], len(model.effects)
        eta, theta = optimum.eta(problem)[None], optimum.family_theta(problem)[None]
        log_likelihood = log_density(problem.family, problem.counts.batch.response[0], eta, theta).sum()
        held = sum(each.fixed for each in model.effects)
        freedom = self.edf - held + sum(not each.fixed for each in model.parameters[family])
        variances = np.flatnonzero(~optimum.held & (np.arange(len(optimum.theta)) >= family.stop))
        if variances.size:
            # One SD of each independent error in the variances, with the fixed effects following it.
            sizes, vectors = np.linalg.eigh(np.nan_to_num(optimum.covariance[np.ix_(variances, variances)]))
            moves = (optimum.covariance[:, variances] @ vectors[:, sizes > 0] / np.sqrt(sizes[sizes > 0])).T
            moves[:, effects : family.stop] = 0.0
            information = self._information()
            changes = information.predictors(np.hstack([moves[:, :effects], moves @ optimum.latent_slopes]))
            freedom += float(np.sum(changes**2 * information.weights))
        errors = optimum.latent[problem.carried_span]
        return float(-2 * log_likelihood + errors @ errors + 2 * freedom)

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

    def _information(self) -> FisherInformation:
        """It holds a factor, so it is not kept."""
        problem = self.problem
        binary = problem.family.support == "binary"
        means = self.optimum.fitted(problem) if binary else np.exp(self.optimum.eta(problem))
        # A coupled family's second derivatives are not linear in the response.
        return FisherInformation(self._approximation, None if coupling_of(problem.family) else means, binary)

    @cached_property
    def _shrinkage(self) -> list[float]:
        return self._information().shrinkage() if self.problem.model.precisions else []

    def _apart(self, index: int) -> tuple[sparse.csr_array, Matrix, Matrix]:
        """What picks a term's coefficients from the fixed effects and then the latent values, its columns
        on the segments, and those of the rest of its part."""
        problem, model = self.problem, self.problem.model
        part, position = self._places[index]
        predictor, count = problem.predictors[part], len(problem.survey.segments)
        design, effects = model.design[part * count : (part + 1) * count], len(model.effects)
        fixed = problem.fixed_columns(part) @ np.linalg.inv(predictor.transform)
        owned = predictor.owners == position
        beside = [at for at, (home, _) in enumerate(self._places) if home == part and at != index]
        span = model.precision_latent[index]
        own = side_by_side([design[:, span], fixed[:, owned]], count)
        others = side_by_side(
            [*(design[:, model.precision_latent[at]] for at in beside), fixed[:, ~owned]], count
        )
        unpenalised = np.zeros((np.count_nonzero(owned), effects + model.latent))
        transform = problem.effect_transform[problem.effect_spans[part]][owned]
        first = 0 if effects else self._penalised
        unpenalised[:, first : first + transform.shape[1]] = transform
        penalised = sparse.eye_array(span.stop - span.start, effects + model.latent, k=effects + span.start)
        return sparse.vstack([penalised, sparse.csr_array(unpenalised)], format="csr"), own, others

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
