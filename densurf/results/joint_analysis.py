"""What results hold of a joint model beside its fit: its sources, and the summaries of its draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.joint.dynamics.trajectory import Trajectory
from densurf.joint.predictive import JointPredictive
from densurf.joint.refit_results import Refits
from densurf.joint.result import JointFit
from densurf.model.places import points_of

_SOURCE_COLUMNS = ["source", "family", "rows", "observed", "fitted"]


@dataclass(frozen=True, eq=False)
class JointAnalysis:
    """All of it is plain tables, so that a report can be rebuilt without the model.

    sources: a row for each measured `source`: its `family`, `rows`, and summed `observed` and `fitted`.
    places: for each of those with positions, the `x`, `y` and `observed` of its rows that have weight.
    statements: the terms and sources in the words of a run file.
    draws, bootstrap: for each Total, a row for each of its totals. `sampler` describes the draws.
    trajectories: each population's percentiles, with the times in the first column. `trends` has its growth.
    """

    sources: pd.DataFrame
    places: dict[str, pd.DataFrame] = field(default_factory=dict)
    statements: dict[str, str] = field(default_factory=dict)
    draws: dict[str, pd.DataFrame] = field(default_factory=dict)
    sampler: dict[str, float] = field(default_factory=dict)
    bootstrap: dict[str, pd.DataFrame] = field(default_factory=dict)
    trajectories: dict[str, pd.DataFrame] = field(default_factory=dict)
    trends: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: JointFit, statements: Mapping[str, str] | None = None) -> "JointAnalysis":
        try:
            sources, optimum = [each for each in fit.data_sources if each.measured], fit.optimum
        except InputError:  # A fit that was loaded has no sources.
            return cls(pd.DataFrame(columns=_SOURCE_COLUMNS))
        rows, places = [], {}
        for source in sources:
            kept, eta = source.weights > 0, source.predictor(optimum.theta, optimum.latent[None])[0]
            fitted = source.family.moments(eta, optimum.theta[source.parameters])[0]
            sums = (float(source.weights @ each) for each in (source.observed, fitted))
            rows.append((source.name, source.family.name, int(kept.sum()), *sums))
            if (points := points_of(source.table)) is not None:
                places[source.name] = pd.DataFrame(points, columns=["x", "y"]).assign(
                    observed=source.observed
                )[kept]
        return cls(pd.DataFrame(rows, columns=_SOURCE_COLUMNS), places, dict(statements or {}))

    def with_draws(self, drawn: JointPredictive, paths: Mapping[str, Trajectory]) -> "JointAnalysis":
        tables = {}
        for name, beside in drawn.diagnostics.items():
            totals = drawn.totals(name)
            lower, upper = totals.highest_density_interval()
            table = totals.table.assign(shortest_lower=lower, shortest_upper=upper)
            tables[name] = table.assign(effective_size=beside["effective_size"]).reset_index(drop=True)
        notes = (*drawn.warnings, *(warning for path in paths.values() for warning in path.warnings))
        return replace(
            self,
            draws=tables,
            sampler={"draws": drawn.draws, "seed": drawn.seed, **drawn.sampler},
            trajectories={name: path.totals.reset_index() for name, path in paths.items()},
            trends={name: path.trend()._asdict() for name, path in paths.items()},
            warnings=tuple(dict.fromkeys((*self.warnings, *notes))),
        )

    def with_bootstrap(self, refits: Refits) -> "JointAnalysis":
        converged = {
            name: totals[refits.converged] for name, totals in refits.totals.items() if totals.shape[1]
        }
        tables = {
            name: pd.DataFrame({"mean": totals.mean().to_numpy(), "sd": totals.std().to_numpy()}).assign(
                replicates=np.sum(refits.converged)
            )
            for name, totals in converged.items()
        }
        return replace(self, bootstrap=tables, warnings=(*self.warnings, *refits.warnings))

    def to_state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> "JointAnalysis":
        restored: State = state | {"warnings": tuple(state["warnings"])}
        return cls(**restored)
