"""A fitted model."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf.analysis.detection import Detection
from densurf.analysis.estimate import Estimate
from densurf.analysis.grid import Grid
from densurf.analysis.model import Model
from densurf.analysis.prediction import Prediction, log_variances
from densurf.analysis.problem import Problem
from densurf.analysis.reporting import number, shown, text_table
from densurf.engine.laplace import Mode
from densurf.engine.solver import Solver
from densurf.engine.uncertainty import Sensitivities, latent_covariances, outer_covariances, sensitivities
from densurf.state import State
from densurf.survey.survey import Survey


@dataclass(frozen=True, eq=False)
class Optimum:
    """The engine's parameters `theta` and mode `latent`, with the Laplace objective's `value` there.

    `curvature` is the outer Hessian, `covariance` that of theta, and `latent_slopes` (parameters, latent) the
    mode's derivative in theta.
    """

    theta: np.ndarray
    latent: np.ndarray
    value: float
    curvature: np.ndarray
    covariance: np.ndarray
    latent_slopes: np.ndarray

    def eta(self, problem: Problem) -> np.ndarray:
        """The predictor at the engine's rows, with the offset."""
        model = problem.model
        return np.asarray(
            problem.batch.offset[0]
            + model.fixed @ self.theta[: len(model.effects)]
            + model.design @ self.latent
        )

    def family_theta(self, problem: Problem) -> np.ndarray:
        return self.theta[problem.model.block_parameters[-1]]


@dataclass(frozen=True, eq=False)
class Fit:
    """A density surface fitted to a survey. Make one with `densurf.fit`."""

    problem: Problem
    optimum: Optimum
    prediction: Prediction
    backend: str
    notes: tuple[str, ...]

    @property
    def survey(self) -> Survey:
        return self.problem.survey

    @property
    def detection(self) -> Detection | None:
        return self.problem.counts.detection

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notes

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The total of the survey's grid, of one region, or at one time.

        Its CV takes in the detection function by the delta method. A bootstrap does so by refitting.
        """
        return self.prediction.abundance(region, time=time)

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's `abundance`, `density`, `plug_in`, and `cv` from all sources."""
        return self.prediction.cells

    def predict(self, grid: Any, *, regions: str | None = None) -> Prediction:
        """The surface on another grid: a file or a data frame, in the survey's units."""
        table = self.survey.read_grid(grid)
        problem = self.problem.on(
            Grid.over(table, self.survey.segments, regions, self.problem.grid.time_column)
        )
        return predict_at(problem, problem.solver(), self.optimum)

    def covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """The plug-in and corrected covariances (2, totals, totals) of any `shares` (totals, cells) of the grid."""
        solver = self.problem.solver()
        return _covariances(
            self.problem, solver, self.optimum, _slopes(self.problem, solver, self.optimum), shares
        )

    @property
    def observed(self) -> np.ndarray:
        """Each segment's response."""
        return np.asarray(self.problem.counts.batch.response[0])

    @property
    def fitted(self) -> np.ndarray:
        """Each segment's expected response, at the mode of the terms."""
        return _fitted(self.problem, self.optimum)

    @property
    def log_likelihood(self) -> float:
        """The Laplace approximation of the marginal, or under REML the restricted, log-likelihood.

        It includes the log density of any priors.
        """
        reml = self.problem.predictor.method == "reml"
        return -self.optimum.value + (
            float(np.linalg.slogdet(self.problem.effect_transform)[1]) if reml else 0.0
        )

    @property
    def family_parameters(self) -> dict[str, float]:
        return self.problem.family.describe(self.optimum.family_theta(self.problem))

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and `se` of each fixed effect, on the scale of log density."""
        problem, optimum = self.problem, self.optimum
        transform, count = problem.effect_transform, len(problem.effect_names)
        if problem.predictor.method == "ml":
            values, covariance = optimum.theta[:count], optimum.covariance[:count, :count]
        else:
            unit = np.eye(count, problem.model.latent, problem.model.latent - count)
            slopes = optimum.latent_slopes[:, -count:]
            values = optimum.latent[-count:]
            covariance = self.solve_latent(unit)[:, -count:] + slopes.T @ optimum.covariance @ slopes
        se = np.sqrt(np.diag(transform @ covariance @ transform.T))
        return pd.DataFrame({"estimate": transform @ values, "se": se}, index=problem.effect_names)

    @cached_property
    def terms(self) -> dict[str, dict[str, float]]:
        """Each term's parameters, its `size`, and its effective degrees of freedom `edf`."""
        problem, model, mode = self.problem, self.problem.model, self._mode
        system, predictor = problem.solver().laplace.system, problem.predictor
        shrunk = (
            system.traces(mode.inverse, 1)[0]
            * mode.inputs.coefficients[0, : problem.solver().laplace.prior.count]
        )
        owners = np.repeat(
            np.arange(len(model.precisions)), [len(p.combination.matrices) for p in model.precisions]
        )
        found = {}
        for index, (label, own) in enumerate(
            zip(problem.term_labels, model.precision_parameters, strict=True)
        ):
            position = index % len(predictor.terms)
            term = predictor.terms[position]
            size = term.precision.size + np.count_nonzero(predictor.owners == position)
            edf = float(size - shrunk[owners == index].sum())
            found[label] = {**term.describe(self.optimum.theta[own]), "size": int(size), "edf": edf}
        return found

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the terms and the formula together."""
        formula = self.problem.parts * np.count_nonzero(self.problem.predictor.owners < 0)
        return float(formula + sum(term["edf"] for term in self.terms.values()))

    @property
    def deviance(self) -> float:
        return _deviance(
            self.problem, self.optimum.eta(self.problem), self.optimum.family_theta(self.problem)
        )

    @cached_property
    def deviance_explained(self) -> float:
        """Against a model with an intercept alone, refitted in full. NaN if that does not converge."""
        counts = self.problem.counts
        bare = replace(counts.survey, grid=None)
        null = Problem.build(
            bare,
            Model((), self.problem.family, response=counts.response),
            counts.detection,
            counts.multipliers,
        )
        solution = null.solver().solve(null.batch)
        theta = solution.theta[0]
        eta = null.batch.offset[0] + null.model.fixed @ theta[: null.parts]
        return (
            1 - self.deviance / _deviance(null, eta, theta[null.parts :]) if solution.converged[0] else np.nan
        )

    def solve_latent(self, vectors: np.ndarray) -> np.ndarray:
        """H^-1 b for each row b of `vectors` (count, latent), where H^-1 is the latent covariance given theta."""
        return np.asarray(self.problem.solver().laplace.system.solve(self._mode.factor, vectors))

    def summary(self) -> State:
        """The model's section of `summary.json`, before any bootstrap."""
        problem = self.problem
        return {
            "converged": True,
            "latent": sum(precision.size for precision in problem.model.precisions),
            "log_likelihood": number(self.log_likelihood),
            "family": {"name": problem.family.name, **self.family_parameters},
            "method": problem.predictor.method,
            "backend": self.backend,
            "deviance": number(self.deviance),
            "deviance_explained": number(self.deviance_explained),
            "edf": number(self.edf),
            "coefficients": {
                name: {k: number(v) for k, v in row.items()} for name, row in self.coefficients.iterrows()
            },
            "terms": self.terms,
            **totals_summary(problem.grid, self.abundance),
        }

    def to_state(self) -> State:
        """All but the survey and the detection function, which a run's models share."""
        return {
            "problem": self.problem.to_state(),
            "optimum": {field.name: getattr(self.optimum, field.name) for field in fields(Optimum)},
            "prediction": self.prediction.to_state(),
            "backend": self.backend,
            "notes": list(self.notes),
        }

    @classmethod
    def from_state(cls, state: State, survey: Survey, detection: Detection | None) -> "Fit":
        problem = Problem.from_state(state["problem"], survey, detection)
        prediction = Prediction.from_state(state["prediction"], problem.grid)
        return cls(problem, Optimum(**state["optimum"]), prediction, state["backend"], tuple(state["notes"]))

    def __str__(self) -> str:
        def described(values: dict[str, float]) -> str:
            return ", ".join(f"{name} {shown(value)}" for name, value in values.items())

        problem = self.problem
        effects = [
            [name, shown(row["estimate"]), shown(row["se"])] for name, row in self.coefficients.iterrows()
        ]
        lines = [
            f"{problem.family.name} by {problem.predictor.method.upper()} on {len(self.observed):,} segments. "
            + described({"log-likelihood": self.log_likelihood, **self.family_parameters}),
            *text_table(["effect", "estimate", "se"], effects),
            *(f"{label}: {described(values)}" for label, values in self.terms.items()),
            *([f"Abundance: {self.abundance()}"] if len(problem.grid.table) else []),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_mode"}

    @cached_property
    def _mode(self) -> Mode:
        return (
            self.problem.solver()
            .evaluate(self.problem.batch, self.optimum.theta[None], self.optimum.latent)
            .mode
        )


def totals_summary(grid: Grid, abundance: Any) -> State:
    """The totals' part of a summary, from a function such as `Fit.abundance`."""
    if len(grid.table) == 0:
        return {}
    groups = {
        "regions": {region: abundance(region).summary() for region in grid.regions},
        "times": {time: abundance(time=time).summary() for time in grid.times},
    }
    return {**abundance().summary(), **{key: group for key, group in groups.items() if group}}


def predict_at(
    problem: Problem, solver: Solver, optimum: Optimum, slopes: Sensitivities | None = None
) -> Prediction:
    """The prediction on a problem's grid."""
    slopes = slopes or _slopes(problem, solver, optimum)
    surface = solver.correction(solver.evaluate(problem.batch, optimum.theta[None], optimum.latent).mode, 1)
    added = problem.counts.added_cvs(_fitted(problem, optimum))
    return Prediction(
        problem.grid,
        surface.plug_in[0],
        surface.corrected[0],
        log_variances(surface, slopes, optimum.covariance[None])[0],
        _covariances(problem, solver, optimum, slopes, problem.grid.shares),
        dict(zip(("detection", "multipliers"), map(float, added), strict=True)),
    )


def _slopes(problem: Problem, solver: Solver, optimum: Optimum) -> Sensitivities:
    guide = solver.guide(problem.batch, optimum.theta, optimum.latent)
    return sensitivities(solver, problem.batch, optimum.theta[None], optimum.latent[None], guide)


def _covariances(
    problem: Problem, solver: Solver, optimum: Optimum, slopes: Sensitivities, shares: sparse.csr_array
) -> np.ndarray:
    inner = latent_covariances(solver, problem.batch, optimum.theta[None], optimum.latent[None], shares)
    return np.asarray(inner + outer_covariances(slopes, optimum.covariance[None], shares))[:, 0]


def _fitted(problem: Problem, optimum: Optimum) -> np.ndarray:
    return problem.family.moments(optimum.eta(problem), optimum.family_theta(problem))[0]


def _deviance(problem: Problem, eta: np.ndarray, theta: np.ndarray) -> float:
    return float(problem.family.deviance(problem.counts.batch.response[0], eta, theta).sum())
