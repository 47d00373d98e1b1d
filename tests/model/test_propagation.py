"""Each total and each cell carries the errors of the detection and multipliers that bear on it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import densurf
from tests.distance.distance_surveys import population

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")
CELLS = pd.DataFrame({"x": np.arange(5.0, 60, 10), "y": 0.0, "area": 100.0, "side": np.repeat([1, 2], 3)})


def rough_in_the_east(seed=1, density=0.6):
    """Sixty lines in a row. The eastern third are in rough seas, where the detection scale is halved."""
    rng = np.random.default_rng(seed)
    segments, animals = population(rng, density, transects=60)
    segments = segments.assign(x=np.arange(60.0), y=0.0, rough=(np.arange(60) >= 40) * 1.0)
    animals = animals.merge(segments[["Sample.Label", "x", "rough"]])
    animals["size"] = 1.0 + rng.poisson(1, len(animals))
    chance = np.exp(-((animals["distance"] * (1 + animals["rough"]) / 0.5) ** 2) / 2)
    seen = rng.random(len(animals)) < chance * (0.65 + 0.35 * np.cos(animals["x"] / 6))
    return segments, animals[seen].drop(columns="x")


def test_each_year_has_the_cv_of_its_own_multiplier():
    years = np.repeat([2020, 2021], 30)
    plots = pd.DataFrame({"x": np.arange(60.0), "y": 0.0, "area": 1.0, "year": years})
    plots["count"] = np.random.default_rng(1).poisson(20, 60)
    survey = densurf.read_survey(plots, grid=CELLS, transect="plot", response="count", units="km")
    seen = densurf.Multiplier({2020: 0.9, 2021: 0.5}, cv={2020: 0.02, 2021: 0.4}, by="year")
    fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year", multipliers={"g0": seen})
    counts, cvs = plots.groupby("year")["count"].sum().to_numpy(), np.array([0.02, 0.4])
    sizes = counts / 30 * 600 / [0.9, 0.5]
    variances = sizes**2 * (1 / counts + cvs**2)
    for model in (fit, densurf.ensemble({"one": fit, "other": fit})):
        found = densurf.totals(model, by="time")
        scaled = found.covariance.to_numpy() / np.sqrt(np.outer(variances, variances))
        assert scaled == pytest.approx(np.eye(2), abs=1e-3)
        assert model.abundance().cv == pytest.approx(np.sqrt(variances.sum()) / sizes.sum(), rel=1e-3)
        assert list(model.cells["cv"]) == pytest.approx(np.repeat(np.sqrt(variances) / sizes, 6), rel=1e-3)
    drawn = densurf.predictive(fit, 1000)
    yearly = np.array([drawn.abundance(time=year).draws for year in (2020, 2021)])
    assert yearly.std(axis=1) == pytest.approx(np.sqrt(variances), rel=0.1)
    assert abs(np.corrcoef(yearly)[0, 1]) < 0.1
    assert drawn.abundance().draws == pytest.approx(yearly.mean(axis=0))
    photographed = drawn.counts(fit.cells[["x", "y", "area", "year"]], by="year")
    assert list(photographed.sd) == pytest.approx(np.sqrt(variances + sizes), rel=0.1)
    assert densurf.bootstrap(fit, 4).abundance(time=2021).components["multipliers"] == pytest.approx(
        0.4, 1e-3
    )


@pytest.mark.parametrize(
    "options",
    [
        {"family": "tweedie"},
        {"family": "negative_binomial", "method": "reml", "response": "groups"},
        {"family": "tweedie", "response": "horvitz_thompson"},
        {"family": "delta_gamma", "method": "reml"},
        {"family": "delta_lognormal", "response": "horvitz_thompson"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_the_delta_method_is_the_derivative_of_a_refit(options):
    survey = densurf.read_survey(*rough_in_the_east(), grid=CELLS, regions="side", units="km")
    formula = "rough + size" if "horvitz" in options.get("response", "") else "rough"
    detection = densurf.fit_detection(survey, formula=formula, truncation=1.0)
    fit = densurf.fit(survey, densurf.ThinPlate(on="x", k=6), detection=detection, **options)
    steps = 0.02 * np.linalg.cholesky(detection.covariance).T
    refits = densurf.bootstrap(fit, 2 * len(steps), draws=detection.estimates + np.vstack([steps, -steps]))
    errors = np.linalg.norm(np.subtract(*np.split(refits.arrays["abundance"], 2)) / 0.04, axis=0)
    found = [fit.abundance(region) for region in (None, 1, 2)]
    np.testing.assert_allclose([one.abundance * one.components["detection"] for one in found], errors, 0.01)
    west = fit.predict(CELLS[:3]).abundance()
    assert west.components == pytest.approx(found[1].components, rel=1e-3)


def test_trackline_detection_by_group_size_divides_each_sighting():
    rng = np.random.default_rng(2)
    segments, animals = population(rng, 4.0, transects=30)
    animals["size"] = 1.0 + rng.poisson(2, len(animals))
    visible = rng.random(len(animals)) < np.exp(-(animals["distance"] ** 2) / 0.5)
    seen = rng.random((2, len(animals))) < (visible * special.expit(animals["size"] - 3)).to_numpy()
    rows = [animals.assign(observer=at + 1, detected=own)[seen.any(axis=0)] for at, own in enumerate(seen)]
    survey = densurf.read_survey(segments, pd.concat(rows), grid=CELLS[["area"]], units="km")
    detection = densurf.fit_detection(survey, truncation=1.0, observers="independent")
    both = {"trackline": densurf.fit_double_observer(survey, detection, formula="size")}
    options = {"family": "poisson", "detection": detection, "multipliers": both}
    found = densurf.fit(survey, response="horvitz_thompson", **options).abundance()
    design = densurf.design_based(survey, detection, multipliers=both)
    assert found.abundance == pytest.approx(design.abundance, rel=1e-5)
    assert found.abundance == pytest.approx(4 * 3 * 600, rel=2 * design.cv)
    assert found.components["multipliers"] == pytest.approx(design.total.cv_multipliers, rel=1e-3)
    assert found.components["detection"] == pytest.approx(design.total.cv_detection, rel=1e-3)
    with pytest.raises(densurf.InputError, match="horvitz_thompson"):
        densurf.fit(survey, **options)
