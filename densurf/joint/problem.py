"""A joint model set on its data: all that a fit needs, on whichever path suits it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from densurf._support.errors import InputError, suggest
from densurf.engine.backends import get_backend
from densurf.engine.joint.model import PieceBatch, PieceModel
from densurf.engine.joint.solver import JointSolver, PieceSolver
from densurf.engine.joint.tether import STRENGTH, Tether
from densurf.engine.model import Batch, LatentModel
from densurf.engine.solver import Solver
from densurf.joint.bound import BoundExpression
from densurf.joint.expressions import Constant, degree
from densurf.joint.general import general_cells, general_model
from densurf.joint.layout import Layout
from densurf.joint.parts import Likelihood, Source, Values
from densurf.joint.sharing import ERROR
from densurf.joint.tables import Varied, columns_read, observed, refuse
from densurf.joint.terms import uses
from densurf.joint.tuned import Linear, exponent, multipliers, offset_of, tuned_cells, tuned_model
from densurf.model.approximation import Approximation
from densurf.model.optimum import Optimum
from densurf.model.sources import DataSource
from densurf.model.steep import poisson_effects, rescaling, steep_weights
from densurf.tables.columns import spellings_of

RESPONSE = ""
"""The key in `Changes` of a likelihood's response itself, whatever columns it is made from."""
WEIGHTS = "<weights>"
"""Likewise, that of its weights."""

Changes: TypeAlias = Mapping[str, Varied]
"""For some of the likelihoods, by name, the columns (batch, rows) in which the members of a batch differ."""


@dataclass(frozen=True, eq=False)
class JointProblem:
    """Any `tethers` belong to the data as they were observed, and hold for no others."""

    sources: tuple[Source, ...]
    layout: Layout
    tethers: tuple[Tether, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {"sources": self.sources, "layout": self.layout, "tethers": self.tethers}

    @cached_property
    def bound(self) -> dict[str, BoundExpression]:
        return {each.name: BoundExpression(each.expression, each.table, self.layout) for each in self.sources}

    @property
    def likelihoods(self) -> list[Likelihood]:
        return [source for source in self.sources if isinstance(source, Likelihood)]

    @cached_property
    def linear(self) -> dict[str, Linear]:
        """The likelihoods whose predictors are linear in the unknowns."""
        chosen = [each.name for each in self.likelihoods if degree(each.predictor) <= 1]
        return {name: Linear.of(self.bound[name]) for name in chosen}

    @property
    def tuned(self) -> bool:
        return len(self.linear) == len(self.sources) and not self.layout.effect_priors

    @cached_property
    def tuned_model(self) -> LatentModel:
        return tuned_model(
            self.likelihoods, Linear.joined(list(self.linear.values()), self.layout), self.layout
        )

    @cached_property
    def general_model(self) -> PieceModel:
        return general_model(self.sources, list(self.bound.values()), self.layout, self.tethers)

    def takes_tuned_path(self, quantities: Sequence[Values], changes: Changes | None = None) -> bool:
        built_in = (
            multipliers(each.expression) & set((changes or {}).get(each.name, ())) for each in self.sources
        )
        return self.tuned and all(exponent(each) is not None for each in quantities) and not any(built_in)

    def solver(
        self, quantities: Sequence[Values] = (), changes: Changes | None = None, backend: str = "cpu"
    ) -> JointSolver:
        """The model, with the rows of the quantities for cells. `changes` shows which columns will vary."""
        self.layout.require_known(uses((each.expression, each.table) for each in quantities))
        if self.takes_tuned_path(quantities, changes):
            return Solver(self.tuned_model, tuned_cells(quantities, self.layout), get_backend(backend))
        if backend != "cpu":
            raise InputError(
                f"The backend is {backend!r}, but only a model that is linear in its unknowns can choose "
                "one. Leave it out: JAX differentiates this one on its default device, and the CPU "
                "factorises."
            )
        return PieceSolver(self.general_model, general_cells(quantities, self.layout))

    def batch(self, solver: JointSolver, changes: Changes | None = None, *, exact: bool = False) -> Any:
        """The data in the form that a solver of this problem takes. An `exact` density has no tether."""
        changes = changes or {}
        size = max((len(values) for own in changes.values() for values in own.values()), default=1)
        varied = [self._varied(each, changes.get(each.name, {})) for each in self.sources]
        if isinstance(solver, PieceSolver):
            strength = {STRENGTH: np.zeros(size)} if changes or exact else {}
            return PieceBatch(
                (*varied, *({} for _ in self.layout.effect_priors), *(strength for _ in self.tethers)), size
            )
        parts = []
        for each, own in zip(self.likelihoods, varied, strict=True):
            response, weights = self._observed[each.name]
            offset = offset_of(self.bound[each.name], own)
            parts.append((own.get("response", response), offset, own.get("weights", weights)))
        return Batch(*map(_side_by_side, zip(*parts, strict=True)))

    def about(self, optimum: Optimum, quantities: Sequence[Values] = ()) -> Approximation:
        """The approximation about an optimum of the data as they were observed."""
        solver = self.solver(quantities)
        return Approximation(solver, self.batch(solver), optimum)

    @cached_property
    def data_sources(self) -> tuple[DataSource, ...]:
        return tuple(
            DataSource(
                likelihood.name,
                likelihood.table,
                likelihood.family,
                *self._observed[likelihood.name],
                self.layout.own[likelihood.name],
                partial(self._eta, likelihood.name),
                tuple(sorted(c for c in self.bound[likelihood.name].built_in if not c.startswith(ERROR))),
                measured=not isinstance(likelihood.response, Constant),
            )
            for likelihood in self.likelihoods
        )

    def _eta(self, name: str, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Nothing bounds the predictor of a row of no weight, so that is zero."""
        eta = np.array([self.bound[name].values(theta, row) for row in latent])
        return np.where(self._observed[name][1] > 0, eta, 0.0)

    def keeping(self, name: str, rows: Any) -> dict[str, np.ndarray]:
        """Weights (rows,) that keep only some rows of a likelihood, and with them its exact positions."""
        kept = {name: self._observed[name][1] * rows}
        positions = f"{name} positions"
        if positions in self._observed:
            if not np.all(rows) and np.any(rows):
                raise InputError(
                    f"'{name}' has `exact` positions, which cannot be split between its rows. State it "
                    "without `exact`."
                )
            kept[positions] = self._observed[positions][1] * np.all(rows)
        return kept

    def require_variable(self, changes: Changes) -> None:
        """Refuse a change that would be ignored."""
        for name, columns in changes.items():
            if name not in self.bound:
                raise InputError(f"The model has no likelihood '{name}'. {suggest(name, self.bound)}")
            source, program = next(each for each in self.sources if each.name == name), self.bound[name]
            own = [source.response, source.weights] if isinstance(source, Likelihood) else []
            read = program.columns | {column for each in own for column in columns_read(each)}
            for column in (column for column in columns if column not in (RESPONSE, WEIGHTS)):
                if spellings_of(column, program.built_in):
                    raise InputError(
                        f"{name}: '{column}' is read by a formula or a basis, whose matrices all refits "
                        "share. For "
                        f'a covariate that varies, write Scalar("effect") * Column("{column}").'
                    )
                if column not in read:
                    raise InputError(
                        f"{name}: nothing reads a column '{column}'. {suggest(column, sorted(read))}"
                    )

    def begin_at_levels(self) -> None:
        """Start the effects where each linear predictor is at the level of its responses.

        Check that all are finite.
        """
        layout, linear = self.layout, Linear.joined(list(self.linear.values()), self.layout)
        if self.linear:
            own = [each for each in self.likelihoods if each.name in self.linear]
            levels = np.concatenate([self._level(each) for each in own])
            theta = np.array([parameter.start for parameter in layout.parameters[: layout.effects]])
            free = [at for at in range(layout.effects) if _unbounded(layout.parameters[at])]
            latent = layout.effect_positions
            columns = np.hstack([linear.fixed[:, free], linear.design[:, latent].toarray()])
            steps = np.linalg.lstsq(columns, levels - linear.fixed @ theta - linear.design @ layout.initial)[
                0
            ]
            layout.initial[latent] += steps[len(free) :]
            for at, step in zip(free, steps, strict=False):
                layout.parameters[at] = replace(layout.parameters[at], start=float(theta[at] + step))
        start = np.array([parameter.start for parameter in layout.parameters])
        for name, program in self.bound.items():
            remedy = (
                "Look for the log of zero or an integral with no weight, or give the scalars other starts."
            )
            wrong = ~np.isfinite(program.values(start, layout.initial))
            refuse(program.table, wrong, f"'{name}' is not finite at the starting values", remedy)

    def scaled_for_responses(self) -> "JointProblem":
        """This problem, or where a linear one's effects are very steep, one with columns that suit them."""
        layout = self.layout
        effects = layout.parameters[: layout.effects]
        is_free = all(_unbounded(parameter) and parameter.prior is None for parameter in effects)
        if not (self.tuned and is_free):
            return self
        linear = Linear.joined(list(self.linear.values()), layout)
        y, weights = np.hstack([self._observed[name] for name in self.linear])
        real = np.concatenate([np.full(len(e.table), e.family.support == "real") for e in self.likelihoods])
        # Effects that a Gaussian source reads, as errors of detection are, keep their scale and their start.
        spans = {name: span for name, span in layout.outer.items() if not linear.fixed[real, span].any()}
        chosen, used = np.r_[(slice(0, 0), *spans.values())].astype(int), (weights > 0) & ~real
        if not (chosen.size and used.any()):
            return self
        columns, y, offset = linear.fixed[used], y[used], linear.offset[used]
        shares = steep_weights(columns[:, chosen], y, offset)
        if shares is None:
            return self
        starts = np.array([parameter.start for parameter in effects])
        starts[chosen] = poisson_effects(columns[:, chosen], y, offset)
        for name, span in spans.items():
            if name in layout.built and span.stop > span.start:
                change = rescaling(columns[:, span], shares)
                layout.transform[span, span] = transform = layout.transform[span, span] @ change
                layout.built[name] = replace(layout.built[name], transform=transform)
                starts[span] = np.linalg.solve(change, starts[span])
        for at, start in enumerate(starts):
            layout.parameters[at] = replace(layout.parameters[at], start=float(start))
        return JointProblem(self.sources, layout)

    @cached_property
    def _observed(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {each.name: observed(each) for each in self.likelihoods}

    def _level(self, likelihood: Likelihood) -> np.ndarray:
        (y, weights), offset = self._observed[likelihood.name], self.linear[likelihood.name].offset
        if likelihood.family.support == "real":
            return np.full(len(y), np.average(y - offset, weights=weights))
        top = offset.max()
        return np.full(len(y), np.log((weights @ y or 0.5) / (weights @ np.exp(offset - top))) - top)

    def _varied(self, source: Source, columns: Varied) -> dict[str, np.ndarray]:
        varied = self.bound[source.name].varied(columns)
        if isinstance(source, Likelihood) and columns:
            found = zip(("response", "weights"), observed(source, columns), strict=True)
            varied |= {key: values for key, values in found if values.ndim == 2}
        whole = {"response": RESPONSE, "weights": WEIGHTS}
        return varied | {name: columns[key] for name, key in whole.items() if key in columns}


def _unbounded(parameter: Any) -> bool:
    return bool(np.isinf([parameter.lower, parameter.upper]).all())


def _side_by_side(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each (rows,) or (batch, rows)."""
    size = max(len(np.atleast_2d(part)) for part in parts)
    return np.hstack([np.broadcast_to(part, (size, part.shape[-1])) for part in parts])
