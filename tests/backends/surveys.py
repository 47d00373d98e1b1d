"""Surveys for comparing backends."""

import tomllib

import numpy as np
import pandas as pd

import densurf
from densurf.engine.model import Batch
from densurf.engine.solver import Start

BASES = ("spde", "barrier", "thin_plate", "tensor", "soap")


def plots(family):
    """200 plots over a wave in the unit square, with a grid of two regions."""
    rng = np.random.default_rng(5)
    x, y = rng.random((2, 200))
    eta = 0.3 + np.sin(6 * x) + np.cos(5 * y)
    theta = np.array([each.start for each in family.parameters(np.array([0.5, 1, 2, 5]))])
    catch = family.sample(rng, np.tile(eta, 2) if family.name.startswith("delta") else eta, theta)
    table = pd.DataFrame({"Sample.Label": np.arange(200), "x": x, "y": y, "area": 1e-3, "catch": catch})
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(0.05, 1, 0.1)] * 2))
    grid = pd.DataFrame({"x": east, "y": north, "area": 0.01, "side": np.where(east < 0.5, "west", "east")})
    return densurf.read_survey(
        table, grid=grid, transect="plot", units="km", response="catch", regions="side"
    )


def beluga(folder, basis):
    """The arguments of `densurf.fit` for one of the published models."""
    year = 2022 if basis in ("spde", "barrier") else 2017
    given = tomllib.loads((folder / f"{year}.toml").read_text())["survey"]
    survey = densurf.read_survey(
        **given | {key: folder / given[key] for key in ("segments", "observations", "grid")}
    )
    detection = densurf.fit_detection(
        survey, key="hazard_rate", formula="beaufort + turbid", truncation=0.955127831
    )

    def mesh(stem):
        return {part: folder / f"{stem}_{part}.csv" for part in ("nodes", "triangles")}

    term = {
        "spde": densurf.SPDE(**mesh("mesh_2022")),
        "barrier": densurf.Barrier(**mesh("mesh_barrier_2022"), habitat=folder / "water_2022.geojson"),
        "thin_plate": densurf.ThinPlate(k=200, shrink=True),
        "tensor": densurf.Tensor(k=14, shrink=True),
        "soap": densurf.Soap(
            k=150, boundary=folder / "soap_boundary_2017.csv", knots=folder / "soap_knots_2017.csv"
        ),
    }[basis]
    return survey, term, detection


def replicates(solver, batch, count):
    """`count` members with other offsets, and a start at the fit of `batch`."""
    base, rng = solver.solve(batch), np.random.default_rng(3)
    offsets = batch.offset + rng.normal(0, 0.1, (count, batch.offset.shape[1]))
    return Batch(batch.response, offsets, batch.weights), Start(base.theta, base.latent)
