"""A fitted joint model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf._support.transient import Portable
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.joint.bound import BoundExpression
from densurf.joint.checks import check_quantities
from densurf.joint.draws import SimulatedColumns, deviance, posterior, require_count
from densurf.joint.estimates import Estimates, Quantities
from densurf.joint.parts import Total, Values
from densurf.joint.problem import JointProblem
from densurf.joint.refit_results import Refits
from densurf.joint.refits import GivenColumns, RefitJob, Replicate
from densurf.joint.terms import uses
from densurf.model.approximation import Approximation
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.optimum import Optimum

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
class JointFit(Displayed, Portable):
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

    _holding_functions = ("_live",)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.notes, *map(str, self.checks))

    @property
    def aic(self) -> float:
        """Compare it only between fits to the same responses that integrate out the same effects."""
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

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
        """Draw a quantity under the Gaussian approximation of all unknowns, for percentiles and ratios.

        Their mean is not the corrected estimate. It can be too high for a total that the data determine well.

        Parameters
        ----------
        quantity : Total or Values
            What to draw.
        draws : int
            How many.
        seed : int
            One seed gives the same unknowns for every quantity.

        Returns
        -------
        pandas.DataFrame
            A row a draw, and a column for each total, or for each row of the table of `Values`.
        """
        (problem, _, approximation), quantities = self.live(), Quantities({"": quantity})
        problem.layout.require_known(uses([(quantity.expression, quantity.table)]))
        program = BoundExpression(quantity.expression, quantity.table, problem.layout)
        found = (program.values(*each) for each in self._posterior(draws, seed))
        if not isinstance(quantity, Total):
            return pd.DataFrame(np.array(list(found)), columns=quantity.table.index)
        regions = quantities.regions(approximation.solver)
        return pd.DataFrame(np.array([regions @ each for each in found]), columns=quantities.labels[""])

    @takes_r_values
    def dic(self, draws: int = 1000, *, seed: int = 1) -> DIC:
        """The deviance information criterion (Spiegelhalter, Best, Carlin and van der Linde 2002).

        Parameters
        ----------
        draws : int
            How many to take from the Gaussian approximation.
        seed : int
            It fixes the random draws.

        Returns
        -------
        tuple of float
            The criterion, of which lower is better, and the effective number of parameters.
        """
        problem, _, approximation = self.live()
        centre = approximation.optimum.theta, approximation.mean_latent
        # Each draw's mirror image cancels the deviance's linear part, which is most of the noise.
        pairs = [
            deviance(problem, theta, latent)
            + deviance(
                problem, approximation.solver.model.bounds.clip(2 * centre[0] - theta), 2 * centre[1] - latent
            )
            for theta, latent in self._posterior(draws, seed)
        ]
        effective = float(np.mean(pairs)) / 2 - (at_mean := deviance(problem, *centre))
        return DIC(at_mean + 2 * effective, effective)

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
                        ((_label(at), *map(shown, row)) for at, *row in totals),
                    ),
                ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _posterior(self, draws: int, seed: int) -> Any:
        if self.undetermined:
            announce(
                [
                    f"The draws hold {', '.join(map(repr, self.undetermined))} where the search ended, and "
                    "so understate their spread."
                ]
            )
        return posterior(self.live().approximation, draws, seed)

    def _refit(
        self, data: Replicate, count: Any, standard_errors: bool, compute: Compute, **stated: Any
    ) -> Refits:
        require_count(count, "replicates", 1)
        problem, quantities, approximation = self.live()
        return RefitJob(
            problem, quantities, approximation.optimum, data, standard_errors, compute.backend
        ).run(count, compute, stated)


def _label(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _by_label(table: pd.DataFrame) -> State:
    return {
        _label(label): {key: number(value) for key, value in row.items()} for label, row in table.iterrows()
    }
