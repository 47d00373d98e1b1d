"""Any joint model, as the pieces of a density in JAX."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from densurf._support.errors import BackendError, InputError, source_of
from densurf.engine.backends import jax_on_host
from densurf.engine.joint.correction import PieceCells
from densurf.engine.joint.model import PieceModel
from densurf.engine.joint.pieces import (
    Data,
    Piece,
    RowFunction,
    Rows,
    integral_piece,
    local_piece,
    process_piece,
)
from densurf.engine.joint.tether import STRENGTH, Tether
from densurf.joint.bound import BoundExpression
from densurf.joint.expressions import Constant
from densurf.joint.layout import Layout
from densurf.joint.parts import Likelihood, Process, Source, Values
from densurf.joint.tables import observed


def general_model(
    sources: Sequence[Source], programs: Sequence[BoundExpression], layout: Layout, tethers: Sequence[Tether]
) -> PieceModel:
    try:
        jax_on_host()
    except BackendError as error:
        raise BackendError(
            f"This model, or a quantity of it, is not linear in its unknowns, and so needs JAX. {error}"
        ) from error
    pairs = list(zip(sources, programs, strict=True))
    data = [
        program.data
        | (dict(zip(("response", "weights"), observed(s), strict=True)) if isinstance(s, Likelihood) else {})
        for s, program in pairs
    ]
    priors = [_prior(name, layout) for name in layout.effect_priors]
    outer = len(layout.parameters) - sum(len(precision.parameters) for precision in layout.precisions)
    return PieceModel(
        (),
        np.empty((0, 0)),
        tuple(layout.parameters[:outer]),
        sparse.csr_array((0, layout.size)),
        tuple(layout.precisions),
        layout.initial,
        pieces=(
            *(_piece(source, program, layout) for source, program in pairs),
            *priors,
            *(tether.piece for tether in tethers),
        ),
        data=(*data, *({} for _ in priors), *({STRENGTH: np.ones(())} for _ in tethers)),
        anchors=layout.effect_positions,
    )


def general_cells(quantities: Sequence[Values], layout: Layout) -> PieceCells:
    programs = [
        BoundExpression(each.expression, each.table, layout) for each in quantities or [Values(Constant(1.0))]
    ]
    if any(program.integrates for program in programs):
        raise InputError(
            "A quantity holds an Integral of a latent term. Use a Total over the integral's points."
        )
    return PieceCells([program.rows() for program in programs], [program.data for program in programs])


def _piece(source: Source, program: BoundExpression, layout: Layout) -> Piece:
    if isinstance(source, Process):
        return _process(source, program, layout)
    if isinstance(source, Likelihood):
        return _likelihood(source, program, layout.own[source.name])
    return _summed(program, lambda *given: -program.traced(*given))


def _prior(name: str, layout: Layout) -> Piece:
    prior, own = (
        layout.effect_priors[name],
        sparse.eye_array(layout.size, format="csr")[layout.integrated[name]],
    )
    return local_piece(Rows(own, own.shape[0], lambda inputs, theta, data: prior(inputs[0])))


def _likelihood(likelihood: Likelihood, program: BoundExpression, own: np.ndarray) -> Piece:
    ops, family = jax_on_host(), likelihood.family

    def loss(inputs: Any, theta: Any, data: Data) -> Any:
        # Nothing bounds the predictor of a row of no weight, and zero times its overflow would be NaN.
        eta = ops.xp.where(data["weights"] > 0, program.traced(inputs, theta, data), 0.0)
        return (
            data["weights"] * family.loss(ops, data["response"][None], eta[None], theta[own][None]).value[0]
        )

    def constant(theta: Any, data: Data) -> Any:
        return data["weights"] @ family.normaliser(ops, data["response"][None], theta[own][None])[0][0]

    return replace(_summed(program, loss), constant=constant)


def _summed(program: BoundExpression, function: RowFunction) -> Piece:
    if not program.integrates:
        return local_piece(program.rows(function))
    identity = sparse.eye_array(program.count, format="csr")
    integrals = [
        (source[0], source[1].rows())
        if isinstance(source, tuple)
        else (identity, Rows(source, program.count, lambda inputs, theta, data: inputs[0]))
        for source in program.sources
    ]
    return integral_piece(integrals, function)


def _process(process: Process, program: BoundExpression, layout: Layout) -> Piece:
    if program.integrates:
        raise InputError(
            f"{process.name}: a residual cannot hold an Integral of a latent term. Use a LogDensity."
        )
    term = layout.noise[process.name]
    design = sparse.csr_array(term.design(process.table))
    design.eliminate_zeros()
    if not (
        design.shape[0] == design.shape[1] == design.nnz == len(set(design.indices)) == term.precision.size
        and (design.data == 1).all()
    ):
        raise InputError(
            f"{source_of(process.table)}: the basis of '{process.name}' has {design.shape[1]:,} values, "
            f"which are not one for each of these {design.shape[0]:,} rows. Give a row for every site at "
            "every time, and a basis such as Exponential or RandomIntercept, or OverTime of one."
        )
    order = design.indices
    matrices = tuple(matrix[order][:, order] for matrix in term.precision.combination.matrices)
    by_rows = replace(term.precision.combination, matrices=matrices)
    return process_piece(
        program.rows(), replace(term.precision, combination=by_rows), layout.own[process.name]
    )
