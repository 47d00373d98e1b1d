import numpy as np
import pandas as pd
import pytest
import shapely

from densurf._support.errors import InputError
from densurf.bases.barrier import Barrier
from densurf.bases.mesh import Mesh
from densurf.bases.meshing import build_mesh
from densurf.bases.spde import SPDE
from tests.bases.examples import BAY, domain_of, scattered, table_of

NODES = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
TRIANGLES = np.array([[0, 1, 2], [0, 3, 2]])  # one in each orientation
INSIDE = domain_of(table_of([[0.2, 0.1], [0.3, 0.9]]))


@pytest.fixture(scope="module")
def coastal():
    return build_mesh(scattered(BAY, 400).to_numpy(), 6.0, habitat=BAY)


def test_interpolation_is_exact_for_a_plane(coastal):
    points = np.concatenate(
        [scattered(BAY, 2000, seed=1), coastal.nodes, coastal.corners[:, :2].mean(axis=1)]
    )
    matrix, outside = coastal.interpolation(points)
    assert not outside.any()
    assert matrix.min() > -1e-9
    np.testing.assert_allclose(matrix @ (coastal.nodes @ [2, -3] + 5), points @ [2, -3] + 5, atol=1e-9)


def test_finite_elements_integrate_planes_exactly():
    mesh = Mesh(NODES, TRIANGLES, 1.0)
    x, y = NODES.T
    assert mesh.lumped_mass() @ x == pytest.approx(1 / 2)
    assert x @ mesh.mass() @ y == pytest.approx(1 / 4)
    assert x @ mesh.mass() @ x == pytest.approx(1 / 3)
    assert (2 * x + y) @ mesh.stiffness() @ (2 * x + y) == pytest.approx(5)


def test_weights_integrate_a_plane_over_a_polygon(coastal):
    ring = shapely.Point(30, 60).buffer(25).difference(shapely.Point(35, 55).buffer(7))
    weights = coastal.weights(ring)
    assert weights.min() == 0
    assert weights.sum() == pytest.approx(ring.area, rel=1e-10)
    np.testing.assert_allclose(weights @ coastal.nodes / ring.area, ring.centroid.coords[0], rtol=1e-10)


def test_a_built_mesh_covers_data_and_grid_without_waste():
    data, grid = scattered(shapely.box(0, 0, 50, 60), 300), scattered(shapely.box(0, 0, 100, 60), 3000)
    mesh = SPDE(max_edge=2).build(domain_of(data, grid)).mesh
    holders = mesh.locate(np.concatenate([data, grid]))[0]
    assert holders.min() >= 0
    assert mesh.lengths[holders].max() <= 2 * (1 + 1e-9)
    assert mesh.spacing == pytest.approx(2)
    fewest = 100 * 60 / (np.sqrt(3) / 2 * 2**2)
    assert len(mesh.nodes) < 1.6 * fewest
    assert mesh.locate(np.array([[-20.0, 30], [120, 30], [50, -20], [50, 80]]))[0].min() >= 0


def test_the_gaps_between_transects_are_meshed_finely():
    x, y = np.meshgrid(np.arange(101.0), np.arange(0, 101.0, 20))
    mesh = build_mesh(np.column_stack([x.ravel(), y.ravel()]), 2.0)
    assert mesh.lengths[mesh.locate(np.array([[50.0, 10], [30, 70]]))[0]].max() <= 2 * (1 + 1e-9)


def test_a_built_mesh_follows_the_coast(coastal):
    water = shapely.contains_xy(BAY, coastal.corners.mean(axis=1))
    assert coastal.areas[water].sum() == pytest.approx(BAY.area, rel=0.005)
    assert coastal.lengths[water].max() <= 1.16 * 6
    sines = 2 * coastal.areas[:, None] * coastal.lengths / coastal.lengths.prod(axis=1, keepdims=True)
    assert np.degrees(np.arcsin(sines.min())) > 15


AWKWARD = {
    "touches itself": shapely.Polygon(
        [(0, 0), (50, 0), (40, 30), (60, 30), (50, 0), (99, 0), (99, 99), (0, 99)]
    ),
    "repeats vertices": shapely.Polygon([(0, 0), (0, 0), (99, 0), (99, 1e-9), (99, 99), (99, 99), (0, 99)]),
    "has a sliver": shapely.Polygon([(0, 0), (50, 0), (50, 70), (50 + 1e-7, 0), (99, 0), (99, 99), (0, 99)]),
    "has islands": shapely.box(0, 0, 99, 99).difference(
        shapely.union_all([shapely.Point(15 * i + 10, 50).buffer(10.0**-i * 6) for i in range(5)])
    ),
    "is far larger": shapely.box(-1e6, -1e6, 99, 1e6),
}


@pytest.mark.parametrize("coast", AWKWARD)
def test_awkward_coasts_and_coincident_points_are_meshed(coast):
    data = pd.concat([scattered(shapely.box(0, 31, 99, 99), 80)] * 2)
    term = Barrier(max_edge=9, habitat=AWKWARD[coast]).build(domain_of(data))
    np.testing.assert_allclose(term.design(data).sum(axis=1), 1)
    assert term.mesh.areas.min() > 1e-4 * 9**2


def test_a_single_straight_transect_is_meshed():
    data = table_of(np.column_stack([np.arange(50.0), np.zeros(50)]))
    np.testing.assert_allclose(SPDE().build(domain_of(data)).design(data).sum(axis=1), 1)


def test_a_coast_that_crosses_itself_is_refused_with_the_place():
    bow_tie = shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])
    with pytest.raises(InputError, match=r"invalid: Self-intersection\[50 50\]"):
        Barrier(habitat=bow_tie).build(domain_of(scattered(BAY, 50)))


def test_a_mesh_comes_from_files_frames_or_arrays(tmp_path):
    nodes, triangles = (
        pd.DataFrame(NODES[:, ::-1], columns=["Y", "X"]),
        pd.DataFrame(TRIANGLES, columns=["a", "b", "c"]),
    )
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    triangles.to_csv(tmp_path / "triangles.csv", index=False)
    for given in (
        (NODES, TRIANGLES),
        (nodes, triangles),
        (str(tmp_path / "nodes.csv"), tmp_path / "triangles.csv"),
    ):
        design = SPDE(nodes=given[0], triangles=given[1]).build(INSIDE).design(INSIDE.data)
        np.testing.assert_allclose(design.toarray(), [[0.8, 0.1, 0.1, 0], [0.1, 0, 0.3, 0.6]], atol=1e-12)


@pytest.mark.parametrize(
    ("nodes", "triangles", "message"),
    [
        (NODES, TRIANGLES + 1, "count nodes from 1"),
        (NODES, [[0, 1, 2], [0, 3, 7]], "no such node .* row 1"),
        (NODES, [[0, 1, 2], [0, 3, 1.5]], "no such node .* row 1"),
        (NODES, [[0, 1, 2], [0, 3, 2], [1, 1, 2]], "coincide or lie in line in row 2"),
        (NODES, [[0, 1, 2], [0, 3, 2], [2, 0, 1]], "repeated in row 2"),
        (NODES, [[0, 1, 2], [0, 3, 2], [0, 1, 3]], "overlap"),
        (NODES, [[0, 1, 2]], "no triangle uses the nodes in row 3"),
        (NODES, [[1, 0, 1, 2], [2, 0, 3, 2]], "4 columns"),
        ([[0, 0], [1, 0], [1, np.nan], [0, 1]], TRIANGLES, "no value in row 2"),
        (pd.DataFrame(NODES, columns=["longitude", "latitude"]), TRIANGLES, "in degrees"),
        (NODES, None, "both `nodes` and `triangles`"),
    ],
)
def test_a_faulty_mesh_is_refused(nodes, triangles, message):
    with pytest.raises(InputError, match=message):
        SPDE(nodes=nodes, triangles=triangles).build(INSIDE)


def test_points_outside_the_mesh_are_listed_together():
    term = SPDE(nodes=NODES, triangles=TRIANGLES).build(INSIDE)
    with pytest.raises(InputError, match=r"grid.csv: 2 of 4 points lie outside the mesh \(rows 3, 5\)"):
        term.design(table_of([[0.5, 0.5], [1.001, 0.5], [1, 1], [-1, 0]], "grid.csv"))
    with pytest.raises(InputError, match=r"about 1,000 times too large.*metres"):
        term.design(table_of([[500, 990], [200, 300]]))


def test_an_edge_in_the_wrong_units_is_refused_before_meshing():
    domain = domain_of(scattered(BAY, 50) * 1000)
    with pytest.raises(InputError, match="too fine for a survey"):
        SPDE(max_edge=5).build(domain)
    with pytest.raises(InputError, match="wider than the whole survey"):
        SPDE(max_edge=5000).build(domain_of(scattered(BAY, 50)))


@pytest.mark.parametrize(("max_edge", "most"), [(1.5, 4500), (1.0, 8500)])
def test_the_seal_mesh_is_small(reference_data, max_edge, most):
    photos, grid = (pd.read_csv(reference_data / "seals" / name) for name in ("photos.csv", "grid.csv"))
    mesh = SPDE(max_edge=max_edge).build(domain_of(photos, grid)).mesh
    assert len(mesh.nodes) < most
    assert mesh.lengths[mesh.locate(grid[["x", "y"]].to_numpy())[0]].max() <= max_edge * (1 + 1e-9)
