import numpy as np
import pandas as pd
import pytest
import shapely

from densurf._support.errors import InputError
from densurf.bases.conformance import covariance
from densurf.bases.soap import Soap
from densurf.bases.thin_plate import ThinPlate
from tests.bases.examples import BAY, domain_of, scattered, smoothed, table_of

DISC = shapely.Point(0, 0).buffer(1, quad_segs=128)


@pytest.fixture(scope="module")
def disc():
    data = scattered(DISC, 400)
    return data, Soap(boundary=DISC, k=25, knots=np.zeros((1, 2))).build(domain_of(data))


@pytest.fixture(scope="module")
def bay():
    data = scattered(BAY, 400)
    return data, Soap(boundary=BAY, k=30, knots=30).build(domain_of(data))


def penalties_of(term, data, response):
    """The error of the response's projection on the term, and its two penalties."""
    design = np.column_stack([term.design(data), np.ones(len(data))])
    weights = np.linalg.lstsq(design, response)[0]
    error = np.abs(design @ weights - response).max()
    return error, np.array(
        [weights[:-1] @ matrix @ weights[:-1] for matrix in term.precision.combination.matrices]
    )


def test_films_on_a_disc_are_the_harmonic_polynomials(disc):
    data, term = disc
    z = (data["x"] + 1j * data["y"]).to_numpy()
    errors, penalties = zip(*(penalties_of(term, data, (z**order).real) for order in (1, 2, 3)), strict=True)
    assert max(errors) < 2e-3
    # Along the rim they are cos(n t), whose squared second derivative grows as n^4.
    np.testing.assert_allclose(np.array(penalties)[:, 0] / penalties[0][0], [1, 16, 81], rtol=0.01)
    assert np.array(penalties)[:, 1].max() < 1e-4 * penalties[0][0]


def test_a_central_knot_gives_the_plates_greens_function(disc):
    data, term = disc
    squared = (data["x"] ** 2 + data["y"] ** 2).to_numpy()
    # Its laplacian is 4 log r, which is zero on the rim.
    error, (boundary, _) = penalties_of(term, data, squared * np.log(squared) / 2 - squared + 1)
    assert error < 2e-3
    assert boundary < 1e-3 * penalties_of(term, data, data["x"])[1][0]


def test_nothing_is_borrowed_from_across_a_spit(bay):
    def step(table):
        return (np.sign(table["x"] - 50) * np.maximum(80 - table["y"], 0) / 80).to_numpy()

    data, term = bay
    shores = table_of([[48.9, 15], [51.1, 15], [48, 30], [52, 30]])
    assert np.abs(smoothed(term, data, step(data), shores, [-8, -8]) - step(shores)).max() < 0.1
    blind = ThinPlate(k=60).build(domain_of(data))
    assert np.abs(smoothed(blind, data, step(data), shores, -8) - step(shores)).min() > 0.3


def test_interior_correlation_does_not_cross_a_spit_far_thinner_than_the_solvers_mesh():
    slit = shapely.box(0, 0, 100, 100).difference(shapely.box(49.99, -1, 50.01, 95))
    term = Soap(boundary=slit, knots=np.array([[40.0, 30]])).build(domain_of(scattered(slit, 200)))
    bump = term.functions.combine(table_of([[45, 30], [55, 30], [49.9, 30], [50.1, 30]]), np.eye(20)[:, -1:])[
        :, 0
    ]
    assert bump[1] < 1e-3 * bump[0]
    assert bump[3] < 1e-3 * bump[2]


def test_an_island_has_its_own_shore_and_no_free_level():
    ring = DISC.difference(shapely.Point(0, 0).buffer(0.3, quad_segs=64))
    data = scattered(ring, 400)
    term = Soap(boundary=ring, k=(12, 10), knots=5).build(domain_of(data))
    assert (term.precision.size, term.unpenalised) == (11 + 9 + 5 - 1, 0)
    z = (data["x"] + 1j * data["y"]).to_numpy()
    assert penalties_of(term, data, np.log(np.abs(z)) + 0.3 * (1 / z).real)[0] < 3e-3


def test_a_tiny_island_does_not_pin_the_film(disc):
    data, plain = disc
    pierced = DISC.difference(shapely.Point(0.6, 0).buffer(0.003))
    term = Soap(boundary=pierced, k=25, knots=np.zeros((1, 2))).build(domain_of(data))
    beside = table_of([[0.604, 0], [0.6, 0.3]])
    without, with_it = (smoothed(each, data, data["x"], beside, [-5, 20]) for each in (plain, term))
    np.testing.assert_allclose([without, with_it], [beside["x"]] * 2, atol=0.005)


def test_separate_lakes_have_separate_levels_and_an_unsurveyed_one_is_refused():
    lakes = [shapely.box(left, 0, left + 10, 10) for left in (0, 20, 40)]
    data = scattered(shapely.union_all(lakes[:2]), 100)
    term = Soap(boundary=shapely.MultiPolygon(lakes), k=6, knots=6).build(domain_of(data))
    level = (data["x"] > 15).to_numpy(float)
    np.testing.assert_allclose(smoothed(term, data, level, data, [20, 20]), level, atol=1e-8)
    with pytest.raises(InputError, match="holds no data"):
        term.design(table_of([[45, 5]]))


def test_a_boundary_comes_from_a_table_a_file_or_a_geometry(tmp_path):
    outer, hole = [(0, 0), (9, 0), (9, 9), (0, 9)], [(3, 3), (5, 3), (4, 6)]
    shape = shapely.Polygon(outer, [hole])
    table = table_of(hole + outer[::-1], loop=[2] * 3 + [1] * 4)
    table.to_csv(tmp_path / "boundary.csv", index=False)
    data = scattered(shape, 60)
    domain = domain_of(data)
    wanted, *others = (
        covariance(Soap(boundary=source, k=6).build(domain), data)
        for source in (shape, table, str(tmp_path / "boundary.csv"))
    )
    np.testing.assert_allclose(others, [wanted] * 2, atol=1e-8)


def test_points_on_or_just_outside_the_boundary_take_its_value(bay):
    data, term = bay
    on_it, just_outside = (
        table_of([[0, 30], [49, 20], [100, 100]]),
        table_of([[-0.2, 30], [49.3, 20], [100.1, 100.1]]),
    )
    np.testing.assert_allclose(term.design(just_outside), term.design(on_it), atol=1e-4)
    assert Soap(boundary=BAY).build(domain_of(data, on_it)).warnings == ()
    (warning,) = Soap(boundary=BAY).build(domain_of(data, just_outside)).warnings
    assert "3 of 3 points lie just outside" in warning


def test_points_well_outside_are_listed_together(bay):
    with pytest.raises(InputError, match=r"grid.csv: 2 of 3 points lie outside the soap .*\(rows 2, 4\)"):
        bay[1].design(table_of([[50, 20], [20, 20], [-3, 50]], "grid.csv"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"knots": np.array([[20, 20], [0, 50], [50, 10]])}, r"2 of 3 knots lie on or outside .*rows 1, 2"),
        ({"knots": np.array([[20, 20], [70, 50], [20, 20]])}, r"repeat earlier ones \(row 2\)"),
        ({"knots": 500}, "500 knots cannot be placed"),
        ({"knots": 0}, "at least 1"),
        ({"k": 3}, "at least 4"),
        ({"k": [10, 5]}, "the boundary has 1 loops"),
        ({"boundary": shapely.box(-0.1, -0.1, 0.1, 0.1)}, "1,000 times too large"),
        ({"boundary": shapely.LineString([(0, 0), (1, 1)])}, "no polygon"),
        ({"boundary": np.array([[0, 0], [100, 100], [100, 0], [0, 100]])}, "Self-intersection"),
        ({"boundary": np.array([[0, 0], [100, 100]])}, "fewer than three"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Soap(**{"boundary": BAY} | keys).build(domain_of(scattered(BAY, 100)))


@pytest.mark.parametrize(("year", "k", "latent"), [(2017, 150, 199), (2022, 165, 308)])
def test_the_beluga_films_have_the_published_size(reference_data, year, k, latent):
    folder = reference_data / "beluga"
    data, grid = (pd.read_csv(folder / f"{name}_{year}.csv") for name in ("segments", "grid"))
    basis = Soap(boundary=folder / f"soap_boundary_{year}.csv", knots=folder / f"soap_knots_{year}.csv", k=k)
    term = basis.build(domain_of(data, grid))
    assert (term.design(grid).shape[1], term.unpenalised, term.warnings) == (latent, 0, ())
