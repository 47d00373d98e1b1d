"""Batches of dense matrices in cuBLAS and cuSOLVER. A batch is a CuPy array (batch, rows, columns).

CuPy would make each thread its own handles at its first call, when a batch may have taken the memory that
they need. So there is one pair, made at the start, and the threads take turns with it.
"""

import weakref
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

_SCALARS = {value: np.array(value) for value in (-1.0, 0.0, 1.0)}
"""The libraries take a scalar by its address on the host."""


class Device(Protocol):
    """What the libraries need of a `Gpu`."""

    cupy: Any

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any: ...

    def call(self, routine: Callable[..., object], *arguments: Any, listed: tuple[Any, ...] = ()) -> None: ...

    def launch(self, file: str, name: str, blocks: int, threads: int, *arguments: Any) -> None: ...


class Libraries:
    def __init__(self, gpu: Device) -> None:
        self._gpu: Device = weakref.proxy(gpu)
        self._cublas = gpu.cupy.cuda.cublas
        self._cusolver = gpu.cupy.cuda.cusolver
        self._blas_handle = self._cublas.create()
        weakref.finalize(self, self._cublas.destroy, self._blas_handle).atexit = False
        self._solver_handle = self._cusolver.create()
        weakref.finalize(self, self._cusolver.destroy, self._solver_handle).atexit = False

    def multiply(self, left: Any, right: Any, out: Any, *, sign: float = 1.0, add: bool = False) -> None:
        """out = sign * left @ right, or that added to `out`. A single matrix serves the whole batch."""
        if _leading_dimension(out) is None:  # By rows, it is its transpose by columns.
            left, right, out = right.swapaxes(-1, -2), left.swapaxes(-1, -2), out.swapaxes(-1, -2)
        left_operation, *left_place = self._operand(left)
        right_operation, *right_place = self._operand(right)
        self._gpu.call(
            self._cublas.dgemmStridedBatched,
            self._blas_handle,
            left_operation,
            right_operation,
            *out.shape[-2:],
            left.shape[-1],
            _SCALARS[sign].ctypes.data,
            *left_place,
            *right_place,
            _SCALARS[float(add)].ctypes.data,
            *self._operand(out)[1:],
            len(out) if out.ndim == 3 else 1,
        )

    def cholesky(self, matrices: Any, status: Any) -> None:
        """Factorise in place, by columns. The part above the diagonal is neither read nor kept.

        `status` (batch,), of int32, is 0 for each matrix that is positive definite.
        """
        addresses = self._addresses(matrices)
        self._gpu.call(
            self._cusolver.dpotrfBatched,
            self._solver_handle,
            self._cublas.CUBLAS_FILL_MODE_LOWER,
            matrices.shape[1],
            addresses,
            _leading_dimension(matrices),
            status,
            len(matrices),
            listed=(matrices,),
        )

    def divide_by_transpose(self, matrices: Any, lower: Any) -> None:
        """B L^-T in the place of each B of `matrices`. Both are by columns."""
        of_lower, of_matrices = self._addresses(lower), self._addresses(matrices)
        self._gpu.call(
            self._cublas.dtrsmBatched,
            self._blas_handle,
            self._cublas.CUBLAS_SIDE_RIGHT,
            self._cublas.CUBLAS_FILL_MODE_LOWER,
            self._cublas.CUBLAS_OP_T,
            self._cublas.CUBLAS_DIAG_NON_UNIT,
            *matrices.shape[1:],
            _SCALARS[1.0].ctypes.data,
            of_lower,
            _leading_dimension(lower),
            of_matrices,
            _leading_dimension(matrices),
            len(matrices),
            listed=(lower, matrices),
        )

    def _operand(self, matrices: Any) -> tuple[int, Any, int | None, int]:
        """cuBLAS's four terms: whether it is transposed, the array, leading dimension and stride."""
        operation, leading = self._cublas.CUBLAS_OP_N, _leading_dimension(matrices)
        if leading is None:
            operation, leading = self._cublas.CUBLAS_OP_T, _leading_dimension(matrices.swapaxes(-1, -2))
        stride = matrices.strides[0] // 8 if matrices.ndim == 3 and len(matrices) > 1 else 0
        return operation, matrices, leading, stride

    def _addresses(self, matrices: Any) -> Any:
        """Each matrix's address, listed on the device, since a copy from the host would wait for it."""
        count = len(matrices)
        addresses = self._gpu.empty((count,), np.int64)
        self._gpu.launch("rows.cu", "list_addresses", count, 1, matrices, matrices.strides[0], addresses)
        return addresses


def is_blas_matrix(matrices: Any) -> bool:
    """Whether cuBLAS can read them as they lie, by columns or by rows."""
    by_either = _leading_dimension(matrices) or _leading_dimension(matrices.swapaxes(-1, -2))
    return matrices.dtype == np.float64 and by_either is not None and matrices.strides[0] >= 0


def _leading_dimension(matrices: Any) -> int | None:
    """The step between columns, in elements, if each column is a run of memory."""
    (rows, columns), (down, across) = matrices.shape[-2:], matrices.strides[-2:]
    leading = across // 8 if columns > 1 else rows
    return leading if (down == 8 or rows == 1) and leading >= rows else None
