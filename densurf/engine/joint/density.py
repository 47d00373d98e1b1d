"""A sum of pieces, compiled, and the way between their slots and the latent values."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from densurf.engine.backend import Array
from densurf.engine.backends import jax_on_host
from densurf.engine.joint.pieces import Data, Piece, SlotHessian, stacked
from densurf.engine.model import spans

Member: TypeAlias = tuple[Data, ...]
"""One member's data for each piece."""

_POINTS_AT_ONCE = 20
"""One size of batch is compiled once. This one divides a set of the sampler's chains."""


class PieceSum:
    """Every method takes one member, so that nothing is compiled twice for batches of different sizes.

    The kernels add matrices of the form P' diag(w) P. As ab' + ba' = (a + b)(a + b)' - aa' - bb', a sparse
    Hessian in the slots has that form, with `probes` P that are the slots and the sums of paired slots.
    `fold` (probes, entries) turns the entries into w, and its transpose turns leverages into covariances.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        self.spans = spans([piece.design.shape[0] for piece in pieces])
        self.design = stacked([piece.design for piece in pieces])
        self.rank = sum(piece.rank for piece in pieces)
        placed = list(zip(pieces, self.spans, spans([piece.rank for piece in pieces]), strict=True))
        self.pairs = np.hstack([piece.pairs + slots.start for piece, slots, _ in placed])
        self.links = np.hstack(
            [piece.links + np.c_[[rows.start, slots.start]] for piece, slots, rows in placed]
        )
        self.probes, self.fold = _polarised(self.design, self.pairs)
        self.loss_and_gradient = on_host(self._loss_and_gradient)
        self._batch_gradients = on_host(self._mapped_gradients)
        self.hessian = on_host(self._hessian)
        self.skew = on_host(self._skew)
        self.outer_terms = on_host(self._outer_terms)

    def linked(self, links: np.ndarray) -> np.ndarray:
        """L @ design: (rank, latent)."""
        product = (
            sparse.csr_array((links, tuple(self.links)), (self.rank, self.design.shape[0])) @ self.design
        )
        return np.asarray(product.toarray())

    def loss(self, eta: Array, theta: Array, data: Member) -> Array:
        parts = zip(self.pieces, self.spans, data, strict=True)
        return sum(piece.loss(eta[span], theta, given) for piece, span, given in parts)

    def _loss_and_gradient(self, eta: Array, theta: Array, data: Member) -> tuple[Array, Array]:
        """The loss, and its gradient in the slots."""
        import jax

        return jax.value_and_grad(self.loss)(eta, theta, data)

    def gradients(self, eta: np.ndarray, theta: np.ndarray, data: Member) -> tuple[np.ndarray, ...]:
        """The loss at many points of one member's data, and its gradients in the slots and in theta."""
        count = len(eta)
        rows = np.arange(-(-count // _POINTS_AT_ONCE) * _POINTS_AT_ONCE).reshape(-1, _POINTS_AT_ONCE) % count
        parts = [self._batch_gradients(eta[block], theta[block], data) for block in rows]
        return tuple(np.concatenate(alike)[:count] for alike in zip(*parts, strict=True))

    def _mapped_gradients(self, eta: Array, theta: Array, data: Member) -> tuple[Array, Array, Array]:
        import jax

        value, gradients = jax.vmap(jax.value_and_grad(self.loss, (0, 1)), (0, 0, None))(eta, theta, data)
        return value, *gradients

    def _hessian(self, eta: Array, theta: Array, data: Member) -> SlotHessian:
        import jax.numpy as jnp
        from jax.scipy.linalg import block_diag

        parts = zip(self.pieces, self.spans, data, strict=True)
        hessians = [piece.hessian(eta[span], theta, given) for piece, span, given in parts]
        entries, links, cores = zip(*hessians, strict=True)
        return SlotHessian(jnp.concatenate(entries), jnp.concatenate(links), block_diag(*cores))

    def _skew(self, eta: Array, theta: Array, data: Member, weights: SlotHessian) -> tuple[Array, Array]:
        """The gradients, in the slots and in theta, of the Hessian's inner product with `weights`."""
        import jax

        return jax.vjp(lambda slots, at: self._hessian(slots, at, data), eta, theta)[1](weights)

    def _outer_terms(self, eta: Array, theta: Array, data: Member, shift: Array) -> tuple[Array, Array]:
        """The constant, and the gradient in theta of constant + loss - shift . dloss/deta."""
        import jax

        def total(at: Array) -> tuple[Array, Array]:
            constant = sum(piece.constant(at, given) for piece, given in zip(self.pieces, data, strict=True))
            loss, along = jax.jvp(lambda slots: self.loss(slots, at, data), (eta,), (shift,))
            return constant + loss - along, constant

        gradient, constant = jax.grad(total, has_aux=True)(theta)
        return constant, gradient


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function compiled by JAX in float64, with NumPy's arrays for results."""
    compiled = jax_on_host().compile(function)
    import jax

    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def _polarised(design: sparse.csr_array, pairs: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    slots, entries = design.shape[0], np.arange(pairs.shape[1])
    if slots == 0:  # The kernels need a row.
        return sparse.csr_array((1, design.shape[1])), sparse.csr_array((1, 0))
    low, high = np.sort(pairs, axis=0).astype(np.int64)
    apart = low != high
    distinct, probe = np.unique(low[apart] * slots + high[apart], return_inverse=True)
    ends = np.concatenate(np.divmod(distinct, slots))
    sums = sparse.csr_array(
        (np.ones(len(ends)), (np.tile(np.arange(len(distinct)), 2), ends)), (len(distinct), slots)
    )
    half = np.where(apart, -0.5, 0.5)
    values = np.concatenate([half, half, np.full(len(probe), 0.5)])
    where = np.concatenate([low, high, slots + probe]), np.concatenate([entries, entries, entries[apart]])
    fold = sparse.csr_array((values, where), (slots + len(distinct), len(entries)))
    return stacked([design, sums @ design]), fold
