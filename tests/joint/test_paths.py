"""A joint density in JAX against the tuned path, and both against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import densurf
from densurf import joint
from tests.joint.small import counted, disguised, plot
from tests.requirements import needs

needs("jax")


@pytest.fixture(scope="module")
def both():
    cells, fits = plot()[0], []
    for options in ({}, {"through": disguised}):
        likelihood, density = counted(cells, **options)
        total = joint.Total(joint.exp(density), cells, by="half")
        fits.append(joint.fit(likelihood, {"animals": total}, method="reml"))
    return fits


def test_the_paths_agree(both):
    tuned, general = both
    assert (tuned.path, general.path) == ("tuned", "jax")
    assert general.log_likelihood == pytest.approx(tuned.log_likelihood, abs=1e-7)
    # A search ends within 1e-4 standard errors of the optimum, and one estimate here is nearly zero.
    pd.testing.assert_frame_equal(general.coefficients, tuned.coefficients, rtol=1e-4, atol=1e-5)
    for part in ("cells", "totals", "covariance"):
        tables = [getattr(each.quantities["animals"], part) for each in both]
        pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*replicates are wild:densurf.DensurfWarning")
def test_the_paths_refit_and_draw_alike(both):
    efforts = plot()[0]["effort"].to_numpy() * np.array([[1.0], [2.0], [0.25]])
    for fit in both:
        refits = fit.refit({"counts": {"effort": efforts}}, standard_errors=True, threads=1)
        totals = fit.quantities["animals"].totals
        np.testing.assert_allclose(refits.totals["animals"], np.outer([1, 0.5, 4], totals["estimate"]), 1e-4)
        np.testing.assert_allclose(refits.total_errors["animals"], np.outer([1, 0.5, 4], totals["se"]), 1e-3)
    tuned, general = (fit.bootstrap(3, new_field=True, threads=2) for fit in both)
    pd.testing.assert_frame_equal(tuned.totals["animals"], general.totals["animals"], rtol=1e-4)
    np.testing.assert_allclose(*(fit.dic(50) for fit in both), rtol=1e-4)


def test_any_quantity_of_a_gaussian_model_has_its_closed_form():
    cells, gaps = plot(side=5)
    field = joint.Latent("field", densurf.Exponential(range=3, sd=0.8))
    likelihood = joint.Likelihood("readings", cells, "reading", 2 + field, densurf.Gaussian(sd=0.3))
    fit = joint.fit(likelihood, {"sum": joint.Total(field, cells), "squares": joint.Total(field**2, cells)})

    prior, noise, seen = 0.64 * np.exp(-gaps / 3), 0.09 * np.eye(len(cells)), cells["reading"] - 2
    gain = prior @ np.linalg.inv(prior + noise)
    mean, covariance = gain @ seen, prior - gain @ prior
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(seen, cov=prior + noise))
    np.testing.assert_allclose(fit.quantities["sum"].cells["se_plug_in"] ** 2, np.diag(covariance))
    sums, squares = (fit.quantities[name].totals.iloc[0] for name in ("sum", "squares"))
    assert (sums["estimate"], sums["se"] ** 2) == pytest.approx((mean.sum(), covariance.sum()))
    assert squares["estimate"] == pytest.approx(mean @ mean + np.trace(covariance))
    assert squares["se"] ** 2 == pytest.approx(4 * mean @ covariance @ mean + 2 * np.sum(covariance**2))
    assert fit.dic(2000).effective_parameters == pytest.approx(np.trace(gain), rel=0.03)


def test_a_log_density_with_an_integral_of_parameters_alone():
    """Half-normal distances, normalised by quadrature, whose scale has a closed form."""
    distances = pd.DataFrame({"distance": np.abs(np.random.default_rng(3).normal(0, 0.5, 60))})
    nodes = pd.DataFrame({"distance": np.arange(0.025, 5, 0.05)})
    log_scale = joint.Scalar("log scale")
    log_key = -((joint.Column("distance") / joint.exp(log_scale)) ** 2) / 2
    density = log_key - joint.log(joint.Integral(joint.exp(log_key), nodes, 0.05))
    fit = joint.fit(
        joint.LogDensity("distances", distances, density), {"scale": joint.Values(joint.exp(log_scale))}
    )
    scale, found = np.sqrt(np.mean(distances["distance"] ** 2)), fit.quantities["scale"].cells.iloc[0]
    assert (found["estimate"], found["se_plug_in"]) == pytest.approx((scale, scale / np.sqrt(120)), rel=1e-4)
    with pytest.raises(densurf.InputError, match="cannot draw from a LogDensity"):
        fit.bootstrap(2)


@pytest.mark.filterwarnings("ignore:.*overdispersed:densurf.DensurfWarning")
def test_a_prior_on_integrated_effects_is_the_same_as_a_function():
    cells = plot()[0]
    first, second = (
        joint.fit(joint.Likelihood("counts", cells, "count", joint.Effects("density", "depth", **prior)))
        for prior in ({"sd": 0.1}, {"prior": densurf.Normal(0, 0.1)})
    )
    assert second.log_likelihood == pytest.approx(first.log_likelihood)
    pd.testing.assert_frame_equal(first.coefficients, second.coefficients)


def test_a_product_that_cannot_be_identified_is_flagged_with_its_names():
    cells = plot()[0]
    density = joint.Effects("density", "depth")
    seen = density + joint.log(joint.logistic(joint.Scalar("detection")))
    quantities = {"true": joint.Total(joint.exp(density), cells), "seen": joint.Total(joint.exp(seen), cells)}
    with pytest.warns(densurf.DensurfWarning) as caught:
        fit = joint.fit(joint.Likelihood("counts", cells, "count", seen), quantities)
    assert "do not determine 'density Intercept', 'detection'" in str(caught[0].message)
    assert fit.coefficients["se"].isna().tolist() == [True, False, True]
    assert np.isnan(fit.quantities["true"].totals["se"].item())
    assert fit.quantities["seen"].totals["se"].item() == pytest.approx(
        np.sqrt(cells["count"].sum()), rel=1e-3
    )


def test_the_users_settings_of_jax_are_untouched(both):
    assert needs("jax").numpy.zeros(1).dtype == np.float32
