"""Scores against closed forms and the scoringrules library."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import densurf
from densurf.inference.predictive.groups import Groups
from densurf.inference.validation import scores
from densurf.inference.validation.contrasts import resampled_means, stacking_weights
from tests.requirements import needs

ONE_GROUP = Groups(np.zeros(4, dtype=int), ["all"])
MEANS = np.array([0.4, 0.9, 1.5, 0.7])


def test_crps_is_the_librarys_fair_estimate():
    needs("scoringrules")
    import scoringrules

    rng = np.random.default_rng(0)
    draws, observed = np.round(rng.gamma(0.5, 4, (60, 30))), rng.poisson(2, 30).astype(float)
    expected = scoringrules.crps_ensemble(observed, draws.T, estimator="fair", backend="numpy")
    np.testing.assert_allclose(scores.crps(observed, draws), expected, atol=1e-12)


def test_crps_nears_the_normals_closed_form_and_ignores_one_wild_draw():
    draws, z = (
        stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None].repeat(3, 1),
        np.array([-2, 0, 0.7]),
    )
    draws[-1] = 1e200
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(scores.crps(z, draws), exact, atol=1e-4)


def test_the_pit_of_calibrated_counts_is_flat():
    y = np.random.default_rng(1).poisson(0.6, 100_000)
    shares = scores.pit_histogram(stats.poisson.cdf(y - 1, 0.6), stats.poisson.cdf(y, 0.6))
    np.testing.assert_allclose(shares, 0.1, atol=0.002)
    np.testing.assert_array_equal(
        scores.pit_histogram(np.array([0, 1.0]), np.array([0, 1.0]), 4), [0.5, 0, 0, 0.5]
    )


@pytest.mark.parametrize(
    ("family", "theta"),
    [(densurf.Tweedie(), [0.5, -1.0]), (densurf.DeltaGamma(), [0.3]), (densurf.NegativeBinomial(), [0.2])],
)
def test_whole_numbers_get_probabilities_that_sum_to_one(family, theta):
    y = np.arange(200.0)
    eta = np.full((1, 400 if family.name == "delta_gamma" else 200), 0.8)
    assert np.exp(scores.log_chances(family, y, eta, np.array(theta), True)).sum() == pytest.approx(
        1, abs=1e-7
    )


def total_masses(family, theta, count):
    eta, theta = np.log(MEANS)[None], np.array(theta)
    logs = [
        scores.total_log_chances(family, np.array([t]), ONE_GROUP, eta, theta, whole=True)
        for t in range(count)
    ]
    return np.exp(np.ravel(logs))


@pytest.mark.parametrize(
    ("family", "theta", "mass", "tolerance"),
    [
        (densurf.Poisson(), [], stats.poisson.pmf, 1e-5),
        (densurf.Bernoulli(), [], lambda k, mean: stats.bernoulli.pmf(k, -np.expm1(-mean)), 1e-12),
        (densurf.NegativeBinomial(), [0.0], lambda k, mean: stats.nbinom.pmf(k, 1, 1 / (1 + mean)), 0.06),
    ],
)
def test_a_total_of_counts_follows_their_convolution(family, theta, mass, tolerance):
    exact = np.ones(1)
    for mean in MEANS:
        exact = np.convolve(exact, mass(np.arange(12), mean))
    np.testing.assert_allclose(total_masses(family, theta, 12), exact[:12], rtol=tolerance, atol=1e-300)


def test_a_total_of_tweedie_amounts_follows_simulated_sums():
    family, theta = densurf.Tweedie(), np.array([0.7, 0.0])
    sums = family.sample(np.random.default_rng(2), np.tile(np.log(MEANS), (400_000, 1)), theta).sum(axis=1)
    rounded = np.where(sums > 0, np.maximum(np.round(sums), 1), 0).astype(int)
    exact, found = np.bincount(rounded)[:25] / len(sums), total_masses(family, theta, 25)
    assert found[0] == pytest.approx(exact[0], rel=0.02)
    # The gamma is an approximation. This is what it adds to the expected log score.
    assert abs(special.rel_entr(exact, found).sum()) < 0.005


def test_stacking_finds_the_best_mixture():
    rng = np.random.default_rng(3)
    y = rng.normal(np.where(rng.random(4000) < 0.3, 0, 3))
    densities = stats.norm.pdf(y[:, None], [0, 3, 40])
    best = optimize.minimize_scalar(
        lambda w: -np.log(densities[:, :2] @ [w, 1 - w]).sum(), bounds=(0, 1), options={"xatol": 1e-9}
    ).x
    weights = stacking_weights(-stats.norm.logpdf(y[:, None], [0, 3, 40]))
    np.testing.assert_allclose(weights, [best, 1 - best, 0], atol=1e-6)
    assert best == pytest.approx(0.3, abs=0.03)


def test_stacking_keeps_the_only_model_that_allows_a_rare_count():
    log_scores = np.vstack([np.tile([0.0, 30.0], (999, 1)), [900.0, 5.0]])
    np.testing.assert_allclose(stacking_weights(log_scores), [0.999, 0.001], atol=1e-5)


def test_the_bootstrap_resamples_whole_units():
    rng = np.random.default_rng(4)
    values, units = rng.normal(size=50), Groups(np.repeat(np.arange(50), 20), list(map(str, range(50))))
    means = resampled_means(np.repeat(values, 20)[:, None], units, rng)
    assert means.std() == pytest.approx(values.std() / np.sqrt(50), rel=0.05)
