"""A model set on a survey: all that a fit needs, as the engine's arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf.analysis.counts import Counts
from densurf.analysis.detection import Detection
from densurf.analysis.grid import Grid
from densurf.analysis.model import Model
from densurf.analysis.multipliers import Multiplier, Multipliers, as_multipliers
from densurf.analysis.predictor import Predictor, side_by_side
from densurf.bases.protocol import Domain
from densurf.engine.backend import Backend, Matrix
from densurf.engine.backends import get_backend
from densurf.engine.cells import Cells, HurdleLink, LogLink
from densurf.engine.model import Batch, LatentModel
from densurf.engine.parameter import Parameter
from densurf.engine.solver import Solver
from densurf.likelihoods import parts
from densurf.likelihoods.parts import AnyFamily
from densurf.state import State
from densurf.survey.survey import Survey
from densurf.survey.tables import read_numbers


@dataclass(frozen=True, eq=False)
class Problem:
    """The latent values are each part's terms in turn, then under REML each part's fixed effects.

    A family has one part, and a delta family two, each with its own copy of the predictor.
    """

    counts: Counts
    family: AnyFamily
    predictor: Predictor
    grid: Grid

    @classmethod
    def build(
        cls,
        survey: Survey,
        model: Model,
        detection: Detection | None = None,
        multipliers: Multipliers | None = None,
    ) -> "Problem":
        """The responses are not checked here: a simulation study replaces them."""
        counts = Counts(survey, detection, as_multipliers(multipliers), model.response)
        domain = Domain(survey.segments, survey.grid, read_numbers, survey.read_polygon)
        predictor = Predictor.build(model, domain)
        time = model.time or next(
            (getattr(t, "column", None) for t in predictor.terms if hasattr(t, "times")), None
        )
        grid = Grid.over(survey.grid, survey.segments, survey.regions, time)
        return cls(counts, parts.get_family(model.family), predictor, grid)

    @property
    def survey(self) -> Survey:
        return self.counts.survey

    @property
    def parts(self) -> int:
        return parts.part_count(self.family)

    @cached_property
    def batch(self) -> Batch:
        """The survey as it was observed, in the engine's rows."""
        return parts.stacked(self.family, self.counts.batch)

    @cached_property
    def model(self) -> LatentModel:
        predictor, data = self.predictor, self.counts.batch
        pieces = self.designs(self.survey.segments)
        fixed = np.vstack([piece[0] for piece in pieces])
        designs = [piece[1] for piece in pieces]
        design = sparse.vstack(designs, format="csr") if sparse.issparse(designs[0]) else np.vstack(designs)
        # The fixed columns are orthonormal, so a product with them projects the constant level onto their span.
        levels = np.repeat(self._levels(), len(self.survey.segments)) / len(self.survey.segments)
        precisions, names = tuple(term.precision for term in predictor.terms) * self.parts, self.effect_names
        blocks, initial = parts.blocks(self.family, data.response[0]), np.zeros(design.shape[1])
        if predictor.method == "reml":
            initial[-len(names) :] = design[:, -len(names) :].T @ levels
            return LatentModel(blocks, fixed, (), design, precisions, initial)
        effects = tuple(
            Parameter(name, float(start)) for name, start in zip(names, fixed.T @ levels, strict=True)
        )
        return LatentModel(blocks, fixed, effects, design, precisions, initial)

    @property
    def effect_names(self) -> list[str]:
        return [prefix + name for prefix in self.prefixes for name in self.predictor.effect_names]

    @property
    def term_labels(self) -> list[str]:
        return [prefix + label for prefix in self.prefixes for label in self.predictor.labels]

    @property
    def prefixes(self) -> tuple[str, ...]:
        return ("",) if self.parts == 1 else ("encounter: ", "amount: ")

    @property
    def effect_transform(self) -> np.ndarray:
        """From the engine's fixed effects to those of the formula's own columns."""
        return np.asarray(linalg.block_diag(*[self.predictor.transform] * self.parts))

    def designs(self, table: pd.DataFrame) -> list[tuple[np.ndarray, Matrix]]:
        """The engine's X and A of each part's predictor, at a table's rows."""
        fixed, design = self.predictor.matrices(table)
        found = []
        for part in range(self.parts):
            own_fixed, own = (
                side_by_side(
                    [m if each == part else _zeros_like(m) for each in range(self.parts)], len(table)
                )
                for m in (fixed, design)
            )
            if self.predictor.method == "reml":
                own_fixed, own = fixed[:, :0], side_by_side([own, own_fixed], len(table))
            found.append((np.asarray(own_fixed), own))
        return found

    def cells(self, table: pd.DataFrame) -> Cells:
        """The rows of a table with an `area`, as cells."""

        def predictors(span: slice) -> list[tuple[np.ndarray, Matrix]]:
            found = self.designs(table.iloc[span])
            return (
                found if self.parts == 1 else [*found, (found[0][0] + found[1][0], found[0][1] + found[1][1])]
            )

        return Cells(
            table["area"].to_numpy(float), predictors, LogLink() if self.parts == 1 else HurdleLink()
        )

    def solver(self, backend: str | Backend = "cpu") -> Solver:
        """The model and its grid on a backend, prepared once."""
        if backend not in self._solvers:
            self._solvers[backend] = Solver(self.model, self.cells(self.grid.table), get_backend(backend))
        return self._solvers[backend]

    def on(self, grid: Grid) -> "Problem":
        return replace(self, grid=grid)

    def to_state(self) -> State:
        """All but the survey and the detection function, which a run's models share."""
        return {
            "response": self.counts.response,
            "multipliers": [{"name": k, "state": m.to_state()} for k, m in self.counts.multipliers.items()],
            "family": parts.family_state(self.family),
            "predictor": self.predictor.to_state(),
            "time": self.grid.time_column,
        }

    @classmethod
    def from_state(cls, state: State, survey: Survey, detection: Detection | None) -> "Problem":
        multipliers = {each["name"]: Multiplier.from_state(each["state"]) for each in state["multipliers"]}
        return cls(
            Counts(survey, detection, multipliers, state["response"]),
            parts.restore_family(state["family"]),
            Predictor.from_state(state["predictor"]),
            Grid.over(survey.grid, survey.segments, survey.regions, state["time"]),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A solver holds device memory, so a worker prepares its own."""
        return {name: value for name, value in vars(self).items() if name != "_solvers"}

    @cached_property
    def _solvers(self) -> dict[str | Backend, Solver]:
        return {}

    def _levels(self) -> list[float]:
        """Each part's predictor in a model with an intercept alone."""
        y, exposure = self.counts.batch.response[0], np.exp(self.counts.batch.offset[0])
        if self.parts == 1:
            return [np.log((y.sum() or 1.0) / exposure.sum())]
        caught = np.count_nonzero(y)
        return [np.log((caught + 0.5) / (len(y) - caught + 0.5)), np.log(y.sum() / exposure[y > 0].sum())]


def _zeros_like(matrix: Matrix) -> Matrix:
    return np.zeros_like(matrix) if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix.shape)
