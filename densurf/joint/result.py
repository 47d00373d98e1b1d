"""A fitted joint model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf._support.streams import require_seed
from densurf._support.transient import Portable, transient
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.joint.bound import BoundExpression
from densurf.joint.checks import check_quantities
from densurf.joint.draws import SimulatedColumns, deviance, require_count
from densurf.joint.estimates import Coefficients, Estimates, Quantities
from densurf.joint.parts import LogDensity, Total, Values
from densurf.joint.posterior import JointDraws, check_agreement, undetermined_note
from densurf.joint.problem import JointProblem
from densurf.joint.refit_results import Refits
from densurf.joint.refits import GivenColumns, RefitJob, Replicate
from densurf.joint.surface import Places, frame
from densurf.joint.terms import uses
from densurf.model.approximation import Approximation
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.estimate import Estimate
from densurf.model.fitted import Fitted
from densurf.model.grid import Grid
from densurf.model.optimum import Optimum
from densurf.model.prediction import Prediction, estimate_of
from densurf.model.sources import DataSource
from densurf.survey.survey import Survey

_KIND = "joint fit"


class Live(NamedTuple):
    """What a fit holds in memory alone, since a model may hold the user's own code."""

    problem: JointProblem
    quantities: Quantities
    approximation: Approximation

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver stays in its own process, so the one that unpickles this makes another."""
        return _revived, (self.problem, self.quantities, self.approximation.optimum)


def _revived(problem: JointProblem, quantities: Quantities, optimum: Optimum) -> Live:
    return Live(problem, quantities, problem.about(optimum, quantities.each))


class DIC(NamedTuple):
    """The deviance information criterion: the mean deviance plus the effective number of parameters."""

    dic: float
    effective_parameters: float


@dataclass(frozen=True, eq=False)
class JointFit(Fitted, Displayed, Portable):
    """The estimates of a joint model. Make one with `densurf.joint.fit`.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        `estimate`, `se` and `fixed`, for every effect, scalar and parameter of a family or a basis.
    covariance : pandas.DataFrame
        That of the coefficients.
    undetermined : tuple of str
        The coefficients that the data do not determine. Their variances are NaN.
    parameters : dict
        Those of each family, term and process on their natural scales, by its name.
    quantities : dict of Estimates
        By name.
    cells : pandas.DataFrame
        The selected quantity's grid, with each cell's `abundance`, `density`, `plug_in` and `cv`.
    log_likelihood : float
        With the latent values integrated out, and without the priors of the outer parameters.
    degrees_of_freedom : int
        The number of outer parameters that were estimated.
    aic : float
        Compare it only between fits to the same responses that integrate out the same effects.
    path : {"tuned", "jax"}
        "tuned" where every predictor is linear in the unknowns.
    checks : tuple of Check
        Those that failed.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> animals = joint.Total(joint.exp(density), plots)
    >>> len(fit.predict(animals).cells), fit.draws(animals, 200).shape
    (100, (200, 1))
    >>> criterion = fit.dic(200)
    >>> fit.save("fit.h5")
    >>> joint.JointFit.load("fit.h5").summary()["path"]
    'tuned'
    """

    coefficients: pd.DataFrame
    covariance: pd.DataFrame
    undetermined: tuple[str, ...]
    parameters: dict[str, dict[str, float]]
    quantities: dict[str, Estimates]
    log_likelihood: float
    degrees_of_freedom: int
    latent: int
    method: str
    path: str
    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    _live: Live | None = field(default=None, repr=False)
    selected: str | None = None

    _holding_functions = ("_live",)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.notes, *map(str, self.checks))

    @property
    def aic(self) -> float:
        """Compare it only between fits to the same responses that integrate out the same effects."""
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    def select(self, quantity: str) -> "JointFit":
        """The same fit, with another quantity for `abundance`, maps, totals, ensembles and exports to read.

        Parameters
        ----------
        quantity : str
            Its name. Until one is selected, they read the first Total.

        Returns
        -------
        JointFit

        Examples
        --------
        >>> from densurf import joint
        >>> plots = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0})
        >>> level = joint.Effects("level")
        >>> tables = {"all": plots, "two": plots[:2]}
        >>> wanted = {name: joint.Total(joint.exp(level), rows) for name, rows in tables.items()}
        >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level), wanted)
        >>> round(fit.select("two").abundance().abundance)
        10
        """
        if not isinstance(quantity, str) or quantity not in self.quantities:
            raise InputError(
                f"The fit has no quantity {quantity!r}. {suggest(str(quantity), self.quantities)}"
            )
        return replace(self, selected=quantity)

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """A total of the selected quantity, with its CV from all sources.

        Parameters
        ----------
        region : optional
            A value of the Total's `by`, where that splits the cells. Otherwise all are summed.
        time : optional
            A value of its `by`, where the cells are listed again for each. Otherwise it is their mean.

        Returns
        -------
        Estimate
            The bias-corrected total, with its CV and interval.

        Examples
        --------
        >>> from densurf import joint
        >>> plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
        >>> total = {"animals": joint.Total(joint.exp(level), plots)}
        >>> round(joint.fit(joint.Likelihood("plots", plots, "seen", level), total).abundance().abundance)
        100
        """
        if not self.has_total:
            raise InputError(
                'The fit has no Total selected. Give it one, as in {"whales": Total(exp(density), grid)}.'
            )
        if region is None or time is None or self.prediction.has_pairs:
            return self.prediction.abundance(region, time=time)
        shares = self.grid.shares_of(region, time)
        return estimate_of(shares, self.prediction, self.covariances(shares)[:, 0, 0])

    @property
    def counted(self) -> str:
        """The name of the selected quantity."""
        totals = [name for name, each in self.quantities.items() if len(each.totals)]
        return self.selected or next(iter([*totals, *self.quantities]), "")

    @property
    def has_total(self) -> bool:
        """Whether the selected quantity is a Total."""
        return bool(self.quantities) and len(self.quantities[self.counted].totals) > 0

    @property
    def places(self) -> Places:
        """Where the rows of the selected quantity lie."""
        if not self.quantities:
            raise InputError("The fit has no quantity to map or to sum. Give `fit` a Total over a grid.")
        if (places := self.quantities[self.counted].places) is None:
            raise InputError("This fit was saved without its grids. Fit it again, with `start=` this fit.")
        return places

    @property
    def grid(self) -> Grid:
        """The selected quantity's cells, with their regions and times."""
        return self.places.grid

    @property
    def survey(self) -> Survey:
        """Those cells as a survey, which gives their units and their plane."""
        return self.places.survey if self.quantities else frame(pd.DataFrame(), None, None, None)

    @property
    def per_area(self) -> bool:  # type: ignore[override]
        """Whether the selected quantity is summed over areas."""
        return self.places.per_area

    @cached_property
    def prediction(self) -> Prediction:
        """The selected quantity on its grid."""
        places, estimates = self.places, self.quantities[self.counted]
        both = np.array([estimates.plug_in_covariance, estimates.covariance]) if self.has_total else None
        return places.prediction(estimates.cells, both)

    @property
    def cells(self) -> pd.DataFrame:
        """The selected quantity's grid, with each cell's `abundance`, `density`, `plug_in` and `cv`."""
        return self.prediction.cells

    def covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """The plug-in and corrected covariances (2, totals, totals) of any `shares` (totals, cells)."""
        problem, quantities, approximation = self.live()
        weighted = sparse.csr_array(shares.multiply(self.grid.area))
        with threadpool_limits(1, "blas"):
            alone = problem.about(approximation.optimum, [quantities.given[self.counted]])
            return alone.total_covariances(weighted)

    @property
    def optimum(self) -> Optimum:
        """Where the search ended."""
        return self.live().approximation.optimum

    @property
    def data_sources(self) -> tuple[DataSource, ...]:
        """Each Likelihood's responses."""
        return self.live().problem.data_sources

    @property
    def unlisted(self) -> tuple[str, ...]:
        """The names of the data that are stated as a LogDensity."""
        return tuple(each.name for each in self.live().problem.sources if isinstance(each, LogDensity))

    @property
    def edf(self) -> float:
        """NaN: a model that need not be linear has no hat matrix. `dic` counts effective parameters."""
        return math.nan

    @property
    def unpenalised(self) -> list[np.ndarray]:
        """The flat effects' columns, in each source that reads any."""
        problem = self.live().problem
        known = Coefficients(problem.layout)
        designs = (design for _, bound in sorted(problem.bound.items()) for design in bound.designs)
        return [sparse.vstack(list(designs), format="csc")[:, known.positions[known.flat]].toarray()]

    def predict(self, quantity: Values) -> Estimates:
        """Estimate another quantity. Several cost less when they are given to `fit` together.

        Parameters
        ----------
        quantity : Total or Values
            What to estimate.

        Returns
        -------
        Estimates
            With bias correction and standard errors.
        """
        problem, _, approximation = self.live()
        quantities = Quantities({"the quantity": quantity})
        with threadpool_limits(1, "blas"):
            found = quantities.estimates(problem.about(approximation.optimum, quantities.each))
        announce(map(str, check_quantities(problem, quantities, found)))
        return found["the quantity"]

    @takes_r_values
    def draws(self, quantity: Values, draws: int = 1000, *, seed: int = 1) -> pd.DataFrame:
        """Draws of a quantity from the posterior of all unknowns, by Hamiltonian Monte Carlo.

        It warns where the chains mix badly, or where a Total's draws disagree with its estimates.

        Parameters
        ----------
        quantity : Values or Total
            Any expression of the model's terms.
        draws : int
            How many.
        seed : int
            One seed and number of draws give the same unknowns for every quantity.

        Returns
        -------
        DataFrame
            A row a draw, and a column a total or a row. `attrs["sampler"]` has the sampler's diagnostics.

        Examples
        --------
        >>> from densurf import joint
        >>> plots = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0})
        >>> level = joint.Effects("level")
        >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level))
        >>> fit.draws(joint.Total(joint.exp(level), plots)).shape
        (1000, 1)
        """
        problem, quantities = self.live().problem, Quantities({"": quantity})
        problem.layout.require_known(uses([(quantity.expression, quantity.table)]))
        program = BoundExpression(quantity.expression, quantity.table, problem.layout)
        posterior = self.posterior(draws, seed)
        checks = list(posterior.checks)
        if isinstance(quantity, Total):
            shares = quantities.shares("")
            values = np.array([shares @ program.values(*each) for each in posterior])
            table = pd.DataFrame(values, columns=quantities.labels[""])
            if (totals := self._totals_of(quantity)) is not None:
                checks += check_agreement("the total", posterior.beside(values, totals), draws)
        else:
            table = pd.DataFrame([program.values(*each) for each in posterior], columns=quantity.table.index)
        announce([*undetermined_note(self.undetermined), *map(str, checks)])
        table.attrs["sampler"] = posterior.sampler
        return table

    @takes_r_values
    def dic(self, draws: int = 1000, *, seed: int = 1) -> DIC:
        """The deviance information criterion (Spiegelhalter, Best, Carlin and van der Linde 2002).

        Parameters
        ----------
        draws, seed : int
            As for `draws`.

        Returns
        -------
        DIC
        """
        problem, posterior = self.live().problem, self.posterior(draws, seed)
        announce([*undetermined_note(self.undetermined), *map(str, posterior.checks)])
        at_mean = deviance(problem, posterior.theta.mean(axis=0), posterior.latent.mean(axis=0))
        unknowns = zip(posterior.theta, posterior.latent, strict=True)
        effective = float(np.mean([deviance(problem, *each) for each in unknowns])) - at_mean
        return DIC(at_mean + 2 * effective, effective)

    def posterior(self, draws: int, seed: int) -> JointDraws:
        """Draws of all unknowns. The latest are kept, since maps, checks and forecasts ask for the same."""
        require_count(draws, "draws")
        require_seed(seed)
        if (draws, seed) not in self._latest_draws:
            problem, _, approximation = self.live()
            self._latest_draws.clear()
            self._latest_draws[draws, seed] = JointDraws.of(problem, approximation, draws, seed)
        return self._latest_draws[draws, seed]

    @takes_r_values
    def refit(
        self,
        data: Mapping[str, Mapping[str, Any]] | Replicate,
        replicates: int | None = None,
        *,
        standard_errors: bool = False,
        **compute: Unpack[ComputeOptions],
    ) -> Refits:
        """Fit the model, and estimate its quantities, with other values of some columns.

        Parameters
        ----------
        data : dict or callable
            `{likelihood: {column: array}}`, with arrays of shape (replicates, rows). Or a function from a
            replicate's number to the same with arrays of shape (rows,). The columns are any that a response,
            a weight or a `Column` reads.
        replicates : int, optional
            How many there are, where `data` is a function.
        standard_errors : bool
            Whether to find each refit's own.
        **compute
            `backend`, `threads`, `client`, `checkpoint` and `progress`, as for `densurf.bootstrap`. Only a
            linear model can choose a backend.

        Returns
        -------
        Refits
            A row for each replicate.

        Examples
        --------
        >>> from densurf import joint
        >>> rng = np.random.default_rng(1)
        >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
        >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
        >>> density = joint.Effects("density", "depth")
        >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
        >>> counts = rng.poisson(plots["seen"], (5, len(plots)))
        >>> fit.refit({"counts": {"seen": counts}}).coefficients.shape
        (5, 2)
        """
        if not callable(data):
            data = GivenColumns.of(data)
            if replicates not in (None, data.count):
                raise InputError(
                    f"replicates is {replicates!r}, but the data hold {data.count:,}. Leave it out."
                )
            replicates = data.count
        found = self._refit(data, replicates, standard_errors, Compute(**compute))
        announce(found.warnings)
        return found

    @takes_r_values
    def bootstrap(
        self,
        replicates: int = 500,
        *,
        seed: int = 1,
        new_field: bool = False,
        standard_errors: bool = False,
        **compute: Unpack[ComputeOptions],
    ) -> Refits:
        """Refit to responses drawn from the families.

        Parameters
        ----------
        replicates : int
            How many.
        seed : int
            It fixes the random draws.
        new_field : bool
            Draw new values of every term too. About the fitted terms, replicates measure the noise of the
            responses alone, and understate the uncertainty of a total over ground that was not surveyed.
        standard_errors : bool
            Whether to find each refit's own.
        **compute
            `backend`, `threads`, `client`, `checkpoint` and `progress`, as for `densurf.bootstrap`. Only a
            linear model can choose a backend.

        Returns
        -------
        Refits
            A row for each replicate.

        Examples
        --------
        >>> from densurf import joint
        >>> rng = np.random.default_rng(1)
        >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
        >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
        >>> density = joint.Effects("density", "depth")
        >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
        >>> int(fit.bootstrap(20).converged.sum())
        20
        """
        problem, _, approximation = self.live()
        data = SimulatedColumns.of(problem, approximation.optimum, seed, new_field)
        found = self._refit(
            data, replicates, standard_errors, Compute(**compute), seed=seed, new_field=new_field
        )
        announce(found.warnings)
        return found

    def live(self) -> Live:
        if self._live is None:
            raise InputError(
                "This fit was loaded from a file, which holds its results but not its model. State the model "
                "again, and fit it with `start=` this fit."
            )
        return self._live

    def summary(self) -> State:
        """Plain values for JSON."""
        totals = {name: each.totals for name, each in self.quantities.items() if len(each.totals)}
        return {
            **{
                key: getattr(self, key)
                for key in ("path", "method", "latent", "log_likelihood", "aic", "parameters")
            },
            "coefficients": _by_label(self.coefficients[["estimate", "se"]]),
            "totals": {name: _by_label(table) for name, table in totals.items()},
            "checks": checks_state(self.checks),
            "warnings": list(self.warnings),
        }

    def save(self, path: str | Path) -> None:
        """Write the results, and no code, to a file.

        To go on from it, state the model again and fit with `start`.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        write_state(path, self.to_state(), kind=_KIND)

    @classmethod
    def load(cls, path: str | Path) -> "JointFit":
        """The results of a fit. Loading runs no code from the file.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        JointFit
            It has the estimates, but cannot predict, draw or refit.
        """
        return cls.from_state(read_state(path, kind=_KIND))

    def to_state(self) -> State:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "_live"} | {
            "coefficients": self.coefficients.reset_index(),
            "covariance": self.covariance.to_numpy(),
            "quantities": {name: each.to_state() for name, each in self.quantities.items()},
            "checks": checks_state(self.checks),
            **{key: list(getattr(self, key)) for key in ("undetermined", "notes")},
        }

    @classmethod
    def from_state(cls, state: State) -> "JointFit":
        coefficients = state["coefficients"].set_index("name")
        restored = {
            "coefficients": coefficients,
            "covariance": pd.DataFrame(state["covariance"], coefficients.index, coefficients.index),
            "quantities": {name: Estimates.from_state(each) for name, each in state["quantities"].items()},
            "checks": restore_checks(state["checks"]),
            **{key: tuple(state[key]) for key in ("undetermined", "notes")},
        }
        return cls(**(state | restored))

    def __str__(self) -> str:
        lines = [
            f"Joint model of {self.latent:,} latent values: log-likelihood {self.log_likelihood:.2f}, AIC "
            f"{self.aic:.2f}"
        ]
        rows = self.coefficients.itertuples(name=None)
        lines += text_table(
            ("", "estimate", "se"), ((n, value, "fixed" if fixed else se) for n, value, se, fixed in rows)
        )
        for name, each in self.quantities.items():
            if len(each.totals):
                totals = each.totals[["estimate", "se", "cv"]].itertuples(name=None)
                lines += [
                    "",
                    *text_table(
                        (name, "estimate", "se", "cv"),
                        ((label_text(at), *map(shown, row)) for at, *row in totals),
                    ),
                ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    @transient
    def _latest_draws(self) -> dict[tuple[int, int], JointDraws]:
        return {}

    def _totals_of(self, quantity: Total) -> pd.DataFrame | None:
        """The fit's own estimates. There are none where they alone would need JAX."""
        problem, quantities, approximation = self.live()
        for name, given in quantities.given.items():
            if given is quantity:
                return self.quantities[name].totals
        if problem.tuned and not problem.takes_tuned_path([quantity]):
            return None
        if BoundExpression(quantity.expression, quantity.table, problem.layout).integrates:
            return None
        with threadpool_limits(1, "blas"):
            return (
                Quantities({"": quantity})
                .estimates(problem.about(approximation.optimum, [quantity]))[""]
                .totals
            )

    def _refit(
        self, data: Replicate, count: Any, standard_errors: bool, compute: Compute, **stated: Any
    ) -> Refits:
        require_count(count, "replicates", 1)
        problem, quantities, approximation = self.live()
        return RefitJob(
            problem, quantities, approximation.optimum, data, standard_errors, compute.backend
        ).run(count, compute, stated)


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _by_label(table: pd.DataFrame) -> State:
    return {
        label_text(label): {key: number(value) for key, value in row.items()}
        for label, row in table.iterrows()
    }
