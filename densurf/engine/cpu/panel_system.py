"""Large sparse systems on the CPU: a member at a time, on all the cores that the caller has."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor, Matrix, Structure
from densurf.engine.cpu import csr, panels
from densurf.engine.cpu.cores import core_count, on_cores
from densurf.engine.cpu.gemm import ROOM
from densurf.engine.cpu.neighbourhood import PanelNeighbourhood
from densurf.engine.cpu.panels import Workspace
from densurf.engine.cpu.recycling import recycled
from densurf.engine.cpu.sparse import Rows
from densurf.engine.cpu.vector import aligned
from densurf.engine.elimination import Elimination
from densurf.engine.supernodal import Schedule

_OPERATIONS_A_CORE = 1e8
"""A core is worth waking for about two milliseconds of a factorisation."""

_ROWS_A_CORE = 64
"""The fewest rows of a shared panel that a core takes. Fewer would run far below the full rate."""

_VECTORS_A_CORE = 8
"""With as many vectors for each core, the cores share the vectors of a solve and not its tree."""


class PanelSystem:
    """A matrix or an inverse is (batch, entries of the pattern), and a factor (batch, entries of the panels).

    An inverse has its diagonal halved, so that a trace over its lower triangle is twice an inner product.
    """

    def __init__(self, structure: Structure, elimination: Elimination) -> None:
        self.schedule = Schedule(elimination)
        self.panels = self.schedule.panels
        self.pattern = self.schedule.pattern
        self.size = structure.size
        self.operations = self.schedule.factor.operations
        self.member_bytes = 8 * self.schedule.factor.entries
        self.solves_a_factorisation = self.operations / (4 * self.schedule.factor.entries)
        self.penalties = _narrow_rows(self.pattern.entries_of(structure.matrices))
        self._tallest = int(self.schedule.heights.max())
        self._widest = int(self.schedule.widths.max())

    def rows(self, design: Matrix) -> Rows:
        return _narrow_rows(self.pattern.pairs_of(design))

    def assemble(self, coefficients: np.ndarray) -> np.ndarray:
        return self.add(np.zeros((len(coefficients), self.pattern.entries)), self.penalties, coefficients)

    def add(self, matrix: np.ndarray, rows: Rows, weights: np.ndarray) -> np.ndarray:
        csr.scatter(rows, np.ascontiguousarray(weights), matrix)
        return matrix

    def factorise(self, matrix: np.ndarray, batch: int) -> Factor:
        factors = recycled(len(matrix), self.schedule.factor.entries)
        for entries, factor in zip(matrix, factors, strict=True):
            if not (np.isfinite(entries).all() and self._factorise(entries, factor)):
                factor.fill(np.nan)
        return Factor(factors, -2 * np.log(factors[:, self.schedule.factor.diagonal]).sum(axis=1))

    def solve(self, factor: Factor, vectors: np.ndarray) -> np.ndarray:
        if len(factor.values) != len(vectors):
            return self.solve_with(factor.values[0], vectors)
        members = zip(factor.values, vectors[:, None], strict=True)
        return np.vstack([self.solve_with(*member) for member in members])

    def solve_with(self, factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """H^-1 b for each of `vectors` (count, size), with one member's factor."""
        solved = self.substitute(factor, np.ascontiguousarray(vectors.T[self.pattern.order], dtype=float))
        return np.ascontiguousarray(solved[self.pattern.rank].T)

    def substitute(self, factor: np.ndarray, x: np.ndarray, *, forward: bool = True) -> np.ndarray:
        """L^-T L^-1 x, or else L^-T x, for x (size, count) in the order of elimination. x may be lost."""
        cores = self._cores()
        count = x.shape[1]
        if count == 0:
            return x
        if cores > 1 and count >= cores * _VECTORS_A_CORE:
            shares = [np.ascontiguousarray(share) for share in np.array_split(x, cores, axis=1)]
            return np.hstack(on_cores(lambda share: self.substitute(factor, share, forward=forward), shares))

        def sweep_forward(chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
            panels.forward(self.panels, chosen, factor, x, np.empty((self._tallest, count)), aligned((ROOM,)))
            return x

        def sweep_backward(chosen: np.ndarray) -> None:
            panels.backward(
                self.panels, chosen, factor, x, np.empty((self._tallest, count)), aligned((ROOM,))
            )

        subtrees, trunk = self.schedule.divided(cores)
        if forward and cores == 1:
            sweep_forward(subtrees[0], x)
        elif forward:
            # Every subtree subtracts from the trunk's rows, so each core has a vector of its own.
            owner = np.zeros(len(self.schedule.widths), dtype=int)
            for core, chosen in enumerate(subtrees):
                owner[chosen] = core
            owner = np.repeat(owner, self.schedule.widths)[:, None]
            swept = on_cores(lambda core: sweep_forward(subtrees[core], x * (owner == core)), range(cores))
            x = sweep_forward(trunk, sum(swept[1:], swept[0]))
        sweep_backward(trunk)
        on_cores(sweep_backward, subtrees)
        return x

    def invert(self, factor: Factor) -> np.ndarray:
        inverse = np.full((len(factor.values), self.pattern.entries), np.nan)
        selected = recycled(self.schedule.factor.entries)
        for member in np.flatnonzero(np.isfinite(factor.log_determinant)):
            self._invert(factor.values[member], selected)
            inverse[member] = selected[self.panels.places]
        inverse[:, self.pattern.diagonal] *= 0.5
        return inverse

    def traces(self, inverse: np.ndarray, batch: int) -> np.ndarray:
        return self.leverages(inverse, self.penalties, batch)

    def leverages(self, inverse: np.ndarray, rows: Rows, batch: int) -> np.ndarray:
        out = np.empty((batch, len(rows[0]) - 1))
        (csr.gather if batch == 1 else csr.gather_by_fours)(rows, inverse, out)
        out *= 2
        return out

    def near(self, matrix: np.ndarray, factor: Factor, inverse: np.ndarray) -> PanelNeighbourhood:
        return PanelNeighbourhood(self, matrix, factor, inverse)

    def _factorise(self, matrix: np.ndarray, factor: np.ndarray) -> bool:
        """Each core takes its own subtrees, and then they share the rows of each panel of the trunk."""
        spaces = [self._workspace() for _ in range(self._cores())]
        subtrees, trunk = self.schedule.divided(len(spaces))

        def factorise_subtrees(core: int) -> bool:
            return bool(panels.factorise(self.panels, subtrees[core], matrix, factor, spaces[core]))

        def assemble_rows(share: tuple[int, int, int, int]) -> None:
            core, panel, top, bottom = share
            panels.assemble_rows(self.panels, panel, top, bottom, matrix, factor, spaces[core])

        def divide_rows(share: tuple[int, int, int, int]) -> None:
            panels.divide_rows(self.panels, *share[1:], factor)

        if not all(on_cores(factorise_subtrees, range(len(spaces)))):
            return False
        for panel in trunk.tolist():
            on_cores(assemble_rows, self._shares(panel, len(spaces), below=False))
            if not panels.factorise_diagonal(self.panels, panel, factor):
                return False
            on_cores(divide_rows, self._shares(panel, len(spaces), below=True))
        return True

    def _invert(self, factor: np.ndarray, inverse: np.ndarray) -> None:
        """The cores share the rows of each panel of the trunk, and then each takes its own subtrees."""
        spaces = [self._workspace() for _ in range(self._cores())]
        subtrees, trunk = self.schedule.divided(len(spaces))

        def invert_rows(share: tuple[int, int, int, int]) -> np.ndarray:
            core, panel, top, bottom = share
            panels.invert_rows(self.panels, panel, top, bottom, factor, inverse, spaces[core])
            return spaces[core].square

        def invert_subtrees(core: int) -> None:
            panels.invert(self.panels, subtrees[core], factor, inverse, spaces[core])

        for panel in trunk[::-1].tolist():
            squares = on_cores(invert_rows, self._shares(panel, len(spaces), below=True))
            panels.invert_diagonal(self.panels, panel, factor, inverse, sum(squares[1:], squares[0]))
        on_cores(invert_subtrees, range(len(spaces)))

    def _shares(self, panel: int, cores: int, *, below: bool) -> list[tuple[int, int, int, int]]:
        """Each core, the panel, and the core's range of its rows, or of those `below` its diagonal block."""
        top = int(self.schedule.widths[panel]) if below else 0
        rows = int(self.schedule.heights[panel]) - top
        count = max(min(cores, rows // _ROWS_A_CORE), 1)
        edges = [top + rows * core // count for core in range(count + 1)]
        return [(core, panel, start, stop) for core, (start, stop) in enumerate(pairwise(edges))]

    def _cores(self) -> int:
        return max(min(core_count(), int(self.operations / _OPERATIONS_A_CORE)), 1)

    def _workspace(self) -> Workspace:
        return Workspace(
            place_of=np.empty(self.size, np.int64),
            places=np.empty(self._tallest, np.uint32),
            block=np.empty(self._tallest * self._widest),
            square=np.zeros(self._widest**2),
            room=aligned((ROOM,)),
        )


def _narrow_rows(matrix: sparse.csr_array) -> Rows:
    """A pass over a grid's pairs is bound by memory, so their positions take four bytes where they can."""
    index = np.int32 if matrix.shape[1] < 2**31 else np.int64
    return matrix.indptr.astype(np.int64), matrix.indices.astype(index), np.asarray(matrix.data, dtype=float)
