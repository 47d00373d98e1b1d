"""A fitted model."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce
from densurf._support.reporting import number, shown, shown_by_name, text_table
from densurf._support.state import State
from densurf._support.transient import Portable, transient
from densurf.distance.platforms import AnyDetection
from densurf.engine.parameter import prior_loss
from densurf.model.approximation import Approximation
from densurf.model.carried import detection_shifts
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.deviance import deviance, deviance_explained
from densurf.model.estimate import Estimate
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.model.optimum import Optimum
from densurf.model.prediction import Prediction, estimate_of, predict_at, totals_summary
from densurf.model.priors import priors_state
from densurf.model.problem import Problem
from densurf.model.sources import DataSource
from densurf.model.spatial_indicators import has_positions, indicators_summary, spatial_indicators
from densurf.model.specification import Specification
from densurf.model.terms import FittedTerms
from densurf.survey.survey import Survey


@dataclass(frozen=True, eq=False)
class Fit(Fitted, Displayed, Portable):
    """A density surface fitted to a survey. Make one with `densurf.fit`.

    Attributes
    ----------
    cells : pandas.DataFrame
        The grid, with each cell's corrected `abundance` and `density`, its `plug_in`, and its `cv` from all
        sources.
    spatial_indicators : pandas.DataFrame
        A row for each time, from the plug-in surface: `centre_x` and `centre_y`, each with its `_se`;
        `area_occupied`, with its `_log_se`; and each one's 95% interval, `_lower` to `_upper`.
    coefficients : pandas.DataFrame
        The `estimate` and `se` of each fixed effect, on the scale of log density.
    terms : dict
        By label, each term's parameters, its `size`, and its effective degrees of freedom `edf`.
    term_tests : pandas.DataFrame
        A row for each term: its `edf`; the approximate `p_value` of a test that it is zero, given the
        estimated variances; and its `concurvity` from 0 to 1, which is mgcv's "worst".
    detection_shifts : pandas.DataFrame
        For a fit with `propagate`, by each `source` of error and for some of its segments (`where`): the
        mean `before`, with its `se`; the mean `after`; and the `shift` in standard errors.
    family_parameters : dict
        The family's, on their natural scales.
    observed, fitted : numpy.ndarray
        Each segment's response, and its expectation at the mode of the terms.
    log_likelihood : float
        The Laplace approximation of the marginal one, or under REML the restricted one. It includes the log
        density of any priors.
    aic : float
        The marginal AIC, without any priors. Compare it with `densurf.rank_fits`, which knows when not to.
    conditional_aic : float
        The AIC given the terms, which are charged their effective degrees of freedom. It compares fits to the
        same responses with any fixed effects, by ML or REML.
    edf : float
        The effective degrees of freedom of the terms and the formula together.
    deviance, deviance_explained : float
        The deviance, and the share explained of that of an intercept alone at the fit's Tweedie power or
        negative binomial theta, as in mgcv.
    deviance_explained_refitted : float
        The share against an intercept with its own Tweedie power. It depends on the unit of the response.
    survey : Survey
        The data.
    detection : Detection, Platforms or None
        The detection function in the offset.
    backend : str
        Where the fit was computed.
    checks : tuple of Check
        The checks that failed: those of the model, then those of its surface.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> round(fit.abundance().abundance, -2), round(fit.abundance("west").abundance, -2)
    (2700.0, 1500.0)
    >>> list(fit.terms), fit.summary()["family"]["name"]
    (['spde(x, y)'], 'tweedie')
    """

    problem: Problem
    optimum: Optimum
    prediction: Prediction
    backend: str
    notes: tuple[str, ...]
    model_checks: tuple[Check, ...] = ()

    @property
    def survey(self) -> Survey:
        return self.problem.survey

    @property
    def grid(self) -> Grid:
        """The cells that are predicted on, with their regions and times."""
        return self.problem.grid

    @property
    def counted(self) -> str:
        """What the totals are totals of."""
        if self.problem.counts.response.endswith("groups"):
            return "groups"
        is_count = self.problem.family.support == "counts" or self.survey.response is None
        return "animals" if is_count else "amount"

    @property
    def method(self) -> str:
        """Either "ml" or "reml"."""
        return self.problem.predictor.method

    @property
    def degrees_of_freedom(self) -> int:
        """The number of outer parameters that were estimated."""
        return sum(not parameter.fixed for parameter in self.problem.model.parameters)

    @property
    def unpenalised(self) -> list[np.ndarray]:
        """Each predictor's fixed columns."""
        return [self.problem.fixed_columns(part) for part in range(self.problem.parts)]

    @property
    def detection(self) -> AnyDetection | None:
        return self.problem.counts.detection

    @property
    def checks(self) -> tuple[Check, ...]:
        """The checks that failed: those of the model, then those of its surface."""
        return self.model_checks + self.prediction.checks

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.notes, *map(str, self.checks))

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """The total of the survey's grid or of one region, at one time or as the mean over them.

        Its CV takes in the detection function by the delta method, or inside the fit with `propagate`.

        Parameters
        ----------
        region : optional
            A value of the grid's column of regions. The default is the whole grid.
        time : optional
            One of the grid's times. The default is the mean over them.

        Returns
        -------
        Estimate
            The bias-corrected total, with its CV and interval.
        """
        if region is None or time is None or self.prediction.has_pairs or not len(self.problem.grid.table):
            return self.prediction.abundance(region, time=time)
        shares = self.problem.grid.shares_of(region, time)
        return estimate_of(
            shares, self.prediction, self._kept_approximation.total_covariances(shares)[:, 0, 0]
        )

    @cached_property
    def spatial_indicators(self) -> pd.DataFrame:
        """The centre of gravity and the effective area occupied at each time, from the plug-in surface.

        Returns
        -------
        pandas.DataFrame
            A row for each time. `centre_x` and `centre_y`, each with its `_se`; `area_occupied`, the total
            over the abundance-weighted mean density, with its `_log_se`; and each one's 95% interval,
            `_lower` to `_upper`.

        Examples
        --------
        >>> import densurf
        >>> grid = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "area": 1.0})
        >>> hauls = grid.assign(catch=[10, 30, 10, 30])
        >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
        >>> fit = densurf.fit(survey, family="poisson", formula="x")
        >>> fit.spatial_indicators[["centre_x", "area_occupied"]].round(2).to_numpy().tolist()
        [[0.75, 3.2]]
        """
        return spatial_indicators(self.problem, self.optimum, self.prediction, self.solve_latent)

    @property
    def indicators_by_time(self) -> State:
        """What `spatial_indicators` add to each time in a summary."""
        grid = self.problem.grid
        return indicators_summary(self.spatial_indicators) if grid.times and has_positions(grid) else {}

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's `abundance`, `density`, `plug_in`, and `cv` from all sources."""
        return self.prediction.cells

    def predict(self, grid: Any, *, regions: str | None = None) -> Prediction:
        """The surface on another grid.

        Parameters
        ----------
        grid : table or path
            Cells with an `area` and the model's covariates, in the survey's units.
        regions : str, optional
            A column of that grid, with one total for each of its values.

        Returns
        -------
        Prediction
            Its cells and totals, with the checks that it fails.

        Examples
        --------
        >>> fit = densurf.example_fit()
        >>> shallows = fit.survey.grid.query("depth < 40")
        >>> round(fit.predict(shallows).abundance().abundance, -2)
        1200.0
        """
        table = self.survey.read_grid(grid)
        problem = self.problem.on(
            Grid.over(table, self.survey.segments, regions, self.problem.grid.time_column)
        )
        prediction = predict_at(problem, problem.solver(), self.optimum)
        announce([*(note for note in problem.grid.notes if note not in self.notes), *prediction.warnings])
        return prediction

    def covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """The plug-in and corrected covariances (2, totals, totals) of any `shares` (totals, cells)."""
        return self.approximation().total_covariances(shares)

    def approximation(self, backend: str = "cpu") -> Approximation:
        return Approximation(self.problem.solver(backend), self.problem.batch, self.optimum)

    @property
    def data_sources(self) -> tuple[DataSource, ...]:
        problem = self.problem
        parameters = np.arange(len(self.optimum.theta))[problem.model.block_parameters[-1]]
        variables = (*problem.predictor.variables, *(self.detection.variables if self.detection else ()))
        responses = self.observed, problem.counts.batch.weights[0]
        segments = self.survey.segments
        return (
            DataSource("segments", segments, problem.family, *responses, parameters, self._eta, variables),
        )

    def _eta(self, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        model = self.problem.model
        fixed = self.problem.batch.offset[0] + model.fixed @ theta[: len(model.effects)]
        return np.asarray(fixed + (model.design @ latent.T).T)[:, self.problem.predictor_rows]

    @property
    def observed(self) -> np.ndarray:
        """Each segment's response."""
        return np.asarray(self.problem.counts.batch.response[0])

    @property
    def fitted(self) -> np.ndarray:
        """Each segment's expected response, at the mode of the terms."""
        return self.optimum.fitted(self.problem)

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
    def aic(self) -> float:
        """The marginal AIC, without any priors. Compare it with `densurf.rank_fits`, which knows when not to.

        Under REML it counts no fixed effects, and takes their columns as orthonormal, so that their units
        do not matter.
        """
        parameters = self.problem.model.parameters
        prior = float(prior_loss(parameters, self.optimum.theta[None])[0][0])
        return 2 * (self.optimum.value - prior) + 2 * sum(not each.fixed for each in parameters)

    @cached_property
    def conditional_aic(self) -> float:
        """The AIC given the terms, which are charged their effective degrees of freedom.

        It compares fits to the same responses with any fixed effects, by ML or REML.

        Examples
        --------
        >>> field = densurf.example_fit()
        >>> field.conditional_aic < densurf.fit(field.survey, detection=field.detection).conditional_aic
        True
        """
        return self._effects.conditional_aic()

    @cached_property
    def term_tests(self) -> pd.DataFrame:
        """An approximate test that each term is zero, and how nearly the rest of the model can imitate it.

        Returns
        -------
        pandas.DataFrame
            A row for each term: its `edf`, its `p_value` given the estimated variances, and its `concurvity`
            from 0 to 1, which is mgcv's "worst".

        Examples
        --------
        >>> bool(densurf.example_fit().term_tests["p_value"].iloc[0] < 0.05)
        True
        """
        return self._effects.tests()

    @cached_property
    def detection_shifts(self) -> pd.DataFrame:
        """Detection before and after a fit that propagates its error.

        Returns
        -------
        pandas.DataFrame
            For each `source`, a detection function or a multiplier with a CV, and for some of its segments
            (`where`): the mean `before`, with its `se`; the mean `after`; and the `shift` in standard errors.

        Examples
        --------
        >>> plain = densurf.example_fit()
        >>> shifts = densurf.fit(plain.survey, detection=plain.detection, propagate=True).detection_shifts
        >>> bool(shifts["shift"].abs().max() < 2)
        True
        """
        problem = self.problem
        if not problem.propagate:
            raise InputError("This fit leaves detection as it was. Fit the model with propagate=True.")
        return detection_shifts(problem.counts, problem.carried @ self.optimum.latent[problem.carried_span])

    @property
    def family_parameters(self) -> dict[str, float]:
        return self.problem.family.describe(self.optimum.family_theta(self.problem))

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and `se` of each fixed effect, on the scale of log density."""
        return self._effects.coefficients()

    @cached_property
    def terms(self) -> dict[str, dict[str, float]]:
        """Each term's parameters, its `size`, and its effective degrees of freedom `edf`."""
        return self._effects.describe()

    def smooth(self, term: str, at: pd.DataFrame | None = None) -> pd.DataFrame:
        """One term's effect on log density.

        Parameters
        ----------
        term : str
            Its label in `terms`.
        at : pandas.DataFrame, optional
            Values of the term's columns. The default spans those of the segments.

        Returns
        -------
        pandas.DataFrame
            Those columns, with the `effect`, its `se`, and the pointwise 95% band `lower` to `upper`. The
            band takes in the uncertainty of the term's parameters.

        Examples
        --------
        >>> list(densurf.example_fit().smooth("spde(x, y)", pd.DataFrame({"x": [20], "y": [35]})))
        ['x', 'y', 'effect', 'se', 'lower', 'upper']
        """
        return self._effects.smooth(term, at)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the terms and the formula together."""
        formula = np.count_nonzero(self.problem.formula_effects)
        return float(formula + sum(term["edf"] for term in self.terms.values()))

    @property
    def deviance(self) -> float:
        return deviance(self.problem, self.optimum.eta(self.problem), self.optimum.family_theta(self.problem))

    @cached_property
    def deviance_explained(self) -> float:
        """Against an intercept alone, at the fit's Tweedie power. NaN if that leaves none to explain."""
        return deviance_explained(self.problem, self.optimum)

    @cached_property
    def deviance_explained_refitted(self) -> float:
        """Against an intercept with its own Tweedie power. It depends on the unit of the response."""
        if all(parameter.role != "power" for parameter in self.problem.model.parameters):
            return self.deviance_explained
        return deviance_explained(self.problem, self.optimum, refit_power=True)

    def solve_latent(self, vectors: np.ndarray) -> np.ndarray:
        """H^-1 b for each row b of `vectors` (count, latent). H^-1 is the latent covariance given theta."""
        return self._effects.solve(vectors)

    def summary(self) -> State:
        """The model's section of `summary.json`, before any bootstrap."""
        problem = self.problem
        return {
            "converged": True,
            "latent": sum(precision.size for precision in problem.model.precisions),
            "log_likelihood": number(self.log_likelihood),
            "aic": number(self.aic),
            "conditional_aic": number(self.conditional_aic),
            "family": {"name": problem.family.name, **self.family_parameters},
            "method": problem.predictor.method,
            "backend": self.backend,
            "deviance": number(self.deviance),
            "deviance_explained": number(self.deviance_explained),
            "deviance_explained_refitted": number(self.deviance_explained_refitted),
            "edf": number(self.edf),
            "coefficients": {
                name: {k: number(v) for k, v in row.items()} for name, row in self.coefficients.iterrows()
            },
            "terms": {
                label: {name: value if name == "size" else number(value) for name, value in values.items()}
                | {name: number(self.term_tests[name][label]) for name in ("p_value", "concurvity")}
                for label, values in self.terms.items()
            },
            **({"priors": priors_state(problem.priors)} if problem.priors else {}),
            **({"detection_shifts": self.detection_shifts.to_dict("records")} if problem.propagate else {}),
            "checks": checks_state(self.checks),
            **totals_summary(problem.grid, self.abundance, self.indicators_by_time),
        }

    def to_state(self) -> State:
        """All but the survey and the detection function, which a run's models share."""
        return {
            "problem": self.problem.to_state(),
            "specification": self.problem.stated and self.problem.stated.to_state(),
            "optimum": {field.name: getattr(self.optimum, field.name) for field in fields(Optimum)},
            "prediction": self.prediction.to_state(),
            "backend": self.backend,
            "notes": list(self.notes),
            "checks": checks_state(self.model_checks),
        }

    @classmethod
    def from_state(cls, state: State, survey: Survey, detection: AnyDetection | None) -> "Fit":
        problem = Problem.from_state(state["problem"], survey, detection)
        if stated := state.get("specification"):
            problem = replace(problem, stated=Specification.from_state(stated, problem.specification))
        prediction = Prediction.from_state(state["prediction"], problem.grid)
        notes, checks = tuple(state["notes"]), restore_checks(state["checks"])
        return cls(problem, Optimum(**state["optimum"]), prediction, state["backend"], notes, checks)

    def __str__(self) -> str:
        problem, method = self.problem, self.problem.predictor.method.upper()
        effects = [
            [name, shown(row["estimate"]), shown(row["se"])] for name, row in self.coefficients.iterrows()
        ]
        shifts = self.detection_shifts if problem.propagate else pd.DataFrame()
        lines = [
            f"{problem.family.name} by {method} on {len(self.observed):,} segments. "
            + shown_by_name({"log-likelihood": self.log_likelihood, **self.family_parameters}),
            *text_table(["effect", "estimate", "se"], effects),
            *(f"{label}: {shown_by_name(values)}" for label, values in self.terms.items()),
            *(text_table(list(shifts), shifts.to_numpy().tolist()) if len(shifts) else []),
            *([f"Abundance: {self.abundance()}"] if len(problem.grid.table) else []),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)

    @transient
    def _kept_approximation(self) -> Approximation:
        return self.approximation()

    @transient
    def _effects(self) -> FittedTerms:
        return FittedTerms(self.problem, self.optimum)
