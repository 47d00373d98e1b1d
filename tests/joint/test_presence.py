"""Presence-only points, alone and fused with other data."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, special

import densurf
from densurf import joint
from densurf._support.errors import DensurfWarning, InputError
from densurf.bases.mesh import Mesh
from tests.requirements import needs

SQUARE = shapely.box(0, 0, 400, 400)


@pytest.fixture(scope="module")
def grid():
    cells = densurf.make_grid(SQUARE, spacing=20, shape="square", units="km")
    rng = np.random.default_rng(1)
    effort = rng.gamma(2, 1, len(cells)) * (rng.random(len(cells)) > 0.2)
    return cells.assign(effort=effort, road=rng.normal(size=len(cells)), glare=rng.normal(size=len(cells)))


def scattered(rng, cells, log_intensity, ceiling):
    """A Poisson process on square cells, by thinning."""
    near = cells.loc[cells.index.repeat(rng.poisson(ceiling * cells["area"] * cells["effort"]))]
    near = near.assign(**{name: near[name] + rng.uniform(-10, 10, len(near)) for name in "xy"})
    return near[rng.random(len(near)) * ceiling < np.exp(log_intensity(near))].reset_index(drop=True)


@pytest.fixture(scope="module")
def points(grid):
    return scattered(
        np.random.default_rng(2), grid, lambda at: -7.5 + 0.004 * at["x"] + 0.3 * at["road"], 0.01
    )


@pytest.mark.parametrize("split", [False, True])
def test_dual_cells_are_the_integration_weights(split):
    land = shapely.Point(150, 200).buffer(60) | shapely.box(298, 0, 302, 300)
    found = joint.mesh_cells(SQUARE, land=land, max_edge=40, units="km", split=split)
    cells, mesh = found.cells, Mesh(found.nodes.to_numpy(), found.triangles.to_numpy(), 40)
    assert cells["area"].sum() == pytest.approx((SQUARE - land).area)
    assert shapely.contains_xy(cells["geometry"], cells["x"], cells["y"]).all()
    assert not shapely.contains_xy(land, cells["x"], cells["y"]).any()
    exact, summed = mesh.weights(SQUARE - land), np.bincount(cells["node"], cells["area"], len(mesh.nodes))
    offshore = shapely.contains_xy((SQUARE - land).buffer(-41), *mesh.nodes.T)
    np.testing.assert_allclose(summed[offshore], exact[offshore])
    if split:
        integrals = cells["area"].to_numpy() @ mesh.interpolation(cells[["x", "y"]].to_numpy())[0]
        # Only where a piece's centroid is on land does its centre not give the exact integral.
        assert np.isclose(integrals, exact).mean() > 0.98
        np.testing.assert_allclose(integrals, exact, rtol=0.02, atol=1e-6)


def test_exact_positions_maximise_the_point_process_likelihood(grid, points):
    predictor = joint.Effects("whales", "x") + joint.Effects("effort", "0 + road")
    fit = joint.fit(joint.presence_only("boats", points, grid, predictor, exact=("x", "y")))
    at_points, at_cells = (np.column_stack([np.ones(len(t)), t["x"], t["road"]]) for t in (points, grid))
    weights = (grid["area"] * grid["effort"]).to_numpy()
    beta = np.array([-7.0, 0.002, 0.0])
    for _ in range(30):
        expected = weights * np.exp(at_cells @ beta)
        information = at_cells.T * expected @ at_cells
        beta += np.linalg.solve(information, at_points.sum(axis=0) - expected @ at_cells)
    se = np.sqrt(np.diag(np.linalg.inv(information)))
    assert fit.path == "tuned"
    assert (np.abs(fit.coefficients["estimate"] - beta) < 1e-3 * se).all()
    np.testing.assert_allclose(fit.coefficients["se"], se, rtol=1e-3)
    assert (np.abs(beta - [-7.5, 0.004, 0.3]) < 3 * se).all()
    with pytest.raises(InputError, match="has no totals"):
        joint.assess(fit, {"boats positions": "x"})
    np.testing.assert_allclose(fit.bootstrap(200).coefficients.std(), se, rtol=0.15)


def test_three_kinds_of_data_share_an_intensity(grid, points):
    rng, sites = np.random.default_rng(3), grid.sample(150, random_state=1)
    sites = sites.assign(count=rng.poisson(500 * np.exp(-7 + 0.004 * sites["x"])))
    sites = sites.assign(seen=1.0 * (rng.poisson(500 * np.exp(-7 + 0.004 * sites["x"])) > 0))
    intensity = joint.Effects("whales", "x")
    fit = joint.fit(
        [
            joint.presence_only("boats", points, grid, intensity + joint.Effects("effort", "road")),
            joint.Likelihood("counts", sites, "count", intensity + np.log(500)),
            joint.Likelihood("visits", sites, "seen", intensity + np.log(500), "bernoulli"),
        ]
    )
    cell = (points["x"] // 20 + 20 * (points["y"] // 20)).astype(int)
    counts, searched = np.bincount(cell, minlength=len(grid)), (grid["area"] * grid["effort"]).to_numpy()

    def loss(b):
        boats = searched * np.exp(
            b[0] + b[1] * grid["x"].to_numpy() / 100 + b[2] + b[3] * grid["road"].to_numpy()
        )
        mean = 500 * np.exp(b[0] + b[1] * sites["x"].to_numpy() / 100)
        poisson = ((counts, boats), (sites["count"].to_numpy(), mean))
        total = sum(np.sum(m - special.xlogy(y, m) + special.gammaln(y + 1)) for y, m in poisson)
        return total + np.where(sites["seen"] > 0, -np.log(-np.expm1(-mean)), mean).sum()

    best = optimize.minimize(loss, [-7, 0.4, 0, 0])
    np.testing.assert_allclose(fit.coefficients["estimate"] * [1, 100, 1, 1], best.x, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_detection_has_covariates_of_its_own(grid):
    needs("jax")
    truth = lambda at: -5 + 0.002 * at["x"] + special.log_expit(0.5 - 1.5 * at["glare"])  # noqa: E731
    seen = scattered(np.random.default_rng(4), grid, truth, 0.02)
    intensity = joint.Effects("whales", "x")
    detection = joint.log(joint.logistic(joint.Effects("detection", "glare")))
    found = joint.fit(joint.presence_only("boats", seen, grid, intensity + detection, exact="x")).coefficients
    assert (np.abs(found["estimate"] - [-5, 0.002, 0.5, -1.5]) < 3 * found["se"]).all()
    assert (found["se"] < [0.2, 0.001, 0.5, 0.4]).all()
    constant = joint.log(joint.logistic(joint.Effects("detection")))
    with pytest.warns(DensurfWarning, match="do not determine 'whales Intercept', 'detection Intercept'"):
        joint.fit(joint.presence_only("boats", seen, grid, intensity + constant))


@pytest.mark.parametrize("exact", [(), ("x", "y")])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_an_intercept_in_both_effort_and_intensity_is_refused(grid, points, exact, method):
    predictor = joint.Effects("whales", "x") + joint.Effects("effort", "road")
    with pytest.raises(InputError, match="identified: 'whales Intercept', 'effort Intercept' can"):
        joint.fit(joint.presence_only("boats", points, grid, predictor, exact=exact), method=method)


def test_a_point_where_effort_is_zero_names_its_row(grid, points, tmp_path):
    unsearched = grid[grid["effort"] == 0].iloc[:1]
    pd.concat([points[:3], unsearched, points[3:]]).to_csv(tmp_path / "seen.csv", index=False)
    with pytest.raises(InputError, match=r"seen\.csv: a sighting lies where 'effort' is zero in row 5\."):
        joint.presence_only("boats", tmp_path / "seen.csv", grid, joint.Effects("whales"))


def test_draws_of_effort_may_leave_out_any_cell_without_a_sighting(grid, points):
    def model(cells):
        return joint.presence_only("boats", points, cells, joint.Effects("whales", "x"), exact="x")

    fit, rng = joint.fit(model(grid)), np.random.default_rng(5)
    held = model(grid)[0].table["sightings"].to_numpy() > 0
    draws = rng.gamma(4, 0.5, (3, len(grid))) * (held | (rng.random((3, len(grid))) < 0.5))
    refits = fit.refit({"boats": {"effort": draws}})
    cold = [joint.fit(model(grid.assign(effort=draw))) for draw in draws]
    np.testing.assert_allclose(
        refits.coefficients, [each.coefficients["estimate"] for each in cold], rtol=1e-4
    )
    np.testing.assert_allclose(refits.log_likelihood, [each.log_likelihood for each in cold], atol=1e-6)
    for wrong in (0.0, -1.0, np.nan):
        draws[2, held.argmax()] = wrong
        with pytest.raises(InputError, match=f"'effort'.* in row {held.argmax() + 1} of a replicate"):
            fit.refit({"boats": {"effort": draws}})


def test_exact_positions_need_cells_that_integrate_the_field(measured):
    """Effort alternates a hundredfold between dual cells, under an intensity that is flat."""
    whole, split = (joint.mesh_cells(SQUARE, max_edge=70, units="km", split=each) for each in (False, True))
    rng = np.random.default_rng(6)
    effort = np.where(rng.random(len(whole.nodes)) < 0.5, 1.0, 0.01)
    near = pd.DataFrame(rng.uniform(0, 400, (4000, 2)), columns=["x", "y"])
    rows, cells = shapely.STRtree(whole.cells["geometry"]).query(shapely.points(near), "within")
    seen = near.iloc[rows[rng.random(len(rows)) < effort[whole.cells["node"].to_numpy()[cells]]]]

    def total(mesh, exact):
        field = densurf.SPDE(nodes=mesh.nodes, triangles=mesh.triangles, range=200, sd=0.7)
        intensity = joint.Effects("whales") + joint.Latent("field", field)
        cells = mesh.cells.assign(effort=effort[mesh.cells["node"]])
        likelihoods = joint.presence_only("boats", seen, cells, intensity, exact=exact)
        return (
            joint.fit(likelihoods, {"N": joint.Total(joint.exp(intensity), cells)})
            .quantities["N"]
            .totals.iloc[0]
        )

    sound = {
        "Counts in dual cells": total(whole, ()),
        "Exact positions, split cells": total(split, ("x", "y")),
    }
    for found in sound.values():
        assert abs(found["estimate"] - 4000) < 2 * found["se"] < 800
    with pytest.warns(DensurfWarning) as caught:
        found = total(whole, ("x", "y"))
    assert any("split=True" in str(warning.message) for warning in caught)
    assert found["estimate"] > 4000 + 3 * found["se"]
    totals = sound | {"Exact positions, whole cells; it warns": found}
    rows = [[name, "{estimate:,.0f} ({se:,.0f})".format(**row)] for name, row in totals.items()]
    measured("exact positions", ["Likelihood", "Total (SE)"], rows)


def test_repeated_sightings_are_flagged_where_the_effort_was_cut(grid):
    spell = pd.DataFrame({"x": [50], "y": 50, "time_start": 0, "time_end": 9, "day": 1})
    seen = pd.DataFrame({"x": 50, "y": 50, "time": [2, 3], "day": 1})
    cells = joint.search_effort(grid[["x", "y", "area"]], stations=spell, radius=5, until=seen)
    (counts,) = joint.presence_only("boats", joint.first_sightings(seen), cells, joint.Effects("a"))
    assert counts.table["sightings"].sum() == 1
    with pytest.warns(DensurfWarning, match="2 points, but the effort was cut at 1 first"):
        joint.presence_only("boats", seen, cells.assign(depth=1), joint.Effects("a"))


def test_marks_are_matched_to_their_own_effort(grid, points):
    cells = pd.concat([grid.assign(year=2017.0), grid.assign(year=2022.0, effort=3 * grid["effort"])])
    seen = points.assign(year=np.where(np.arange(len(points)) < 100, "2017", "2022"))
    fit = joint.fit(
        joint.presence_only("boats", seen, cells, joint.Effects("a", "0 + factor(year)"), on="year")
    )
    rates = np.array([100, (len(points) - 100) / 3]) / (grid["area"] @ grid["effort"])
    np.testing.assert_allclose(np.exp(fit.coefficients["estimate"]), rates, rtol=1e-4)
    with pytest.raises(InputError, match="name those columns in `on`"):
        joint.presence_only("boats", seen, cells, joint.Effects("a"))
    with pytest.raises(InputError, match="no effort for its year in row 1"):
        joint.presence_only("boats", seen[:1].assign(year=2030), cells, joint.Effects("a"), on="year")


def test_points_in_degrees_are_put_on_the_cells_plane():
    cells = joint.mesh_cells(shapely.box(10, 57, 11, 57.5), max_edge=10, units="km", crs="EPSG:4326").cells
    seen = cells[["longitude", "latitude"]].iloc[[3, 3, 20]].set_axis(["lon", "lat"], axis=1)
    seen.attrs = {}
    (counts,) = joint.presence_only("boats", seen, cells.assign(effort=1.0), joint.Effects("whales"))
    np.testing.assert_array_equal(counts.table["sightings"], np.bincount([3, 3, 20], minlength=len(cells)))


@pytest.mark.parametrize(
    ("of_points", "of_cells", "options", "message"),
    [
        ({"x": 5e4}, {}, {}, "lies in no cell of boats in rows 1, 2"),
        ({"x": np.nan}, {}, {}, "rows 1, 2"),
        ({}, {"effort": -1.0}, {}, "'effort' is negative"),
        ({}, {"effort": np.nan}, {}, "'effort'"),
        ({}, {"area": 0.0}, {}, "'area' is not above zero"),
        ({}, {"sightings": 1.0}, {}, "would be overwritten"),
        ({}, {}, {"effort": "efort"}, "Did you mean 'effort'"),
        ({}, {}, {"exact": "depth"}, "no column 'depth'"),
        ({"pod": "J"}, {}, {"on": "pod"}, "boats: there is no column 'pod'"),
    ],
)
def test_bad_input_is_refused(grid, points, of_points, of_cells, options, message):
    with pytest.raises(InputError, match=message):
        joint.presence_only(
            "boats", points.assign(**of_points), grid.assign(**of_cells), joint.Effects("a"), **options
        )
