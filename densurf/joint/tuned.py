"""A joint model whose predictors are all linear, as the tuned path's arrays. It needs no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import sparse

from densurf.engine.cells import Cells, LogLink
from densurf.engine.joint.pieces import Data, stacked
from densurf.engine.model import Block, LatentModel
from densurf.joint.bound import BoundExpression
from densurf.joint.expressions import Expression, Operation, Renamed, Renames, degree
from densurf.joint.layout import Layout
from densurf.joint.parts import Likelihood, Values
from densurf.joint.tables import columns_read


@dataclass(frozen=True, eq=False)
class Linear:
    """offset + fixed @ theta[:effects] + design @ u."""

    offset: np.ndarray
    fixed: np.ndarray
    design: sparse.csr_array

    @classmethod
    def of(cls, program: BoundExpression) -> "Linear":
        """An imaginary unit picks out each coefficient, with no rounding from the rest."""
        layout, count = program.layout, len(program.sources)
        no_inputs, no_theta = np.zeros(count), np.zeros(layout.effects)
        fixed = [program(np, no_inputs, 1j * unit, program.data).imag for unit in np.eye(layout.effects)]
        design = sparse.csr_array((program.count, layout.size))
        for unit, source in zip(np.eye(count), program.sources, strict=True):
            design = design + sparse.diags_array(program(np, 1j * unit, no_theta, program.data).imag) @ source
        return cls(offset_of(program, {}), np.reshape(fixed, (-1, program.count)).T, sparse.csr_array(design))

    @classmethod
    def joined(cls, parts: Sequence["Linear"], layout: Layout) -> "Linear":
        return cls(
            np.concatenate([np.empty(0), *(part.offset for part in parts)]),
            np.vstack([np.empty((0, layout.effects)), *(part.fixed for part in parts)]),
            stacked([sparse.csr_array((0, layout.size)), *(part.design for part in parts)]),
        )


def offset_of(program: BoundExpression, varied: Data) -> np.ndarray:
    """A linear program where every unknown is zero: (rows,), or (batch, rows)."""
    zeros = np.zeros(len(program.sources)), np.zeros(program.layout.effects)
    with np.errstate(all="ignore"):
        return np.asarray(program(np, *zeros, program.data | varied))


def multipliers(expression: Expression, renames: Renames = ()) -> set[str]:
    """The columns that multiply an unknown, and so become a part of the tuned path's fixed matrices."""
    if isinstance(expression, Renamed):
        return multipliers(expression.expression, expression.within(renames))
    if not isinstance(expression, Operation) or not degree(expression):
        return set()
    found = {name for argument in expression.arguments for name in multipliers(argument, renames)}
    data = [
        argument for argument in expression.arguments if expression.function != "+" and not degree(argument)
    ]
    return found | {name for argument in data for name in columns_read(argument, renames)}


def exponent(quantity: Values) -> Expression | None:
    """The linear expression that a quantity is the exponential of, if it is."""
    node = quantity.expression
    is_exp = isinstance(node, Operation) and node.function == "exp" and degree(node.arguments[0]) <= 1
    return node.arguments[0] if is_exp else None  # type: ignore[attr-defined]


def tuned_model(likelihoods: Sequence[Likelihood], linear: Linear, layout: Layout) -> LatentModel:
    # Likelihoods that share a family stand side by side, and make one block.
    groups = [list(group) for _, group in groupby(likelihoods, lambda each: each.owner)]
    blocks = tuple(
        Block(
            group[0].family,
            sum(len(each.table) for each in group),
            tuple(layout.parameters[at] for at in layout.own[group[0].name]),
        )
        for group in groups
    )
    effects = tuple(layout.parameters[: layout.effects])
    return LatentModel(blocks, linear.fixed, effects, linear.design, tuple(layout.precisions), layout.initial)


def tuned_cells(quantities: Sequence[Values], layout: Layout) -> Cells:
    programs = [BoundExpression(exponent(each), each.table, layout) for each in quantities]  # type: ignore[arg-type]
    linear = Linear.joined([Linear.of(program) for program in programs], layout)
    return Cells(np.exp(linear.offset), lambda span: [(linear.fixed[span], linear.design[span])], LogLink())
