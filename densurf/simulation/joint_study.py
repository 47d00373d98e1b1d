"""A study whose truth and estimators are joint models: what would more, less or other data buy?"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_count, require_kind, require_number, takes_r_values
from densurf._support.errors import ConvergenceError, InputError, announce, listed, suggest
from densurf._support.streams import require_seed, streams
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import SimulatedColumns
from densurf.joint.fitting import begin_at, build_problem
from densurf.joint.problem import WEIGHTS, JointProblem
from densurf.joint.refits import RefitJob
from densurf.joint.result import JointFit
from densurf.model.fitting import verified
from densurf.model.optimum import Optimum
from densurf.simulation.joint_designs import kept_rows, weights_of
from densurf.simulation.joint_result import KEYS, JointSimulation, scores_of


@takes_r_values
@dataclass(frozen=True, eq=False)
class JointStudy:
    """New data from a joint fit, refitted under each design. Every design meets the same truths and data.

    Parameters
    ----------
    truth : JointFit
        Its estimates are the true parameters, and its Totals are what is estimated.
    designs : mapping
        For each name, what it keeps of some sources, while the others stay whole: False for none; a share of
        the rows, evenly spread; a mask of them; or conditions on columns, such as `{"day": [55, 82]}`.
    models : mapping of JointFit, optional
        The estimators, fitted to the same rows under the same names. By default it is the truth's own model.
    planned : list of Likelihood
        Sources that have no data yet, on the truth's terms. Their responses are placeholders of the right
        size.
    values : mapping
        True values of coefficients, in place of the estimates. Each that `planned` adds needs one.
    replicates, seed : int
        The number of data sets, and their seed.
    new_field : bool
        Draw each term anew from its prior, or else keep it as fitted.
    title : str
        That of the report.

    Examples
    --------
    >>> from densurf import joint
    >>> plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
    >>> total = {"animals": joint.Total(joint.exp(level), plots)}
    >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level), total)
    >>> cameras = joint.Likelihood("cameras", plots, "seen", level + np.log(3))
    >>> designs = {"now": {"cameras": False}, "more": {}}
    >>> study = densurf.simulation.JointStudy(fit, designs, planned=[cameras], replicates=20)
    >>> study.run().measures["cv"].round(2).tolist()
    [0.1, 0.05]
    >>> len(study.only(design="more").checkpoints("study.h5"))
    1
    """

    truth: JointFit
    designs: Mapping[str, Mapping[str, Any]]
    _: KW_ONLY
    models: Mapping[str, JointFit] | None = None
    planned: Any = ()
    values: Mapping[str, float] = field(default_factory=dict)
    replicates: int = 200
    seed: int = 1
    new_field: bool = True
    title: str = "Study of a joint model"

    def __post_init__(self) -> None:
        require_kind("truth", self.truth, JointFit)
        require_kind("models", self.models, Mapping | None)
        require_kind("values", self.values, Mapping)
        require_kind("title", self.title, str)
        require_count(self.replicates, "replicates", 2)
        require_seed(self.seed)
        named = isinstance(self.designs, Mapping) and all(
            isinstance(e, Mapping) for e in self.designs.values()
        )
        if not (named and self.designs):
            raise InputError('Give designs by name, as in {"all": {}, "no boats": {"boats": False}}.')
        if not self.truth.has_total:
            raise InputError("The truth has no Total to estimate. Give `fit` one.")
        if self.models and self.planned:
            raise InputError(
                "Planned sources are on the truth's terms, so no other model has them. Give one."
            )
        for name, value in self.values.items():
            require_number(value, name)
        for name, model in (self.models or {}).items():
            require_kind(name, model, JointFit)
            if _outline(model) != _outline(self.truth):
                raise InputError(
                    f"'{name}' must have the truth's sources and quantities, with the same rows."
                )

    def run(self, **compute: Unpack[ComputeOptions]) -> JointSimulation:
        """Simulate the data, and fit each model under each design. `simulate` does the same.

        Parameters
        ----------
        **compute
            As for `bootstrap`. A `checkpoint` names a file for each design and model.

        Returns
        -------
        JointSimulation
        """
        where, quantities = Compute(**compute), self.truth.live().quantities
        with threadpool_limits(1, "blas"):
            problem, data = self._world()
            weights = {name: weights_of(problem, name, kept) for name, kept in self.designs.items()}
            truths = self._truths(problem, data)
            estimators = {"model": (problem, quantities, self._first_optimum(problem, data))}
        if self.models:
            estimators = {name: (*fit.live()[:2], fit.optimum) for name, fit in self.models.items()}
        tables: list[pd.DataFrame] = []
        for design in self.designs:
            for model, estimator in estimators.items():
                own = replace(
                    where, checkpoint=where.checkpoint and self.checkpoints(where.checkpoint)[len(tables)]
                )
                job = RefitJob(*estimator, _Designed(data, weights[design]), True, where.backend)
                scores = scores_of(job.run(self.replicates, own, {"seed": self.seed}), quantities, truths)
                tables.append(scores.assign(design=design, model=model))
        rows = pd.concat(tables, ignore_index=True)
        result = JointSimulation(
            rows[list(dict.fromkeys([*KEYS, *rows]))],
            kept_rows(problem, weights, fitted=self.truth.live().problem),
            self.title,
            int(self.seed),
            bool(self.new_field),
            dict(
                zip(
                    problem.layout.names,
                    (problem.layout.transform @ data.responses.theta).tolist(),
                    strict=True,
                )
            ),
        )
        announce(result.warnings)
        return result

    def only(self, truth: str | None = None, design: str | None = None) -> "JointStudy":
        """The study with just one of its designs, whose data are as they were.

        Parameters
        ----------
        truth : None
            As for a `Study`, but this one has no other.
        design : str, optional
            Its name.

        Returns
        -------
        JointStudy
        """
        if truth is not None:
            raise InputError("A study of a joint model has one truth, so there is none to choose.")
        if design is not None and design not in self.designs:
            raise InputError(f"The study has no design '{design}'. {suggest(design, self.designs)}")
        return self if design is None else replace(self, designs={design: self.designs[design]})

    def checkpoints(self, path: str | Path) -> list[Path]:
        """The files that a `checkpoint` stands for: one for each design and model.

        Parameters
        ----------
        path : str or path
            The checkpoint.

        Returns
        -------
        list of pathlib.Path
        """
        path, count = Path(path), len(self.designs) * len(self.models or [self.truth])
        return [path.with_stem(f"{path.stem}-{index}") for index in range(count)]

    def _world(self) -> tuple[JointProblem, SimulatedColumns]:
        """The model with any planned sources, and its new data."""
        truth, (fitted, quantities, _) = self.truth, self.truth.live()
        sources, priors = [fitted.sources, self.planned], fitted.layout.priors
        problem = build_problem(sources, quantities.each, priors=priors, method=truth.method)  # type: ignore[arg-type]
        layout = problem.layout
        free = [each.name for each in layout.parameters if not each.fixed]
        for name in (name for name in self.values if name not in free):
            raise InputError(f"values: the model has no free parameter '{name}'. {suggest(str(name), free)}")
        true = pd.Series(truth.coefficients["estimate"].to_dict() | dict(self.values))
        if lacking := [f"'{name}'" for name in free if name not in true]:
            raise InputError(f"The planned sources add {listed(lacking)}. Give their true `values`.")
        begin_at(layout, true)
        solver, theta = problem.solver(), np.array([each.start for each in layout.parameters])
        unseen = [each.name for each in problem.likelihoods if each.name not in fitted.bound]
        changes = {name: {WEIGHTS: 0 * problem.keeping(name, True)[name][None]} for name in unseen}
        start = (
            truth.optimum.latent
            if layout.latent == fitted.layout.latent and layout.size == fitted.layout.size
            else layout.initial
        )
        evaluation = solver.evaluate(problem.batch(solver, changes), theta[None], start)
        if not np.isfinite(evaluation.value[0]):
            raise ConvergenceError(
                "The truth's terms have no mode at these `values`. Give ones nearer the fit's."
            )
        true_optimum = replace(truth.optimum, theta=theta, latent=np.asarray(evaluation.mode.latent)[0])
        return problem, SimulatedColumns.of(problem, true_optimum, self.seed, self.new_field)

    def _first_optimum(self, problem: JointProblem, data: SimulatedColumns) -> Optimum:
        """Where the refits begin. With planned sources, only simulated data give one."""
        if not self.planned:
            return self.truth.optimum
        solver = problem.solver()
        changes = {name: {key: y[None] for key, y in own.items()} for name, own in data(0).items()}
        return Optimum.of(verified(solver, problem.batch(solver, changes)))

    def _truths(self, problem: JointProblem, data: SimulatedColumns) -> dict[str, np.ndarray]:
        """Each Total's true cells (replicates, rows)."""
        quantities, new = self.truth.live().quantities, data.responses
        latent = new.latent_values(streams(self.seed, range(self.replicates)))
        latent = np.broadcast_to(latent, (self.replicates, latent.shape[1]))
        totals = {name: each for name, each in quantities.given.items() if len(quantities.labels[name])}
        programs = {
            name: BoundExpression(q.expression, q.table, problem.layout) for name, q in totals.items()
        }
        return {
            name: np.array([each.values(new.theta, u) for u in latent]) for name, each in programs.items()
        }


@dataclass(frozen=True, eq=False)
class _Designed:
    data: SimulatedColumns
    weights: dict[str, np.ndarray]

    def __call__(self, replicate: int) -> dict[str, dict[str, np.ndarray]]:
        drawn = self.data(replicate)
        return drawn | {name: drawn[name] | {WEIGHTS: own} for name, own in self.weights.items()}


def _outline(fit: JointFit) -> tuple[dict[str, int], dict[str, tuple[int, int]]]:
    rows = {each.name: len(each.observed) for each in fit.data_sources}
    return rows, {name: (len(each.cells), len(each.totals)) for name, each in fit.quantities.items()}
