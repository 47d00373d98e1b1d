"""Small domains and shapes that the tests of the bases share."""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from densurf.bases.protocol import Domain
from densurf.survey.polygons import Outline
from densurf.tables.read import read_numbers

# A square of water, cut from the south by a spit that is 2 wide and 80 long.
BAY = shapely.box(0, 0, 100, 100).difference(shapely.box(49, -1, 51, 80))


def table_of(points, source="points.csv", **columns):
    points = np.asarray(points, dtype=float)
    table = pd.DataFrame(
        {"x": points[:, 0], "y": points[:, 1], **columns}, index=np.arange(2, len(points) + 2)
    )
    table.attrs["source"] = source
    return table


def domain_of(data, grid=None):
    return Domain(data, grid, read_numbers, lambda source: Outline.read(source, "polygon").on(None))


def scattered(polygon, count, seed=0):
    low, high = np.reshape(polygon.bounds, (2, 2))
    points = np.random.default_rng(seed).uniform(low, high, (20 * count, 2))
    return table_of(points[shapely.contains_xy(polygon, points)][:count])


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def correlation(covariance):
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def smoothed(term, data, response, at, log_lambda):
    """The penalised least-squares fit of an intercept and the term, evaluated on the table `at`."""
    design, new = (np.column_stack([dense(term.design(table)), np.ones(len(table))]) for table in (data, at))
    penalty = np.zeros((design.shape[1],) * 2)
    size = term.precision.size
    penalty[:size, :size] = term.precision.combination.at(np.atleast_1d(log_lambda)).toarray()
    return new @ np.linalg.solve(design.T @ design + penalty, design.T @ response)
