"""Terms over levels and times."""

import numpy as np
import pandas as pd
import pytest

from densurf._support.errors import InputError
from densurf.bases.by import By
from densurf.bases.conformance import check_basis, covariance, example_domain
from densurf.bases.over_time import OverTime
from densurf.bases.random_intercept import RandomIntercept
from densurf.bases.random_walk import RandomWalk
from densurf.bases.spde import SPDE
from densurf.bases.thin_plate import ThinPlate
from tests.bases.examples import dense, domain_of, smoothed

DOMAIN = example_domain()
DATA = DOMAIN.data


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


@pytest.mark.parametrize("column", ["season", "year"])
def test_random_intercepts_are_shared_within_a_level(column):
    term = RandomIntercept(on=column).build(DOMAIN)
    np.testing.assert_allclose(covariance(term, DATA, np.log([3])), 9 * same(DATA[column]))


def test_random_intercepts_can_be_left_out_of_a_grid_that_lacks_their_column():
    term = RandomIntercept(on="season", absent="zero").build(DOMAIN)
    restored = RandomIntercept.restore(term.to_state())
    np.testing.assert_array_equal(dense(restored.design(DOMAIN.grid[["x"]])), np.zeros((60, 3)))
    np.testing.assert_array_equal(restored.design(DOMAIN.grid).sum(axis=1), 1)


def test_a_level_is_the_same_as_a_number_or_as_text():
    term = RandomIntercept(on="year").build(DOMAIN)
    as_text = DATA.assign(
        year=pd.Categorical(DATA["year"].astype(int).astype(str), ["2005", "2004", "2002", "2001", "9"])
    )
    np.testing.assert_array_equal(dense(term.design(as_text)), dense(term.design(DATA)))


@pytest.mark.parametrize("order", [1, 2])
def test_a_walks_changes_are_independent_with_variance_in_proportion_to_the_gap(order):
    times = np.array([0, 1, 2, 5, 6, 10.0])
    table = pd.DataFrame({"t": times})
    term = RandomWalk(on="t", order=order).build(domain_of(table[:-1], grid=table))
    gaps, changes = np.diff(times), np.diff(np.eye(6), axis=0)
    if order == 2:
        gaps, changes = (gaps[1:] + gaps[:-1]) / 2, np.diff(changes / gaps[:, None], axis=0)
    found = changes @ covariance(term, table) @ changes.T
    np.testing.assert_allclose(found / found[0, 0], np.diag(gaps / gaps[0]), atol=1e-10)
    assert term.unpenalised == order - 1
    np.testing.assert_allclose(
        term.design(pd.DataFrame({"t": [3.5]}))[0], term.design(table)[2:4].mean(axis=0), atol=1e-12
    )
    with pytest.raises(InputError, match="beyond its random walk, from 0 to 10, in row 0"):
        term.design(pd.DataFrame({"t": [11.0]}))


def test_by_a_factor_gives_independent_copies_with_their_own_parameters():
    inner, term = ThinPlate(k=8).build(DOMAIN), By(term=ThinPlate(k=8), by="season").build(DOMAIN)
    lambdas = {"autumn": 1.0, "spring": 4.0, "summer": 9.0}
    theta = np.log(list(lambdas.values()))
    wanted = covariance(inner, DATA) * same(DATA["season"]) / DATA["season"].map(lambdas).to_numpy(float)
    np.testing.assert_allclose(covariance(term, DATA, theta), wanted, atol=1e-10)
    assert term.describe(theta) == pytest.approx(
        {f"lambda[{level}]": value for level, value in lambdas.items()}
    )
    assert term.unpenalised == 3 * 2


def test_by_a_covariate_recovers_a_varying_coefficient_with_its_mean():
    response = 1 + DATA["depth"] / 200 * (2 + np.sin(DATA["day"] / 60))
    term = By(term=ThinPlate(on="day", k=15), by="depth").build(DOMAIN)
    np.testing.assert_allclose(smoothed(term, DATA, response, DATA, -15), response, atol=0.02)
    assert By(term=SPDE(max_edge=30), by="depth").build(DOMAIN).unpenalised == 0


def test_by_numbers_that_look_like_codes_is_announced():
    assert 'by = "factor(year)"' in By(term=ThinPlate(), by="year").build(DOMAIN).warnings[0]
    assert By(term=ThinPlate(), by="factor(year)").build(DOMAIN).warnings == ()


def test_independent_times_share_parameters_and_the_mesh():
    inner, term = SPDE(max_edge=30).build(DOMAIN), OverTime(term=SPDE(max_edge=30), time="year").build(DOMAIN)
    np.testing.assert_allclose(
        covariance(term, DATA), covariance(inner, DATA) * same(DATA["year"]), atol=1e-10
    )
    np.testing.assert_array_equal(term.mesh.nodes, inner.mesh.nodes)


@pytest.mark.parametrize(
    ("times", "step", "working"),
    [
        ([2001, 2002, 2005, 2007], 1, 0.8),
        ([2001, 2002, 2005, 2007], 1, -0.8),
        ([1996, 2000, 2006, 2008], 2, -0.5),
        ([0.5, 1.2, 3.0, 4.1], 1.1, 1.0),
        ([8, 9, 10, 400], 1, 1.0),
    ],
)
def test_ar1_correlation_decays_with_the_gap(times, step, working):
    data = DATA.assign(year=np.resize(np.array(times, dtype=float), len(DATA)))
    basis = OverTime(term=ThinPlate(k=6), time="year", correlation="ar1")
    term, theta = basis.build(domain_of(data)), np.array([0, working])
    described = term.describe(theta)
    assert described["time_step"] == pytest.approx(step)
    assert np.sign(described["rho"]) == np.sign(working)
    lags = np.abs(np.subtract.outer(data["year"].to_numpy(), data["year"].to_numpy())) / step
    wanted = covariance(ThinPlate(k=6).build(domain_of(data)), data) * described["rho"] ** lags
    np.testing.assert_allclose(covariance(term, data, theta), wanted, atol=1e-8)
    check_basis(basis, domain_of(data))


def test_a_year_that_only_the_grid_has_is_interpolated_with_a_warning():
    grid = DOMAIN.grid.assign(year=2003.0)
    term = OverTime(term=ThinPlate(k=6), time="year", correlation="ar1").build(domain_of(DATA, grid))
    assert term.times == ("2001", "2002", "2003", "2004", "2005")
    assert "have no data" in term.warnings[0]


@pytest.mark.parametrize(
    "basis",
    [
        RandomIntercept(on="season"),
        By(term=ThinPlate(), by="season"),
        OverTime(term=ThinPlate(), time="season"),
    ],
)
def test_an_unseen_level_or_a_missing_column_is_refused_by_name(basis):
    term = basis.build(DOMAIN)
    grid = DOMAIN.grid.assign(season=["summer", "winter"] + ["spring"] * 58)
    with pytest.raises(InputError, match="grid: column 'season' has 'winter' in row 3"):
        term.design(grid)
    with pytest.raises(InputError, match="grid: there is no column 'season'"):
        term.design(grid.drop(columns="season"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RandomIntercept(on="one"), "only one level"),
        (lambda: RandomWalk(on="year", order=3), "1 or 2"),
        (lambda: RandomWalk(on="one"), "at least 2 distinct"),
        (lambda: By(term=ThinPlate, by="season"), "must be a basis"),
        (lambda: By(term=ThinPlate(), by="one"), "only one value"),
        (lambda: OverTime(term=ThinPlate(), time="one"), "Leave out `time`"),
        (lambda: OverTime(term=ThinPlate(), time="year", correlation="AR1"), "Did you mean 'ar1'"),
        (lambda: OverTime(term=ThinPlate(), time="season", correlation="ar1"), "must hold finite numbers"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make().build(domain_of(DATA.assign(one=1.0)))
