"""A study whose truth and estimators are joint models: what would more, less or other data buy?"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from densurf._support.arguments import require_count, require_kind, require_number, takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import ConvergenceError, InputError, announce, listed, suggest
from densurf._support.intervals import Z_95
from densurf._support.reporting import text_table
from densurf._support.streams import streams
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import SimulatedColumns
from densurf.joint.estimates import Quantities
from densurf.joint.fitting import begin_at, build_problem
from densurf.joint.problem import WEIGHTS, JointProblem
from densurf.joint.refit_results import Refits
from densurf.joint.refits import RefitJob
from densurf.joint.result import JointFit
from densurf.model.fitting import verified
from densurf.model.optimum import Optimum
from densurf.simulation import measures

_KEYS = ["design", "model", "quantity"]


@dataclass(frozen=True, eq=False)
class JointSimulation(Displayed):
    """The results of a `JointStudy`.

    Attributes
    ----------
    replicates : DataFrame
        A row for each `design`, `model`, `quantity`, `replicate` and `total`: the `true` value, the
        `estimate` and its `se`, whether the log-normal 95% interval `covered` the truth, that
        distribution's `crps`, and the `map_error`, the RMSE of the log of the quantity over its cells.
    measures : DataFrame
        A row for each design, model and quantity, over its totals: the relative `bias` and `rmse`,
        `coverage`, median `cv`, `crps`, `map_error` and share of `failures`, each with its Monte Carlo
        `_error`.
    warnings : tuple of str
        What a reader should know before trusting the measures.

    Examples
    --------
    >>> from densurf import joint
    >>> plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
    >>> total = {"animals": joint.Total(joint.exp(level), plots)}
    >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level), total)
    >>> len(densurf.simulation.JointStudy(fit, {"now": {}}, replicates=20).run().replicates)
    20
    """

    replicates: pd.DataFrame

    @cached_property
    def measures(self) -> pd.DataFrame:
        """How each model did under each design."""
        groups = self.replicates.groupby(_KEYS, sort=False)
        return pd.DataFrame({key: _measures(rows) for key, rows in groups}).T.rename_axis(_KEYS)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Of fits that gave no estimate."""
        return tuple(
            f"{design}, {model}: {share:.0%} of the totals of '{quantity}' have no estimate or no standard "
            "error, and are left out of the measures. That design may not determine them."
            for (design, model, quantity), share in self.measures["failures"].items()
            if share > 0
        )

    def __repr__(self) -> str:
        table = self.measures[["bias", "rmse", "coverage", "cv", "crps", "map_error"]].round(3)
        rows = ([", ".join(key), *row] for key, row in table.iterrows())
        lines = text_table([", ".join(_KEYS), *table.columns], rows)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


@takes_r_values
@dataclass(frozen=True, eq=False)
class JointStudy:
    """New data from a joint fit, refitted under each design. Every design meets the same truths and data.

    Parameters
    ----------
    truth : JointFit
        Its estimates are the true parameters, and its Totals are what is estimated.
    designs : mapping
        For each name, what it keeps of some sources: False for none, or a mask of the rows. Others stay
        whole.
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

    def __post_init__(self) -> None:
        require_kind("truth", self.truth, JointFit)
        require_kind("models", self.models, Mapping | None)
        require_kind("values", self.values, Mapping)
        require_count(self.replicates, "replicates", 2)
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
        """Simulate the data, and fit each model under each design.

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
            weights = {name: _weights(problem, name, kept) for name, kept in self.designs.items()}
            truths = self._truths(problem, data)
            estimators = {"model": (problem, quantities, self._first_optimum(problem, data))}
        if self.models:
            estimators = {name: (*fit.live()[:2], fit.optimum) for name, fit in self.models.items()}
        tables: list[pd.DataFrame] = []
        for design in self.designs:
            for model, estimator in estimators.items():
                path = where.checkpoint and Path(where.checkpoint)
                own = replace(where, checkpoint=path and path.with_stem(f"{path.stem}-{len(tables)}"))
                job = RefitJob(*estimator, _Designed(data, weights[design]), True, where.backend)
                scores = _scores(job.run(self.replicates, own, {"seed": self.seed}), quantities, truths)
                tables.append(scores.assign(design=design, model=model))
        rows = pd.concat(tables, ignore_index=True)
        result = JointSimulation(rows[list(dict.fromkeys([*_KEYS, *rows]))])
        announce(result.warnings)
        return result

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


def _weights(problem: JointProblem, design: str, kept: Mapping[str, Any]) -> dict[str, np.ndarray]:
    sizes = {each.name: len(each.observed) for each in problem.data_sources if each.measured}
    weights: dict[str, np.ndarray] = {}
    for name, rows in kept.items():
        if name not in sizes:
            raise InputError(f"{design}: the model has no source '{name}'. {suggest(str(name), sizes)}")
        mask = np.asarray(rows)
        if mask.dtype != bool or mask.shape not in ((), (sizes[name],)):
            raise InputError(
                f"{design}: give '{name}' False, or True or False for each of its {sizes[name]:,} rows."
            )
        weights |= problem.keeping(name, mask)
    return weights


@np.errstate(all="ignore")
def _scores(refits: Refits, quantities: Quantities, truths: dict[str, np.ndarray]) -> pd.DataFrame:
    assert refits.total_errors is not None
    tables = []
    for name, cells in truths.items():
        true, errors = cells @ quantities.shares(name).T, refits.total_errors[name].to_numpy()
        estimate = np.where(np.isfinite(errors), refits.totals[name].to_numpy(), np.nan)
        spread = np.sqrt(np.log1p((errors / estimate) ** 2))
        away = np.log(true / estimate) / spread
        # The CRPS of a log-normal distribution (Baran and Lerch 2015).
        tails = special.ndtr(away - spread) + special.ndtr(spread / 2**0.5) - 1
        crps = true * (2 * special.ndtr(away) - 1) - 2 * estimate * np.exp(spread**2 / 2) * tails
        columns = {
            "replicate": np.arange(len(true))[:, None],
            "total": np.array(list(map(str, quantities.labels[name])), dtype=object),
            "true": true,
            "estimate": estimate,
            "se": errors,
            "covered": np.where(np.isnan(away), np.nan, np.abs(away) <= Z_95),
            "crps": crps,
            "map_error": np.sqrt(np.mean(np.log(refits.cells[name] / cells) ** 2, axis=1))[:, None]
            + 0 * estimate,
        }
        flat = {key: np.broadcast_to(values, true.shape).ravel() for key, values in columns.items()}
        tables.append(pd.DataFrame(flat).assign(quantity=name))
    return pd.concat(tables)


def _measures(rows: pd.DataFrame) -> dict[str, float]:
    clusters, error = rows["replicate"].to_numpy(), (rows["estimate"] / rows["true"] - 1).to_numpy()
    found = {
        "bias": measures.mean(error, clusters),
        "rmse": measures.root_mean_square(error, clusters),
        "coverage": measures.mean(rows["covered"].to_numpy(), clusters),
        "cv": measures.median((rows["se"] / rows["estimate"]).to_numpy(), clusters),
        "crps": measures.mean(rows["crps"].to_numpy(), clusters),
        "map_error": measures.mean(rows["map_error"].to_numpy(), clusters),
        "failures": measures.mean(np.isnan(error) * 1.0, clusters),
    }
    values = {name: each.value for name, each in found.items()}
    return values | {f"{name}_error": each.error for name, each in found.items()}
