"""A fitted joint model."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from densurf._support.errors import announce
from densurf.joint.checks import check_quantities
from densurf.joint.estimates import Coefficients, Estimates, Quantities
from densurf.joint.parts import LogDensity, Values
from densurf.joint.result.refitting import FitRefitting
from densurf.joint.result.sampling import FitSampling
from densurf.joint.result.selection import SelectedQuantity
from densurf.model.optimum import Optimum
from densurf.model.sources import DataSource


@dataclass(frozen=True, eq=False)
class JointFit(SelectedQuantity, FitSampling, FitRefitting):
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
