import numpy as np
import pandas as pd
import pytest
from scipy import stats

import densurf
from densurf.engine.optimiser import Status
from densurf.inference.bootstrap.spread import percentiles, sd_error
from densurf.inference.bootstrap.transects import Reweighted
from tests.jobs.jobs import fit_of, small_fit, tables

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def plots(counts, **columns):
    table = pd.DataFrame({"count": counts, "area": 2.0, "x": np.arange(len(counts)), "y": 0.0, **columns})
    grid = pd.DataFrame({"x": [0.0, 1.0], "y": 0.0, "area": [30.0, 70.0]})
    return densurf.read_survey(table, grid=grid, transect="plot", response="count", units="km")


def test_new_poisson_counts_have_the_poisson_spread():
    counts = np.random.default_rng(1).poisson(5, 40)
    found = densurf.bootstrap(densurf.fit(plots(counts), family="poisson"), 2000)
    error = found.summary()["bootstrap"]["monte_carlo_error"]["sd"]
    assert found.sd == pytest.approx(100 / 80 * np.sqrt(counts.sum()), abs=3 * error)
    assert list(found.cells["bootstrap_cv"]) == pytest.approx([found.sd / found.abundance().abundance] * 2)
    assert found.warnings == ()


def test_resampled_transects_have_the_stratified_spread():
    counts = np.random.default_rng(2).poisson(np.repeat([3, 30], 20))
    labels = {"Transect.Label": np.tile(np.arange(20) // 2, 2), "Region.Label": np.repeat(["a", "b"], 20)}
    found = densurf.bootstrap(
        densurf.fit(plots(counts, **labels), family="poisson"), 2000, kind="nonparametric"
    )
    variance = sum(10 * stratum.var() for stratum in counts.reshape(2, 10, 2).sum(axis=2))
    assert found.sd == pytest.approx(100 / 80 * np.sqrt(variance), rel=0.05)


def test_a_transect_replicate_is_the_analysis_of_its_resampled_tables():
    given = tables()
    survey = densurf.read_survey(**given, units="km")

    def analyse(survey):
        detection = densurf.fit_detection(survey, truncation=0.4)
        return densurf.fit(survey, family="poisson", formula="x", detection=detection)

    fit = analyse(survey)
    times = Reweighted(fit, "nonparametric", 4, 1)(range(3, 4)).batch.weights[0]
    copies = [
        {
            name: given[name].assign(**{"Sample.Label": given[name]["Sample.Label"] + f"-{copy}"})
            for name in ("segments", "observations")
        }
        for copy in range(int(times.max()))
    ]
    segments = pd.concat([each["segments"][times > copy] for copy, each in enumerate(copies)])
    seen = pd.concat([each["observations"] for each in copies]).drop(columns="object")
    resampled = densurf.read_survey(
        segments, seen[seen["Sample.Label"].isin(segments["Sample.Label"])], grid=given["grid"], units="km"
    )
    found = densurf.bootstrap(fit, 4, kind="nonparametric").replicates["abundance"][3]
    assert found == pytest.approx(analyse(resampled).abundance().abundance, rel=1e-4)


def test_the_detection_bootstrap_agrees_with_the_delta_method_and_joins_the_other_sources():
    fit = fit_of(multipliers={"availability": densurf.Multiplier(0.5, cv=0.1)})
    found, delta = densurf.bootstrap(fit, 1000).abundance(), fit.abundance()
    assert found.components["bootstrap"] == pytest.approx(delta.components["detection"], rel=0.08)
    squares = (delta.se / delta.abundance) ** 2 + found.components["bootstrap"] ** 2 + 0.1**2
    assert found.cv == pytest.approx(np.sqrt(squares))


def test_new_fields_give_the_fits_own_error():
    fit = fit_of(term=densurf.SPDE(max_edge=3))
    found = densurf.bootstrap(fit, 200, kind="parametric", new_field=True)
    table = found.replicates
    assert table["truth"].std() > 3 * (table["abundance"] - table["truth"]).std()
    assert found.sd == pytest.approx(fit.abundance().se, rel=0.35)


def test_replicates_with_no_animals_are_counted_and_void_the_cv():
    found = densurf.bootstrap(densurf.fit(plots([1, 1] + [0] * 20), family="poisson"), 1000)
    empty = int((found.arrays["status"] == Status.NO_DATA).sum())
    assert stats.binomtest(empty, 1000, np.exp(-2)).pvalue > 0.01
    assert f"{empty} had no positive observation" in found.warnings[0]
    assert found.summary()["cv"] is None


def test_a_wild_replicate_is_kept_and_its_share_given():
    fit = small_fit()
    draws = fit.detection.estimates + np.r_[-3.0, np.linspace(-0.05, 0.05, 59)][:, None]
    found = densurf.bootstrap(fit, 60, draws=draws)
    assert list(np.flatnonzero(found.replicates["wild"])) == [0]
    assert found.sd == pytest.approx(found.replicates["abundance"].std())
    assert "1 of 60 bootstrap replicates are wild" in found.warnings[0]
    assert "100% of the variance" in found.warnings[0]


def test_new_counts_about_a_surface_that_was_mostly_unseen_are_flagged():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        {"site": np.arange(30), "area": 1.0, "count": rng.poisson(50 * rng.lognormal(0, 0.6, 30))}
    )
    table = table.assign(x=table["site"] * 1.0, y=table["site"] % 2 * 1.0)
    grid = pd.DataFrame({"x": np.arange(0, 30, 0.5), "y": 6.0, "area": 1.0})
    survey = densurf.read_survey(table, grid=grid, transect="plot", response="count", units="km")
    fit = densurf.fit(survey, densurf.SPDE(max_edge=2, range=3, sd=0.6), family="poisson")
    assert "its CV is too small" in densurf.bootstrap(fit, 50).warnings[-1]


@pytest.mark.parametrize("other_cv", [0.0, 0.2])
def test_percentiles_and_their_monte_carlo_errors(other_cv):
    samples = np.random.default_rng(4).lognormal(0, 0.3, (200, 1000))
    ends, errors = np.array([percentiles(values, other_cv) for values in samples]).transpose(1, 0, 2)
    spread = np.sqrt(0.09 + np.log1p(other_cv**2))
    assert ends.mean(axis=0) == pytest.approx(stats.lognorm(spread).ppf([0.025, 0.975]), rel=0.01)
    assert errors.mean(axis=0) == pytest.approx(ends.std(axis=0), rel=0.2)
    assert np.mean([sd_error(each) for each in samples]) == pytest.approx(samples.std(axis=1).std(), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "from 2 to"),
        ({"replicates": 10**8}, "from 2 to"),
        ({"kind": "transect"}, "no kind of bootstrap"),
        ({"new_field": True}, "belongs to the parametric"),
        ({"draws": np.zeros((3, 1))}, "3 draws for 500"),
        ({"draws": np.zeros((500, 2))}, "a column for each"),
        ({"seed": -1}, "The seed is -1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(densurf.InputError, match=message):
        densurf.bootstrap(small_fit(), **options)
