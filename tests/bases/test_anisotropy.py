"""Anisotropic fields against the Matérn covariance itself, and under a turn of the coordinates."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial import distance

from densurf import SPDE, InputError
from tests.bases.examples import domain_of, table_of
from tests.surveys import cells, fit, survey_of

XY = ["x", "y"]


def turned(points, degrees):
    """Clockwise."""
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return np.asarray(points) @ np.array([[cosine, -sine], [sine, cosine]])


def matern(points, longest, shortest, angle):
    scaled = np.sqrt(8) * distance.pdist(turned(points, -angle) / [shortest, longest])
    return distance.squareform(scaled * special.k1(scaled)) + np.eye(len(points))


def simulated(seed, count, angle):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (count, 2))
    field = np.linalg.cholesky(matern(points, 60, 20, angle) + 1e-9 * np.eye(count)) @ rng.normal(size=count)
    return pd.DataFrame(points, columns=XY).assign(area=1.0), rng.poisson(np.exp(2.5 + field))


def test_the_covariance_is_matern_in_the_ellipse_that_it_reports():
    points = np.random.default_rng(0).uniform(0, 30, (25, 2))
    table = table_of(points)
    term = SPDE(max_edge=1.5, extension=45, anisotropy=True).build(domain_of(table))
    theta = np.array([np.log(18), 0.0, -0.2, 0.4])
    said, design = term.describe(theta), term.design(table).toarray()
    covariance = design @ np.linalg.solve(term.precision.combination.at(theta).toarray(), design.T)
    assert said["range_max"] * said["range_min"] == pytest.approx(18**2)
    errors = covariance - matern(points, said["range_max"], said["range_min"], said["angle"])
    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert np.abs(errors).max() < 0.1  # Interpolation within a triangle loses some variance.
    assert np.abs(covariance - matern(points, 18, 18, 0)).max() > 0.2


def test_turning_the_coordinates_turns_the_ellipse_and_leaves_the_total():
    (segments, counts), grid = simulated(1, 300, 30), cells(10)
    mesh = SPDE(max_edge=12).build(domain_of(segments, grid)).mesh
    found = []
    for degrees in (0, 70):
        moved = [
            table.assign(**dict(zip(XY, turned(table[XY], degrees).T, strict=True)))
            for table in (segments, grid)
        ]
        term = SPDE(nodes=turned(mesh.nodes, degrees), triangles=mesh.triangles, anisotropy=True)
        found.append(fit(survey_of(moved[0], counts, moved[1]), term))
    before, after = (each.terms["spde(x, y)"] for each in found)
    assert before["angle"] == pytest.approx(30, abs=12)
    assert after == pytest.approx(before | {"angle": before["angle"] + 70}, rel=2e-3)
    assert found[1].abundance().abundance == pytest.approx(found[0].abundance().abundance, rel=1e-5)
    assert found[1].abundance().se == pytest.approx(found[0].abundance().se, rel=1e-3)


def test_a_ratio_in_place_of_true_is_refused():
    with pytest.raises(InputError, match="Give true"):
        SPDE(anisotropy=3.0)


@pytest.mark.study
@pytest.mark.parametrize("angle", [0, 60, 135])
def test_the_axes_and_the_angle_are_recovered(angle):
    """The mesh is fine, since edges of 4 nearly halve the short axis."""
    term = SPDE(max_edge=1.2, extension=60, anisotropy=True)
    fits = [fit(survey_of(*simulated([angle, seed], 700, angle), cells(5)), term) for seed in range(12)]
    found = pd.DataFrame([each.terms["spde(x, y)"] for each in fits])
    errors = (found["angle"] - angle + 90) % 180 - 90
    print(angle, found[["range_max", "range_min", "sd"]].median().to_dict(), errors.mean(), errors.std())
    assert found["range_max"].median() == pytest.approx(60, rel=0.2)
    assert found["range_min"].median() == pytest.approx(20, rel=0.2)
    assert abs(errors.mean()) < 4
    assert errors.std() < 7
