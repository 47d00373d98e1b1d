"""One model of one table gives the same answers through `fit` and `joint.fit`."""

import numpy as np
import pytest

import densurf
from densurf import joint
from tests.joint.small import plot

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def both_ways(cells, formula, method="ml", family="poisson"):
    cells = cells.assign(**{"Sample.Label": np.arange(len(cells))})
    grid = cells[["x", "y", "area", "depth", "half"]]
    survey = densurf.read_survey(
        cells, grid=grid, transect="plot", response="count", units="km", regions="half"
    )
    basis = densurf.Exponential(range=3)
    plain = densurf.fit(survey, basis, family=family, formula=formula, method=method)
    density = joint.Effects("density", formula) + joint.Latent("field", basis)
    total = joint.Total(joint.exp(density), grid, by="half")
    counts = joint.Likelihood("segments", cells, "count", density, family)
    return plain, joint.fit(counts, {"animals": total}, method=method)


def test_effects_that_are_integrated_out_have_the_same_standard_errors():
    plain, other = both_ways(plot()[0], "depth + half", "reml")
    theirs = other.coefficients.loc["density " + plain.coefficients.index, "se"]
    np.testing.assert_allclose(plain.coefficients["se"], theirs, rtol=2e-3)


def test_an_effect_that_runs_to_infinity_has_no_standard_error():
    cells = plot()[0]
    plain, other = both_ways(cells.assign(count=cells["count"] * (cells["half"] == "east")), "depth + half")
    theirs = other.coefficients.loc["density " + plain.coefficients.index, "se"].to_numpy()
    assert list(plain.coefficients.index[plain.coefficients["se"].isna()]) == ["half[west]"]
    np.testing.assert_allclose(plain.coefficients["se"], theirs, rtol=2e-3)
    assert plain.abundance("east").se == pytest.approx(other.quantities["animals"].totals["se"]["east"], 2e-3)


@pytest.mark.parametrize("new_field", [False, True])
def test_a_seed_gives_the_same_replicates(new_field):
    plain, other = both_ways(plot()[0], "depth")
    ours = densurf.bootstrap(plain, 6, seed=3, new_field=new_field).replicates["abundance"]
    theirs = other.bootstrap(6, seed=3, new_field=new_field).totals["animals"].sum(axis=1)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_wild_refit_is_reported():
    cells = plot()[0]
    counts = np.random.default_rng(1).poisson(cells["count"], (12, len(cells))) * 1.0
    counts[5] *= 20
    refits = both_ways(cells, "depth")[1].refit({"segments": {"count": counts}})
    assert "'animals': 1 of 12 bootstrap replicates are wild" in refits.warnings[0]


def test_a_failure_blames_no_parameter_that_is_fixed():
    cells = plot()[0]
    unbounded = joint.Scalar("held") + joint.Scalar("free")
    rising = joint.LogDensity("rising", cells, unbounded)
    with pytest.raises(densurf.ConvergenceError, match="steepest slope in 'free'"):
        joint.fit(rising, priors={"held": 1.0})
