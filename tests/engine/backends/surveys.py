"""Surveys for comparing backends."""

import numpy as np
import pandas as pd

import densurf
from densurf.engine.model import Batch
from densurf.engine.solver import Start
from densurf.likelihoods.parts import part_count


def plots(family):
    """200 plots over a wave in the unit square, with a grid of two regions."""
    rng = np.random.default_rng(5)
    x, y = rng.random((2, 200))
    eta = 0.3 + np.sin(6 * x) + np.cos(5 * y)
    theta = np.array([each.start for each in family.parameters(np.array([0.5, 1, 2, 5]))])
    catch = family.sample(rng, np.tile(eta, part_count(family)), theta)
    table = pd.DataFrame({"Sample.Label": np.arange(200), "x": x, "y": y, "area": 1e-3, "catch": catch})
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(0.05, 1, 0.1)] * 2))
    grid = pd.DataFrame({"x": east, "y": north, "area": 0.01, "side": np.where(east < 0.5, "west", "east")})
    return densurf.read_survey(
        table, grid=grid, transect="plot", units="km", response="catch", regions="side"
    )


def replicates(solver, batch, count):
    """`count` members with other offsets, and a start at the fit of `batch`."""
    base, rng = solver.solve(batch), np.random.default_rng(3)
    offsets = batch.offset + rng.normal(0, 0.1, (count, batch.offset.shape[1]))
    return Batch(batch.response, offsets, batch.weights), Start(base.theta, base.latent)
