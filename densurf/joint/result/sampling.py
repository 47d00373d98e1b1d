"""A joint fit's draws from its posterior, and the DIC that they give."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_count, takes_r_values
from densurf._support.errors import announce
from densurf._support.streams import require_seed
from densurf._support.transient import transient
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import deviance
from densurf.joint.estimates import Quantities
from densurf.joint.parts import Total, Values
from densurf.joint.posterior import JointDraws, check_agreement, undetermined_note
from densurf.joint.result.record import FitRecord
from densurf.joint.terms import uses


class DIC(NamedTuple):
    """The deviance information criterion: the mean deviance plus the effective number of parameters."""

    dic: float
    effective_parameters: float


class FitSampling(FitRecord):
    """The methods of a `JointFit` that draw."""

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
        require_count(draws, "draws", 2)
        require_seed(seed)
        if (draws, seed) not in self._latest_draws:
            problem, _, approximation = self.live()
            self._latest_draws.clear()
            self._latest_draws[draws, seed] = JointDraws.of(problem, approximation, draws, seed)
        return self._latest_draws[draws, seed]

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
