"""The tuned path's solver, on a joint density: the same search, restarts, statuses and uncertainty."""

from typing import Any

from densurf.engine.joint.correction import PieceCells, PieceCorrection
from densurf.engine.joint.laplace import PieceLaplace
from densurf.engine.joint.model import PieceModel
from densurf.engine.solver import Solver


class PieceSolver(Solver):
    """It takes a `PieceBatch` wherever a Solver takes a Batch."""

    def __init__(self, model: PieceModel, cells: PieceCells) -> None:
        laplace = PieceLaplace(model, [cells.density.probes])
        correction = PieceCorrection(laplace, cells)
        parts: tuple[Any, ...] = cells, laplace, correction, correction
        self.cells, self.laplace, self.correction, self.tilt = parts
        self.model, self.backend = model, laplace.backend
        self.keep, self.stage = self._keep, self._stage
        self._resize(self.backend.capacity(laplace.member_bytes + 32 * len(cells.entry_cell)))

    @property
    def rough(self) -> bool:
        """A joint density's gradient holds only at the mode."""
        return False
