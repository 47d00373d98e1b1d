"""A joint fit's refits to other data, given or simulated."""

from collections.abc import Mapping
from typing import Any, Unpack

from densurf._support.arguments import require_count, takes_r_values
from densurf._support.errors import InputError, announce
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.joint.draws import SimulatedColumns
from densurf.joint.refit_results import Refits
from densurf.joint.refits import GivenColumns, RefitJob, Replicate
from densurf.joint.result.record import FitRecord


class FitRefitting(FitRecord):
    """The methods of a `JointFit` that fit again."""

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

    def _refit(
        self, data: Replicate, count: Any, standard_errors: bool, compute: Compute, **stated: Any
    ) -> Refits:
        require_count(count, "replicates")
        problem, quantities, approximation = self.live()
        return RefitJob(
            problem, quantities, approximation.optimum, data, standard_errors, compute.backend
        ).run(count, compute, stated)
