"""Combinations of units, transects, responses and bootstraps, each against a sum done by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import densurf
from tests.distance.distance_surveys import from_distances, half_normal_quantiles, population
from tests.inference.test_bootstrap import plots
from tests.model.test_propagation import CELLS, rough_in_the_east

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def effective_area(transect, effort, scale, left, right):
    if transect == "line":
        return (
            effort
            * scale
            * np.sqrt(2 * np.pi)
            * np.diff(special.erf(np.array([left, right]) / scale / 2**0.5))
        )
    return -effort * 2 * np.pi * scale**2 * np.diff(np.exp(-(np.array([left, right]) ** 2) / 2 / scale**2))


@pytest.mark.parametrize("transect", ["line", "point"])
@pytest.mark.parametrize("binned", [False, True])
def test_mixed_units_visits_bins_and_left_truncation_reach_the_cells(transect, binned):
    rng = np.random.default_rng(1)
    segments, animals = population(rng, 8.0, transect=transect, transects=40)
    seen = animals[rng.random(len(animals)) < np.exp(-(animals["distance"] ** 2) / 0.5)]
    count, effort = seen["distance"].between(0.1, 0.9).sum(), segments["Effort"].sum()
    seen = seen.assign(distance=1000 * seen["distance"])
    if binned:
        begin = seen.pop("distance") // 100 * 100
        seen = seen.assign(distbegin=begin, distend=begin + 100)
    if transect == "line":
        segments["Effort"] /= 1.852
    units = {"effort": "nmi", "distance": "m", "area": "ha"}
    grid = pd.DataFrame({"area": [2e4, 3e4]})
    survey = densurf.read_survey(segments, seen, grid=grid, transect=transect, units=units)
    detection = densurf.fit_detection(survey, left_truncation=100, truncation=900)
    fit = densurf.fit(survey, family="poisson", detection=detection)
    per_km2 = count / effective_area(transect, effort, np.exp(detection.estimates[0]) / 1000, 0.1, 0.9).item()
    assert per_km2 == pytest.approx(8.0, rel=2.5 * fit.abundance().cv)
    assert fit.abundance().abundance == pytest.approx(500 * per_km2, rel=1e-5)
    assert list(fit.cells["density"]) == pytest.approx([per_km2 / 100] * 2, rel=1e-5)
    assert densurf.design_based(survey, detection).density == pytest.approx(per_km2 / 100, rel=1e-5)


def test_a_sampling_fraction_is_applied_or_named():
    segments, seen = rough_in_the_east()
    whole, halved = (
        densurf.read_survey(table, seen, grid=CELLS, units="km")
        for table in (segments, segments.assign(**{"Sample.Fraction": 0.5}))
    )
    detection = densurf.fit_detection(whole, truncation=1.0)
    both_sides = densurf.design_based(whole, detection).abundance
    for multiplier in (None, 0.5, densurf.Multiplier(column="Sample.Fraction")):
        options = {"detection": detection, "multipliers": multiplier and {"sides": multiplier}}
        fit, design = (
            densurf.fit(halved, family="poisson", **options),
            densurf.design_based(halved, **options),
        )
        for found in (fit, design):
            assert ("'Sample.Fraction'" in " ".join(found.warnings)) == (multiplier is None)
        expected = both_sides * (2 if multiplier else 1)
        assert [fit.abundance().abundance, design.abundance] == pytest.approx([expected] * 2, rel=1e-5)


def test_distances_that_were_never_searched_are_named():
    distances = half_normal_quantiles(300)
    begin = np.floor(5 * distances[(distances > 0.2) & (distances < 0.6)]) / 5
    cases = {
        "left_truncation = 0.2": from_distances(
            distances[distances >= 0.2] + 0.2 - distances[distances >= 0.2][0]
        ),
        "set truncation = 0.6": from_distances(distbegin=begin, distend=begin + 0.2),
    }
    for remedy, survey in cases.items():
        key = "uniform" if "0.6" in remedy else "half_normal"
        assert remedy in " ".join(densurf.fit_detection(survey, key=key, truncation=1.0).warnings)
    middles = np.floor(20 * distances) / 20 + 0.025
    for survey in (from_distances(distances), from_distances(middles)):
        assert densurf.fit_detection(survey, truncation=2.0).warnings == ()


def test_a_plot_does_not_count_what_nobody_detected():
    seen = pd.DataFrame(
        {"Sample.Label": list("abcc"), "observer": 1, "detected": [1, 1, 1, 0], "object": range(4)}
    )
    segments = pd.DataFrame({"Sample.Label": list("abc"), "area": 1.0})
    survey = densurf.read_survey(segments, seen, grid=CELLS[["area"]], transect="plot", units="km")
    assert densurf.fit(survey, family="poisson").abundance().abundance == pytest.approx(600, rel=1e-5)
    assert densurf.design_based(survey).abundance == pytest.approx(600)


def test_cells_that_repeat_within_a_time_are_not_summed_in_silence():
    survey = plots(np.arange(20) % 4 + 1, year=np.repeat([1, 2], 10))
    fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
    cells = pd.DataFrame({"x": np.arange(10.0), "y": 0.0, "area": 1.0})
    with pytest.raises(densurf.InputError, match="once for each 'year'"):
        fit.predict(pd.concat([cells.assign(season=season) for season in "ab"]))
    with pytest.warns(densurf.DensurfWarning, match="47% of the cells lie where an earlier one does"):
        densurf.fit(survey, family="poisson").predict(
            pd.concat([cells.assign(year=1), cells[1:].assign(year=2)])
        )


def test_a_random_intercept_left_out_of_the_grid_gives_the_factor_that_it_costs():
    rng = np.random.default_rng(1)
    lines = np.arange(400) // 4
    counts = rng.poisson(20 * rng.lognormal(0, 1, 100)[lines])
    term = densurf.RandomIntercept(on="line", absent="zero")
    fit = densurf.fit(plots(counts, line=lines), term, family="poisson")
    (check,) = (check for check in fit.checks if check.name == "absent_term")
    factor = float(check.cause.split("= ")[1].split()[0])
    assert fit.abundance().abundance * factor == pytest.approx(100 * counts.mean() / 2, rel=0.1)
    assert factor > 1.3


@pytest.mark.parametrize("response", ["groups", "horvitz_thompson"])
def test_transects_under_a_borrowed_detection_function_carry_its_variance(response):
    segments, seen = rough_in_the_east(density=2.0)
    survey = densurf.read_survey(segments, seen, grid=CELLS, units="km")
    other = densurf.read_survey(*rough_in_the_east(seed=2, density=0.3), units="km")
    detection = densurf.fit_detection(other, truncation=1.0)
    fit = densurf.fit(survey, family="poisson", response=response, detection=detection)
    between = densurf.design_based(survey, detection)
    design = between.groups if response == "groups" else between
    found = densurf.bootstrap(fit, 600, kind="nonparametric").abundance()
    assert found.abundance == pytest.approx(design.abundance, rel=1e-5)
    assert found.cv == pytest.approx(design.cv, rel=0.1)
    assert design.total.cv_detection > 0.6 * design.cv


def test_pairs_of_transects_are_said_to_give_half_the_variance():
    counts = np.random.default_rng(1).poisson(10, 200)
    survey = plots(counts, **{"Region.Label": np.arange(200) // 2})
    found = densurf.bootstrap(densurf.fit(survey, family="poisson"), 400, kind="nonparametric")
    assert found.sd**2 == pytest.approx(0.5 * (100 / 400) ** 2 * counts.sum(), rel=0.3)
    assert "only about 50% of the variance" in found.warnings[0]


@pytest.mark.parametrize("kind", ["detection", "nonparametric"])
def test_no_bootstrap_gives_a_cv_that_the_distances_cannot(kind):
    segments, seen = rough_in_the_east()
    lone = seen[(seen["rough"] == 1) & seen["distance"].between(0.2, 0.4)][:1]
    survey = densurf.read_survey(
        segments, pd.concat([seen[seen["rough"] == 0], lone]), grid=CELLS, units="km"
    )
    detection = densurf.fit_detection(survey, formula="rough", truncation=1.0)
    found = densurf.bootstrap(densurf.fit(survey, family="poisson", detection=detection), 20, kind=kind)
    assert found.summary()["cv"] is None
    assert found.cells["cv"].isna().all()


def test_a_chance_above_one_is_questioned_and_a_cue_rate_is_not():
    survey = plots(np.arange(30) % 4)
    (warning,) = densurf.design_based(survey, multipliers={"Availability": 2, "cue_rate": 25}).warnings
    assert "'Availability' is 2" in warning


def test_segments_that_pass_for_transects_are_named():
    segments, seen = rough_in_the_east()
    line, place = np.divmod(np.arange(60), 10)
    segments = segments.assign(x=8.0 * line, y=5.0 * place, Effort=5.0)
    cases = [segments, segments.assign(**{"Transect.Label": line}), segments.assign(y=9.0 * place)]
    for table, flagged in zip(cases, [True, False, False], strict=True):
        survey = densurf.read_survey(table, seen, grid=CELLS.assign(y=20.0), units="km")
        detection = densurf.fit_detection(survey, truncation=1.0)
        fit = densurf.fit(survey, family="poisson", detection=detection)
        for found in (
            densurf.design_based(survey, detection),
            densurf.bootstrap(fit, 2, kind="nonparametric"),
        ):
            assert ("end to end" in " ".join(found.warnings)) == flagged


def two_years(**options):
    """Densities of 3 in 2020 and 5 in 2021."""
    table = pd.DataFrame({"x": np.arange(40.0), "y": 0.0, "area": 1.0, "year": np.tile([2020, 2021], 20)})
    table["count"] = np.tile([2, 4, 4, 6], 10)
    survey = densurf.read_survey(table, transect="plot", response="count", units="km", **options)
    return densurf.fit(survey, family="poisson", formula="factor(year)", time="year")


def test_a_fit_without_a_grid_keeps_its_times_for_a_later_one():
    fit = two_years()
    assert "times" not in fit.summary()
    grid = pd.DataFrame({"x": [10.0, 20.0], "y": 0.0, "area": 100.0, "year": [2020, 2021]})
    for each in (fit, densurf.Fit.from_state(fit.to_state(), fit.survey, None)):
        found = each.predict(grid)
        assert found.abundance().abundance == pytest.approx(400, rel=1e-4)
        assert found.abundance(time=2021).abundance == pytest.approx(500, rel=1e-4)


def test_a_region_that_some_times_lack_is_named():
    grid = pd.DataFrame({"x": [10.0, 10, 20], "y": 0.0, "area": 100.0, "year": [2020, 2021, 2021]})
    fit = two_years(grid=grid.assign(zone=["old", "old", "new"]), regions="zone")
    assert fit.abundance("new").abundance == pytest.approx(250, rel=1e-4)
    assert densurf.totals(fit, time=2021)["new"].abundance == pytest.approx(500, rel=1e-4)
    assert any("no cells in 'new'. " in warning for warning in fit.warnings)
