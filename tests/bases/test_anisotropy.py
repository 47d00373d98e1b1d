"""Anisotropic fields against the Matérn covariance itself, and under a turn of the coordinates."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special
from scipy.spatial import distance

from densurf import SPDE, InputError
from tests.bases.examples import domain_of, table_of
from tests.surveys import cells, fit, message, survey_of

XY = ["x", "y"]


def turned(points, degrees):
    """Clockwise."""
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return np.asarray(points) @ np.array([[cosine, -sine], [sine, cosine]])


def matern(points, longest, shortest, angle):
    scaled = np.sqrt(8) * distance.pdist(turned(points, -angle) / [shortest, longest])
    return distance.squareform(scaled * special.k1(scaled)) + np.eye(len(points))


def drawn(rng, count, angle):
    points = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(matern(points, 60, 20, angle) + 1e-9 * np.eye(count))
    return points, root @ rng.normal(size=count)


def simulated(seed, count, angle):
    rng = np.random.default_rng(seed)
    points, field = drawn(rng, count, angle)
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


@pytest.mark.slow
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


def test_a_mesh_too_coarse_for_the_short_axis_is_flagged():
    found = fit(survey_of(*simulated(1, 300, 30), cells(5)), SPDE(max_edge=7, anisotropy=True, range=20))
    assert found.terms["spde(x, y)"]["range_min"] < 14
    assert "across its ellipse" in message(found, "short_range")


def exact_axes(points, field, angle):
    """By exact maximum likelihood from the field itself, with no mesh and no noise."""

    def loss(values):
        root = np.linalg.cholesky(
            matern(points, *np.exp(values[:2]), 30 * values[2]) + 1e-9 * np.eye(len(field))
        )
        white, ones = linalg.solve_triangular(root, np.array([field, np.ones(len(field))]).T, lower=True).T
        white = white - ones * (ones @ white) / (ones @ ones)
        return np.log(np.diagonal(root)).sum() + len(field) / 2 * np.log(white @ white)

    start = [np.log(60), np.log(20), angle / 30]
    return np.exp(
        optimize.minimize(loss, start, method="L-BFGS-B", options={"eps": 1e-5, "ftol": 1e-6}).x[:2]
    )


@pytest.mark.study
@pytest.mark.parametrize("angle", [0, 60, 135])
def test_the_axes_and_the_angle_are_recovered(angle):
    """A square of 100 tells little of a range of 60, so each field is also held to its own exact estimate.

    The mesh is fine, since edges of 4 nearly halve the short axis.
    """
    term, rows, exact = SPDE(max_edge=1.2, extension=60, anisotropy=True), [], []
    for seed in range(12):
        rows.append(fit(survey_of(*simulated([angle, seed], 700, angle), cells(5)), term).terms["spde(x, y)"])
        exact.append(exact_axes(*drawn(np.random.default_rng([angle, seed]), 700, angle), angle))
    found = pd.DataFrame(rows)
    axes, errors = found[["range_max", "range_min"]].to_numpy(), (found["angle"] - angle + 90) % 180 - 90
    print(
        angle,
        np.median(axes, 0),
        np.median(exact, 0),
        np.median(axes / exact, 0),
        errors.mean(),
        errors.std(),
    )
    assert np.median(axes / exact, axis=0) == pytest.approx([1, 1], abs=0.2)
    assert np.median(axes[:, 0] / axes[:, 1]) == pytest.approx(3, rel=0.2)
    assert abs(errors.mean()) < 4
    assert errors.std() < 7
