"""What a joint fit holds, and how that is printed and saved."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import pandas as pd

from densurf._support.display import Displayed
from densurf._support.errors import InputError
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf._support.transient import Portable
from densurf.joint.estimates import Estimates
from densurf.joint.result.live import Live
from densurf.model.check import Check, checks_state, restore_checks
from densurf.model.fitted import Fitted

_KIND = "joint fit"


@dataclass(frozen=True, eq=False)
class FitRecord(Fitted, Displayed, Portable):
    """The fields of a `JointFit`, which describes them."""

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
    def load(cls, path: str | Path) -> Self:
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
    def from_state(cls, state: State) -> Self:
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


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _by_label(table: pd.DataFrame) -> State:
    return {
        label_text(label): {key: number(value) for key, value in row.items()}
        for label, row in table.iterrows()
    }
