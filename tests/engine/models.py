"""Small models, stated as the engine's arrays."""

import numpy as np
from scipy import sparse

from densurf.engine.cells import Cells, LogLink
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.model import Batch, Block, LatentModel
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision
from densurf.engine.solver import Solver


def hats(points, size):
    """Linear interpolation between `size` nodes on the unit interval."""
    return sparse.csr_array(np.maximum(1 - np.abs(points[:, None] * (size - 1) - np.arange(size)), 0))


def smoothness(size):
    """Q = exp(a) I + exp(b) D'D."""
    steps = sparse.csr_array(np.diff(np.eye(size), axis=0))
    matrices = (sparse.eye_array(size, format="csr"), sparse.csr_array(steps.T @ steps))
    parameters = (Parameter("a", 0.0, -8, 8), Parameter("b", 1.0, -8, 8))
    return Precision(parameters, Combination(matrices, lambda xp, theta: xp.exp(theta)))


def line_model(family, *, size=20, rows=150, dense=False, reml=False, seed=0):
    """A solver for a wave seen on the unit interval, with 30 cells, and its data."""
    rng = np.random.default_rng(seed)
    points, centres = rng.random(rows), np.linspace(0, 1, 30)

    def matrices(at):
        fixed, design = np.column_stack([np.ones_like(at), at - 0.5]), hats(at, size)
        if reml:
            fixed, design = fixed[:, :0], sparse.hstack([design, fixed], format="csr")
        return fixed, design.toarray() if dense else design

    offset = rng.normal(0, 0.3, rows)
    starts = np.array([each.start for each in family.parameters(np.array([0.5, 1, 2, 5]))])
    y = family.sample(rng, 0.3 + np.sin(9 * points) + offset, starts)
    fixed, design = matrices(points)
    effects = () if reml else (Parameter("level", 0.0), Parameter("slope", 0.0))
    model = LatentModel(
        (Block(family, rows, family.parameters(y)),), fixed, effects, design, (smoothness(size),)
    )
    cells = Cells(np.full(30, 2.0), lambda span: [matrices(centres[span])], LogLink())
    return Solver(model, cells, CpuBackend()), Batch(y[None], offset[None], np.ones((1, rows)))
