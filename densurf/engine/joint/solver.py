"""The solver of a joint density: the search, restarts, statuses and uncertainty of any other model."""

from typing import Any, TypeAlias

from densurf.engine.joint.correction import PieceCells, PieceCorrection
from densurf.engine.joint.laplace import PieceLaplace, PieceMode
from densurf.engine.joint.model import PieceBatch, PieceModel
from densurf.engine.solver import BaseSolver


class PieceSolver(BaseSolver[PieceBatch, PieceMode]):
    laplace: PieceLaplace
    correction: PieceCorrection

    def __init__(self, model: PieceModel, cells: PieceCells) -> None:
        self.cells = cells
        laplace = PieceLaplace(model, [cells.density.probes])
        correction = PieceCorrection(laplace, cells)
        super().__init__(laplace, correction, correction)


JointSolver: TypeAlias = BaseSolver[Any, Any]
"""A joint model's: a `Solver` where it is linear in its unknowns, and otherwise a `PieceSolver`."""
