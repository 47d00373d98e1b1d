"""Refit a batch of replicates, starting from the base fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from densurf._support.transient import Portable, transient
from densurf.engine.optimiser import Status, newton_step
from densurf.engine.solver import Solution, Start
from densurf.engine.totals import TotalsSolver
from densurf.engine.warm_start import WarmStartRegression
from densurf.inference.bootstrap.schemes import Scheme
from densurf.jobs.job import Outcome
from densurf.likelihoods.parts import stacked
from densurf.model.approximation import Approximation
from densurf.model.fit import Fit


@dataclass(frozen=True, eq=False)
class BootstrapJob(Portable):
    """The job of a bootstrap. A `pilot` also returns each solution, for a `forecast` to learn from."""

    fit: Fit
    scheme: Scheme
    backend: str
    forecast: WarmStartRegression | None = None
    pilot: bool = False

    @transient
    def solver(self) -> TotalsSolver:
        problem = self.fit.problem
        return TotalsSolver(problem.solver(self.backend), problem.grid.shares, self.fit.prediction.corrected)

    @transient
    def approximation(self) -> Approximation:
        return self.fit.approximation(self.backend)

    def __call__(self, replicates: range) -> Outcome:
        problem, count = self.fit.problem, len(replicates)
        resample = self.scheme(replicates)
        seen = np.broadcast_to(
            ((resample.batch.response > 0) & (resample.batch.weights > 0)).any(axis=1), count
        )
        status = np.where(
            seen, np.where(resample.usable, Status.RUNNING, Status.DETECTION_FAILED), Status.NO_DATA
        )
        members, rows = np.flatnonzero(status == Status.RUNNING), self._blank(status)
        if resample.latent is not None:
            rows["truth"] = self._true_totals(resample.latent)
        if members.size == 0:
            return Outcome(rows, {})

        batch = stacked(problem.family, resample.batch if members.size == count else resample.batch[members])
        solution = self.solver.solve(batch, self._start(members.size, resample.latent, members))
        found = {
            "status": solution.status,
            "theta": solution.theta,
            "evaluations": solution.evaluations,
            "plug_in": solution.surface.plug_in,
            "abundance": solution.surface.corrected,
            **({"change": self._change(solution)} if self.pilot else {}),
        }
        for name, values in found.items():
            rows[name][members] = values
        assert solution.cell_sums is not None
        return Outcome(rows, dict(zip(("cell_sums", "cell_squares"), solution.cell_sums, strict=True)))

    def taught(self, replicates: range, changes: Sequence[np.ndarray]) -> "BootstrapJob":
        """This job, with a forecast learned from the pilot's `change` rows for `replicates`."""
        problem, found = self.fit.problem, np.concatenate(changes)
        usable = np.flatnonzero(np.isfinite(found).all(axis=1))
        batch = stacked(problem.family, self.scheme(replicates).batch[usable])
        return self.varied(forecast=WarmStartRegression.learn(problem.batch, batch, found[usable]))

    def varied(self, **changes: Any) -> "BootstrapJob":
        other = replace(self, **changes)
        vars(other).update(approximation=self.approximation, solver=self.solver)
        return other

    def _blank(self, status: np.ndarray) -> dict[str, np.ndarray]:
        model, totals = self.fit.problem.model, self.fit.problem.grid.shares.shape[0]
        widths = {"theta": len(model.parameters), "plug_in": totals, "abundance": totals}
        if self.pilot:
            widths["change"] = len(model.parameters) + model.latent
        rows = {name: np.full((len(status), width), np.nan) for name, width in widths.items()}
        return {**rows, "status": status.astype(np.int8), "evaluations": np.zeros(len(status), np.int32)}

    def _true_totals(self, fields: np.ndarray) -> np.ndarray:
        """These cells come to the host, so they come a few members at a time."""
        whole, theta = self.solver.whole, self.fit.optimum.theta

        def totals(rows: slice) -> np.ndarray:
            return np.asarray((self.solver.shares @ whole.correction.plug_in(theta, fields[rows]).T).T)

        return np.concatenate(whole.in_parts(len(fields), totals))

    def _start(self, count: int, fields: np.ndarray | None, members: np.ndarray) -> Start:
        start = replace(
            self.approximation.warm_start(count),
            near=self.forecast is not None,
            forecast=self.forecast,
            wants_modes=self.pilot,
        )
        return start if fields is None else replace(start, latent=fields[members])

    def _change(self, solution: Solution) -> np.ndarray:
        """Each solution less the base's, with the Newton step that was too small for the search to take."""
        optimum, held = self.fit.optimum, self.solver.model.bounds.held(solution.theta, solution.gradient)
        step = newton_step(
            np.broadcast_to(optimum.curvature, (*held.shape, held.shape[1])), solution.gradient, held
        )[0]
        step[np.abs(step).max(axis=1) > 1e-2] = 0.0
        latent = solution.latent + step @ optimum.latent_slopes
        change = np.hstack([solution.theta + step - optimum.theta, latent - optimum.latent])
        return np.where(solution.converged[:, None], change, np.nan)
