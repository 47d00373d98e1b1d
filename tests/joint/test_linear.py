"""Joint models that are linear in their unknowns, which take the tuned path and need no JAX."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import densurf
from densurf import InputError, joint
from densurf.joint import Column, Effects, Latent, Likelihood, Scalar, Total, exp, log
from densurf.joint.bound import BoundExpression
from densurf.joint.draws import SimulatedColumns
from densurf.joint.fitting import build_problem
from densurf.joint.refits import RefitJob
from tests.joint import nuts
from tests.joint.small import counted, plot

CELLS = plot()[0]


@pytest.fixture(scope="module")
def fit():
    likelihood, density = counted(CELLS)
    cells = CELLS.assign(row=CELLS["y"] // 4)
    quantities = {
        "animals": Total(exp(density), cells, by=["half", "row"]),
        "map": joint.Values(exp(density), cells),
    }
    return joint.fit(likelihood, quantities)


def test_three_families_on_shared_effects_match_a_direct_optimisation():
    cells = CELLS.assign(
        present=(CELLS["count"] > 3) * 1.0, far=1e6 + 1e3 * CELLS["depth"], weight=CELLS["y"] % 3
    )
    density = Effects("density", "far")
    fit = joint.fit(
        [
            Likelihood("counts", cells, "count", density + log(Column("effort")), weights="weight"),
            Likelihood("presence", cells, "present", density + Scalar("bias", scale=3), "bernoulli"),
            Likelihood("readings", cells, "reading", Column("effort") * density / 2, "gaussian"),
        ],
        priors={"bias": densurf.Normal(0, 0.5)},
    )

    def loss(theta):
        eta = theta[0] + theta[1] * cells["depth"]
        return -(
            cells["weight"] @ stats.poisson.logpmf(cells["count"], cells["effort"] * np.exp(eta))
            + stats.bernoulli.logpmf(cells["present"], -np.expm1(-np.exp(eta + theta[2]))).sum()
            + stats.norm.logpdf(cells["reading"], cells["effort"] * eta / 2, np.exp(theta[3])).sum()
        )

    best = optimize.minimize(
        lambda t: loss(t) - stats.norm.logpdf(t[2], 0, 0.5), [1, 0, -1, 0], jac="3-point"
    ).x
    assert fit.path == "tuned"
    assert fit.log_likelihood == pytest.approx(-loss(best), abs=1e-3)
    expected = [best[0] - 1e3 * best[1], best[1] / 1e3, *best[2:]]
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*overdispersed for the poisson")
def test_a_poisson_mean_has_its_closed_form_and_can_be_held():
    density, seen, effort = Effects("density"), CELLS["count"].sum(), CELLS["effort"].sum()
    likelihood = Likelihood("counts", CELLS, "count", density + log(Column("effort")))
    fit = joint.fit(likelihood, {"animals": Total(exp(density), CELLS)})
    total = fit.quantities["animals"].totals.loc["all"]
    assert (total["estimate"], total["cv"]) == pytest.approx(
        (len(CELLS) * seen / effort, seen**-0.5), rel=1e-4
    )
    assert fit.dic(2000).effective_parameters == pytest.approx(1, abs=0.1)
    held = joint.fit(likelihood, priors={"Intercept": 1.0})
    assert held.aic == pytest.approx(-2 * stats.poisson.logpmf(CELLS["count"], np.e * CELLS["effort"]).sum())
    spread = fit.bootstrap(400, threads=1).totals["animals"]["all"].std()
    assert spread == pytest.approx(total["se"], rel=0.12)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gaussian_effects_are_least_squares_in_any_unit(unit):
    cells = CELLS.assign(reading=unit * CELLS["reading"])
    fit = joint.fit(Likelihood("readings", cells, "reading", Effects("mean", "x"), "gaussian"))
    line, slope = stats.linregress(cells["x"], cells["reading"]), fit.coefficients.loc["mean x"]
    assert (slope["estimate"], slope["se"]) == pytest.approx(
        (line.slope, line.stderr * (62 / 64) ** 0.5), rel=1e-3
    )


def test_an_integral_finds_its_points_by_label_and_at_reads_other_columns():
    halves = pd.DataFrame({"half": ["west", "east", "west"], "count": 1.0, "x": 2.0, "other": [3.0, 4, 5]})
    trend = Effects("trend", "0 + x", sd=1)
    predictor = joint.Integral(exp(trend), CELLS, "effort", on="half") - 2 * trend.at(x="other") + trend
    problem = build_problem(Likelihood("halves", halves, "count", predictor, "gaussian"))
    sums = (CELLS["effort"] * np.exp(0.1 * CELLS["x"])).groupby(CELLS["half"]).sum()[halves["half"]]
    found = problem.bound["halves"].values(np.zeros(1), np.array([0.1]))
    np.testing.assert_allclose(found, sums.to_numpy() - 0.2 * halves["other"] + 0.2)


def test_a_varied_column_that_multiplies_an_unknown_leaves_the_tuned_path():
    predictor = Scalar("slope") * Column("depth") + log(Column("effort"))
    problem = build_problem(Likelihood("counts", CELLS, "count", predictor))
    assert problem.takes_tuned_path([], {"counts": {"effort": None}})
    assert not problem.takes_tuned_path([], {"counts": {"depth": None}})


def test_refits_equal_cold_fits(fit):
    counts = np.random.default_rng(1).poisson(CELLS["effort"] * CELLS["truth"], (2, len(CELLS)))
    refits = fit.refit({"counts": {"count": counts}}, standard_errors=True)
    cold = joint.fit(counted(CELLS.assign(count=counts[1]))[0])
    assert refits.log_likelihood[1] == pytest.approx(cold.log_likelihood)
    np.testing.assert_allclose(refits.coefficients.iloc[1], cold.coefficients["estimate"], atol=1e-4)
    np.testing.assert_allclose(refits.coefficient_errors.iloc[1], cold.coefficients["se"], atol=1e-4)


@pytest.mark.slow
def test_draws_have_the_spread_of_the_exact_posterior(fit):
    """The standard errors are no truth for it: they are a Gaussian's, too small where little was counted."""
    density = fit.live().quantities.given["map"].expression.arguments[0]
    program = BoundExpression(density, CELLS, fit.live().problem.layout)
    theta, latent, _ = nuts.sample(fit, 8000, 500, 1)
    exact = np.array([program.values(*unknowns) for unknowns in zip(theta, latent, strict=True)])
    draws = fit.draws(joint.Values(density, CELLS), 8000)
    ratios = draws.std() / exact.std(axis=0)
    np.testing.assert_allclose(ratios, 1, atol=0.06)
    assert ratios.median() == pytest.approx(1, abs=0.02)
    assert (np.abs(draws.mean() - exact.mean(axis=0)) < 0.08 * exact.std(axis=0)).all()


def test_the_whole_has_the_variance_of_its_parts(fit):
    density = fit.live().quantities.given["map"].expression.arguments[0]
    whole = fit.predict(Total(exp(density), CELLS)).totals.loc["all"]
    assert whole["se"] ** 2 == pytest.approx(fit.quantities["animals"].covariance.to_numpy().sum(), rel=1e-4)


def test_results_are_saved_without_their_model(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    loaded = joint.JointFit.load(tmp_path / "fit.h5")
    assert str(loaded) == str(fit)
    assert json.dumps(loaded.summary(), allow_nan=False) == json.dumps(fit.summary())
    pd.testing.assert_frame_equal(
        loaded.quantities["animals"].covariance, fit.quantities["animals"].covariance
    )
    with pytest.raises(InputError, match="loaded from a file"):
        loaded.bootstrap(2)
    assert joint.fit(counted(CELLS)[0], start=loaded).log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_bootstrap_repeats_resumes_and_is_saved(fit, tmp_path):
    first = fit.bootstrap(20, threads=2, checkpoint=tmp_path / "kept.h5")
    first.save(tmp_path / "refits.h5")
    others = fit.bootstrap(20, threads=1), fit.bootstrap(20, checkpoint=tmp_path / "kept.h5")
    for other in (*others, joint.Refits.load(tmp_path / "refits.h5")):
        pd.testing.assert_frame_equal(other.totals["animals"], first.totals["animals"])
    with pytest.raises(InputError, match="seed"):
        fit.bootstrap(20, seed=2, checkpoint=tmp_path / "kept.h5")


@pytest.mark.filterwarnings("ignore:.*replicates are wild")
def test_a_checkpoint_refuses_a_function_that_differs_in_any_replicate(fit, tmp_path):
    def efforts(odd):
        return lambda replicate: {"counts": {"effort": CELLS["effort"] * (2 if replicate == odd else 1)}}

    fit.refit(efforts(1), 4, checkpoint=tmp_path / "kept.h5")
    with pytest.raises(InputError, match="replicates' data"):
        fit.refit(efforts(2), 4, checkpoint=tmp_path / "kept.h5")


def test_without_jax_a_linear_model_fits_and_another_says_what_to_install():
    script = """
import sys
class Absent:
    def find_spec(self, name, path=None, target=None):
        if name == "jax":
            raise ModuleNotFoundError("No module named 'jax'")
sys.meta_path.insert(0, Absent())
from densurf import BackendError, joint
from tests.joint.small import counted, plot
likelihood, density = counted(plot()[0])
joint.fit(likelihood, {"all": joint.Total(joint.exp(density), plot()[0])}).dic(4)
try:
    joint.fit(counted(plot()[0], through=lambda eta: joint.Scalar("c", 1) * eta)[0])
except BackendError as error:
    print(error)
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert "densurf[jax]" in ran.stdout, ran.stderr


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_an_intercept_in_both_effort_and_intensity_is_refused_by_name(method):
    predictor = Effects("intensity", "depth") + Effects("effort", "x")
    likelihood = Likelihood("counts", CELLS, "count", predictor)
    with pytest.raises(InputError, match="identified: 'intensity Intercept', 'effort Intercept' can"):
        joint.fit(likelihood, method=method)
    assert not joint.fit(likelihood, priors={"effort Intercept": 0.0}, method=method).undetermined


def test_a_variance_at_its_bound_is_flagged():
    cells = CELLS.assign(count=5.0)
    noise = Latent("noise", densurf.RandomIntercept(on="x"))
    with pytest.warns(densurf.DensurfWarning, match="variance of 'noise' has gone to zero"):
        fit = joint.fit(Likelihood("counts", cells, "count", Effects("density") + noise))
    assert fit.coefficients.loc["density Intercept", "se"] == pytest.approx(
        (5 * len(cells)) ** -0.5, rel=1e-3
    )


def changed(column, value, row=6):
    table = CELLS.copy()
    table.loc[row - 1, column] = value
    return table


ONE = Effects("density")
STATES = joint.States("state", CELLS[:-1], ["x", "y"])
REFUSED = {
    "counts: an expression of 'effort' is not finite in row 6": lambda: counted(changed("effort", 0))[0],
    "response of 'counts' is negative in row 6": lambda: counted(changed("count", -1))[0],
    "'count' has no value in row 6": lambda: counted(changed("count", np.nan))[0],
    "is not 0 or 1": lambda: Likelihood("counts", CELLS, "count", ONE, "bernoulli"),
    "Did you mean 'count'": lambda: Likelihood("counts", CELLS, "cont", ONE),
    "weight of 'c' is negative": lambda: Likelihood("c", CELLS, "count", ONE, weights="depth"),
    "named 'density'": lambda: Likelihood("counts", CELLS, "count", ONE + Effects("density", "0 + x")),
    "named 'counts'": lambda: [Likelihood("counts", CELLS, "count", ONE)] * 2,
    "not an expression": lambda: Likelihood("counts", CELLS, "count", ONE + densurf.SPDE()),
    "holds something to be estimated": lambda: Likelihood("counts", CELLS, ONE, ONE),
    "two predictors": lambda: Likelihood("counts", CELLS, "count", ONE, "delta_gamma"),
    "no such x, y as in row 64": lambda: Likelihood("counts", CELLS, "count", STATES),
    "repeat the same x": lambda: Likelihood("counts", CELLS, "count", joint.States("state", CELLS, "x")),
    r"Give \(64, 64\)": lambda: Likelihood("c", CELLS, "count", joint.Integral(exp(ONE), CELLS, np.eye(3))),
    "not finite at the starting values": lambda: Likelihood("c", CELLS, "count", log(Scalar("rate"))),
    "'c' has no response above zero": lambda: Likelihood("c", CELLS.assign(count=0), "count", ONE),
    "list of the model's likelihoods": list,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_model_is_refused(message):
    with pytest.raises(InputError, match=message):
        joint.fit(REFUSED[message]())


def test_bad_priors_and_quantities_are_refused():
    likelihood = Likelihood("counts", CELLS, "count", ONE)
    for options, message in (
        ({"priors": {"intercpt": 1.0}}, "Did you mean 'Intercept'"),
        ({"priors": {"Intercept": np.abs}}, "complex numbers"),
        ({"quantities": {"all": Total(exp(Effects("density")), CELLS)}}, "not a part of any likelihood"),
    ):
        with pytest.raises(InputError, match=message):
            joint.fit(likelihood, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"counts": {"depth": np.ones((2, 64))}}, "read by a formula"),
        ({"counts": {"efort": np.ones((2, 64))}}, "Did you mean 'effort'"),
        ({"count": {"effort": np.ones((2, 64))}}, "Did you mean 'counts'"),
        ({"counts": {"effort": np.ones((2, 63))}}, "each of the table's 64 rows"),
        ({"counts": {"effort": 1 - np.eye(64)[[5, 5]]}}, "not finite in row 6 of a replicate"),
        ({"counts": {"effort": np.ones((2, 64)), "count": np.ones((3, 64))}}, "as many replicates"),
    ],
)
def test_a_change_that_refits_would_ignore_is_refused(fit, data, message):
    with pytest.raises(InputError, match=message):
        fit.refit(data)


def test_a_job_survives_the_journey_to_a_worker(fit):
    problem, quantities, peak = fit.live()
    job = RefitJob(
        problem, quantities, peak.optimum, SimulatedColumns.of(problem, peak.optimum, 1, True), False, "cpu"
    )
    here = job(range(2)).rows["totals"]
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(job))(range(2)).rows["totals"], here)
