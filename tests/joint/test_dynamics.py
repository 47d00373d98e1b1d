"""Population dynamics against a Kalman filter's arithmetic, and jointly fitted detection against its own."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import distance

import densurf
from densurf import joint
from densurf._support.errors import DensurfWarning, InputError
from densurf.joint.dynamics.keys import TracedKey
from densurf.joint.fitting import build_problem
from densurf.joint.problem import RESPONSE
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve, Settings
from densurf.simulation import JointStudy
from tests.distance.distance_surveys import as_survey, half_normal, population, simulated
from tests.requirements import needs

jax = needs("jax")

SITES = pd.DataFrame({"site": list("ebdac"), "x": [3.0, 0, 1, 2, 0.5], "y": [0.0, 1, 2, 1, 0], "area": 2.0})
YEARS, ERROR = 12, 0.1
TRUTH = {
    "n first mean": 1.0,
    "n rate Intercept": 0.8,
    "n rate z": 0.3,
    "n density dependence": -0.4,
    "n noise log_range": np.log(2),
    "n noise log_sd": np.log(0.3),
    "n first log_sd": np.log(0.8),
}


def gompertz_moments(table, at):
    """The mean and covariance of all log densities, which are Gaussian under Gompertz growth."""
    sites, years = table[table["year"] == 0], table["year"].nunique()
    correlation = np.exp(
        -distance.cdist(sites[["x", "y"]], sites[["x", "y"]]) / np.exp(at["n noise log_range"])
    )
    sds = np.exp([at["n first log_sd"], *[at["n noise log_sd"]] * (years - 1)])
    lags = np.subtract.outer(range(years), range(years))
    carried = np.kron(np.tril((1 + at["n density dependence"]) ** np.abs(lags)), np.eye(len(sites)))
    inputs = np.where(
        table["year"] == 0, at["n first mean"], at["n rate Intercept"] + at["n rate z"] * table["z"]
    )
    return carried @ inputs, carried @ np.kron(np.diag(sds**2), correlation) @ carried.T


@pytest.fixture(scope="module")
def world():
    """Three further years are for forecasts. A whole year, and one site's first five, have no survey."""
    rng = np.random.default_rng(3)
    table = pd.concat([SITES.assign(year=year) for year in range(YEARS + 3)], ignore_index=True)
    table["z"] = rng.normal(size=len(table))
    table["seen"] = rng.multivariate_normal(*gompertz_moments(table, TRUTH), method="cholesky")
    table["seen"] += rng.normal(0, ERROR, len(table))
    table["surveyed"] = table.eval(f"year < {YEARS} and year != 6 and (site != 'd' or year > 4)")
    return table


def gompertz(world, **options):
    past = world[world["year"] < YEARS].sample(frac=1, random_state=1)
    animals = joint.Population("n", past, start=5, growth="gompertz", rate="z", noise=densurf.Exponential())
    seen = world[world["surveyed"]]
    index = joint.Likelihood("index", seen, "seen", animals.log_density, densurf.Gaussian(sd=ERROR))
    return animals, joint.fit([index, animals.terms], **options)


@pytest.fixture(scope="module")
def fitted(world):
    return gompertz(world)


@pytest.fixture(scope="module")
def known(world):
    return gompertz(world, priors={name: value for name, value in TRUTH.items() if name != "n first mean"})


def exact_log_likelihood(world, at):
    (mean, covariance), kept = gompertz_moments(world, at), world["surveyed"].to_numpy()
    spread = covariance[np.ix_(kept, kept)] + ERROR**2 * np.eye(kept.sum())
    return stats.multivariate_normal.logpdf(world["seen"][kept], mean[kept], spread)


def test_gompertz_with_missing_sites_and_years_has_the_exact_likelihood(world, fitted):
    fit = fitted[1]
    at = fit.coefficients["estimate"]
    assert fit.log_likelihood == pytest.approx(exact_log_likelihood(world, at), abs=1e-6)
    for name in TRUTH:
        for step in (-0.01, 0.01):
            assert exact_log_likelihood(world, {**at, name: at[name] + step}) < fit.log_likelihood


@pytest.mark.slow
def test_percentiles_forecasts_and_trends_are_those_of_the_exact_distribution(world, known, tmp_path):
    animals, fit = known
    mean, covariance = gompertz_moments(world, fit.coefficients["estimate"])
    # The one free parameter has a flat prior, which a wide normal stands for.
    level = (1 + TRUTH["n density dependence"]) ** world["year"].to_numpy()
    covariance, kept = covariance + 1e4 * np.outer(level, level), world["surveyed"].to_numpy()
    gain = np.linalg.solve(covariance[np.ix_(kept, kept)] + ERROR**2 * np.eye(kept.sum()), covariance[kept]).T
    mean, covariance = mean + gain @ (world["seen"] - mean)[kept], covariance - gain @ covariance[kept]
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 40_000, method="eigh")
    totals = 2 * np.exp(draws).reshape(len(draws), -1, len(SITES)).sum(axis=2)

    path = animals.trajectory(fit, forecast=world[world["year"] >= YEARS], draws=3000)
    for column, share in {"median": 0.5, "percentile_20": 0.2, "lower": 0.025, "upper": 0.975}.items():
        below = (totals < path.totals[column].to_numpy()).mean(axis=0)
        np.testing.assert_allclose(below, share, atol=4 * np.sqrt(share * (1 - share) / 3000))
    assert path.totals["forecast"].tolist() == [False] * YEARS + [True] * 3
    cells = world[["site", "year"]].merge(path.cells)
    assert (np.abs(np.log(cells["median"]) - mean) < 0.1 * np.sqrt(np.diag(covariance))).all()
    growth = (totals[:, 14] / totals[:, 11]) ** (1 / 3)
    expected = (*np.quantile(growth, [0.5, 0.025, 0.975]), np.mean(growth < 1))
    assert path.trend(11, 14) == pytest.approx(expected, abs=0.025)
    assert path.trend() == path.trend(0, 11)

    path.save(tmp_path / "path.h5")
    loaded = joint.Trajectory.load(tmp_path / "path.h5")
    assert str(loaded) == str(path)
    np.testing.assert_array_equal(loaded.cells["median"], path.cells["median"])


def test_a_forecast_refuses_to_guess(world, known, fitted):
    animals, fit = known
    for forecast, message in (
        (2, "columns that never change.*'z'"),
        (-1, "whole number of steps"),
        (world[world["year"] > YEARS], "begins at 'year' 12"),
    ):
        with pytest.raises(InputError, match=message):
            animals.trajectory(fit, forecast=forecast, draws=2)
    with pytest.raises(InputError, match="this very population"):
        animals.trajectory(fitted[1])
    with pytest.raises(InputError, match="longer forecast"):
        animals.trajectory(fit, draws=2).trend(0, 12)


def test_simulated_surveys_follow_the_dynamics(world, known):
    animals, fit = known
    simulate, seen = animals.simulator(fit, seed=2), world[world["surveyed"]]
    last = np.array([simulate(each)["index"][RESPONSE] for each in range(600)])[:, seen["year"] == YEARS - 1]
    (mean, covariance), rows = gompertz_moments(world, TRUTH), (world["year"] == YEARS - 1).to_numpy()
    np.testing.assert_allclose(last.mean(axis=0), mean[rows], atol=0.06)
    np.testing.assert_allclose(
        np.cov(last.T), covariance[np.ix_(rows, rows)] + ERROR**2 * np.eye(5), atol=0.03
    )


def test_likelihood_ratio(world, fitted, known):
    (animals, null), full = known, fitted[1]
    with pytest.warns(DensurfWarning, match="density dependence' is too small"):
        test = joint.likelihood_ratio(null, full)
    exact = [exact_log_likelihood(world, each.coefficients["estimate"]) for each in (null, full)]
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (exact[1] - exact[0]), 6), rel=1e-4)
    assert test.aic_difference == pytest.approx(null.aic - full.aic)
    test = joint.likelihood_ratio(null, full, animals.simulator(null), 19, threads=1)
    assert 4 < test.simulated.mean() < 11
    assert test.p_value == (1 + np.sum(test.simulated >= test.statistic)) / 20
    assert replace(test, statistic=1e3, simulated=np.array([1.0, np.nan, 2.0])).p_value == 0.5
    with pytest.raises(InputError, match="smaller first"):
        joint.likelihood_ratio(full, null)
    other = joint.fit(joint.Likelihood("index", world, "seen", joint.Effects("mean"), "gaussian"))
    with pytest.raises(InputError, match="differ in the data of 'index'"):
        joint.likelihood_ratio(other, full)


@pytest.mark.filterwarnings("ignore:Only . rows have any animals:densurf.DensurfWarning")
def test_estimability_has_the_exact_profile():
    table = pd.DataFrame({"z": [0.0, 0, 1, 1], "seen": [3.0, 1, 9, 12]})
    fit = joint.fit(joint.Likelihood("counts", table, "seen", joint.Effects("d", "z")))
    row = joint.estimability(fit).loc["d z"]
    # With the intercept profiled out, the counts are binomial.
    slopes = row["estimate"] + np.array([0, -2, 2]) * row["se"]
    deviance = -2 * stats.binom.logpmf(21, 25, 1 / (1 + np.exp(-slopes)))
    np.testing.assert_allclose(row[["below", "above"]].astype(float), deviance[1:] - deviance[0], atol=0.01)
    assert (row["partner"], row["verdict"]) == ("d Intercept", "estimable")


@pytest.mark.slow
def test_estimability_names_what_a_constant_detection_hides():
    """One site, independent noise, and a detection that the density's level can stand in for."""
    rng = np.random.default_rng(1)
    log_size = [3.0]
    for _ in range(24):
        log_size.append(log_size[-1] + 0.8 - 0.01 * np.exp(log_size[-1]) + rng.normal(0, 0.3))
    years = pd.DataFrame({"site": "a", "year": range(25), "seen": rng.poisson(np.exp(log_size)), "area": 1.0})
    animals = joint.Population("n", pd.concat([years, years.assign(site="b")]), start=50)
    counts = pd.concat([years, years.assign(site="b", seen=years["seen"].to_numpy()[::-1])])
    predictor = animals.log_density + joint.Scalar("log detection")
    with pytest.warns(DensurfWarning):
        fit = joint.fit([joint.Likelihood("counts", counts, "seen", predictor), animals.terms])
    verdicts = joint.estimability(fit)["verdict"]
    assert set(verdicts.index[verdicts == "not estimable"]) == {
        "log detection",
        "n first mean",
        "n density dependence",
    }
    assert verdicts["n noise log_sd"] == verdicts["n rate Intercept"] == "estimable"
    with pytest.warns(DensurfWarning, match="do not determine"):
        animals.trajectory(fit, forecast=1, draws=2)


@pytest.mark.parametrize(
    ("growth", "feedback"),
    [
        ("ricker", lambda x: -0.2 * np.exp(x)),
        ("gompertz", lambda x: -0.2 * x),
        ("density_independent", lambda x: 0 * x),
        (
            lambda last: joint.Scalar("n density dependence") * joint.exp(last) ** 2,
            lambda x: -0.2 * np.exp(2 * x),
        ),
    ],
)
def test_each_growth_has_its_residual(growth, feedback):
    animals = joint.Population("n", SITES[:1], times=range(4), start=2, growth=growth, rate=0.5)
    problem, x = build_problem(animals.terms), np.array([0.3, -0.2, 1.0, 0.4])
    theta = np.linalg.solve(problem.layout.transform, [-0.2] * len(problem.layout.names))
    found = problem.bound["n noise"].values(theta, x)
    np.testing.assert_allclose(found, np.diff(x) - 0.5 - feedback(x[:-1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [2000, 2002, 2003]}, "no 'year' 2001"),
        ({"times": [0, 0.5, 1]}, "not a whole number"),
        ({"times": [0, 1]}, "at least 3"),
        ({"times": None}, "give either"),
        ({"times": 5}, "every time in turn"),
        ({"start": 0}, "rough density"),
        ({"growth": "riker"}, "Did you mean 'ricker'"),
        ({"noise": densurf.SPDE()}, "Give densurf.Exponential"),
        ({"table": SITES.assign(site="a")}, "repeated in rows 2, 3"),
        ({"table": SITES.assign(x=1.0)}, "place of another"),
        ({"table": SITES.assign(year=range(5)), "times": None}, "no row for 'a' in 0"),
        ({"table": SITES.assign(site="a", year=range(5)), "times": None}, "has moved"),
    ],
)
def test_a_bad_population_is_refused(change, message):
    given = {"table": SITES, "times": range(4), "start": 1, "noise": densurf.Exponential()}
    with pytest.raises(InputError, match=message):
        joint.Population("n", **given | change)


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize("key", ["half_normal", "hazard_rate"])
def test_traced_keys_are_those_of_fit_detection(key, point):
    scales, shapes, lower = (each.ravel() for each in np.meshgrid([0.05, 0.4, 9], [1.0, 3, 20], [0, 0.2]))
    curve, traced = Curve(key, Adjustments(), 0.0, 1.0, point), TracedKey(key, point)
    settings = Settings(np.log(scales)[None], shapes[None], np.empty((1, 0)))
    given = np.log(scales), np.log(shapes)
    with jax.enable_x64(True):
        integral = jax.jit(jax.vmap(traced.log_integral))(lower, np.ones(len(lower)), *given)
        density = jax.jit(jax.vmap(traced.log_density))(lower + 0.1, *given)
    np.testing.assert_allclose(integral, np.log(curve.integral(lower, 1.0, settings)[0]), atol=1e-5)
    expected = curve.log_value(lower + 0.1, settings)[0][0] + point * np.log(lower + 0.1)
    np.testing.assert_allclose(density, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("transect", "options"),
    [("line", {"bins": [0.1, 0.3, 0.6, 1.0]}), ("point", {"key": "hazard_rate", "truncation": 1.0})],
)
def test_free_densities_give_the_design_based_estimate(transect, options):
    """With a parameter for the counts of each sea state, they say nothing of the detection function."""
    rng = np.random.default_rng(4)
    segments, animals = population(rng, 8.0, transect=transect, transects=30)
    seen = animals[rng.random(len(animals)) < half_normal(0.4)(animals) * 0.8 ** animals["beaufort"]]
    seen = seen.assign(size=1 + rng.poisson(2, len(seen)), distance=seen["distance"].round(2))
    survey = as_survey(segments, seen, transect)
    detection = densurf.fit_detection(survey, formula="beaufort", **options)
    predictor = joint.Effects("d", "0 + factor(beaufort)")
    g0 = {"g0": densurf.Multiplier(0.5, cv=0.1)}
    fit = joint.fit(
        joint.counts_and_distances("ship", survey, predictor, detection, multipliers=g0, size_by="beaufort")
    )
    names = [f"ship {'log_scale ' * (name != 'log_shape')}{name}" for name in detection.names]
    np.testing.assert_allclose(fit.coefficients["estimate"][names], detection.estimates, atol=2e-3)
    counted = detection.counted(survey).query("beaufort == 0")
    calm = survey.segments["beaufort"].to_numpy() == 0
    covered = survey.covered_area(detection.left, 1.0) * detection.probability(survey.segments)
    found = fit.coefficients.iloc[0]
    assert np.exp(found["estimate"]) == pytest.approx(
        counted["size"].sum() / covered[calm].sum() / 0.5, rel=2e-3
    )
    sizes = counted["size"]
    from_p = detection.cv(survey.segments[calm], np.full(calm.sum(), 1 / calm.sum()))
    variance = (1 + sizes.var() / sizes.mean() ** 2) / len(sizes) + 0.1**2 + from_p**2
    assert found["se"] == pytest.approx(variance**0.5, rel=0.06)


@pytest.mark.slow
def test_sources_that_share_a_detection_function_share_its_error():
    survey = simulated(1, 4.0, transects=40)
    detection = densurf.fit_detection(survey, key="half_normal", truncation=1.0)
    levels = {name: joint.Effects(name) for name in ("spring", "autumn")}
    sources = [joint.counts_and_distances(name, survey, level, detection) for name, level in levels.items()]
    cell = pd.DataFrame({"area": [1.0]})
    mean = joint.Total(joint.exp((levels["spring"] + levels["autumn"]) / 2), cell)
    fit = joint.fit(sources, {"mean": mean})
    names, of_counts, of_p = (
        ["spring Intercept", "autumn Intercept"],
        1 / detection.n,
        detection.average_p_cv**2,
    )
    np.testing.assert_allclose(fit.covariance.loc[names, names], of_counts * np.eye(2) + of_p, rtol=0.05)

    # Simulated data keep it shared: the distances are resampled, once for both sources.
    rows = JointStudy(fit, {"both": {}}, replicates=100).run(threads=1).replicates
    cv = np.sqrt(of_counts / 2 + of_p)
    assert np.log(rows["estimate"]).std() == pytest.approx(cv, rel=0.15)
    assert (rows["se"] / rows["estimate"]).median() == pytest.approx(cv, rel=0.05)


def test_detection_that_cannot_be_fitted_jointly_is_refused():
    survey = simulated(1)
    sized = replace(survey, observations=survey.observations.assign(size=1.0 + survey.observations.index % 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DensurfWarning)
        cases = (
            ("half_normal", "from fit_detection"),
            (densurf.fit_detection(survey, key="uniform"), "Use `distance_sampling`"),
            (densurf.fit_detection(sized, formula="size"), "which the segments lack"),
        )
    for detection, message in cases:
        with pytest.raises(InputError, match=message):
            joint.counts_and_distances("ship", sized, joint.Effects("d"), detection)
