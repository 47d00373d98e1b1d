"""The pieces of a joint negative log density, each with a Hessian of fixed pattern.

A piece sees the latent values u only through its slots, eta = design @ u. Its functions take one member's
slots, the outer parameters theta (parameters,) and its data, a dict of arrays, and are traced by JAX.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from densurf.engine.backend import Array
from densurf.engine.model import spans
from densurf.engine.precision import Combination, Precision

Data: TypeAlias = dict[str, Array]

RowFunction: TypeAlias = Callable[[Array, Array, Data], Array]
"""(inputs (count, rows), theta, data) to (rows,). A row's value depends on that row's inputs alone."""

_PAIRS_A_SOLVE = 2000
"""About how many pairs of slots cost as much as one more column of a small update of low rank."""
_RANK_OF_DOUBLE_COST = 100
"""About the rank at which the update's dense products cost as much as its solves."""
_DENSE_SHARE = 0.25
"""Weights that fill more of their matrix are quicker to multiply than to gather."""


class SlotHessian(NamedTuple):
    """A Hessian in the slots: the symmetric part of a sparse matrix of `entries`, plus L' `core` L.

    L is sparse, and holds the `links`.
    """

    entries: Array
    links: Array
    core: Array


def _nothing(theta: Array, data: Data) -> Array:
    return 0.0


@dataclass(frozen=True, eq=False)
class Piece:
    """loss(eta, theta, data) + constant(theta, data).

    pairs: (2, entries) the two slots of each of the Hessian's entries. A pair may repeat.
    links: (2, links) the row of L, below `rank`, and the slot of each link.
    """

    design: sparse.csr_array
    loss: Callable[[Array, Array, Data], Array]
    hessian: Callable[[Array, Array, Data], SlotHessian]
    pairs: np.ndarray
    constant: Callable[[Array, Data], Array] = _nothing
    links: np.ndarray = field(default_factory=lambda: np.empty((2, 0), dtype=int))
    rank: int = 0


@dataclass(frozen=True, eq=False)
class Rows:
    """A function at each of `count` rows, whose inputs are linear in u.

    `design` (inputs * count, latent) has the first input of every row, then the second, and so on.
    """

    design: sparse.csr_array
    count: int
    function: RowFunction

    @property
    def slots(self) -> np.ndarray:
        """(inputs, count)."""
        return np.arange(self.design.shape[0]).reshape(-1, self.count)

    @property
    def pairs(self) -> np.ndarray:
        """The slots of a raveled Hessian (inputs, inputs, count)."""
        return np.array(np.broadcast_arrays(self.slots[:, None], self.slots[None])).reshape(2, -1)

    def values(self, eta: Array, theta: Array, data: Data) -> Array:
        return self.function(eta.reshape(self.slots.shape), theta, data)

    def derivatives(self, eta: Array, theta: Array, data: Data) -> tuple[Array, Array]:
        return _derivatives(self.function, eta.reshape(self.slots.shape), theta, data)


def stacked(designs: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack(designs, format="csr"))


def local_piece(rows: Rows) -> Piece:
    """The sum of a function over its rows."""

    def hessian(eta: Array, theta: Array, data: Data) -> SlotHessian:
        return _sparse_only(rows.derivatives(eta, theta, data)[1].ravel())

    return Piece(rows.design, lambda *given: rows.values(*given).sum(), hessian, rows.pairs)


def integral_piece(integrals: Sequence[tuple[sparse.csr_array, Rows]], function: RowFunction) -> Piece:
    """The sum of `function` over rows whose inputs are integrals, each weights (rows, points) @ an integrand.

    A link joins one row's integral to one slot of a point that it covers. Rows that each have a few links add
    to the sparse Hessian. Wide ones would fill it, and are kept apart as an update of low rank.
    """
    import jax.numpy as jnp

    count = integrals[0][0].shape[0]
    integrands = [rows for _, rows in integrals]
    placed = zip(integrals, spans([rows.design.shape[0] for rows in integrands]), strict=True)
    terms = [(sparse.coo_array(weights), rows, span) for (weights, rows), span in placed]
    link_input = np.concatenate(
        [
            np.tile(weights.row + index * count, len(rows.slots))
            for index, (weights, rows, _) in enumerate(terms)
        ]
    )
    link_slot = np.concatenate(
        [span.start + rows.slots[:, weights.col].ravel() for weights, rows, span in terms]
    )
    link_integral, link_row = np.divmod(link_input, count)
    point_pairs = np.hstack([rows.pairs + span.start for _, rows, span in terms])
    rank = len(terms) * count
    wide = np.sum(np.bincount(link_row) ** 2) / 2 > _PAIRS_A_SOLVE * rank * (1 + rank / _RANK_OF_DOUBLE_COST)
    first, second, multiplicity = _same_row(link_row[:0] if wide else link_row)

    def integrate(eta: Array, theta: Array, data: Data) -> Array:
        sums = [weighted_sums(weights, rows.values(eta[span], theta, data)) for weights, rows, span in terms]
        return jnp.stack(sums)

    def hessian(eta: Array, theta: Array, data: Data) -> SlotHessian:
        # The chain rule: the outer gradient times each integrand's Hessian, plus L' (the outer Hessian) L.
        outer_gradient, outer_hessian = _derivatives(function, integrate(eta, theta, data), theta, data)
        entries, links = [], []
        for gradient, (weights, rows, span) in zip(outer_gradient, terms, strict=True):
            inner_gradient, inner_hessian = rows.derivatives(eta[span], theta, data)
            entries.append((inner_hessian * weighted_sums(weights.T, gradient)).ravel())
            links.append((inner_gradient[:, weights.col] * weights.data).ravel())
        link = jnp.concatenate(links)
        if wide:
            blocks = outer_hessian.transpose(0, 2, 1)[..., None] * jnp.eye(count)[:, None, :]
            return SlotHessian(jnp.concatenate(entries), link, blocks.reshape(rank, rank))
        paired = outer_hessian[link_integral[first], link_integral[second], link_row[first]]
        return _sparse_only(jnp.concatenate([*entries, multiplicity * paired * link[first] * link[second]]))

    return Piece(
        stacked([rows.design for rows in integrands]),
        lambda eta, theta, data: function(integrate(eta, theta, data), theta, data).sum(),
        hessian,
        np.hstack([point_pairs, [link_slot[first], link_slot[second]]]),
        links=np.array([link_input, link_slot])[:, : None if wide else 0],
        rank=rank if wide else 0,
    )


def process_piece(residuals: Rows, precision: Precision, positions: np.ndarray) -> Piece:
    """e ~ N(0, Q^-1), for the residuals e and a precision whose parameters are theta[positions].

    It is a density of the latent values where the map from them to e has a unit Jacobian, as in a state-space
    model: each residual is a state less a function of earlier ones.
    """
    import jax.numpy as jnp

    upper = sparse.coo_array(sparse.triu(sum(abs(matrix) for matrix in precision.combination.matrices)))
    row, column = upper.row, upper.col
    multiplicity = np.where(row == column, 1.0, 2.0)
    table = np.array([matrix[row, column] * multiplicity for matrix in precision.combination.matrices])
    slots = residuals.slots
    across = np.array(np.broadcast_arrays(slots[:, None, row], slots[None, :, column])).reshape(2, -1)

    def precision_entries(theta: Array) -> Array:
        return precision.combination.coefficients(jnp, theta[positions][None])[0] @ table

    def loss(eta: Array, theta: Array, data: Data) -> Array:
        values = residuals.values(eta, theta, data)
        return jnp.sum(precision_entries(theta) * values[row] * values[column]) / 2

    def hessian(eta: Array, theta: Array, data: Data) -> SlotHessian:
        values = residuals.values(eta, theta, data)
        entries = precision_entries(theta)
        gradient, second = residuals.derivatives(eta, theta, data)
        by_row = jnp.zeros(precision.size).at[row].add(entries * values[column])
        precision_times_residuals = by_row.at[column].add(entries * values[row]) / 2
        products = entries * gradient[:, None, row] * gradient[None, :, column]
        return _sparse_only(jnp.concatenate([(second * precision_times_residuals).ravel(), products.ravel()]))

    def constant(theta: Array, data: Data) -> Array:
        total = sum(power * _log_determinant(factor, theta[positions]) for power, factor in precision.factors)
        return (precision.size * math.log(2 * math.pi) - total) / 2

    return Piece(residuals.design, loss, hessian, np.hstack([residuals.pairs, across]), constant)


def weighted_sums(weights: sparse.coo_array, values: Array) -> Array:
    """weights @ values, in JAX."""
    import jax.numpy as jnp

    if weights.nnz > _DENSE_SHARE * math.prod(weights.shape):
        return jnp.asarray(weights.toarray()) @ values
    return jnp.zeros(weights.shape[0]).at[weights.row].add(weights.data * values[weights.col])


def _derivatives(function: RowFunction, inputs: Array, theta: Array, data: Data) -> tuple[Array, Array]:
    """Each row's gradient (inputs, rows) and Hessian (inputs, inputs, rows), in one pass for each input."""
    import jax
    import jax.numpy as jnp

    gradient, along = jax.linearize(jax.grad(lambda at: function(at, theta, data).sum()), inputs)
    count, rows = inputs.shape
    return gradient, jax.vmap(along)(jnp.broadcast_to(jnp.eye(count)[:, :, None], (count, count, rows)))


def _sparse_only(entries: Array) -> SlotHessian:
    return SlotHessian(entries, entries[:0], entries[:0].reshape(0, 0))


def _same_row(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every unordered pair of links of one row, and how often it stands in a symmetric matrix."""
    links = np.arange(len(rows))
    member = sparse.csr_array((np.ones(len(rows)), (links, rows)), (len(rows), rows.max(initial=0) + 1))
    upper = sparse.coo_array(sparse.triu(member @ member.T))
    return upper.row, upper.col, np.where(upper.row == upper.col, 1.0, 2.0)


def _log_determinant(factor: Combination, theta: Array) -> Any:
    import jax.numpy as jnp

    coefficients = factor.coefficients(jnp, theta[None])[0]
    diagonals = np.array([matrix.diagonal() for matrix in factor.matrices])
    if sum(matrix.count_nonzero() for matrix in factor.matrices) == np.count_nonzero(diagonals):
        return jnp.log(coefficients @ diagonals).sum()
    matrix = jnp.tensordot(coefficients, np.array([matrix.toarray() for matrix in factor.matrices]), 1)
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()
