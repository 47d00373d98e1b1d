"""Fixed effects that are very steep or infinite, whose numerical leftovers must not pass for estimates."""

import json

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import joint
from tests.surveys import cells, fit, message, plots, poisson_survey, quietly, survey_of


def falling(reach):
    """Counts that end within a fiftieth of `reach` = 10, beyond which their means underflow."""
    distance = np.linspace(0, reach, int(200 * reach))
    counts = np.random.default_rng(0).poisson(2.5 * np.exp(-22 * distance**2))
    return pd.DataFrame({"d2": distance**2, "area": 1.0, "count": counts})


def poisson_regression(table):
    """By scoring on the near rows alone, since the rest add nothing."""
    near = table[table["d2"] < 3]
    columns, effects = np.column_stack([np.ones(len(near)), near["d2"]]), np.zeros(2)
    for _ in range(50):
        means = np.exp(columns @ effects)
        covariance = np.linalg.inv(columns.T @ (means[:, None] * columns))
        effects = effects + covariance @ columns.T @ (near["count"] - means)
    return np.column_stack([effects, np.sqrt(np.diag(covariance))])


def fit_falling(table, **options):
    return fit(survey_of(table, table["count"], table[["d2", "area"]]), formula="d2", **options)


@pytest.mark.parametrize("reach", [2, 10, 40])
def test_means_that_underflow_leave_the_poisson_regression(reach):
    table = falling(reach)
    fitted = fit_falling(table)
    np.testing.assert_allclose(fitted.coefficients, poisson_regression(table), rtol=2e-3)
    total = table["count"].sum()
    assert (fitted.abundance().plug_in, fitted.abundance().cv) == pytest.approx(
        (total, total**-0.5), rel=2e-3
    )
    together = joint.fit(joint.Likelihood("n", table, "count", joint.Effects("b", "d2"), "poisson"))
    np.testing.assert_allclose(together.coefficients[["estimate", "se"]], fitted.coefficients, rtol=2e-3)


@pytest.mark.parametrize(
    "options", [{"family": "tweedie"}, {"family": "negative_binomial"}, {"method": "reml"}], ids=str
)
def test_far_rows_change_no_fit(options):
    table = falling(10)
    table["count"] = table["count"] * np.random.default_rng(1).integers(1, 5, len(table))
    whole, near = (fit_falling(rows, **options) for rows in (table, table[table["d2"] < 2]))
    np.testing.assert_allclose(whole.coefficients, near.coefficients, rtol=5e-3)
    assert 0 < whole.deviance_explained < 1


def test_a_steep_fit_can_be_bootstrapped():
    fitted = fit_falling(falling(10))
    replicates = quietly(densurf.bootstrap, fitted, replicates=100, seed=1, kind="parametric")
    assert replicates.converged.all()
    assert replicates.abundance().cv == pytest.approx(fitted.abundance().cv, rel=0.25)


def yearly(share_in_2019):
    rng = np.random.default_rng(0)
    hauls = plots(240).assign(year=np.repeat([2018, 2019, 2020], 80))
    caught = rng.random(240) < np.where(hauls["year"] == 2019, share_in_2019, 0.6)
    grid = pd.DataFrame({"year": [2018, 2019, 2020]}).merge(cells(4), how="cross")
    return survey_of(hauls, caught * rng.gamma(2, 50, 240), grid)


def test_an_empty_year_is_zero_with_no_cv():
    survey = yearly(0)
    fitted = fit(survey, family="tweedie", formula="factor(year)", time="year")
    replicates = quietly(densurf.bootstrap, fitted, replicates=10, seed=1)
    together = quietly(densurf.ensemble, {"a": fitted, "b": replicates})
    for result in (fitted, replicates, together):
        summary = json.loads(json.dumps(result.summary(), allow_nan=False))["times"]["2019"]
        assert (summary["abundance"], summary["cv"], summary["interval"]) == (0, None, None)
        empty = result.cells.query("year == 2019")
        assert (empty["abundance"] == 0).all()
        assert empty["cv"].isna().all()
    expected = 1e4 * survey.segments.query("year == 2020")["count"].mean()
    assert fitted.abundance(time=2020).abundance == pytest.approx(expected, rel=1e-3)


def test_a_year_with_a_catch_in_every_haul_is_usable():
    survey = yearly(1)
    fitted = fit(survey, family="delta_gamma", formula="factor(year)", time="year")
    assert "encounter as certain there. The total is usable" in message(fitted, "separation")
    expected = 1e4 * survey.segments.query("year == 2019")["count"].mean()
    assert fitted.abundance(time=2019).abundance == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("family", ["tweedie", "delta_gamma", "delta_lognormal"])
def test_deviance_explained_has_no_unit(family):
    hauls, rng = plots(), np.random.default_rng(0)
    catch = rng.gamma(rng.poisson(np.exp(hauls["x"] / 30 - 1.5)) + 1e-300, 2.0)
    fits = [fit(survey_of(hauls, unit * catch), family=family, formula="x") for unit in (1e-3, 1, 1e3)]
    explained = [fitted.deviance_explained for fitted in fits]
    assert explained == pytest.approx([explained[1]] * 3, abs=1e-4)
    if family == "tweedie":
        power = fits[1].family_parameters["power"]

        def deviance(mean):
            pieces = catch ** (2 - power) / (1 - power) + mean ** (2 - power)
            return np.sum(pieces / (2 - power) - catch * mean ** (1 - power) / (1 - power))

        assert explained[1] == pytest.approx(1 - deviance(fits[1].fitted) / deviance(catch.mean()), abs=1e-4)
        assert abs(fits[0].deviance_explained_refitted - fits[2].deviance_explained_refitted) > 0.05


def test_a_few_huge_catches_that_the_model_discounts_are_named():
    hauls = plots()
    catch = np.random.default_rng(0).gamma(4, 1, 300)
    assert not message(fit(survey_of(hauls, catch), family="lognormal"), "fitted_sum")
    catch[10:16] = 1000
    assert "rows 11, 12" in message(fit(survey_of(hauls, catch), family="lognormal"), "fitted_sum")


@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_a_total_that_overflows_gives_only_densurfs_own_warnings(tmp_path):
    far = cells(12).assign(x=lambda grid: 1000 * grid["x"], y=lambda grid: 1000 * grid["y"] - 50_000)
    survey = poisson_survey(grid=pd.concat([cells(), far], ignore_index=True))
    survey.segments.to_csv(tmp_path / "plots.csv", index=False)
    survey.grid.assign(x=survey.grid["x"].mask(survey.grid["x"] > 100, -survey.grid["x"])).to_csv(
        tmp_path / "grid.csv", index=False
    )
    (tmp_path / "run.toml").write_text(
        'survey = { segments = "plots.csv", grid = "grid.csv", transect = "plot", response = "count", '
        'units = "km" }\nbootstrap.replicates = 10\n'
        'models.plane = { family = "poisson", formula = "x + y" }\nmodels.flat.family = "poisson"\n'
    )
    results = densurf.run(tmp_path / "run.toml", tmp_path / "out")
    assert list(results.bootstraps) == ["flat"]
    assert any("plane: The total is not a number below" in warning for warning in results.warnings)
