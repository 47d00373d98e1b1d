"""What `densurf.predictive` and `densurf.diagnose` draw from a joint fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.streams import stream
from densurf.inference.diagnostics.residuals import Refitted, refitted_simulations
from densurf.inference.predictive.distribution import Distribution
from densurf.inference.predictive.groups import Groups
from densurf.inference.predictive.predictive import predictive_of
from densurf.joint.bound import BoundExpression
from densurf.joint.estimates import Coefficients
from densurf.joint.parts import Total
from densurf.joint.posterior import JointDraws, check_agreement, undetermined_note
from densurf.joint.problem import RESPONSE
from densurf.joint.result import JointFit
from densurf.model.check import Check
from densurf.model.sources import DataSource

_TOTALS, _COUNTS, _SIMULATIONS = range(1, 4)
_REFITS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class JointPredictive(Displayed):
    """A joint fit's posterior. `densurf.predictive` makes one.

    Attributes
    ----------
    coefficients : Distribution
        Draws of the fit's coefficients. One that the chains hold, as a field's sd, has a value a chain.
    sampler : dict
        The number of `chains` and of `stuck_chains`, their mean `acceptance`, and the `autocorrelation` of
        the slowest tenth of the unknowns.
    diagnostics : dict of DataFrame
        For each Total, the fit's `estimate` and `se`, the draws' `mean` and `sd`, their `shift` in standard
        errors, the `ratio` of sd to se, and the `effective_size`.
    warnings : tuple of str
        The checks that fail, as text.

    Examples
    --------
    >>> from densurf import joint
    >>> plots = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0})
    >>> level = joint.Effects("level")
    >>> total = {"animals": joint.Total(joint.exp(level), plots)}
    >>> drawn = densurf.predictive(joint.fit(joint.Likelihood("plots", plots, "seen", level), total))
    >>> round(drawn.abundance().mean, -1)
    100.0
    >>> animals, totals, counts = drawn.total(), drawn.totals("animals"), drawn.counts("plots")
    """

    fit: JointFit
    posterior: JointDraws
    seed: int

    @property
    def draws(self) -> int:
        """How many there are."""
        return self.posterior.count

    def totals(self, quantity: str) -> Distribution:
        """The totals of one of the fit's quantities, by the values of its `by`.

        Parameters
        ----------
        quantity : str
            The name of a Total.

        Returns
        -------
        Distribution
            One quantity for each total.
        """
        if quantity not in self._totals:
            raise InputError(f"The fit has no Total '{quantity}'. {suggest(str(quantity), self._totals)}")
        return Distribution(self._totals[quantity], self.fit.quantities[quantity].totals.index)

    def abundance(self, region: object = None, *, time: object = None) -> Distribution:
        """What the fit's `abundance` estimates.

        Parameters
        ----------
        region, time : optional
            As for `JointFit.abundance`.

        Returns
        -------
        Distribution
            Without the counts' own noise.
        """
        self.fit.abundance(region, time=time)  # It refuses a fit with no total.
        shares = self.fit.grid.shares_of(region, time)[:, self.fit.places.first_rows]
        return Distribution(self._totals[self.fit.counted] @ shares.toarray()[0])

    def total(self, region: object = None, *, time: object = None) -> Distribution:
        """The number of animals there, as a Poisson count about the `abundance`.

        Parameters
        ----------
        region, time : optional
            As for `JointFit.abundance`. Where the grid has several times, name one.

        Returns
        -------
        Distribution
            Whole numbers.
        """
        if time is None and len(self.fit.grid.times) > 1:
            raise InputError("A number of animals is of one time. Give `time`, or use `abundance`.")
        expected = self.abundance(region, time=time).draws
        if not ((expected >= 0) & (expected < 1e15)).all():
            raise InputError(f"The draws of '{self.fit.counted}' are not those of a count. Use `abundance`.")
        return Distribution(stream(self.seed, _TOTALS).poisson(expected).astype(float))

    def counts(self, source: str | None = None, *, by: str | None = None) -> Distribution:
        """New responses in the rows of a source that have any weight.

        Parameters
        ----------
        source : str, optional
            Its name. By default it is the first.
        by : str, optional
            A column, to give a total for each of its values.

        Returns
        -------
        Distribution
            One quantity for each row, or for each value of `by`.
        """
        data, rng = measured_source(self.fit, source), stream(self.seed, _COUNTS)
        rows = data.weights > 0
        drawn = np.array([data.sample([rng], theta, u[None])[0, rows] for theta, u in self.posterior])
        if by is None:
            return Distribution(drawn, data.table.index[rows])
        groups = Groups.of(data.table[rows], by)
        return Distribution(drawn @ groups.sums.T, pd.Index(groups.labels, name=by))

    @cached_property
    def coefficients(self) -> Distribution:
        """Those of the fit's `coefficients`."""
        known, drawn = Coefficients(self.fit.live().problem.layout), self.posterior
        values = np.hstack([drawn.theta, drawn.latent[:, known.positions]])[: self.draws]
        return Distribution(values @ known.transform.T, self.fit.coefficients.index)

    @property
    def sampler(self) -> dict[str, float]:
        """The sampler's diagnostics."""
        return self.posterior.sampler

    @cached_property
    def diagnostics(self) -> dict[str, pd.DataFrame]:
        """Each Total's draws beside its estimates."""
        return {
            name: self.posterior.beside(values, self.fit.quantities[name].totals)
            for name, values in self._totals.items()
        }

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Those of the sampler, and of the draws' agreement with the fit, that fail."""
        gaps = (check_agreement(f"'{name}'", table, self.draws) for name, table in self.diagnostics.items())
        return (*self.posterior.checks, *(check for checks in gaps for check in checks))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The checks as text."""
        return (*undetermined_note(self.fit.undetermined), *map(str, self.checks))

    def __repr__(self) -> str:
        lines = [f"Predictive distribution in {self.draws:,} draws"]
        lines += [f"{name}\n{self.totals(name)}" for name in self._totals]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    @cached_property
    def _totals(self) -> dict[str, np.ndarray]:
        problem, quantities, _ = self.fit.live()
        found = {}
        for name, quantity in quantities.given.items():
            if isinstance(quantity, Total):
                program = BoundExpression(quantity.expression, quantity.table, problem.layout)
                shares = quantities.shares(name)
                found[name] = np.array([shares @ program.values(*each) for each in self.posterior])
        return found


def measured_source(fit: JointFit, name: str | None) -> DataSource:
    """One of the sources whose rows are measurements: the one named, or else the first."""
    sources = {each.name: each for each in fit.data_sources if each.measured}
    if not sources:
        raise InputError("The model has no Likelihood of measured responses, so there are none to predict.")
    if name is not None and name not in sources:
        raise InputError(f"The model has no source of responses '{name}'. {suggest(str(name), sources)}")
    return sources[name or next(iter(sources))]


@predictive_of.register
def _predictive(fit: JointFit, draws: int, seed: int) -> JointPredictive:
    result = JointPredictive(fit, fit.posterior(draws, seed), seed)
    announce(result.warnings)
    return result


@refitted_simulations.register
def _refitted(fit: JointFit, simulations: int, seed: int) -> Iterator[dict[str, Refitted]]:
    """Any source that cannot be drawn from stays as it was observed."""
    problem, _, approximation = fit.live()
    solver, optimum = approximation.solver, approximation.optimum
    sources = [each for each in problem.data_sources if each.has_residuals]
    truths = JointDraws.of(problem, approximation, simulations, seed, held=True).latent[:simulations]
    size = min(_REFITS_AT_ONCE, solver.capacity)
    for first in range(0, simulations, size):
        latent = truths[first : first + size]
        rngs = [stream(seed, _SIMULATIONS, first + at) for at in range(len(latent))]
        responses = {each.name: each.sample(rngs, optimum.theta, latent) for each in sources}
        batch = problem.batch(solver, {name: {RESPONSE: values} for name, values in responses.items()})
        evaluation = solver.evaluate(batch, np.tile(optimum.theta, (len(latent), 1)), optimum.latent)
        found = np.isfinite(evaluation.value)
        if found.any():
            modes = np.asarray(evaluation.mode.latent)[: len(latent)][found]
            yield {
                each.name: Refitted(
                    responses[each.name][found],
                    each.predictor(optimum.theta, modes),
                    np.array([rng.random(len(each.observed)) for rng in rngs])[found],
                )
                for each in sources
            }
