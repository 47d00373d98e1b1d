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


class Curvature(NamedTuple):
    """A Hessian in the slots: the symmetric part of a sparse matrix of `entries`, plus L' `bends` L.

    L is sparse, and holds the `links`.
    """

    entries: Array
    links: Array
    bends: Array


def _nothing(theta: Array, data: Data) -> Array:
    return 0.0


@dataclass(frozen=True, eq=False)
class Piece:
    """loss(eta, theta, data) + constant(theta, data).

    pairs: (2, entries) the two slots of each of the curvature's entries. A pair may repeat.
    links: (2, links) the row of L, below `rank`, and the slot of each link.
    """

    design: sparse.csr_array
    loss: Callable[[Array, Array, Data], Array]
    curvature: Callable[[Array, Array, Data], Curvature]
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

    def curvature(eta: Array, theta: Array, data: Data) -> Curvature:
        return _sparse_only(rows.derivatives(eta, theta, data)[1].ravel())

    return Piece(rows.design, lambda *given: rows.values(*given).sum(), curvature, rows.pairs)


def integral_piece(integrals: Sequence[tuple[sparse.csr_array, Rows]], function: RowFunction) -> Piece:
    """The sum of `function` over rows whose inputs are integrals: weights (rows, points) @ a function's
    values.

    Rows that each cover a few points add to the sparse Hessian. Wide ones would fill it, and are kept apart
    as an update of low rank.
    """
    import jax.numpy as jnp

    count = integrals[0][0].shape[0]
    weights = [sparse.coo_array(matrix) for matrix, _ in integrals]
    parts = [rows for _, rows in integrals]
    own = spans([rows.design.shape[0] for rows in parts])
    reach = list(zip(weights, parts, own, strict=True))
    inputs = np.concatenate([np.tile(w.row + at * count, len(p.slots)) for at, (w, p, _) in enumerate(reach)])
    slots = np.concatenate([span.start + rows.slots[:, w.col].ravel() for w, rows, span in reach])
    pairs = np.hstack([rows.pairs + span.start for _, rows, span in reach])
    rank = len(parts) * count
    wide = np.sum(np.bincount(inputs % count) ** 2) / 2 > _PAIRS_A_SOLVE * rank * (1 + rank / 100)
    first, second, doubled = _same_row(inputs[:0] if wide else inputs % count)

    def integrate(eta: Array, theta: Array, data: Data) -> Array:
        return jnp.stack([weighted_sums(w, rows.values(eta[span], theta, data)) for w, rows, span in reach])

    def curvature(eta: Array, theta: Array, data: Data) -> Curvature:
        slopes, bends = _derivatives(function, integrate(eta, theta, data), theta, data)
        entries, links = [], []
        for slope, (w, rows, span) in zip(slopes, reach, strict=True):
            gradient, hessian = rows.derivatives(eta[span], theta, data)
            entries.append((hessian * weighted_sums(w.T, slope)).ravel())
            links.append((gradient[:, w.col] * w.data).ravel())
        link = jnp.concatenate(links)
        if wide:
            blocks = bends.transpose(0, 2, 1)[..., None] * jnp.eye(count)[:, None, :]
            return Curvature(jnp.concatenate(entries), link, blocks.reshape(rank, rank))
        bend = bends[inputs[first] // count, inputs[second] // count, inputs[first] % count]
        return _sparse_only(jnp.concatenate([*entries, doubled * bend * link[first] * link[second]]))

    return Piece(
        stacked([rows.design for rows in parts]),
        lambda eta, theta, data: function(integrate(eta, theta, data), theta, data).sum(),
        curvature,
        np.hstack([pairs, [slots[first], slots[second]]]),
        links=np.array([inputs, slots])[:, : None if wide else 0],
        rank=rank if wide else 0,
    )


def process_piece(residuals: Rows, precision: Precision, own: np.ndarray) -> Piece:
    """e ~ N(0, Q^-1), for the residuals e and a precision whose parameters are theta[own].

    It is a density of the latent values where the map from them to e has a unit Jacobian, as in a state-space
    model: each residual is a state less a function of earlier ones.
    """
    import jax.numpy as jnp

    upper = sparse.coo_array(sparse.triu(sum(abs(matrix) for matrix in precision.combination.matrices)))
    row, column, size = upper.row, upper.col, precision.size
    doubled = np.where(row == column, 1.0, 2.0)
    table = np.array([matrix[row, column] * doubled for matrix in precision.combination.matrices])
    slots = residuals.slots
    across = np.array(np.broadcast_arrays(slots[:, None, row], slots[None, :, column])).reshape(2, -1)

    def entries(theta: Array) -> Array:
        return precision.combination.coefficients(jnp, theta[own][None])[0] @ table

    def loss(eta: Array, theta: Array, data: Data) -> Array:
        values = residuals.values(eta, theta, data)
        return jnp.sum(entries(theta) * values[row] * values[column]) / 2

    def curvature(eta: Array, theta: Array, data: Data) -> Curvature:
        values, weights = residuals.values(eta, theta, data), entries(theta)
        gradient, hessian = residuals.derivatives(eta, theta, data)
        pull = jnp.zeros(size).at[row].add(weights * values[column]).at[column].add(weights * values[row]) / 2
        products = weights * gradient[:, None, row] * gradient[None, :, column]
        return _sparse_only(jnp.concatenate([(hessian * pull).ravel(), products.ravel()]))

    def constant(theta: Array, data: Data) -> Array:
        total = sum(power * _log_determinant(factor, theta[own]) for power, factor in precision.factors)
        return (size * math.log(2 * math.pi) - total) / 2

    return Piece(residuals.design, loss, curvature, np.hstack([residuals.pairs, across]), constant)


def weighted_sums(weights: sparse.coo_array, values: Array) -> Array:
    """weights @ values, in JAX."""
    import jax.numpy as jnp

    if 4 * weights.nnz > math.prod(weights.shape):
        return jnp.asarray(weights.toarray()) @ values
    return jnp.zeros(weights.shape[0]).at[weights.row].add(weights.data * values[weights.col])


def _derivatives(function: RowFunction, inputs: Array, theta: Array, data: Data) -> tuple[Array, Array]:
    """Each row's gradient (inputs, rows) and Hessian (inputs, inputs, rows), in one pass for each input."""
    import jax
    import jax.numpy as jnp

    gradient, along = jax.linearize(jax.grad(lambda at: function(at, theta, data).sum()), inputs)
    count, rows = inputs.shape
    return gradient, jax.vmap(along)(jnp.broadcast_to(jnp.eye(count)[:, :, None], (count, count, rows)))


def _sparse_only(entries: Array) -> Curvature:
    return Curvature(entries, entries[:0], entries[:0].reshape(0, 0))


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
