"""A small simulated field, seen in several ways, that the tests of joint models share."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import distance

from densurf import Exponential, joint


@cache
def plot(side=8, seed=1):
    """Cells with Poisson `count`s and Gaussian `reading`s of one field, and the distances between them."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame([(x, y) for x in range(side) for y in range(side)], columns=["x", "y"], dtype=float)
    gaps = distance.cdist(cells, cells)
    field = np.linalg.cholesky(np.exp(-gaps / 3)) @ rng.normal(size=len(cells))
    cells = cells.assign(area=1.0, depth=rng.normal(size=len(cells)), effort=rng.uniform(0.5, 2, len(cells)))
    cells["truth"] = np.exp(1 + 0.3 * cells["depth"] + field)
    cells["count"] = rng.poisson(cells["effort"] * cells["truth"])
    cells["reading"] = rng.normal(2 + 0.7 * field, 0.3)
    cells["half"] = np.where(cells["x"] < side / 2, "west", "east")
    return cells, gaps


def counted(cells, sd=None, through=lambda predictor: predictor):
    """The likelihood of the counts, and the log density. `through` may hide that the predictor is linear."""
    density = joint.Effects("density", "depth", sd=sd) + joint.Latent("field", Exponential(range=3))
    predictor = through(density + joint.log(joint.Column("effort")))
    return joint.Likelihood("counts", cells, "count", predictor), density


def disguised(predictor):
    """The same predictor, in a form that the tuned path does not take."""
    return joint.apply(lambda eta: eta, predictor)
