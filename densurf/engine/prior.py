"""The Gaussian prior of all latent values: Q u, log|Q|, and the way back from coefficients to theta."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from densurf.engine.backend import Array, Backend
from densurf.engine.model import LatentModel, spans
from densurf.engine.precision import Combination
from densurf.engine.structure import penalty_structure

_LARGEST_PENCIL = 800
"""The size up to which one dense eigendecomposition costs less than the factorisations of a fit."""


class Prior:
    """A model's precisions, stacked block-diagonally.

    The device sees only coefficients: first the c_k of Q, then those of each factor of its determinant.
    """

    def __init__(self, model: LatentModel, backend: Backend) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.size = model.latent
        terms = list(zip(model.precisions, model.precision_parameters, strict=True))
        self.matrices = placed_matrices(model)
        self.count = len(self.matrices)
        self._stacked = backend.operator(sparse.vstack(self.matrices, format="csr")) if terms else None
        factors = [(power, factor, span) for precision, span in terms for power, factor in precision.factors]
        self._sources = [(precision.combination, span) for precision, span in terms]
        self._sources += [(factor, span) for _, factor, span in factors]
        self._spans = spans([len(source.matrices) for source, _ in self._sources])
        self.columns = sum(len(source.matrices) for source, _ in self._sources)
        self._factors = [
            (power, _determinant(factor, model.start[span], backend), columns)
            for (power, factor, span), columns in zip(factors, self._spans[len(terms) :], strict=True)
        ]

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """(batch, parameters) to (batch, coefficients), on the host."""
        return np.hstack(
            [theta[:, :0], *(source.coefficients(np, theta[:, span]) for source, span in self._sources)]
        )

    def matrix(self, theta: np.ndarray) -> sparse.csr_array:
        """Q on the host, at one vector of parameters."""
        terms = zip(self.coefficients(theta[None])[0, : self.count], self.matrices, strict=True)
        zero = sparse.csr_array((self.size, self.size))
        return sparse.csr_array(sum((coefficient * matrix for coefficient, matrix in terms), zero))

    def chain(self, theta: np.ndarray, in_coefficients: np.ndarray) -> np.ndarray:
        """A gradient in the coefficients as one in theta, on the host."""
        gradient = np.zeros_like(theta)
        for (source, span), columns in zip(self._sources, self._spans, strict=True):
            if theta[:, span].size:
                jacobian = source.jacobian(theta[:, span])
                own = np.einsum("bk,bkp->bp", in_coefficients[:, columns], jacobian)
                # A term may read one parameter twice.
                np.add.at(gradient.T, np.arange(theta.shape[1])[span], own.T)
        return gradient

    def jacobian_entries(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of the coefficients in theta that are not always zero: (batch, entries)."""
        blocks = [source.jacobian(theta[:, span]) for source, span in self._sources if theta[:, span].size]
        return np.hstack([theta[:, :0], *(block.reshape(len(theta), -1) for block in blocks)])

    def jacobian_positions(self, parameters: int) -> np.ndarray:
        """The coefficient and the parameter of each of the `jacobian_entries`: (entries, 2)."""
        pairs = [
            (coefficient, parameter)
            for (_, span), columns in zip(self._sources, self._spans, strict=True)
            for coefficient in range(self.columns)[columns]
            for parameter in np.arange(parameters)[span]
        ]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def products(self, latent: Array) -> Array:
        """S_k u: (batch, matrices, latent)."""
        shape = (latent.shape[0], self.count, self.size)
        if self._stacked is None:
            return latent[:, None, :][:, :0, :]
        return self.xp.reshape(self._stacked.apply(latent), shape)

    def times(self, coefficients: Array, latent: Array) -> Array:
        """Q u: (batch, latent)."""
        return (coefficients[:, None, : self.count] @ self.products(latent))[:, 0, :]

    def log_determinant(self, coefficients: Array) -> tuple[Array, list[Array]]:
        """log|Q| (batch,), and its gradient in each factor's coefficients."""
        total = self.xp.sum(coefficients[:, :0], axis=1)
        gradients = []
        for power, determinant, columns in self._factors:
            value, gradient = determinant(coefficients[:, columns])
            total = total + power * value
            gradients.append(power * gradient)
        return total, gradients


class _Spectrum:
    """log|sum_k c_k S_k| for matrices that one change of basis makes diagonal."""

    def __init__(self, diagonals: np.ndarray, constant: float, backend: Backend) -> None:
        self.xp = backend.xp
        self.constant = constant
        self.diagonals = backend.send(diagonals)

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        values = coefficients @ self.diagonals
        return self.xp.sum(self.xp.log(values), axis=1) + self.constant, (1 / values) @ self.diagonals.T


class _Factorised:
    """log|sum_k c_k S_k| by a factorisation."""

    def __init__(self, matrices: Sequence[sparse.csr_array], backend: Backend) -> None:
        self.system = backend.system(penalty_structure(matrices))

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        batch = coefficients.shape[0]
        factor = self.system.factorise(self.system.assemble(coefficients), batch)
        return factor.log_determinant, self.system.traces(self.system.invert(factor), batch)


def _determinant(factor: Combination, start: np.ndarray, backend: Backend) -> _Spectrum | _Factorised:
    matrices = factor.matrices
    diagonals = np.array([matrix.diagonal() for matrix in matrices])
    if sum(matrix.count_nonzero() for matrix in matrices) == np.count_nonzero(diagonals):
        return _Spectrum(diagonals, 0.0, backend)
    if len(matrices) == 1:
        pivots = splu(sparse.csc_array(matrices[0])).U.diagonal()
        return _Spectrum(np.ones((1, factor.size)), float(np.log(np.abs(pivots)).sum()), backend)
    if len(matrices) == 2 and factor.size <= _LARGEST_PENCIL and np.all(factor.coefficients(np, start[None])):
        # With both coefficients non-zero, what diagonalises one matrix and their sum does so for the other.
        reference = factor.at(start).toarray()
        vectors = linalg.eigh(matrices[0].toarray(), reference)[1]
        diagonals = np.array([np.sum(vectors * (matrix @ vectors), axis=0) for matrix in matrices])
        return _Spectrum(diagonals, float(np.linalg.slogdet(reference)[1]), backend)
    return _Factorised(matrices, backend)


def placed_matrices(model: LatentModel) -> list[sparse.csr_array]:
    """Each precision's S_k in turn, among all the latent values."""
    return [
        _placed(matrix, latent.start, model.latent)
        for precision, latent in zip(model.precisions, model.precision_latent, strict=True)
        for matrix in precision.combination.matrices
    ]


def _placed(matrix: sparse.csr_array, start: int, size: int) -> sparse.csr_array:
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row + start, entries.col + start)), shape=(size, size))
