"""Estimates of a joint model's coefficients and quantities, with their uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.engine.joint.solver import JointSolver, PieceSolver
from densurf.engine.model import spans
from densurf.joint.layout import Layout
from densurf.joint.parts import Total, Values
from densurf.joint.surface import Places
from densurf.joint.tables import data_values, groups_of
from densurf.model.approximation import Approximation


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of one quantity. `estimate` is corrected for bias, and `plug_in` is not.

    Attributes
    ----------
    totals : pandas.DataFrame
        `estimate`, `se`, `cv`, `plug_in` and `se_plug_in`, by the values of a `Total`'s `by`.
    covariance : pandas.DataFrame
        That of the corrected totals.
    cells : pandas.DataFrame
        `estimate`, `plug_in` and `se_plug_in` at each row of the quantity's table, without its weights.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> list(fit.predict(joint.Total(joint.exp(density), plots)).totals)
    ['estimate', 'se', 'cv', 'plug_in', 'se_plug_in']
    """

    cells: pd.DataFrame
    totals: pd.DataFrame
    covariance: pd.DataFrame
    plug_in_covariance: np.ndarray | None = None
    places: Places | None = None

    def to_state(self) -> State:
        totals = {
            "labels": self.totals.index.to_frame(index=False),
            "totals": self.totals.reset_index(drop=True),
        }
        later = {
            "plug_in_covariance": self.plug_in_covariance,
            "places": self.places and self.places.to_state(),
        }
        return {"cells": self.cells, "covariance": self.covariance.to_numpy(), **totals, **later}

    @classmethod
    def from_state(cls, state: State) -> "Estimates":
        index = index_of(state["labels"])
        return cls(
            state["cells"],
            state["totals"].set_axis(index),
            pd.DataFrame(state["covariance"], index, index),
            state.get("plug_in_covariance"),
            Places(**state["places"]) if state.get("places") else None,
        )


class Quantities:
    """Named quantities, whose rows are a solver's cells, and whose totals are its regions."""

    def __init__(self, given: Mapping[str, Values] | None) -> None:
        if not isinstance(given, Mapping | None) or not all(
            isinstance(q, Values) for q in (given or {}).values()
        ):
            raise InputError(
                'Give quantities by name, as in {"whales": Total(exp(density), grid, by="day")}.'
            )
        self.given = dict(given or {})
        self.each = list(self.given.values())
        grouped = [_grouped(quantity) for quantity in self.each]
        self.labels = dict(zip(self.given, (labels for labels, _ in grouped), strict=True))
        self.cells = dict(zip(self.given, spans([len(each.table) for each in self.each]), strict=True))
        self.totals = dict(zip(self.given, spans([len(labels) for labels, _ in grouped]), strict=True))
        self._shares = sparse.csr_array(sparse.block_diag([np.empty((0, 0)), *(each for _, each in grouped)]))

    def regions(self, solver: JointSolver) -> sparse.csr_array:
        """(totals, cells)."""
        return self._shares if self.each else sparse.csr_array((0, solver.correction.cell_count))

    def shares(self, name: str) -> sparse.csr_array:
        """(totals, rows) of one quantity."""
        return self._shares[self.totals[name]][:, self.cells[name]]

    def estimates(self, approximation: Approximation) -> dict[str, Estimates]:
        """At an optimum whose solver has these quantities for its cells."""
        solver, jacobian = approximation.solver, approximation.sensitivities.plug_in[0].T
        cells = cell_moments(solver, approximation.mode)
        cells[2] = approximation.optimum.variances_of(jacobian, np.maximum(cells[2], 0))
        totals = (self.regions(solver) @ cells[:2].T).T
        covariances = approximation.total_covariances(self.regions(solver))
        found = {}
        errors = root(np.diagonal(covariances, axis1=1, axis2=2))
        with np.errstate(all="ignore"):
            columns = {"estimate": totals[1], "se": errors[1], "cv": errors[1] / np.abs(totals[1])}
        table = pd.DataFrame(columns | {"plug_in": totals[0], "se_plug_in": errors[0]})
        for name, quantity in self.given.items():
            plug_in, corrected, variance = cells[:, self.cells[name]]
            own, index = self.totals[name], self.labels[name]
            by_row = {"estimate": corrected, "plug_in": plug_in, "se_plug_in": root(variance)}
            found[name] = Estimates(
                pd.DataFrame(by_row, quantity.table.index),
                table.iloc[own].set_axis(index),
                pd.DataFrame(covariances[1, own, own], index, index),
                covariances[0, own, own],
                Places.of(quantity),
            )
        return found


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The outer parameters on the user's scales, followed by the effects that were integrated out."""

    layout: Layout

    @cached_property
    def names(self) -> list[str]:
        built = self.layout.built
        return self.layout.names + [
            f"{name} {each}" for name in self.layout.integrated for each in built[name].names
        ]

    @cached_property
    def positions(self) -> np.ndarray:
        """Those of the integrated effects among the latent values."""
        return self.layout.effect_positions

    @cached_property
    def flat(self) -> np.ndarray:
        """Which of the integrated effects have no prior."""
        built = [self.layout.built[name] for name in self.layout.integrated]
        return np.array([each.transform is not None for each in built for _ in each.names], dtype=bool)

    @cached_property
    def transform(self) -> np.ndarray:
        built = [self.layout.built[name] for name in self.layout.integrated]
        own = [np.eye(len(each.names)) if each.transform is None else each.transform for each in built]
        return np.asarray(linalg.block_diag(self.layout.transform, *own))

    def at_bounds(self, values: np.ndarray) -> dict[str, int]:
        """For each free parameter, how many rows of `values` (fits, coefficients) have it at a bound."""
        counts = {}
        for position, parameter in enumerate(self.layout.parameters):
            # A parameter that has bounds is only scaled by the transform.
            bounds = self.transform[position, position] * np.array([parameter.lower, parameter.upper])
            if not parameter.fixed and np.isfinite(bounds).any():
                counts[parameter.name] = int(np.isclose(values[:, [position]], bounds, 1e-12, 0).sum())
        return counts

    def covariance(self, approximation: Approximation) -> np.ndarray:
        """With NaN for those that the data do not determine."""
        return approximation.coefficient_covariance(self.transform, self.positions, self.flat)

    def values(self, solver: JointSolver, mode: Any, rows: int) -> np.ndarray:
        """(rows, coefficients) for a mode's first members. An integrated effect's is its approximate mean."""
        theta, latent, shift = (
            solver.backend.fetch(a)[:rows] for a in (mode.inputs.theta, mode.latent, mode.shift)
        )
        return np.asarray(np.hstack([theta, (latent - shift)[:, self.positions]]) @ self.transform.T)


def cell_moments(solver: JointSolver, mode: Any) -> np.ndarray:
    """(3, cells) for a mode of one member: plug-in, corrected, and the variance given theta."""
    if isinstance(solver, PieceSolver):
        return np.array(solver.correction.moments(mode))[:, 0]
    plug_in, corrected, log_variance = np.array(solver.correction(mode, 1))[:, 0]
    return np.array([plug_in, corrected, plug_in**2 * log_variance])


def root(variances: np.ndarray) -> np.ndarray:
    """Standard errors. A negative variance gives NaN."""
    return np.asarray(np.sqrt(np.where(variances >= 0, variances, np.nan)))


def index_of(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def _grouped(quantity: Values) -> tuple[pd.Index, sparse.csr_array]:
    count = len(quantity.table)
    if not isinstance(quantity, Total):
        return pd.Index([], dtype=int, name="total"), sparse.csr_array((0, count))
    labels, codes = groups_of(quantity.table, quantity.by)
    weights = data_values(quantity.weights, quantity.table)
    return index_of(labels), sparse.csr_array((weights, (codes, np.arange(count))), (len(labels), count))
