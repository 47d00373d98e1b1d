"""The outputs of an assessment, and the ways to test an index."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import densurf
from densurf import SPDE, InputError, Model, Multiplier, OverTime, RandomIntercept
from densurf.model import grid as grids
from densurf.simulation import Effort, Photographs, Region, Study, Truth, save_simulation, simulate
from tests.surveys import cells, fit, plots, quietly, survey_of

YEARS = np.array([2001, 2002, 2004, 2005, 2007])
FORMULA = "0 + factor(year)"


def density(table):
    """It falls by a tenth a year, and moves east."""
    age = table["year"] - 2001
    return np.exp(1.5 - 0.1 * age + 0.8 * np.sin(table["x"] / 20 - 0.3 * age) + table["y"] / 150)


def hauls(seed=0):
    table = plots(400, seed)
    table["Transect.Label"] = table["Sample.Label"]
    table["year"] = np.random.default_rng([seed, 2]).choice(YEARS, len(table), p=[0.3, 0.2, 0.2, 0.15, 0.15])
    return table.assign(count=np.random.default_rng([seed, 1]).poisson(density(table)))


def surveyed(table):
    grid = cells(8).assign(zone=lambda grid: np.where(grid["x"] < 40, "west", "east"))
    grid["area"] *= np.where(grid["y"] < 30, 0.5, 1.0)
    return survey_of(table, table["count"], grid, regions="zone")


@pytest.fixture(scope="module")
def survey():
    return surveyed(hauls())


@pytest.fixture(scope="module")
def field(survey):
    mesh = fit(survey, SPDE(max_edge=30, range=80, sd=1)).problem.terms[0].mesh
    return OverTime(term=SPDE(nodes=mesh.nodes, triangles=mesh.triangles), time="year", correlation="ar1")


@pytest.fixture(scope="module")
def fitted(survey, field):
    return fit(survey, field, formula=FORMULA)


@pytest.fixture(scope="module")
def means(survey):
    """Each year's total is the area times its mean count, with a variance of 1 / count on the log scale."""
    return fit(survey, formula=FORMULA, time="year", multipliers={"net": Multiplier(0.5, cv=0.3)})


def test_a_region_at_a_time_is_the_total_of_those_cells(survey, fitted, monkeypatch):
    west = survey.grid[survey.grid["zone"] == "west"].assign(year=2004)
    alone = quietly(fitted.predict, west).abundance()
    others = [fitted.abundance("west", time=2004), densurf.totals(fitted, time=2004)["west"]]
    others.append(densurf.totals(fitted, by="time", region="west")[2004])
    # As 0.1.0 stored it, and where there are too many pairs to keep.
    stored = replace(fitted.prediction, covariances=fitted.prediction.covariances[:, :8, :8])
    others.append(replace(fitted, prediction=stored).abundance("west", time=2004))
    monkeypatch.setattr(grids, "_MOST_PAIRS", 5)
    many = fit(survey, *fitted.problem.bases, formula=FORMULA)
    assert "pairs of a region and a time" in " ".join(many.warnings)
    others += [many.abundance("west", time=2004), densurf.totals(many, time=2004)["west"]]
    for other in others:
        assert [other.abundance, other.se, other.se_plug_in] == approx(
            [alone.abundance, alone.se, alone.se_plug_in], rel=1e-4
        )


def test_a_table_of_totals_says_when_it_is_a_mean_over_times(fitted):
    table = densurf.totals(fitted).table
    assert table.index.name == "mean over 5 values of year"
    assert table.loc["west", "se"] == approx(fitted.abundance("west").se)
    assert densurf.totals(fitted, time=2004).table.index.name == "year 2004"


def test_ratios_and_trends_have_the_errors_of_counts_and_none_of_a_shared_multiplier(survey, means):
    counts = survey.segments.groupby("year")["count"].agg(["sum", "mean"])
    series = densurf.totals(means, by="time")
    ratio, trend = series.ratio(2007, 2001), series.trend(first=2002)
    assert ratio.estimate == approx(counts["mean"][2007] / counts["mean"][2001], rel=1e-4)
    # The multiplier's log-normal error shrinks the rest a little.
    assert ratio.log_se == approx(np.sqrt(1 / counts["sum"][2007] + 1 / counts["sum"][2001]), rel=0.03)
    slopes = np.polyfit(YEARS[1:], np.eye(4), 1)[0]
    assert trend.estimate == approx(np.exp(slopes @ np.log(counts["mean"].iloc[1:])), rel=1e-4)
    assert trend.log_se == approx(np.sqrt(slopes**2 @ (1 / counts["sum"].iloc[1:])), rel=0.03)
    with pytest.raises(InputError, match="two or more of the times"):
        series.trend(first=2007)
    with pytest.raises(InputError, match='by="time"'):
        densurf.totals(means).trend()


def test_each_times_design_based_estimate_is_that_of_its_own_survey():
    table = hauls().assign(**{"Region.Label": lambda table: np.where(table["x"] < 40, "west", "east")})
    table = table[(table["year"] != 2005) | (table["x"] >= 40)]
    strata = pd.DataFrame({"Region.Label": ["west", "east"], "Area": [4000.0, 6000.0]})
    with pytest.warns(densurf.DensurfWarning, match="'west' was not surveyed in '2005'"):
        found = densurf.design_based(survey_of(table, table["count"], strata=strata), time="year")
    for year, own in table.groupby("year"):
        alone = quietly(densurf.design_based, survey_of(own, own["count"], strata=strata))
        assert vars(found.times[str(year)].total) == approx(vars(alone.total))
    east = [each.strata["east"] for each in found.times.values()]
    assert found.strata["east"].abundance == approx(np.mean([each.abundance for each in east]))
    errors = [each.abundance * each.cv for each in (found.strata["east"], *east)]
    assert errors[0] == approx(np.linalg.norm(errors[1:]) / 5)
    assert found.total.area == approx(10_000)


def test_years_are_not_pooled_in_silence(survey):
    for each in (survey, replace(survey, grid=None)):
        assert 'time = "year"' in " ".join(quietly(densurf.design_based, each).warnings)
    assert not densurf.design_based(survey, time="year").warnings


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("family", ["poisson", "delta_gamma"])
def test_spatial_indicators_have_the_errors_of_their_coefficients(survey, family, method):
    """By differences in the coefficients, with their covariance from the information of a GLM."""
    found = fit(survey, family=family, formula="x + y", time="year", method=method)
    grid, problem, optimum = survey.grid, found.problem, found.optimum
    designs, reml = problem.designs(grid), method == "reml"
    start = optimum.latent if reml else optimum.theta[: len(problem.effect_names)]
    covariance = (
        found.solve_latent(np.eye(len(start))) if reml else optimum.covariance[: len(start), : len(start)]
    )

    def indicators(effects):
        etas = np.concatenate([(design if reml else fixed) @ effects for fixed, design in designs])
        densities = problem.family.moments(etas, optimum.family_theta(problem))[0]
        weights = densities * grid["area"]
        centre = np.average(grid[["x", "y"]], axis=0, weights=weights)
        return np.array([*centre, np.log(weights.sum() / np.average(densities, weights=weights))])

    steps = 1e-5 * np.eye(len(start))
    jacobian = np.array([indicators(start + step) - indicators(start - step) for step in steps]).T / 2e-5
    row = found.spatial_indicators.loc["2004"]
    assert [row["centre_x"], row["centre_y"], np.log(row["area_occupied"])] == approx(indicators(start))
    assert row[["centre_x_se", "centre_y_se", "area_occupied_log_se"]].tolist() == approx(
        np.sqrt(np.diagonal(jacobian @ covariance @ jacobian.T)), rel=1e-3
    )


def test_replicates_are_labelled_by_time_and_region(means):
    boot = quietly(densurf.bootstrap, means, 40, kind="parametric", threads=1)
    table = boot.replicates_by_total
    one = table[(table["time"] == "2004") & (table["region"] == "west")]["abundance"]
    estimate = boot.abundance("west", time=2004)
    assert one.mean() == approx(estimate.abundance, rel=0.04)
    assert one.std() / estimate.abundance == approx(estimate.components["bootstrap"])
    sums = table.dropna(subset=["time", "region"]).groupby("replicate")["abundance"].sum()
    np.testing.assert_allclose(sums / 5, boot.replicates["abundance"])
    # 0.1.0 kept no region at a time.
    old = replace(
        boot, arrays={k: v[:, :8] if k in ("abundance", "plug_in") else v for k, v in boot.arrays.items()}
    )
    old = densurf.Bootstrap.from_state(old.to_state(), means)
    assert old.abundance(time=2004) == boot.abundance(time=2004)
    assert np.isnan(old.abundance("west", time=2004).cv)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_each_peel_is_the_cold_fit_of_the_earlier_years(survey, field, method):
    whole = fit(survey, field, formula=FORMULA, method=method)
    found, differences = quietly(densurf.retrospective, whole, 2), []
    for peel, last in ((1, 2005), (2, 2004)):
        cold = fit(surveyed(hauls().query(f"year <= {last}")), field, formula=FORMULA, method=method)
        own, expected = found.table.query(f"peel == {peel}"), densurf.totals(cold, by="time").table
        np.testing.assert_allclose(own[["abundance", "cv"]], expected[["abundance", "cv"]], rtol=1e-3)
        differences.append(cold.abundance(time=last).abundance / whole.abundance(time=last).abundance - 1)
    assert found.mohns_rho == approx(np.mean(differences), abs=1e-3)


def test_a_model_that_misses_a_decline_has_a_positive_rho(survey):
    assert quietly(densurf.retrospective, fit(survey, time="year")).mohns_rho > 0.05


def test_a_retrospective_that_cannot_be_made_is_refused(survey, means):
    with pytest.raises(InputError, match="at most 3"):
        densurf.retrospective(means, 4)
    with pytest.raises(InputError, match='time = "year"'):
        densurf.retrospective(fit(survey))


def test_a_forecast_sees_nothing_of_its_own_time_or_any_later(survey):
    models = {"trend": Model((), "poisson", "year"), "level": Model((RandomIntercept(on="year"),), "poisson")}
    options = {"forecast": "year", "folds": 2, "draws": 2000, "threads": 1}
    found = quietly(densurf.compare, survey, models, **options)
    table = hauls()
    changed = surveyed(table.assign(count=table["count"] * np.where(table["year"] >= 2005, 9, 1)))
    first, other = (
        each.totals.query("label == '2005'")["mean"].tolist()
        for each in (found, quietly(densurf.compare, changed, models, **options))
    )
    assert first == approx(other, rel=1e-6)
    slope = fit(surveyed(table.query("year < 2005")), formula="year", time="year").coefficients["estimate"]
    assert first[0] == approx((table["year"] == 2005).sum() * np.exp(slope @ [1, 2005]), rel=0.01)
    assert found.totals["observed"][:2].tolist() == table.groupby("year")["count"].sum().tolist()[-2:]
    assert found.summary()["segments"] == (table["year"] >= 2005).sum()
    with pytest.raises(InputError, match=r"cannot forecast.*random_walk"):
        densurf.compare(survey, {"means": Model((), "poisson", FORMULA)}, **options)


def test_a_study_scores_each_time_as_a_fit_of_that_survey_would(survey, fitted, tmp_path):
    region = Region([[0, 0], [100, 0], [100, 100], [0, 100]], spacing=20, units="km")
    models = {"means": Model((), "poisson", FORMULA), "slope": Model((), "poisson", FORMULA + " + y")}
    truths = {"moving": Truth(fitted), "plain": Truth(fit(survey, formula="x", time="year"), region=region)}
    study = Study(truths, {"hauls": Effort(survey)}, models, replicates=3)
    found = quietly(simulate, study, threads=1)
    rows = found.replicates_by_time.query("truth == 'moving' and replicate == 2").set_index("estimator")
    again = study.survey(2, truth="moving").survey
    expected = densurf.index(
        fit(again, formula=FORMULA + " + y", time="year"), densurf.design_based(again, time="year")
    )
    np.testing.assert_allclose(
        rows.loc["slope", ["abundance", "cv"]], expected[["abundance", "cv"]], rtol=1e-3
    )
    np.testing.assert_allclose(rows.loc["design_based", "abundance"], expected["design_based"])
    truth = densurf.totals(fitted, by="time").table["plug_in"]
    np.testing.assert_allclose(rows.loc["ensemble", "true_abundance"], truth)
    own = found.replicates_by_time.query("truth == 'moving' and estimator == 'means' and time == '2004'")
    bias = found.times.loc[("moving", "hauls", "means", "2004"), "bias"]
    assert bias == approx(own["abundance"].mean() / truth["2004"] - 1)
    assert found.surveys.loc[("moving", "hauls"), "true_abundance"] == approx(truth.mean())
    save_simulation(found, tmp_path)
    assert len(pd.read_csv(tmp_path / "times.csv")) == 2 * 6 * 6
    assert "means at each time" in (tmp_path / "report.html").read_text()


def test_a_generated_design_surveys_a_delta_truth_anew_at_each_time(survey):
    truth = fit(survey, family=densurf.DeltaGamma(link="poisson"), formula=FORMULA, time="year")
    region = Region([[0, 0], [100, 0], [100, 100], [0, 100]], spacing=20, units="km")
    design = Photographs(spacing=2, interval=2, area=1)
    simulated = Study({"fit": Truth(truth)}, {"photos": design}, region=region).survey(0)
    by_year = simulated.survey.segments.groupby("year")["count"]
    np.testing.assert_allclose(by_year.mean() * 10_000, list(simulated.times.values()), rtol=0.06)
    zeros = survey.segments.groupby("year")["count"].agg(lambda counts: np.mean(counts == 0))
    np.testing.assert_allclose(by_year.agg(lambda counts: np.mean(counts == 0)), zeros, atol=0.025)


def test_a_run_over_time_writes_its_index(tmp_path):
    hauls().drop(columns="Transect.Label").to_csv(tmp_path / "hauls.csv", index=False)
    cells(5).assign(zone=lambda grid: np.where(grid["x"] < 40, "=west", "all")).to_csv(
        tmp_path / "grid.csv", index=False
    )
    (tmp_path / "run.toml").write_text(
        """
        retrospective = { peels = 2 }
        diagnostics = { simulations = 0 }
        [survey]
        segments = "hauls.csv"
        grid = "grid.csv"
        transect = "plot"
        response = "count"
        units = "km"
        regions = "zone"
        [models.field]
        family = "poisson"
        formula = "factor(year) * x"
        time = "year"
        terms = [{ basis = "spde", max_edge = 30, anisotropy = true }]
        """
    )
    results = quietly(densurf.run, tmp_path / "run.toml", tmp_path / "out")
    table, model = pd.read_csv(tmp_path / "out" / "index.csv"), results.fits["field"]
    assert list(table["region"].unique()) == ["all regions", "'=west", "all"]
    whole = table[table["region"] == "all regions"].set_index("time")
    np.testing.assert_allclose(whole["design_based"], 10_000 * hauls().groupby("year")["count"].mean())
    assert whole.loc[2004, ["lower", "upper"]].tolist() == approx(
        whole.loc[2004, "abundance"] * np.exp(np.array([-1.959964, 1.959964]) * whole.loc[2004, "log_se"])
    )
    covariance = pd.read_csv(tmp_path / "out" / "index_covariance.csv").query("region == 'all regions'")
    assert covariance["covariance"].sum() / 25 == approx(model.abundance().se ** 2, rel=1e-5)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())["models"]["field"]
    assert (
        summary["times"]["2004"]["regions"]["all"]["abundance"] == model.abundance("all", time=2004).abundance
    )
    assert summary["retrospective"]["mohns_rho"] == results.retrospectives["field"].mohns_rho
    assert (
        summary["changes"]["trend"]["interval"][0] < 0.93 and summary["changes"]["trend"]["estimate"] > 0.85
    )
    loaded = densurf.load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.index, results.index)
    assert loaded.retrospectives["field"].summary() == summary["retrospective"]
    report = (tmp_path / "out" / "report.html").read_text()
    for caption in ("The range in each direction", "The centre of gravity", "The index refitted", "Trend"):
        assert caption in report
    assert "could not" not in report
