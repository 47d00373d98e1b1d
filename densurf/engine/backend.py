"""What a backend supplies: an array namespace and a handful of kernels. All arithmetic is float64.

Every array has a leading batch axis. Only shapes, never values, may steer Python control flow in a function
given to `Backend.compile`, so that a tracing backend can run the same mathematics as an eager one.
Outside such a function, arrays on the device are only sent, passed on and fetched.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from scipy import sparse

Array: TypeAlias = Any
"""An array of a backend's namespace, on its device."""

Matrix: TypeAlias = np.ndarray | sparse.csr_array
"""A fixed matrix on the host."""

Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])


class Operator(Protocol):
    """A fixed matrix M (rows, columns) on the device. A compiled function may take it as an argument."""

    def apply(self, vectors: Array) -> Array:
        """M x: (batch, columns) to (batch, rows)."""

    def adjoint(self, vectors: Array) -> Array:
        """M'v: (batch, rows) to (batch, columns)."""


class Factor(NamedTuple):
    """A Cholesky factor for each member, in the backend's own layout.

    `log_determinant` (batch,) is NaN for a member that is not positive definite, and the rest are unharmed.
    """

    values: Any
    log_determinant: Array


@dataclass(frozen=True)
class Structure:
    """The matrices sum_k c_k S_k + A' diag(w) A, for fixed `matrices` S_k (size, size).

    `pattern` marks every entry that an S_k or any A'A may fill. It is None where they are dense.
    """

    size: int
    matrices: tuple[sparse.csr_array, ...]
    pattern: sparse.csr_array | None


class Solves(Protocol):
    """What the search for a mode needs of the linear algebra."""

    @property
    def solves_a_factorisation(self) -> float:
        """About how many solves cost as many operations as one factorisation."""

    def solve(self, factor: Factor, vectors: Array) -> Array:
        """H^-1 b, for (batch, size). A factor of another number of members serves all with its first."""


class Factorising(Protocol):
    """The kernels that take a matrix to what the Laplace approximation needs of it."""

    def factorise(self, matrix: Any, batch: int) -> Factor:
        """It may overwrite `matrix`."""

    def solve(self, factor: Factor, vectors: Array) -> Array: ...

    def invert(self, factor: Factor) -> Any:
        """As much of H^-1 as `traces` and `leverages` need."""

    def traces(self, inverse: Any, batch: int) -> Array:
        """tr(H^-1 S_k): (batch, matrices)."""

    def leverages(self, inverse: Any, rows: Any, batch: int) -> Array:
        """diag(A H^-1 A'): (batch, rows)."""


class System(Solves, Factorising, Protocol):
    """The kernels for one Structure. A matrix or an inverse is in the backend's own layout."""

    @property
    def member_bytes(self) -> int:
        """The memory that one member's matrix takes."""

    def rows(self, design: Matrix) -> Any:
        """A design A (rows, size), prepared for `add` and `leverages`."""

    def assemble(self, coefficients: Array) -> Any:
        """sum_k c_k S_k, from (batch, matrices)."""

    def add(self, matrix: Any, rows: Any, weights: Array) -> Any:
        """matrix + A' diag(w) A, from (batch, rows). It may overwrite `matrix`."""


class Neighbourhood(Protocol):
    """The matrices H + D that differ little from one member's H."""

    def within(self, error: float, scale: float) -> Factorising:
        """Kernels that are right to first order in D, but for a random error in the inverse.

        That in t = tr(H^-1 D H^-1 D) / 2 has a standard deviation of at most `error` (`scale` + t).
        """

    def anew(self) -> "Neighbourhood":
        """The same, for a series of like changes: what has failed on one is not tried on the rest."""


@runtime_checkable
class Extrapolating(Protocol):
    """A System that takes a member at a time, and whose factors are so dear that each is made to go far."""

    def near(self, matrix: Any, factor: Factor, inverse: Any) -> Neighbourhood: ...


class Mathematics(Protocol):
    """What a family may compute with: the array API namespace `xp`, and a few functions beyond it.

    densurf passes one to a family's methods as `ops`.

    Attributes
    ----------
    xp : module
        The backend's array API namespace, with `exp`, `log`, `where` and so on.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> from scipy import special
    >>> ops = SimpleNamespace(xp=np, gammaln=special.gammaln, digamma=special.digamma)
    >>> ops.xp.exp(ops.gammaln(np.array([5.0]))).round().tolist(), ops.digamma(np.ones(1)).round(3).tolist()
    ([24.0], [-0.577])
    """

    @property
    def xp(self) -> Any: ...

    def gammaln(self, x: Array) -> Array:
        """The log of the gamma function.

        Parameters
        ----------
        x : array
            Positive numbers.

        Returns
        -------
        array
            Of the same shape.
        """

    def digamma(self, x: Array) -> Array:
        """The derivative of `gammaln`.

        Parameters
        ----------
        x : array
            Positive numbers.

        Returns
        -------
        array
            Of the same shape.
        """

    def shortcut(self, valid: Array, quick: Callable[[], Carry], general: Callable[[], Carry]) -> Carry:
        """Two ways to one result. A backend may take `quick` where all of `valid` is true, or never."""


RowFunction: TypeAlias = Callable[..., Sequence[Array]]
"""(ops, theta (batch, parameters), arrays (batch or 1, rows), ...) to some arrays (batch, rows)."""


@runtime_checkable
class Fusing(Protocol):
    """A Backend that must be told which arithmetic is worth making into one loop."""

    def fused(self, function: RowFunction) -> Callable[..., Sequence[Array]]:
        """The function, with its `ops` given."""


class Backend(Mathematics, Protocol):
    @property
    def name(self) -> str: ...

    @property
    def device(self) -> str:
        """The hardware that it runs on."""

    @property
    def fixed_shapes(self) -> bool:
        """Whether each new shape costs a compilation. If so, every batch is padded to the capacity."""

    def send(self, values: np.ndarray) -> Array:
        """Copy to the device."""

    def fetch(self, values: Array) -> np.ndarray:
        """Copy to the host."""

    def operator(self, matrix: Matrix) -> Operator: ...

    def system(self, structure: Structure) -> System: ...

    def compile(self, function: Function) -> Function:
        """Prepare a pure function of arrays, or of tuples of them, for repeated calls.

        It raises MemoryError when the device's memory runs out, as `send` and `fetch` do.
        """

    def repeat(self, going: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Apply `step` while any of `going` (batch,) is true. A step leaves finished members as they are."""

    def reserve(self) -> AbstractContextManager[Any]:
        """Held while a batch runs. A batch fills a GPU, so there the threads take turns."""

    def capacity(self, member_bytes: int) -> int:
        """The members in a batch, where each needs so much memory."""
