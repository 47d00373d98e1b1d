"""Posterior draws against closed forms, quadrature and another sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import densurf
from densurf import SPDE, DensurfWarning, InputError, Normal, RandomIntercept
from densurf.engine.cpu.whitening import Whitening
from tests.requirements import needs
from tests.surveys import quietly

FIELD_PRIORS = {"log_range": Normal(1.7, 0.5), "log_sd": Normal(0, 0.5)}
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


def plots(counts, grid=None, **columns):
    size = len(counts)
    table = pd.DataFrame({"Sample.Label": range(size), "x": np.arange(size), "y": np.arange(size) % 3})
    table = table.assign(count=counts, area=0.5, **columns)
    grid = table.drop(columns=["count", "Sample.Label"]).assign(area=2.0) if grid is None else grid
    regions = "side" if "side" in grid else None
    return densurf.read_survey(
        table, grid=grid, transect="plot", response="count", units="km", regions=regions
    )


def assert_matches(distribution, exact, tolerance):
    values = np.unique(distribution.draws)
    drawn = np.searchsorted(np.sort(distribution.draws), values, side="right") / len(distribution.draws)
    assert np.abs(drawn - exact.cdf(values)).max() < tolerance


@pytest.mark.parametrize(("size", "count"), [(5, 3), (200, 1), (200, 11)])
def test_whitening_is_a_square_root_of_the_covariance(size, count):
    rng = np.random.default_rng(0)
    root = sparse.random_array((size, size), density=0.02, rng=rng) + sparse.eye_array(size)
    precision, vectors = sparse.csr_array(root @ root.T), rng.normal(size=(count, size))
    whitening = Whitening(precision)
    np.testing.assert_allclose(whitening.apply(whitening.adjoint(vectors)) @ precision, vectors, atol=1e-8)
    np.testing.assert_allclose(whitening.adjoint(np.eye(size)), whitening.apply(np.eye(size)).T, atol=1e-8)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_homogeneous_counts_have_a_gamma_density_and_negative_binomial_totals(method):
    counts = np.array([0, 1, 0, 2, 0, 0, 3, 0, 0, 0])
    survey = plots(counts, side=["a"] * 2 + ["b"] * 8, **{"Transect.Label": [1] * 4 + [2] * 6})
    drawn = quietly(densurf.predictive, quietly(densurf.fit, survey, family="poisson", method=method), 8000)
    assert_matches(drawn.abundance(), stats.gamma(6, scale=20 / 5), 0.025)
    assert_matches(drawn.total(), stats.nbinom(6, 5 / 25), 0.025)
    assert_matches(drawn.total("a"), stats.nbinom(6, 5 / 9), 0.025)
    transects = drawn.counts(by="transect")
    np.testing.assert_allclose(transects.mean, [2.4, 3.6], rtol=0.04)
    np.testing.assert_allclose(transects.sd**2, stats.nbinom.var(6, 5 / np.array([7, 8])), rtol=0.08)
    photograph = drawn.counts(pd.DataFrame({"x": [1.0], "y": [1.0], "area": [3.0]}))
    assert photograph.table.loc[0, "median"] == stats.nbinom.median(6, 5 / 8)


def test_draws_follow_the_skewed_posterior_where_nothing_was_counted():
    counts, sd = np.array([0, 0, 0, 0, 9, 0, 2, 0]), 2.5
    survey = plots(counts, site=list("abcdefgh"), side=["empty"] * 4 + ["other"] * 4)
    term, priors = RandomIntercept(on="site", sd=sd), {"Intercept": 0.0}
    drawn = quietly(
        densurf.predictive, quietly(densurf.fit, survey, term, family="poisson", priors=priors), 8000
    )
    u = np.linspace(-15, 8, 4000)
    mass = stats.norm.pdf(u, 0, sd) * np.exp(-0.5 * np.exp(u))
    exact, mode = 8 * np.average(np.exp(u), weights=mass), u[np.argmax(mass)]
    gaussian = 8 * np.exp(mode + 0.5 / (sd**-2 + 0.5 * np.exp(mode)))
    assert gaussian > 1.8 * exact
    assert drawn.abundance("empty").mean == pytest.approx(exact, rel=0.04)


def test_the_uncertainty_of_a_variance_is_taken_in():
    """Six levels leave their sd uncertain, and its posterior skewed."""
    counts = np.array([30, 11, 52, 24, 95, 18])
    grid = pd.DataFrame({"x": [0.0], "y": [0.0], "area": [1.0], "site": ["f"]})
    priors = {"log_sd": Normal(-0.5, 1.0), "Intercept": 4.0}
    fit = quietly(densurf.fit, plots(counts, grid, site=list("abcdef")), RandomIntercept(on="site"),
                  family="poisson", priors=priors)  # fmt: skip
    posterior = quietly(densurf.predictive, fit, 8000).posterior
    log_sd, u = np.linspace(-3, 2, 300)[:, None], np.linspace(-3, 3, 1500)
    joint = [stats.norm.pdf(u, 0, np.exp(log_sd)) * stats.poisson.pmf(y, 0.5 * np.exp(4 + u)) for y in counts]
    mass = stats.norm.pdf(log_sd[:, 0], -0.5, 1) * np.prod([each.sum(axis=1) for each in joint], axis=0)
    last = mass @ (joint[5] / joint[5].sum(axis=1, keepdims=True))
    mean = np.average(u, weights=last)
    assert posterior.values[..., -1].mean() == pytest.approx(mean, abs=0.012)
    assert posterior.values[..., -1].var() == pytest.approx(
        np.average((u - mean) ** 2, weights=last), rel=0.06
    )

    points = posterior.theta[:, 1]
    exact = np.interp([0.05, 0.5, 0.95], np.cumsum(mass) / mass.sum(), log_sd[:, 0])
    np.testing.assert_allclose(
        np.quantile(points, [0.05, 0.5, 0.95]), exact, atol=0.07
    )  # A quarter of an sd.


def test_a_prior_on_an_effect_shapes_the_draws():
    fit = quietly(densurf.fit, plots([0, 3, 0, 1]), family="poisson", priors={"Intercept": Normal(-1, 0.5)})
    level = np.linspace(-4, 3, 2000)
    mass = stats.norm.pdf(level, -1, 0.5) * stats.poisson.pmf(4, 2 * np.exp(level))
    exact = 8 * np.average(np.exp(level), weights=mass)
    assert quietly(densurf.predictive, fit, 8000).abundance().mean == pytest.approx(exact, rel=0.02)


def test_multipliers_widen_a_total_but_not_the_counts():
    survey, multipliers = plots(np.full(40, 200) + np.arange(40) % 7), {"g0": densurf.Multiplier(0.5, cv=0.2)}
    fit = quietly(densurf.fit, survey, family="poisson", multipliers=multipliers)
    drawn = densurf.predictive(fit, 4000)
    assert drawn.total().mean == pytest.approx(fit.abundance().abundance, rel=0.015)
    assert drawn.total().sd / drawn.total().mean == pytest.approx(fit.abundance().cv, rel=0.05)
    assert drawn.counts().sd.mean() == pytest.approx(np.sqrt(203 * 41 / 40), rel=0.02)


@pytest.mark.parametrize("family", ["negative_binomial", "tweedie", "delta_gamma"])
def test_a_totals_noise_is_that_of_a_census_by_plots(family):
    counts = np.random.default_rng(2).negative_binomial(1, 0.25, 120)
    drawn = quietly(densurf.predictive, quietly(densurf.fit, plots(counts), family=family), 4000)
    noise = np.var(drawn.total().draws - drawn.abundance().draws)
    assert noise == pytest.approx(4 * np.sum(drawn.counts().sd ** 2), rel=0.1)


def test_a_level_without_animals_does_not_spoil_the_rest():
    survey = plots([3, 5, 2, 4, 6, 0, 0, 0, 0, 0], side=["a"] * 5 + ["b"] * 5)
    drawn = quietly(densurf.predictive, quietly(densurf.fit, survey, family="poisson", formula="side"), 4000)
    assert drawn.total("b").quantile(0.99) == 0
    assert_matches(drawn.abundance("a"), stats.gamma(20, scale=4), 0.05)


def test_a_mean_that_the_correction_misses_is_announced():
    rng = np.random.default_rng(4)
    counts = rng.poisson(np.exp(2 * np.sin(np.arange(30) / 2)))
    grid = pd.DataFrame({"x": np.arange(0.0, 60), "y": 1.0, "area": 1.0})
    fit = quietly(densurf.fit, plots(counts, grid), SPDE(max_edge=2, range=6, sd=2.5), family="poisson")
    with pytest.warns(DensurfWarning, match="but the corrected abundance is"):
        drawn = densurf.predictive(fit, 400)
    np.testing.assert_array_equal(drawn.total().draws, quietly(densurf.predictive, fit, 400).total().draws)


def test_bad_requests_are_refused():
    fit = quietly(densurf.fit, plots([1, 2, 0, 4] * 10), family="poisson")
    drawn = densurf.predictive(fit, 210)
    assert drawn.total().draws.shape == (210,)
    for request, message in [
        (lambda: densurf.predictive(fit, 10), "draws is 10"),
        (lambda: densurf.predictive(fit.abundance()), "needs a fit"),
        (lambda: drawn.total("north"), "no region 'north'"),
        (lambda: drawn.counts(by="colour"), "colour"),
        (lambda: drawn.total().quantile(95), "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=message):
            request()


def small_cox_model(seed=5, **options):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 10, (2, 120))
    counts = rng.poisson(0.5 * np.exp(2 * np.sin(x / 1.5) + np.cos(y / 2) - 0.5))
    cells = pd.DataFrame([(i, j, 1.0) for i in range(12) for j in range(11)], columns=["x", "y", "area"])
    survey, term = plots(counts, cells, x=x, y=y), SPDE(max_edge=3.5, extension=2)
    return quietly(densurf.fit, survey, term, family="poisson", priors=FIELD_PRIORS, **options)


def exact_quantiles(fit, levels, draws=1500):
    """Of the abundance, by a grid over the field's parameters and importance sampling of all else."""
    field, counts, rng = fit.problem.predictor.terms[0], fit.observed, np.random.default_rng(0)
    design, on_grid = (
        np.column_stack([np.ones(len(table)), field.design(table).toarray()])
        for table in (fit.survey.segments, fit.survey.grid)
    )
    totals, log_weights, mode = [], [], np.zeros(design.shape[1])
    for log_range in np.linspace(0.3, 3.3, 13):
        for log_sd in np.linspace(-0.6, 1.8, 13):
            own = field.precision.combination.at(np.array([log_range, log_sd])).toarray()
            precision = linalg.block_diag(0, own)
            for _ in range(12):
                mean = 0.5 * np.exp(design @ mode)
                hessian = precision + design.T * mean @ design
                step = np.linalg.solve(hessian, design.T @ (counts - mean) - precision @ mode)
                mode = mode + step / max(1, np.abs(design @ step).max())
            root, normals = linalg.cholesky(hessian), rng.normal(size=(len(mode), draws))
            values = mode[:, None] + linalg.solve_triangular(root, normals)
            eta = design @ values
            log_joint = counts @ eta - 0.5 * np.exp(eta).sum(0) - (values * (precision @ values)).sum(0) / 2
            log_joint += np.linalg.slogdet(own)[1] / 2
            log_joint -= FIELD_PRIORS["log_range"](log_range) + FIELD_PRIORS["log_sd"](log_sd)
            log_weights.append(log_joint + (normals**2).sum(0) / 2 - np.log(np.diag(root)).sum())
            totals.append(np.exp(on_grid @ values).sum(0))
    weights = np.exp(np.ravel(log_weights) - np.max(log_weights))
    assert weights.sum() ** 2 / np.sum(weights**2) > 5000
    order = np.argsort(np.ravel(totals))
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), np.ravel(totals)[order])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_both_tails_of_a_fields_total_are_the_exact_posteriors(method):
    fit = small_cox_model(method=method)
    drawn = quietly(densurf.predictive, fit, 16_000).abundance().draws
    np.testing.assert_allclose(np.quantile(drawn, LEVELS), exact_quantiles(fit, LEVELS), rtol=0.025)


def test_the_effects_are_integrated_out_of_a_variances_posterior():
    """With many counts, the log means of 12 sites are a normal sample about 6 effects, as in a regression."""
    rng = np.random.default_rng(3)
    logs = np.log(counts := rng.poisson(2e4 * np.exp(rng.normal(0, 0.5, 12))))
    survey = plots(counts, site=list("abcdefghijkl"), pair=list("aabbccddeeff"))
    fit = quietly(densurf.fit, survey, RandomIntercept(on="site"), family="poisson", formula="pair")
    squares = np.sum((logs[::2] - logs[1::2]) ** 2) / 2
    exact = np.sqrt(squares / stats.chi2.ppf([0.9, 0.5, 0.1], 12 - 6))
    drawn = np.exp(quietly(densurf.predictive, fit, 8000).posterior.theta[:, -1])
    np.testing.assert_allclose(np.quantile(drawn, [0.1, 0.5, 0.9]), exact, rtol=0.06)


@pytest.mark.study
def test_a_field_and_its_hyperparameters_against_numpyro():
    needs("numpyro")
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    fit, priors = small_cox_model(), FIELD_PRIORS
    field, counts = fit.problem.predictor.terms[0], fit.observed
    combination = field.precision.combination
    matrices = np.array([matrix.toarray() for matrix in combination.matrices])
    design, on_grid = (field.design(table).toarray() for table in (fit.survey.segments, fit.survey.grid))

    def latent(point):
        precision = jnp.tensordot(combination.coefficients(jnp, point[None, 1:3])[0], matrices, 1)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(precision).T, point[3:])

    def energy(point):
        eta = jnp.log(0.5) + point[0] + design @ latent(point)
        prior = priors["log_range"](point[1]) + priors["log_sd"](point[2]) + point[3:] @ point[3:] / 2
        return jnp.sum(jnp.exp(eta) - counts * eta) + prior

    with jax.enable_x64(True):
        chain = MCMC(NUTS(potential_fn=energy), num_warmup=300, num_samples=1500, progress_bar=False)
        chain.run(jax.random.key(0), init_params=jnp.zeros(3 + combination.size).at[1].set(1.7))
        exact = np.array(
            jax.lax.map(lambda p: jnp.exp(p[0] + on_grid @ latent(p)).sum(), chain.get_samples())
        )
    drawn = quietly(densurf.predictive, fit, 8000).abundance().draws
    print(f"\nNUTS {exact.mean():.1f} {np.quantile(exact, LEVELS).round(1)}")
    print(f"densurf {drawn.mean():.1f} {np.quantile(drawn, LEVELS).round(1)}; corrected {fit.abundance()}")
    np.testing.assert_allclose(np.quantile(drawn, LEVELS), np.quantile(exact, LEVELS), rtol=0.05)
