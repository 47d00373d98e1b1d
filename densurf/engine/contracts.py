"""What a solver needs of a model: a Laplace objective, and the totals that follow from its mode.

`engine.laplace`, `correction` and `tilt` supply them for a `LatentModel`, and `engine.joint` for any density.
A solver never looks inside a batch or the loaded data, so each kind of model has its own.
"""

from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from densurf.engine.backend import Array, Backend, Factor, Solves
from densurf.engine.model import LatentModel


class Members(Protocol):
    """The data of a batch of fits. Data of length one are shared by any number of them."""

    def __len__(self) -> int: ...

    def __getitem__(self, members: slice | np.ndarray) -> Self: ...


class AtMode(Protocol):
    """The approximation at each member's joint mode `latent` (batch, latent), with the Hessian's `factor`."""

    @property
    def latent(self) -> Array: ...

    @property
    def factor(self) -> Factor: ...


BatchT = TypeVar("BatchT", bound=Members)
ModeT = TypeVar("ModeT", bound=AtMode)
BatchT_contra = TypeVar("BatchT_contra", bound=Members, contravariant=True)
ModeT_co = TypeVar("ModeT_co", bound=AtMode, covariant=True)
ModeT_contra = TypeVar("ModeT_contra", bound=AtMode, contravariant=True)


class Evaluation(NamedTuple, Generic[ModeT_co]):
    """L (rows,) and its gradient (rows, parameters) on the host. L is NaN where no mode was found.

    `mode` may hold more rows than were asked for, where the backend pads its batches.
    """

    value: np.ndarray
    gradient: np.ndarray
    mode: ModeT_co


class CellAbundance(NamedTuple):
    """Values for each cell, (batch, cells). `log_variance` is that of log abundance, given theta."""

    plug_in: np.ndarray
    corrected: np.ndarray
    log_variance: np.ndarray


class LaplaceObjective(Protocol[BatchT_contra, ModeT_co]):
    """The negative log marginal likelihood L of a model on a backend, and its exact gradient."""

    width: int
    """Batches are padded to a multiple of this many rows. The solver sets it."""

    depth: int
    """Where shapes are fixed, `load` pads data to so many times `width`. The solver sets it."""

    @property
    def model(self) -> LatentModel: ...

    @property
    def backend(self) -> Backend: ...

    @property
    def system(self) -> Solves:
        """Solves with the factor of a mode."""

    @property
    def member_bytes(self) -> int:
        """The memory that the evaluation of one member takes."""

    @property
    def holds_short_of_mode(self) -> bool:
        """Whether L and its gradient are right to first order where the search for the mode stops early."""

    @property
    def request_columns(self) -> int: ...

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Repeat the last row up to the number that the backend runs."""

    def load(self, batch: BatchT_contra) -> Any:
        """The batch on the device, as `evaluate` and `answer` take it."""

    def request(self, members: np.ndarray, theta: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
        """All that an evaluation needs from the host: (rows, `request_columns`), with `members` first."""

    def answer(
        self, data: Any, request: Array, theta: np.ndarray, latent: Array, preconditioner: Factor | None
    ) -> Evaluation[ModeT_co]:
        """As `evaluate`, for a padded `request` at `theta` that is already on the device."""

    def evaluate(
        self,
        data: Any,
        members: np.ndarray,
        theta: np.ndarray,
        latent: Array,
        *,
        preconditioner: Factor | None = None,
        tolerance: float = ...,
    ) -> Evaluation[ModeT_co]:
        """Evaluate `members` (rows,) of `data` at `theta` (rows, parameters), searching from `latent`."""


class CellCorrection(Protocol[ModeT_contra]):
    """The quantities that totals are summed over, with the epsilon correction."""

    @property
    def cell_count(self) -> int: ...

    @property
    def member_bytes(self) -> int:
        """The memory that one member's cells take."""

    def __call__(self, mode: ModeT_contra, rows: int) -> CellAbundance:
        """The cells of the mode's first `rows` members, on the host."""


class CellCovariances(Protocol[ModeT_contra]):
    def covariances(self, mode: ModeT_contra, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's covariance with a total, given theta: plug-in and corrected, each (rows, cells).

        Member i's total has `shares[i]` of each cell.
        """
