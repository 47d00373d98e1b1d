import numpy as np
import pytest
from scipy.spatial import distance

from densurf import Exponential, InputError
from densurf.bases.conformance import check_basis
from tests.bases.examples import domain_of, table_of

SITES = table_of(np.random.default_rng(1).uniform(0, 10, (30, 2)))
LATTICE = table_of([(x, y) for x in range(16) for y in range(16)])


def precision_at(basis, table, theta):
    """In the table's order, with its stated log determinant."""
    term = basis.build(domain_of(table))
    design, precision = term.design(table), term.precision
    stated = sum(power * np.linalg.slogdet(each.at(theta).toarray())[1] for power, each in precision.factors)
    return (design @ precision.combination.at(theta) @ design.T).toarray(), stated


@pytest.mark.parametrize(
    "basis", [Exponential(), Exponential(neighbours=29)], ids=["dense", "all neighbours"]
)
@pytest.mark.parametrize("length", [0.15, 3.0, 200.0])
def test_the_precision_is_the_inverse_covariance_at_any_range(basis, length):
    found, stated = precision_at(basis, SITES, np.log([length, 0.5]))
    exact = np.linalg.inv(0.25 * np.exp(-distance.cdist(SITES, SITES) / length))
    np.testing.assert_allclose(found, exact, atol=1e-8 * np.abs(exact).max())
    assert stated == pytest.approx(np.linalg.slogdet(exact)[1], abs=1e-7)


def test_ten_neighbours_are_close_to_the_dense_covariance():
    found, stated = precision_at(Exponential(range=5.26, neighbours=10), LATTICE, np.log([5.26, 1.0]))
    exact = np.exp(-distance.cdist(LATTICE, LATTICE) / 5.26)
    assert stated == pytest.approx(np.linalg.slogdet(found)[1])
    divergence = (np.trace(found @ exact) - len(exact) - stated - np.linalg.slogdet(exact)[1]) / 2
    assert divergence / len(exact) < 0.005
    assert np.abs(np.linalg.inv(found) - exact).max() < 0.13


@pytest.mark.parametrize("options", [{}, {"neighbours": 6, "sd_prior": (2, 0.05)}])
def test_it_conforms(options):
    def basis(scale, offset):
        return Exponential(sites=np.mgrid[:101:20, :101:20].reshape(2, -1).T * scale + offset, **options)

    check_basis(basis(1, 0), moved=basis)


def test_a_point_takes_the_value_of_a_given_site_only_if_it_is_near():
    term = Exponential(sites=LATTICE, range=2).build(domain_of(SITES))
    assert term.design(table_of([(0.2, 1.4)])).indices.tolist() == [1]
    with pytest.raises(InputError, match="no site at row 3"):
        term.design(table_of([(0, 0), (40, 0)]))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([(0, 0)], "1 sites"),
        ([(0, 0), (1e-9, 0), (1, 1)], "only 1e-09 apart"),
        (np.eye(2)[[0] * 301].cumsum(0), "neighbours"),
    ],
)
def test_sites_that_it_cannot_hold_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        Exponential().build(domain_of(table_of(points)))
