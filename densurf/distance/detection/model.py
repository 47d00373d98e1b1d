"""A fitted detection function."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.arguments import require_kind
from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf.distance.detection.goodness import goodness_of_fit
from densurf.distance.detection.window import Window, sighting_table
from densurf.distance.detection_covariates import require_covariates
from densurf.engine.backend import Backend
from densurf.likelihoods.detection import fitting, sampling
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve, Settings
from densurf.likelihoods.detection.likelihood import DistanceLikelihood, distinct_rows, jacobian
from densurf.survey.survey import Survey
from densurf.tables.formula import Formula


@dataclass(frozen=True, eq=False)
class Detection(Displayed):
    """A detection function g(x), at most 1, fitted by maximum likelihood. `fit_detection` makes one.

    Attributes
    ----------
    key, description : str
        The form of the curve, and the whole model in a few words.
    left, right : float
        The truncation distances, in the survey's unit of distance.
    n : int
        The number of sightings fitted.
    names : tuple of str
        The parameters in order: the log of the key's shape, the coefficients of the log scale, then those of
        the adjustments.
    estimates, standard_errors : numpy.ndarray
        In that order. A coefficient that the data do not determine has a standard error of NaN.
    covariance : numpy.ndarray
        The inverse of the summed outer products of the scores, as in mrds.
    log_likelihood, aic : float
        Compare them only between fits to the same distances.
    average_p, average_p_cv : float
        The mean chance of detection in the covered area, n over the sum of 1 / p, and its CV as mrds gives
        it.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Notes
    -----
    Of the other fields, `used` marks the rows of the survey's sightings that were fitted, `point` is the
    optimum on the likelihood's working scale, and `uncertain` names the coefficients that have too few
    sightings behind them for a standard error.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> detection.curve([0, 0.5, 1]).round(1).tolist()
    [1.0, 0.6, 0.2]
    >>> detection.probability(survey.segments).shape, detection.summary()["model"]
    ((144,), 'half_normal')
    """

    window: Window
    formula: Formula
    likelihood: DistanceLikelihood
    point: np.ndarray
    used: np.ndarray
    unit: str
    uncertain: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def left(self) -> float:
        return self.window.left

    @property
    def right(self) -> float:
        return self.window.right

    @property
    def key(self) -> str:
        return self._curve.key

    @property
    def n(self) -> int:
        return len(self.likelihood.lower)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that a table needs for `probability`."""
        return tuple(self.formula.variables)

    @property
    def names(self) -> tuple[str, ...]:
        key, adjustments = self._curve.key_function, self._curve.adjustments
        return (
            *(["log_shape"] if key.has_shape else []),
            *(self.formula.names if key.has_scale else []),
            *(f"{adjustments.series}[{order}]" for order in adjustments.orders),
        )

    @property
    def description(self) -> str:
        """The model in a few words, such as "hazard_rate + cosine(2) ~ beaufort"."""
        adjustments, text = self._curve.adjustments, self.key
        if adjustments.orders:
            text += f" + {adjustments.series}({', '.join(map(str, adjustments.orders))})"
        return f"{text} ~ {self.formula.text}" if self.variables else text

    @property
    def estimates(self) -> np.ndarray:
        return self.likelihood.parameters(self.point[None])[0]

    @cached_property
    def spread(self) -> sampling.Covariance:
        return sampling.Covariance.of(self.likelihood, self.point)

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the summed outer products of the scores; zero in a direction with no information."""
        root = self._jacobian @ self.spread.root
        return root @ root.T

    @property
    def standard_errors(self) -> np.ndarray:
        """NaN for a coefficient that the data do not determine."""
        directions = self._jacobian / np.linalg.norm(self._jacobian, axis=1, keepdims=True)
        known = np.array([self.spread.variance(direction) > 1e-20 for direction in directions], dtype=bool)
        known &= ~np.isin(self.names, self.uncertain)
        return np.where(known, np.sqrt(np.diag(self.covariance)), np.nan)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.likelihood.cases(self.point[None])[0][0, self.likelihood.case].sum()) + (
            self.likelihood.constant
        )

    @property
    def aic(self) -> float:
        return 2 * len(self.point) - 2 * self.log_likelihood

    @property
    def distances(self) -> np.ndarray:
        """The fitted sightings' distances, or the middles of their bins: (n,)."""
        return (self.likelihood.lower + self.likelihood.upper) / 2

    @cached_property
    def fitted(self) -> np.ndarray:
        """The fitted sightings' detection probabilities: (n,)."""
        return self._probability(*distinct_rows(self.likelihood.design), self.estimates[None])[0]

    @property
    def average_p(self) -> float:
        """n / N, with N = sum 1 / p the estimated number of objects in the covered area."""
        return float(self.n / np.sum(1 / self.fitted))

    @cached_property
    def average_p_cv(self) -> float:
        """mrds's CV: the parameters' variance, plus that of which objects happened to be seen."""
        shares = 1 / self.fitted / np.sum(1 / self.fitted)
        gradient = shares @ self.likelihood.log_probability_gradient(self.point, self.likelihood.design)
        sampled = np.sum((1 - self.fitted) * (shares - 1 / self.n) ** 2)
        return float(np.sqrt(self.spread.variance(gradient) + sampled))

    @property
    def has_variance(self) -> bool:
        """False where the data leave the variance of p unknown, so that draws would understate it."""
        return bool(np.isfinite(self.average_p_cv))

    def within(self, observations: pd.DataFrame) -> np.ndarray:
        """The rows that count: inside the truncation and, with two observers, one for each object."""
        return self.window.within(observations)

    def counted(self, survey: Survey) -> pd.DataFrame:
        """The sightings that a survey counts: those `within`, and on a segment."""
        self.check_applies(survey)
        table = sighting_table(survey)
        return table[self.within(table) & (table["segment"].to_numpy() >= 0)]

    def covered_area(self, survey: Survey) -> np.ndarray:
        """The area that each segment has between the truncations: (segments,)."""
        return survey.covered_area(self.left, self.right)

    def is_fitted_to(self, survey: Survey) -> bool:
        """Whether the survey's sightings are the very ones that were fitted, in the same order."""
        table = survey.observations
        fitted = (self.likelihood.lower, self.likelihood.upper)
        if table is None or len(table) != len(self.used):
            return False
        return np.array_equal(self.window.limits(table[self.used]), fitted)

    def check_applies(self, survey: Survey) -> None:
        """Refuse a survey with another kind of transect or another unit of distance."""
        transect = "point" if self._curve.point else "line"
        if (survey.transect, survey.units.distance) != (transect, self.unit):
            raise InputError(
                f"The detection function was fitted to a {transect} survey with distances in {self.unit}, "
                f"and this is a {survey.transect} survey with distances in {survey.units.distance}. Fit it "
                "again."
            )

    def probability(self, table: pd.DataFrame, parameters: np.ndarray | None = None) -> np.ndarray:
        """The chance of seeing an object in the area between `left` and `right`.

        Parameters
        ----------
        table : pandas.DataFrame
            Rows with the function's covariates.
        parameters : array, optional
            Values in the order of `names`, or several sets of shape (batch, parameters). The default is the
            estimates.

        Returns
        -------
        numpy.ndarray
            Of shape (rows,), or (batch, rows).
        """
        require_kind("table", table, pd.DataFrame)
        parameters = self.estimates if parameters is None else np.asarray(parameters, dtype=float)
        if parameters.ndim not in (1, 2) or parameters.shape[-1] != len(self.point):
            raise InputError(
                f"Detection parameters of shape {parameters.shape} do not fit this function. Give one column "
                f"for each of: {', '.join(self.names)}."
            )
        probability = self.probability_of(table)(np.atleast_2d(parameters))
        return probability if parameters.ndim == 2 else probability[0]

    def probability_of(self, table: pd.DataFrame, *, log: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """`probability` or its log, as a function of parameters (batch, parameters) alone."""
        return partial(self._probability, *distinct_rows(self._design(table)), log=log)

    def cv(self, table: pd.DataFrame, shares: np.ndarray) -> float:
        """The CV that the parameters add to a sum of terms in 1 / p, given each row's share (rows,) of it."""
        gradient = self.likelihood.log_probability_gradient(self.point, self._design(table))
        return float(np.sqrt(self.spread.variance(shares @ gradient)))

    def loadings(self, table: pd.DataFrame) -> np.ndarray:
        """The change in log p for one SD of each independent error: (rows, errors). NaN if unknown."""
        gradient = self.likelihood.log_probability_gradient(self.point, self._design(table))
        known = self.has_variance and np.isfinite(self.spread.variance(gradient.mean(axis=0)))
        return gradient @ self.spread.root if known else np.full((len(table), 1), np.nan)

    def curve(self, distances: np.ndarray, table: pd.DataFrame | None = None) -> np.ndarray:
        """The chance g of seeing an object at each distance.

        Parameters
        ----------
        distances : array
            In the survey's unit of distance.
        table : pandas.DataFrame, optional
            Rows with the function's covariates. Without it, the curve is the mean over the population, in
            which each fitted sighting stands for 1 / p objects.

        Returns
        -------
        numpy.ndarray
            Of shape (rows, distances), or without a table (distances,).
        """
        rows, row = distinct_rows(self.likelihood.design if table is None else self._design(table))
        curves = self._curves(np.atleast_1d(np.asarray(distances, dtype=float)), rows)
        if table is not None:
            return curves[row]
        return np.bincount(row, 1 / self.fitted) @ curves * self.average_p / self.n

    def density(self, distances: np.ndarray) -> np.ndarray:
        """The probability density of a sighting's distance, to lay over a histogram: (distances,)."""
        distances = np.asarray(distances, dtype=float)
        available = (distances if self._curve.point else 1.0) / self._curve.measure(self.left, self.right)
        inside = (distances >= self.left) & (distances <= self.right)
        return np.where(inside, self.curve(distances) * available / self.average_p, 0.0)

    def probability_at(self, distances: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """g for each row of a table at that row's own distance: (rows,)."""
        settings = self._curve.settings(self.estimates[None], self._design(table))
        return np.clip(self._curve.value(np.asarray(distances, dtype=float), settings)[0], 0.0, 1.0)

    def sample_distances(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """The distance of one simulated sighting for each row: (rows,)."""
        design = self._design(table)
        curve = self._curve
        settings = curve.settings(self.estimates[None], design)
        target = rng.random(len(design)) * curve.integral(self.left, self.right, settings)[0]
        near, far = np.full(len(design), self.left), np.full(len(design), self.right)
        for _ in range(30):
            middle = (near + far) / 2
            short = curve.integral(self.left, middle, settings)[0] < target
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        return (near + far) / 2

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One of `draws`: (parameters,)."""
        return self.draws([rng])[0]

    def draws(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """Parameters from the estimates' sampling distribution, one row for each random stream.

        They are normal, within the bounds and constraints, and a coefficient that ran to infinity stays at
        its limit. Where normal draws would be wild, each is instead a refit to reweighted sightings.
        """
        if self._near_normal:
            points = sampling.normal_draws(self.likelihood, self.point, self.spread.root, rngs)
            return self.likelihood.parameters(points)
        return self.likelihood.parameters(sampling.reweighted_draws(self.likelihood, self.point, rngs))

    def refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Parameters (batch, parameters) and which converged, for weights (batch, the survey's sightings).

        Where a resample has no sighting at a level, that level's scale is fitted to its original sightings.
        A resample with no sighting at all keeps the estimates, and is marked as not converged.
        """
        weights = np.asarray(weights, dtype=float)
        if weights.shape[1:] != self.used.shape or not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError(
                f"Weights must be finite, not negative, and of shape (batch, {len(self.used)}): one for each "
                "row of the sightings that the detection function was fitted to."
            )
        return self.refit_units(weights, np.arange(len(self.used)))

    def refit_units(
        self, weights: np.ndarray, units: np.ndarray, backend: Backend | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `refit`, where each of the survey's sightings has the column `units` (sightings,) of weights."""
        fits = fitting.refit(self.likelihood, self.point, weights, units[self.used], backend)
        return self.likelihood.parameters(fits.point), fits.converged

    def summary(self) -> dict[str, Any]:
        """The `detection` section of summary.json."""
        coefficients = zip(self.names, self.estimates, self.standard_errors, strict=True)
        return {
            "model": self.description,
            "left_truncation": self.left,
            "truncation": self.right,
            "n": self.n,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "average_p": self.average_p,
            "average_p_cv": number(self.average_p_cv),
            "coefficients": {
                name: {"estimate": number(at), "se": number(se)} for name, at, se in coefficients
            },
            "goodness_of_fit": goodness_of_fit(self.likelihood, self.point),
        }

    def __str__(self) -> str:
        rows = zip(self.names, self.estimates, self.standard_errors, strict=True)
        tests = goodness_of_fit(self.likelihood, self.point)
        titles = {"cramer_von_mises": "Cramér-von Mises", "chi_squared": "Chi-squared"}
        lines = [
            f"Detection function: {self.description}",
            f"{self.n:,} sightings from {self.left:g} to {self.right:g} {self.unit}; "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
            f"Average p {self.average_p:.4f}, CV {shown(self.average_p_cv)}",
            *(text_table(("", "estimate", "se"), rows) if self.names else []),
            *(f"{titles[name]} test: p = {shown(test['p'])}" for name, test in tests.items()),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def to_state(self) -> State:
        likelihood = self.likelihood
        return {
            "window": asdict(self.window),
            "formula": self.formula.to_state(),
            "key": self.key,
            "adjustments": asdict(self._curve.adjustments),
            "radial": self._curve.point,
            "lower": likelihood.lower,
            "upper": likelihood.upper,
            "design": likelihood.design,
            "point": self.point,
            "used": self.used,
            "unit": self.unit,
            "uncertain": list(self.uncertain),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_state(cls, state: State) -> "Detection":
        bins = state["window"]["bins"]
        adjusted = state["adjustments"]
        window = Window(**state["window"] | {"bins": None if bins is None else tuple(bins)})
        adjustments = Adjustments(adjusted["series"], tuple(adjusted["orders"]))
        curve = Curve(state["key"], adjustments, window.left, window.right, bool(state["radial"]))
        return cls(
            window,
            Formula.from_state(state["formula"]),
            DistanceLikelihood(curve, state["lower"], state["upper"], state["design"]),
            state["point"],
            state["used"],
            state["unit"],
            tuple(state["uncertain"]),
            tuple(state["warnings"]),
        )

    @property
    def _curve(self) -> Curve:
        return self.likelihood.curve

    @cached_property
    def _near_normal(self) -> bool:
        return not self.has_variance or sampling.is_near_normal(self.likelihood, self.point, self.spread)

    @property
    def _jacobian(self) -> np.ndarray:
        return jacobian(self.likelihood.parameters, self.point[None])[0]

    def _design(self, table: pd.DataFrame) -> np.ndarray:
        require_covariates(table, self.variables, "the detection function")
        if not self.variables or len(table) == 0:
            return np.ones((len(table), self.likelihood.design.shape[1]))
        return self.formula.matrix(table)

    def _probability(
        self, rows: np.ndarray, row: np.ndarray, parameters: np.ndarray, *, log: bool = False
    ) -> np.ndarray:
        # Adjustments are held monotone for the fitted covariates; a wider scale could lift the curve over 1.
        distinct = np.minimum(self._curve.probability(self._curve.settings(parameters, rows)), 1.0)
        return (np.log(distinct) if log else distinct).take(row, axis=1)

    def _curves(self, distances: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_scale, shape, weights = self._curve.settings(self.estimates[None], rows)
        return np.clip(self._curve.value(distances, Settings(log_scale.T, shape, weights)), 0.0, 1.0)
