"""The results of many fits of one joint model."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf.engine.optimiser import Status
from densurf.inference.bootstrap import cautions
from densurf.joint.estimates import Coefficients, Quantities, index_of

_KIND = "joint refits"


@dataclass(frozen=True, eq=False)
class Refits:
    """A joint model's refits, from `JointFit.refit` or `JointFit.bootstrap`.

    Everything has a row for each replicate, which is NaN where the fit did not converge.

    Attributes
    ----------
    status, converged : numpy.ndarray
        How each ended, where 0 is converged, and whether it did.
    log_likelihood : numpy.ndarray
        Each one's.
    coefficients : pandas.DataFrame
        A column for each of the fit's.
    totals, cells : dict
        By each quantity's name, its corrected totals, and its corrected values of shape (replicates, rows).
    coefficient_errors, total_errors
        The standard errors of `coefficients` and `totals`, or None if they were not asked for.
    at_bounds : dict
        For each parameter, the number of refits in which it ended at a bound.
    warnings : tuple of str
        Of replicates that failed, are wild, or ended at a bound.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> fit.bootstrap(20).save("refits.h5")
    >>> joint.Refits.load("refits.h5").coefficients.shape
    (20, 2)
    """

    status: np.ndarray
    evaluations: np.ndarray
    log_likelihood: np.ndarray
    coefficients: pd.DataFrame
    totals: dict[str, pd.DataFrame]
    cells: dict[str, np.ndarray]
    coefficient_errors: pd.DataFrame | None
    total_errors: dict[str, pd.DataFrame] | None
    at_bounds: dict[str, int] | None = None

    @classmethod
    def gathered(
        cls, rows: dict[str, np.ndarray], coefficients: Coefficients, quantities: Quantities
    ) -> "Refits":
        def by_quantity(values: np.ndarray) -> dict[str, pd.DataFrame]:
            return {
                n: pd.DataFrame(values[:, own], columns=quantities.labels[n])
                for n, own in quantities.totals.items()
            }

        errors, names = "total_errors" in rows, coefficients.names
        return cls(
            rows["status"],
            rows["evaluations"],
            rows["log_likelihood"],
            pd.DataFrame(rows["coefficients"], columns=names),
            by_quantity(rows["totals"]),
            {name: rows["cells"][:, own] for name, own in quantities.cells.items()},
            pd.DataFrame(rows["coefficient_errors"], columns=names) if errors else None,
            by_quantity(rows["total_errors"]) if errors else None,
            coefficients.at_bounds(rows["coefficients"]),
        )

    @property
    def converged(self) -> np.ndarray:
        return np.asarray(self.status == Status.CONVERGED)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that any bootstrap gives: of replicates that failed, are wild, or ended at a bound."""
        count = len(self.status)
        failures = Counter(map(Status, sorted(self.status[~self.converged].tolist())))
        return (
            *cautions.failed(failures, count),
            *(f"'{name}': {warning}" for name in self.totals for warning in self._wild(name)),
            *cautions.at_bounds(self.at_bounds or {}, count),
        )

    def _wild(self, quantity: str) -> list[str]:
        """Wildness is judged on the log scale, which a total that may be negative does not have."""
        totals = self.totals[quantity][self.converged]
        if totals.empty or (totals < 0).any(axis=None):
            return []
        return list(cautions.wild_ones(totals.sum(axis=1).to_numpy(), len(self.status)))

    def save(self, path: str | Path) -> None:
        """Write them to a file.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        write_state(path, self.to_state(), kind=_KIND)

    @classmethod
    def load(cls, path: str | Path) -> "Refits":
        """Read saved refits.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        Refits
            As they were saved.
        """
        return cls.from_state(read_state(path, kind=_KIND))

    def to_state(self) -> State:
        errors = None if self.total_errors is None else {n: _stored(t) for n, t in self.total_errors.items()}
        return vars(self) | {
            "totals": {name: _stored(t) for name, t in self.totals.items()},
            "total_errors": errors,
        }

    @classmethod
    def from_state(cls, state: State) -> "Refits":
        tables: State = {
            key: state[key]
            and {n: pd.DataFrame(t["values"], columns=index_of(t["labels"])) for n, t in state[key].items()}
            for key in ("totals", "total_errors")
        }
        return cls(**(state | tables))


def _stored(table: pd.DataFrame) -> State:
    return {"labels": table.columns.to_frame(index=False), "values": table.to_numpy()}
