"""Meshes that follow the data keep their stated limits, and carry the same field as a lattice."""

import numpy as np
import pytest
import shapely
from scipy import special
from scipy.spatial import KDTree

import densurf
from densurf import SPDE, Barrier, InputError
from densurf.bases.conformance import check_basis
from tests.bases.examples import BAY, correlation, domain_of, scattered, table_of
from tests.surveys import quietly

SQUARE = shapely.box(0, 0, 100, 100)
GRID = table_of(np.mgrid[2.5:100:5, 2.5:100:5].reshape(2, -1).T)
LAYOUTS = {
    "lines": table_of(np.mgrid[1:100:2, 5:100:15].reshape(2, -1).T),
    "scattered": scattered(SQUARE, 500),
    "one corner, repeated": table_of(np.tile(scattered(shapely.box(0, 0, 20, 20), 40), (3, 1))),
    "one line": table_of(np.column_stack([np.arange(100.0), np.arange(100.0)])),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("cutoff", "max_edge"), [(0.2, 10), (4, 20), (3, 6)])
def test_nodes_lie_on_the_data_within_both_limits(layout, cutoff, max_edge):
    data = LAYOUTS[layout].to_numpy()
    mesh = SPDE(cutoff=cutoff, max_edge=max_edge).build(domain_of(LAYOUTS[layout], GRID)).mesh
    nodes = KDTree(mesh.nodes)
    assert nodes.query(mesh.nodes, 2)[0][:, 1].min() > cutoff * (1 - 1e-3)
    on_nodes = data[nodes.query(data)[0] == 0]
    assert KDTree(on_nodes).query(data)[0].max() < cutoff
    holders = mesh.locate(np.concatenate([data, GRID]))[0]
    assert holders.min() >= 0
    assert mesh.lengths[holders].max() < max_edge * (1 + 1e-4)
    assert mesh.lengths.max() > 1.3 * max_edge
    sines = 2 * mesh.areas * mesh.lengths.min(axis=1) / mesh.lengths.prod(axis=1)
    assert np.degrees(np.arcsin(sines.min())) > 15


def test_the_field_has_the_matern_correlation_and_variance():
    field = SPDE(cutoff=1.5, max_edge=5, extension=40).build(domain_of(LAYOUTS["lines"], GRID))
    gaps = np.array([0, 10, 20, 30.0])
    design = field.design(table_of(np.column_stack([35 + 0.8 * gaps, 42 + 0.6 * gaps]))).toarray()
    precision = field.precision.combination.at(np.log([40, 2])).toarray()
    covariance = design @ np.linalg.solve(precision, design.T)
    scaled = np.sqrt(8) * gaps[1:] / 40
    np.testing.assert_allclose(correlation(covariance)[0, 1:], scaled * special.k1(scaled), atol=0.02)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 2, rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_barriers_mesh_follows_the_coast_and_the_data(seed):
    data = scattered(BAY, 300, seed)
    field = Barrier(cutoff=2, max_edge=10, habitat=BAY).build(domain_of(data))
    mesh = field.mesh
    assert mesh.areas[field.relative_range == 1].sum() == pytest.approx(BAY.area, rel=0.005)
    assert mesh.lengths[mesh.locate(data.to_numpy())[0]].max() < 10 * (1 + 1e-4)
    assert np.mean(KDTree(mesh.nodes).query(data)[0] == 0) > 0.7
    design = field.design(table_of([[45, 20], [55, 20], [35, 20]])).toarray()
    precision = field.precision.combination.at(np.log([40, 1])).toarray()
    across, along = correlation(design @ np.linalg.solve(precision, design.T))[0, 1:]
    assert across < along / 2


@pytest.mark.parametrize("layout", ["lines", "scattered"])
def test_it_does_not_depend_on_order_origin_or_units(layout):
    check_basis(
        SPDE(cutoff=6, max_edge=25),
        domain_of(LAYOUTS[layout]),
        moved=lambda scale, offset: SPDE(cutoff=6 * scale, max_edge=25 * scale),
    )


def test_a_cutoff_alone_is_kept():
    mesh = SPDE(cutoff=15).build(domain_of(LAYOUTS["lines"], GRID)).mesh
    assert 15 * (1 - 1e-3) < mesh.lengths.min() < mesh.spacing < 30


def test_impossible_cutoffs_are_refused():
    for options, message in [
        ({"cutoff": 0}, "above zero"),
        ({"cutoff": 12, "max_edge": 10}, "shortest edge"),
        ({"cutoff": 0.001, "max_edge": 10}, "thousandth"),
        ({"cutoff": 12_000}, "cutoff = 12000 .* units of the coordinates"),
        ({"cutoff": 1, "nodes": "n.csv", "triangles": "t.csv"}, "one or the other"),
    ]:
        with pytest.raises(InputError, match=message):
            SPDE(**options).build(domain_of(LAYOUTS["lines"]))


def test_a_run_file_takes_it_and_the_results_keep_it(tmp_path):
    segments = LAYOUTS["lines"].assign(area=1.0)
    mean = np.exp(1 + np.sin(segments["x"] / 15))
    segments = segments.assign(count=np.random.default_rng(1).poisson(mean))
    segments.rename_axis("Sample.Label").to_csv(tmp_path / "plots.csv")
    GRID.assign(area=25.0).to_csv(tmp_path / "grid.csv", index=False)
    (tmp_path / "run.toml").write_text(
        '[survey]\nsegments = "plots.csv"\ngrid = "grid.csv"\nunits = "km"\ntransect = "plot"\n'
        'response = "count"\n[diagnostics]\nsimulations = 0\n'
        '[models.field]\nfamily = "poisson"\nterms = [{ basis = "spde", cutoff = 7, max_edge = 20 }]\n'
    )
    fit = quietly(densurf.run, tmp_path / "run.toml").fits["field"]
    truth = 25 * np.exp(1 + np.sin(GRID["x"] / 15)).sum()
    assert fit.abundance().abundance == pytest.approx(truth, abs=2 * fit.abundance().se)
    again = type(fit).from_state(fit.to_state(), fit.survey, None)
    assert again.problem.bases[0].cutoff == 7
    assert quietly(again.predict, tmp_path / "grid.csv").abundance().abundance == pytest.approx(
        fit.abundance().abundance
    )
