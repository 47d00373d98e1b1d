"""Many fits of one joint model to other data: draws of a column, simulated data sets, or a bootstrap."""

import hashlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from densurf._support.errors import InputError
from densurf.engine.joint.solver import JointSolver
from densurf.engine.parameter import prior_loss
from densurf.engine.solver import Solution
from densurf.engine.verification import verify
from densurf.jobs.compute import Compute
from densurf.jobs.job import Outcome
from densurf.jobs.runner import JobRunner, split
from densurf.joint.draws import SimulatedColumns
from densurf.joint.estimates import Coefficients, Quantities, root
from densurf.joint.problem import Changes, JointProblem
from densurf.joint.refit_results import Refits
from densurf.model.approximation import Approximation
from densurf.model.optimum import Optimum

Replicate: TypeAlias = Callable[[int], Mapping[str, Mapping[str, Any]]]
"""From a replicate's number alone, its columns (rows,) for some of the likelihoods."""

_PREPARING = threading.Lock()


@dataclass(frozen=True, eq=False)
class GivenColumns:
    """The replicates of columns that are given in full, each (replicates, rows)."""

    columns: dict[str, dict[str, np.ndarray]]
    count: int

    @classmethod
    def of(cls, data: Any) -> "GivenColumns":
        try:
            columns = {
                name: {k: np.asarray(v, dtype=float) for k, v in own.items()} for name, own in data.items()
            }
            (count,) = {len(values) for own in columns.values() for values in own.values()}
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                'Give the data as {"likelihood": {"column": array}}, with numbers in a row for each '
                "replicate and as "
                "many replicates in each array, or as a function of a replicate's number."
            ) from error
        return cls(columns, count)

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        return {
            name: {key: values[replicate] for key, values in own.items()}
            for name, own in self.columns.items()
        }


@dataclass(frozen=True, eq=False)
class RefitJob:
    """Each member starts from the base fit's `optimum`, and from cold if that fails."""

    problem: JointProblem
    quantities: Quantities
    optimum: Optimum
    data: Replicate
    standard_errors: bool
    backend: str
    _prepared: list[Approximation] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": []}

    def run(self, count: int, compute: Compute, stated: dict[str, Any]) -> Refits:
        """`stated` is what else decides the results, for a checkpoint."""
        solver = self.prepared().solver
        with JobRunner(
            count, compute, label="refits", identity=lambda: stated | self._identity(count)
        ) as runner:
            runner.run(
                self,
                split(range(count), min(solver.capacity, 16) if self.backend == "cpu" else solver.capacity),
            )
        return Refits.gathered(runner.rows, self._coefficients, self.quantities)

    def prepared(self) -> Approximation:
        with _PREPARING:
            if not self._prepared:
                solver = self.problem.solver(self.quantities.each, self._changes(range(1)), self.backend)
                self._prepared.append(Approximation(solver, self.problem.batch(solver), self.optimum))
        return self._prepared[0]

    def __call__(self, replicates: range) -> Outcome:
        approximation = self.prepared()
        solver = approximation.solver
        batch = self.problem.batch(solver, self._changes(replicates))
        solution = solver.solve(batch, approximation.warm_start(len(replicates)))
        rows = {
            "log_likelihood": prior_loss(solver.model.parameters, solution.theta)[0] - solution.value,
            "coefficients": self._values(solver, batch, solution),
            "totals": (self.quantities.regions(solver) @ solution.surface.corrected.T).T,
            "cells": solution.surface.corrected,
        }
        if self.standard_errors:
            rows |= self._errors(solver, batch, solution)
        for values in rows.values():
            values[~solution.converged] = np.nan
        return Outcome(rows | {"status": solution.status, "evaluations": solution.evaluations}, {})

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self.problem.layout)

    def _values(self, solver: JointSolver, batch: Any, solution: Solution) -> np.ndarray:
        if not len(self._coefficients.positions):
            return np.asarray(solution.theta @ self._coefficients.transform.T)
        mode = solver.evaluate(batch, solution.theta, solution.latent).mode
        return self._coefficients.values(solver, mode, len(solution.theta))

    def _errors(self, solver: JointSolver, batch: Any, solution: Solution) -> dict[str, np.ndarray]:
        count, regions = len(solution.theta), self.quantities.regions(solver)
        coefficients = np.full((count, len(self._coefficients.names)), np.nan)
        totals = np.full((count, regions.shape[0]), np.nan)
        for member in np.flatnonzero(solution.converged):
            minimum = verify(solver, batch, solution, slice(member, member + 1))
            if minimum.solution.converged[0]:
                refit = Approximation(solver, batch[member : member + 1], Optimum.of(minimum), minimum.slopes)
                coefficients[member] = root(np.diagonal(self._coefficients.covariance(refit)))
                totals[member] = root(np.diagonal(refit.total_covariances(regions)[1]))
        return {"coefficient_errors": coefficients, "total_errors": totals}

    def _changes(self, replicates: range) -> Changes:
        given = [self.data(replicate) for replicate in replicates]
        keys = [{name: set(own) for name, own in each.items()} for each in (self._first, *given)]
        if any(each != keys[0] for each in keys):
            raise InputError(
                "The replicates do not all give the same columns. Give each of them every column."
            )
        changes = {
            name: {key: [each[name][key] for each in given] for key in own} for name, own in keys[0].items()
        }
        for name, key, values in ((n, k, v) for n, own in changes.items() for k, v in own.items()):
            if any(np.shape(each) != (rows := self.problem.bound[name].count,) for each in values):
                raise InputError(
                    f"{name}: give '{key}' a value for each of the table's {rows:,} rows, in each replicate."
                )
        return {
            name: {key: np.array(v, dtype=float) for key, v in own.items()} for name, own in changes.items()
        }

    @cached_property
    def _first(self) -> Mapping[str, Mapping[str, Any]]:
        first = self.data(0)
        if not isinstance(first, Mapping) or not all(
            isinstance(own, Mapping) and own for own in first.values()
        ):
            raise InputError(
                'The function must give a replicate\'s data as {"likelihood": {"column": values}}.'
            )
        self.problem.require_variable(first)
        return first

    def _digest(self, count: int) -> str:
        digest = hashlib.sha256()
        for replicate in range(count):
            for name, own in sorted(self._changes(range(replicate, replicate + 1)).items()):
                for key in sorted(own):
                    digest.update(repr((name, key)).encode() + own[key].astype("<f4").tobytes())
        return digest.hexdigest()

    def _identity(self, count: int) -> dict[str, Any]:
        solver, optimum = self.prepared().solver, self.optimum
        base = solver.evaluate(self.problem.batch(solver), optimum.theta[None], optimum.latent)
        return {
            "data": [source.table.select_dtypes("number") for source in self.problem.sources],
            # A seed stands for simulated responses, which rounding in the fit could change.
            "replicates' data": None if isinstance(self.data, SimulatedColumns) else self._digest(count),
            "model": self._coefficients.names,
            "quantities": [
                [name, len(q.table), list(map(str, self.quantities.labels[name]))]
                for name, q in self.quantities.given.items()
            ],
            "standard_errors": self.standard_errors,
            "estimates": {
                "objective": base.value,
                "cells": (cells := solver.correction(base.mode, 1).corrected[0]),
                "totals": self.quantities.regions(solver) @ cells,
            },
        }
