"""Each fold's training data, and a model's fits to them. Nothing here reads a held-out response."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from densurf._support.errors import ConvergenceError, InputError, listed
from densurf._support.transient import Portable, transient
from densurf.distance.detection import Detection
from densurf.distance.platforms import AnyDetection
from densurf.distance.platforms.combined import named
from densurf.distance.resampling import informed_functions
from densurf.engine.backends import get_backend
from densurf.engine.flatness import parameter_covariance
from densurf.engine.model import Batch, LatentModel
from densurf.engine.parameter import Parameter
from densurf.engine.solver import Solver
from densurf.engine.verification import verify
from densurf.inference.validation.folds import Folds
from densurf.likelihoods.detection import fitting
from densurf.likelihoods.parts import stacked
from densurf.model.fitting import cold_starts
from densurf.model.predictor import Predictor
from densurf.model.problem import Problem
from densurf.survey.survey import Survey


def fold_detections(survey: Survey, detection: AnyDetection | None, folds: Folds) -> np.ndarray | None:
    """Detection parameters (folds, parameters), each fitted afresh without the fold's sightings."""
    if detection is None:
        return None
    blocks = [np.empty((folds.count, 0))]
    for function, sightings, platform in informed_functions(survey, detection):
        with nullcontext() if platform is None else named(platform):
            if survey.observations is None or len(function.estimates) == 0:
                blocks.append(np.tile(function.estimates, (folds.count, 1)))
            else:
                blocks.append(_fold_parameters(function, sightings, folds))
    return np.hstack(blocks)


def _fold_parameters(detection: Detection, sightings: pd.DataFrame | None, folds: Folds) -> np.ndarray:
    if sightings is None:
        raise InputError(
            "The detection function was fitted to another table of sightings, so a fold's own cannot be "
            "left out of it. Fit it to this survey, whose observations may include other surveys' sightings."
        )
    whole = detection.likelihood
    segment = sightings["segment"].to_numpy(int)[detection.used]
    found = []
    for fold in range(folds.count):
        kept = (segment < 0) | folds.kept(fold)[segment]
        own = replace(whole, lower=whole.lower[kept], upper=whole.upper[kept], design=whole.design[kept])
        if kept.sum() <= len(detection.estimates) or np.linalg.matrix_rank(own.design) < own.design.shape[1]:
            raise InputError(
                f"Without {folds.name(fold)}, the sightings cannot determine the detection function: too few "
                "are left, or none at some level of a covariate. Merge rare levels, or use other folds."
            )
        best = fitting.fit(own)
        if not best.converged[0]:
            raise ConvergenceError(
                f"The detection function did not converge without {folds.name(fold)}. Simplify it."
            )
        found.append(own.parameters(best.point)[0])
    return np.array(found)


@dataclass(frozen=True, eq=False)
class Training(Portable):
    """One model on the folds. `detections` is from `fold_detections`."""

    problem: Problem
    folds: Folds
    detections: np.ndarray | None

    def data(self, folds: range) -> Batch:
        """A member a fold and a row a segment. A held-out one has no weight, and a dummy response."""
        found = self.problem.counts.at(None if self.detections is None else self.detections[list(folds)])
        kept = np.array([self.folds.kept(fold) for fold in folds])
        return Batch(np.where(kept, found.response, 1.0), found.offset, kept.astype(float))

    def check(self) -> None:
        """Refuse folds without which the model cannot be fitted, or cannot predict."""
        problem = self.problem
        seen = problem.counts.batch.response[0] > 0
        for fold in range(self.folds.count):
            kept = self.folds.kept(fold)
            if np.count_nonzero(seen & kept) < 2:
                raise InputError(
                    f"without {self.folds.name(fold)}, fewer than two segments have any animals. Use more "
                    "folds, or smaller groups."
                )
        with_prior = np.array([name in problem.priors for name in problem.effect_names])
        for predictor, span in zip(problem.predictors, problem.effect_spans, strict=True):
            self._check_effects(predictor, with_prior[span])

    def _check_effects(self, predictor: Predictor, with_prior: np.ndarray) -> None:
        fixed = predictor.matrices(self.problem.survey.segments)[0]
        lengths = np.linalg.norm(predictor.transform, axis=1)
        known = (predictor.transform / lengths[:, None])[with_prior]
        for fold in range(self.folds.count):
            kept = self.folds.kept(fold)
            values, vectors = np.linalg.eigh(fixed[kept].T @ fixed[kept] / len(fixed) + known.T @ known)
            if values[0] < 1e-12:
                lost = np.abs(predictor.transform @ vectors[:, 0]) / lengths
                names = [name for name, size in zip(predictor.effect_names, lost, strict=True) if size > 1e-6]
                remedy = "Use other folds, a random intercept, or a prior on that effect."
                if self.folds.forecasts:
                    remedy = (
                        "A fixed effect for each time cannot forecast. Leave it out, and let a "
                        'term carry the level forward, as a field with correlation = "random_walk" does.'
                    )
                raise InputError(
                    f"without {self.folds.name(fold)}, nothing determines {listed(names)}, so its segments "
                    f"cannot be predicted. {remedy}"
                )

    def solver(self, backend: str) -> Solver:
        if backend not in self._solvers:
            cells = self.problem.cells(self.problem.grid.table.iloc[:0])
            self._solvers[backend] = Solver(_blind(self.problem.model), cells, get_backend(backend))
        return self._solvers[backend]

    def fit(self, folds: range, backend: str) -> dict[str, np.ndarray]:
        """Each fold's `status` and the fields of its `Optimum`, from a cold start."""
        data, solver = self.data(folds), self.solver(backend)
        batch = stacked(self.problem.family, data)
        models = [self.problem.model_for(data[member : member + 1]) for member in range(len(folds))]
        best, slopes, held = verify(solver, batch, solver.best_from(batch, cold_starts(models)))
        covariance = parameter_covariance(slopes.hessian, held)[0]
        found = {name: getattr(best, name) for name in ("status", "theta", "latent", "value")}
        return found | {"curvature": slopes.hessian, "covariance": covariance}

    @transient
    def _solvers(self) -> dict[str, Solver]:
        return {}


def _blind(model: LatentModel) -> LatentModel:
    """The model without the starts that it took from all the data, on which a failed search falls back."""

    def reset(parameters: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
        return tuple(p if p.fixed else replace(p, start=0.0, other_starts=()) for p in parameters)

    blocks = tuple(replace(block, parameters=reset(block.parameters)) for block in model.blocks)
    return replace(model, blocks=blocks, effects=reset(model.effects), initial=None)
