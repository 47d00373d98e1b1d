import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import interpolate, linalg

from densurf._support.errors import InputError
from densurf.bases.conformance import check_basis, covariance, example_domain
from densurf.bases.cyclic import Cyclic
from densurf.bases.radial import MOST_KNOTS
from densurf.bases.tensor import Tensor
from densurf.bases.thin_plate import ThinPlate
from tests.bases.examples import domain_of, scattered, smoothed, table_of

SQUARE = shapely.box(0, 0, 100, 100)
DOMAIN = example_domain()


@pytest.mark.parametrize(("on", "kernel"), [(["x", "y"], "thin_plate_spline"), (["x"], "cubic")])
def test_a_full_rank_thin_plate_is_scipys_interpolating_spline(on, kernel):
    data, new = scattered(SQUARE, 25), scattered(SQUARE, 50, seed=1)
    response = np.sin(data["x"] / 15) + data["y"] / 50
    term = ThinPlate(on=on, k=25).build(domain_of(data))
    weights = np.linalg.solve(np.column_stack([term.design(data), np.ones(25)]), response)
    wanted = interpolate.RBFInterpolator(data[on], response, kernel=kernel)(new[on])
    np.testing.assert_allclose(term.design(new) @ weights[:-1] + weights[-1], wanted, atol=1e-4)


@pytest.mark.parametrize(
    "basis", [ThinPlate(on="day", k=12), Cyclic(on="day", k=9, period=365), Cyclic(on="day", k=4, period=365)]
)
def test_the_penalty_is_the_integrated_squared_second_derivative(basis):
    term = basis.build(DOMAIN)
    design = term.design(pd.DataFrame({"day": np.linspace(-0.1, 365.1, 3653)}))[:, : term.precision.size]
    curvature = np.diff(design, 2, axis=0)
    curvature[[0, -1]] /= np.sqrt(2)
    integral, penalty = curvature.T @ curvature, term.precision.combination.at(np.zeros(1)).toarray()
    ratios = linalg.eigvalsh(integral, penalty)
    assert ratios[0] / ratios[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("basis", "penalised", "unpenalised"),
    [
        (ThinPlate(), 27, 2),
        (ThinPlate(shrink=True), 29, 0),
        (ThinPlate(on="depth"), 8, 1),
        (ThinPlate(on=["x", "y", "day"]), 100, 9),
        (Tensor(), 21, 3),
        (Tensor(k=14, shrink=True), 195, 0),
        (Tensor(on=["x", "y", "depth"], k=(3, 4, 5)), 52, 7),
        (Cyclic(on="day", period=365), 8, 0),
    ],
)
def test_smooths_are_centred_diagonal_and_start_at_unit_variance(basis, penalised, unpenalised):
    term = basis.build(DOMAIN)
    design = term.design(DOMAIN.data)
    assert (term.precision.size, term.unpenalised) == (penalised, unpenalised)
    assert (np.abs(design.sum(axis=0)) < 1e-7 * np.abs(design).sum(axis=0)).all()
    assert all(
        matrix.nnz == np.count_nonzero(matrix.diagonal()) for matrix in term.precision.combination.matrices
    )
    variances = linalg.eigvalsh(covariance(term, DOMAIN.data)) / len(DOMAIN.data)
    assert variances[: -min(3, penalised // 3)].sum() == pytest.approx(1, rel=1e-4)


def test_heavy_smoothing_leaves_the_null_space_unless_it_is_shrunk():
    data = DOMAIN.data
    plane, saddle = data["x"] - 2 * data["y"], data["x"] * data["y"] / 100
    for basis, response, theta in ((ThinPlate(), plane, [20]), (Tensor(), saddle, [20, 20])):
        np.testing.assert_allclose(
            smoothed(basis.build(DOMAIN), data, response, data, theta), response, atol=1e-6
        )
    shrunk = ThinPlate(shrink=True).build(DOMAIN)
    flat = smoothed(shrunk, data, plane, data, shrunk.precision.parameters[0].upper)
    np.testing.assert_allclose(flat, plane.mean(), atol=1e-3)


def test_each_tensor_penalty_smooths_its_own_direction():
    data = DOMAIN.data
    wave = np.sin(data["x"] / 15)
    term = Tensor(k=8).build(DOMAIN)
    assert np.std(smoothed(term, data, wave, data, [-10, 20]) - wave) < 0.02
    assert np.std(smoothed(term, data, wave, data, [20, -10]) - wave) > 0.3


def test_a_tensor_ignores_the_units_of_each_margin():
    stretched = DOMAIN.data.assign(depth=DOMAIN.data["depth"] * 1e4 + 1e7)
    basis = Tensor(on=["x", "depth"], shrink=True)
    before, after = (covariance(basis.build(domain_of(data)), data) for data in (DOMAIN.data, stretched))
    np.testing.assert_allclose(after, before, atol=1e-6)


def test_knots_of_a_large_survey_do_not_depend_on_row_order():
    data = scattered(SQUARE, MOST_KNOTS + 300)
    first, second = (ThinPlate(k=12).build(domain_of(table)) for table in (data, data[::-1]))
    assert len(first.functions.knots) == MOST_KNOTS
    np.testing.assert_allclose(covariance(first, data[:50]), covariance(second, data[:50]), atol=1e-8)


def test_tied_eigenvalues_on_a_lattice_do_not_depend_on_units():
    lattice = domain_of(table_of(np.mgrid[:12, :12].reshape(2, -1).T * 0.7))
    for k in (7, 8, 9, 10):
        check_basis(ThinPlate(k=k), lattice, moved=lambda scale, offset, k=k: ThinPlate(k=k))


def test_a_cyclic_smooth_is_scipys_periodic_spline():
    knots = np.linspace(10, 34, 8)
    values = np.append(np.random.default_rng(0).normal(size=7), 0)
    values[-1] = values[0]
    data, new = pd.DataFrame({"hour": knots[:-1]}), pd.DataFrame({"hour": np.linspace(-30, 70, 201)})
    term = Cyclic(on="hour", k=8, ends=(10, 34)).build(domain_of(data))
    wanted = interpolate.CubicSpline(knots, values, bc_type="periodic")(new["hour"])
    np.testing.assert_allclose(smoothed(term, data, values[:-1], new, -25), wanted, atol=1e-6)


def test_a_cycle_taken_from_the_data_is_announced():
    assert "no `period` or `ends`" in Cyclic(on="day").build(DOMAIN).warnings[0]


def test_a_default_size_gives_way_to_few_distinct_values():
    assert ThinPlate(on="year").build(DOMAIN).precision.size == 2


def test_a_header_matches_in_any_letter_case():
    term = ThinPlate(on="depth").build(DOMAIN)
    np.testing.assert_array_equal(
        term.design(DOMAIN.grid.rename(columns=str.upper)), term.design(DOMAIN.grid)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ThinPlate(k=3), "at least 4"),
        (lambda: ThinPlate(k=10.5), "whole number"),
        (lambda: ThinPlate(on=["x", "x"]), "distinct columns"),
        (lambda: ThinPlate(on="year", k=10), "there are 4. Set k to 4 or less"),
        (lambda: ThinPlate(on="one"), "there are 1. Put it in the formula"),
        (lambda: ThinPlate(on="dept"), "no column 'dept'.*Did you mean 'depth'"),
        (lambda: ThinPlate(on="season"), "'season' must hold finite numbers"),
        (lambda: ThinPlate(on="gappy"), "data: column 'gappy' has no value in row 5"),
        (lambda: ThinPlate(on=["x", "twice"]), "collinear"),
        (lambda: Tensor(on=["x", "twice"]), "collinear"),
        (lambda: Tensor(on="x"), "two or more"),
        (lambda: Tensor(k=(4, 4, 4)), "one for each"),
        (lambda: Tensor(k=200), "40,000 functions"),
        (lambda: Cyclic(on="day", period=1, ends=(0, 1)), "Keep one"),
        (lambda: Cyclic(on="day", ends=(5, 1)), "the smaller first"),
        (lambda: Cyclic(on="year", period=1), "fewer than three values"),
    ],
)
def test_bad_input_is_refused(make, message):
    data = DOMAIN.data.assign(one=1.0, twice=2 * DOMAIN.data["x"], gappy=DOMAIN.data["x"].drop(5))
    with pytest.raises(InputError, match=message):
        make().build(domain_of(data))
