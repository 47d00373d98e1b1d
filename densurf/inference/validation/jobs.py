"""A comparison's jobs. With N folds over all models, replicates 0 to N - 1 fit, and N to 2N - 1 predict."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from densurf._support.state import State
from densurf._support.streams import stream
from densurf.engine.optimiser import Status
from densurf.inference.predictive.groups import Groups
from densurf.inference.predictive.posterior import Posterior, sample_posterior
from densurf.inference.predictive.target import LatentTarget
from densurf.inference.validation.folds import Folds
from densurf.inference.validation.scores import COLUMNS, log_chances, scored, total_log_chances
from densurf.inference.validation.training import Training
from densurf.jobs.job import Outcome
from densurf.likelihoods.parts import AnyFamily, offset_part, stacked
from densurf.model.optimum import Optimum

_OPTIMUM = ("theta", "latent", "value", "curvature", "covariance")
FITTED = ("status", *_OPTIMUM)


@dataclass(frozen=True, eq=False)
class FoldFits:
    """Fit some folds of one model as a batch. Models' rows differ in width, so each has its own names."""

    trainings: tuple[Training, ...]
    backend: str

    def __call__(self, replicates: range) -> Outcome:
        began, (model, first) = time.perf_counter(), divmod(replicates.start, self.trainings[0].folds.count)
        found = self.trainings[model].fit(range(first, first + len(replicates)), self.backend)
        rows = {f"{name}_{model}": values for name, values in found.items()}
        return Outcome(rows, {f"seconds_{model}": np.array(time.perf_counter() - began)})


@dataclass(frozen=True, eq=False)
class FoldScores:
    """Predict one fold of one model from its `fits`, and score that. Each sum is zero outside the fold."""

    trainings: tuple[Training, ...]
    fits: tuple[dict[str, np.ndarray], ...]
    draws: int
    seed: int

    def __call__(self, replicates: range) -> Outcome:
        began = time.perf_counter()
        count = self.trainings[0].folds.count
        model, fold = divmod(replicates.start - count * len(self.trainings), count)
        training = self.trainings[model]
        fit = {name: rows[fold] for name, rows in self.fits[model].items()}
        if np.any(self.fits[model]["status"] != Status.CONVERGED):
            return Outcome({}, {})
        data = training.data(range(fold, fold + 1))
        rng = stream(self.seed, 1, fold)
        optimum = Optimum(**{name: fit[name] for name in _OPTIMUM}, latent_slopes=np.empty((0, 0)))
        batch = stacked(training.problem.family, data)
        posterior = sample_posterior(LatentTarget(training.solver("cpu"), batch, optimum), self.draws, rng)
        segments, totals = _score(training, fold, posterior, data.offset[0], rng)
        found = {
            "segments": segments,
            "totals": totals,
            "autocorrelation": posterior.autocorrelation * np.eye(1, count, fold)[0],
            "seconds": np.array(time.perf_counter() - began),
        }
        return Outcome({}, {f"{name}_{model}": values for name, values in found.items()})


def without_scores(tally: State) -> State:
    """The fits alone of a checkpoint of 0.1.0, whose predictions did not integrate over the fixed effects."""
    done = tally["done"].copy()
    done[len(done) // 2 :] = False
    rows = {name: values[: done.sum()] for name, values in tally["rows"].items()}
    sums, residues = (
        {name: values for name, values in tally[key].items() if name.startswith("seconds")}
        for key in ("sums", "residues")
    )
    return {"done": done, "rows": rows, "sums": sums, "residues": residues}


def _score(
    training: Training, fold: int, posterior: Posterior, offset: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The COLUMNS of every segment and of every group. This alone sees the held-out responses."""
    problem = training.problem
    held = np.flatnonzero(training.folds.fold == fold)
    designs = problem.segment_designs(held)
    predictors = posterior.predictors(designs, offset[held], offset_part(problem.family))
    return fold_scores(
        problem.family, problem.counts.batch.response[0], training.folds, fold, predictors, rng
    )


def fold_scores(
    family: AnyFamily,
    responses: np.ndarray,
    folds: Folds,
    fold: int,
    predictors: Iterable[tuple[np.ndarray, np.ndarray]],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """From each chain's `predictors` of the fold's rows, with its family's parameters."""
    held = np.flatnonzero(folds.fold == fold)
    y = responses[held]
    whole = family.support != "real" and bool(np.all(responses == np.round(responses)))
    present, codes = np.unique(folds.groups.codes[folds.fold[folds.scored] == fold], return_inverse=True)
    groups = Groups(codes, [folds.groups.labels[code] for code in present])
    sums = groups.sums
    chains = [
        (
            family.sample(rng, eta, theta),
            family.moments(eta, theta)[0],
            log_chances(family, y, eta, theta, whole),
            total_log_chances(family, sums @ y, groups, eta, theta, whole=whole),
        )
        for eta, theta in predictors
    ]
    draws, means, logs, total_logs = map(np.vstack, zip(*chains, strict=True))
    segments, totals = (np.zeros((size, len(COLUMNS))) for size in (len(responses), len(folds.groups.labels)))
    segments[held] = scored(y, draws, means, logs)
    totals[present] = scored(sums @ y, draws @ sums.T, means @ sums.T, total_logs)
    return segments, totals
