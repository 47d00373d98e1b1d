import numpy as np
import pytest
import shapely
from scipy import integrate, special
from scipy.sparse.linalg import spsolve

from densurf._support.errors import InputError
from densurf.bases.barrier import Barrier
from densurf.bases.conformance import covariance
from densurf.bases.spde import SPDE
from tests.bases.examples import BAY, correlation, domain_of, scattered, table_of

SQUARE = domain_of(table_of(np.mgrid[-20:21:2, -20:21:2].reshape(2, -1).T))
OPEN_SEA = shapely.box(-500, -500, 500, 500)


def matern(distance, scope, sd):
    scaled = np.sqrt(8) / scope * np.maximum(distance, 1e-9)
    return sd**2 * scaled * special.k1(scaled)


@pytest.mark.parametrize(
    "make", [SPDE, lambda **keys: Barrier(habitat=OPEN_SEA, **keys)], ids=["spde", "barrier"]
)
def test_covariance_approaches_the_matern_as_the_mesh_is_refined(make):
    distances = np.array([0, 4, 8, 12, 16.0])
    table = table_of(np.column_stack([distances, np.zeros(5)]))
    errors = []
    for max_edge in (4, 2, 1, 0.5):
        term = make(max_edge=max_edge, extension=25).build(SQUARE)
        design, precision = term.design(table), term.precision.combination.at(np.log([15, 2]))
        found = design @ spsolve(precision.tocsc(), design[[0]].toarray()[0])
        errors.append(np.abs(found - matern(distances, 15, 2)).max() / 4)
    assert (np.divide(errors[:-1], errors[1:]) > 2).all()
    assert errors[-1] < 0.01
    assert term.describe(np.log([15, 2])) == pytest.approx({"range": 15, "sd": 2})


def test_correlation_does_not_cross_a_barrier():
    water = shapely.box(-100, -100, 200, 200).difference(shapely.box(47, -100, 53, 80))
    domain = domain_of(scattered(water.intersection(shapely.box(0, 0, 100, 100)), 400))
    table = table_of([[44, 30], [56, 30], [44, 42]])  # 12 across the spit, and 12 along it
    theta = np.log([40, 1])
    blocked, free = (
        correlation(covariance(basis.build(domain), table, theta))[0]
        for basis in (Barrier(max_edge=4, habitat=water, range_fraction=0.05), SPDE(max_edge=4))
    )
    assert free[1:] == pytest.approx(matern(12, 40, 1), abs=0.03)
    assert blocked[1] < 0.02
    assert blocked[2] > 0.6


def test_barrier_precision_is_its_stated_product():
    term = Barrier(max_edge=20, habitat=BAY, range_fraction=0.3).build(domain_of(scattered(BAY, 100)))
    mesh, scope, sd = term.mesh, 35.0, 1.5
    water = shapely.contains_xy(BAY, mesh.corners.mean(axis=1))
    operator = (
        mesh.mass() + scope**2 / 8 * (mesh.stiffness(water) + 0.09 * mesh.stiffness(~water))
    ).toarray()
    noise = scope**2 * (mesh.lumped_mass(water) + 0.09 * mesh.lumped_mass(~water))
    wanted = 2 / (np.pi * sd**2) * operator @ (operator / noise[:, None])
    np.testing.assert_allclose(
        term.precision.combination.at(np.log([scope, sd])).toarray(), wanted, atol=1e-8
    )


def test_priors_put_the_stated_probability_in_their_tails():
    term = SPDE(max_edge=10, range_prior=(7, 0.05), sd_prior=(2, 0.1)).build(SQUARE)
    for parameter, tail, probability in zip(
        term.precision.parameters, ((-5, np.log(7)), (np.log(2), 8)), (0.05, 0.1), strict=True
    ):
        masses = [
            integrate.quad(lambda t, p=parameter: np.exp(-p.prior(t)), *span)[0] for span in (tail, (-25, 25))
        ]
        assert masses == pytest.approx([probability, 1], rel=1e-6)


def test_range_and_sd_can_be_fixed_and_are_otherwise_widely_bounded():
    fixed, free = SPDE(max_edge=2, range=12).build(SQUARE).precision.parameters
    assert fixed.fixed
    assert np.exp(fixed.start) == pytest.approx(12)
    assert np.exp(free.lower) == pytest.approx(1e-3)
    log_range = SPDE(max_edge=2).build(SQUARE).precision.parameters[0]
    assert np.exp(log_range.lower) < 2 / 5
    assert np.exp(log_range.upper) > 10 * 40


def test_a_barrier_says_when_its_habitat_is_of_no_use():
    assert "no barrier" in Barrier(max_edge=10, habitat=OPEN_SEA).build(SQUARE).warnings[0]
    assert (
        "counts as land"
        in Barrier(max_edge=5, habitat=shapely.box(-9, -99, 99, 99)).build(SQUARE).warnings[0]
    )
    with pytest.raises(InputError, match="the water and not the land"):
        Barrier(habitat=shapely.box(15, -99, 99, 99)).build(SQUARE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SPDE(max_edge=0), "`max_edge` must be a number above zero"),
        (lambda: SPDE(max_edge=np.nan), "`max_edge` must be a number above zero"),
        (lambda: SPDE(on="depth"), "must name 2 columns"),
        (lambda: SPDE(range=5, range_prior=(1, 0.5)), "a fixed `range`"),
        (lambda: SPDE(sd_prior=(1, 5)), "between 0 and 1"),
        (lambda: SPDE(nodes="a.csv", triangles="b.csv", max_edge=3), "one or the other"),
        (lambda: SPDE(nodes="a.csv", triangles="b.csv", habitat=BAY), "use the barrier"),
        (lambda: Barrier(), "`habitat` is missing"),
        (lambda: Barrier(habitat=BAY, range_fraction=0), "`range_fraction` must be"),
        (lambda: SPDE().build(domain_of(table_of([[1, 1], [1, 1]]))), "all lie at one point"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
