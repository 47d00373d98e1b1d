"""Cross-validate joint fits on the rows of one source, while every other source stays whole."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import ConvergenceError, InputError, announce, listed
from densurf._support.streams import stream
from densurf.inference.predictive.posterior import SLOW_MIXING, SLOW_MIXING_WARNING
from densurf.inference.validation.comparison import Comparison
from densurf.inference.validation.folds import Folds
from densurf.inference.validation.jobs import fold_scores
from densurf.inference.validation.run import Request, compare_fits, held_out_tables
from densurf.jobs.job import Outcome
from densurf.jobs.runner import JobRunner, split
from densurf.joint.posterior import JointDraws
from densurf.joint.predictive import measured_source
from densurf.joint.problem import WEIGHTS
from densurf.joint.result import JointFit
from densurf.joint.surface import frame
from densurf.model.approximation import Approximation
from densurf.model.fitting import verified
from densurf.model.optimum import Optimum

_FAILURES = ("", "did not converge", "leaves an effect undetermined, such as that of a level")


@dataclass(frozen=True, eq=False)
class _FoldJob:
    """Refit one model without one fold, and score that fold. The folds are of the rows that have weight."""

    fits: tuple[JointFit, ...]
    source: str
    folds: Folds
    draws: int
    seed: int

    def __call__(self, replicates: range) -> Outcome:
        began, (model, fold) = time.perf_counter(), divmod(replicates.start, self.folds.count)
        scores = self._scores(self.fits[model], fold)
        scores["seconds"] = np.array(time.perf_counter() - began)
        return Outcome({}, {f"{name}_{model}": values for name, values in scores.items()})

    def _scores(self, fit: JointFit, fold: int) -> dict[str, np.ndarray]:
        problem, _, whole = fit.live()
        source, this_fold = measured_source(fit, self.source), np.eye(1, self.folds.count, fold)[0]
        rows, kept = np.flatnonzero(source.weights), np.zeros(len(source.weights), dtype=bool)
        kept[rows] = self.folds.kept(fold)
        changes = {name: {WEIGHTS: own[None]} for name, own in problem.keeping(self.source, kept).items()}
        solver = whole.solver
        batch = problem.batch(solver, changes)
        try:
            optimum = Optimum.of(verified(solver, batch, solver.solve(batch, whole.warm_start(1))))
        except ConvergenceError:
            return {"failure": this_fold}
        # Such an effect would keep the value that the held-out rows gave it.
        flat = [
            np.sum(each.flat[: problem.layout.effects] ** 2, axis=1) > 1 for each in (optimum, fit.optimum)
        ]
        if (flat[0] & ~flat[1]).any():
            return {"failure": 2 * this_fold}
        drawn = JointDraws.of(problem, Approximation(solver, batch, optimum), self.draws, self.seed)
        held = rows[self.folds.fold == fold]
        eta = np.array([source.predictor(theta, latent[None])[0, held] for theta, latent in drawn])
        chains = range(min(drawn.chains, len(eta)))
        predictors = ((eta[at :: drawn.chains], drawn.theta[at, source.parameters]) for at in chains)
        rng = stream(self.seed, 1, fold)
        segments, totals = fold_scores(
            source.family, source.observed[rows], self.folds, fold, predictors, rng
        )
        mixing = drawn.autocorrelation * this_fold
        return {"failure": 0 * this_fold, "segments": segments, "totals": totals, "autocorrelation": mixing}


@compare_fits.register
def _compare(first: JointFit, source: str, fits: Mapping[str, Any], request: Request) -> Comparison:
    rows, observed = _rows(source, fits)
    folds, count = request.folds_of(rows), len(fits)
    job = _FoldJob(tuple(fits.values()), source, folds, request.draws, request.seed)
    for fit in fits.values():  # It refuses a source that cannot be split.
        fit.live().problem.keeping(source, np.arange(len(measured_source(fit, source).weights)) > 0)

    def identity() -> object:
        return {
            "folds": [source, folds.fold, folds.groups.codes],
            "draws": request.draws,
            "seed": request.seed,
            "models": [[name, *fit.coefficients.index] for name, fit in fits.items()],
            "data": [[each.observed for each in fit.data_sources] for fit in fits.values()],
            "estimates": {"objective": np.array([fit.optimum.value for fit in fits.values()])},
        }

    with JobRunner(count * folds.count, request.compute, label="folds", identity=identity) as runner:
        runner.run(job, split(range(count * folds.count), 1))
    sums = runner.sums
    failures = {name: _failure(sums[f"failure_{at}"], folds) for at, name in enumerate(fits)}
    if not (kept := {name: at for at, name in enumerate(fits) if not failures[name]}):
        raise ConvergenceError("\n".join(f"{name}: {reason}" for name, reason in failures.items()))
    slow = [name for name, at in kept.items() if sums[f"autocorrelation_{at}"].max() > SLOW_MIXING]
    result = Comparison(
        frame(rows, None, None, None),
        folds,
        **held_out_tables(rows, observed, folds, kept, sums),
        seconds={name: float(sums[f"seconds_{at}"]) for name, at in kept.items()},
        failures={name: reason for name, reason in failures.items() if reason},
        notes=tuple(f"{name}: {SLOW_MIXING_WARNING}" for name in slow),
        draws=request.draws,
        seed=request.seed,
    )
    announce(result.warnings)
    return result


def _rows(source: str, fits: Mapping[str, Any]) -> tuple[pd.DataFrame, np.ndarray]:
    """The source's rows that have weight, each with a label, and their responses."""
    if not all(isinstance(fit, JointFit) for fit in fits.values()):
        raise InputError("To hold out the rows of a source, give joint fits alone.")
    sources = {name: measured_source(fit, source) for name, fit in fits.items()}
    (first, reference), *others = sources.items()
    if not reference.has_residuals:
        raise InputError(f"'{source}' has weights other than 0 and 1, which do not say how to predict a row.")
    for name, other in others:
        if not all(
            np.array_equal(*(getattr(s, key) for s in (reference, other))) for key in ("observed", "weights")
        ):
            raise InputError(
                f"'{first}' and '{name}' have different responses in '{source}', so their scores cannot be "
                "compared. Fit both to the same rows."
            )
    rows = reference.table[reference.weights > 0]
    if "Sample.Label" not in rows:
        labels = rows.index if rows.index.is_unique else np.arange(1, len(rows) + 1)
        rows = rows.assign(**{"Sample.Label": [f"row {label}" for label in labels]})
    return rows, reference.observed[reference.weights > 0]


def _failure(codes: np.ndarray, folds: Folds) -> str:
    if not codes.any():
        return ""
    worst = round(codes.max())
    names = [folds.name(fold) for fold in np.flatnonzero(codes.round() == worst).tolist()]
    return (
        f"The fit without {listed(names)} {_FAILURES[worst]}. So the model has no scores and no weight. Use "
        "other folds, fewer terms or priors."
    )
