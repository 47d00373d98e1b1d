"""The simulator against geometry and closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import densurf
from densurf.simulation import (
    Effort,
    HotSpots,
    Matern,
    Observer,
    Photographs,
    Points,
    Raster,
    Region,
    Study,
    Truth,
    Zigzag,
)
from tests.requirements import needs
from tests.simulation.cases import BAY, BOX, OBSERVER, assert_mean, box, lines, surveys_of


def one(truth, design, region=None, **options):
    return Study({"truth": truth}, {"design": design}, region=region or box(), **options)


def log_fields(study, count):
    """Log densities (replicates, segments) at a lattice of points, and the points."""
    fieldwork = study.scenario(None, None).fieldwork(0)
    return np.log(fieldwork.densities(range(count))[1]), fieldwork.survey.segments[["x", "y"]].to_numpy()


@pytest.mark.parametrize(
    ("design", "effort_an_area"),
    [
        (lines(angle=30), 1 / 5),
        (lines(random=True, spacing=2), 1 / 2),
        (Zigzag(spacing=5, observer=OBSERVER), math.hypot(5, 30) / (5 * 30)),
        (Points(spacing=3, visits=2, observer=OBSERVER, angle=10), 2 / 9),
        (Points(spacing=3, random=True, observer=OBSERVER), 1 / 9),
        (Photographs(spacing=5, interval=1, area=0.5, angle=90), 0.5 / 5),
    ],
)
def test_every_design_covers_a_bay_with_an_island_evenly(design, effort_an_area):
    scenario = one(Truth(1.0), design, Region(BAY, units="km", spacing=5)).scenario(None, None)
    tables = [
        scenario.design.layout(scenario.habitat.region, rng).survey.segments
        for rng in np.random.default_rng(1).spawn(40)
    ]
    assert all(shapely.dwithin(BAY, shapely.points(table[["x", "y"]]), 1e-9).all() for table in tables)
    efforts = [table["area" if design.transect == "plot" else "Effort"] for table in tables]
    assert_mean([each.sum() for each in efforts], effort_an_area * BAY.area)
    for axis, centre in zip("xy", BAY.centroid.coords[0], strict=True):
        moments = [each @ table[axis] for each, table in zip(efforts, tables, strict=True)]
        assert_mean(moments, effort_an_area * BAY.area * centre)


def test_a_bearing_is_clockwise_from_north():
    segments = one(Truth(1.0), lines(angle=60)).survey().survey.segments
    east, north = np.diff(segments[segments["Transect.Label"] == "4"][["x", "y"]].to_numpy()[:2], axis=0)[0]
    assert math.degrees(math.atan2(east, north)) % 180 == pytest.approx(60)


@pytest.mark.parametrize("point", [False, True])
def test_sightings_follow_the_half_normal_with_left_truncation(point):
    observer = Observer(scale=400.0, left_truncation=100.0, truncation=900.0)
    options = {"observer": observer, "multipliers": {"availability": 0.5}}
    design = Points(spacing=2, **options) if point else lines(**options)
    region = Region(BOX, units={"coordinates": "km", "effort": "nmi", "distance": "m", "area": "ha"})
    survey = one(Truth(3.0, group_size=3), design, region).survey().survey
    effort, seen = survey.segments["Effort"].sum(), survey.observations
    if point:
        law = stats.rayleigh(scale=400)
        square_metres = effort * 2 * np.pi * 400**2 * np.diff(law.cdf([100, 900]))[0]
    else:
        law = stats.halfnorm(scale=400)
        square_metres = effort * 1852 * 400 * np.sqrt(2 * np.pi) * np.diff(law.cdf([100, 900]))[0]
        assert effort * 1.852 == pytest.approx(8 * 30)
    expected = 3.0 / 3 * 0.5 * square_metres / 1e4
    assert abs(len(seen) - expected) < 4 * np.sqrt(expected)
    low, high = law.cdf([100, 900])
    assert stats.kstest((law.cdf(seen["distance"]) - low) / (high - low), "uniform").pvalue > 0.001
    assert_mean(seen["size"], 3)


def test_group_sizes_have_the_stated_mean_and_sd():
    sizes = Truth(1.0, group_size=4, group_size_sd=3).sizes(np.random.default_rng(1), 200_000)
    assert (sizes.min(), sizes.mean(), sizes.std()) == pytest.approx((1, 4, 3), rel=0.01)


def test_a_detection_function_recovers_the_observers_effects():
    effects = {"beaufort": -0.15, "glare": {"no": 0, "yes": -0.3}, "log(size)": 0.25}
    observer = Observer(key="hazard_rate", scale=0.4, shape=2.5, truncation=1.0, effects=effects)
    design = lines(spacing=1, observer=observer, conditions={"beaufort": [0, 2, 4], "glare": ["no", "yes"]})
    simulated = one(Truth(12.0, group_size=3), design).survey()
    fitted = densurf.fit_detection(simulated.survey, **simulated.detection)
    true = [np.log(2.5), np.log(0.4), -0.15, -0.3, 0.25]
    assert np.all(np.abs(fitted.estimates - true) < 4 * fitted.standard_errors)
    assert fitted.standard_errors.max() < 0.1


def test_the_true_total_is_the_integral_of_the_density():
    exact = 30 * 10 * np.expm1(4)
    assert one(Truth("exp(x / 10)"), lines()).survey().abundance == pytest.approx(exact, rel=1e-3)
    assert one(Truth(lambda at: np.exp(at["x"] / 10)), lines()).survey().abundance == pytest.approx(
        exact, rel=1e-3
    )


def test_hot_spots_hold_their_share():
    spots = HotSpots(centres=[[10, 15]], radius=2, contrast=51)
    simulated = one(Truth(spots, abundance=1000), lines(), box(2)).survey()
    bump = 50 * 2 * np.pi * 2**2
    west = simulated.cells[simulated.survey.grid["x"] < 20].sum()
    assert west == pytest.approx(1000 * (600 + bump) / (1200 + bump), rel=1e-4)


@pytest.mark.parametrize("new_field", [True, False])
def test_new_field_decides_whether_the_pattern_changes(new_field):
    first, second = surveys_of(
        one(Truth(HotSpots(centres=2, radius=3), abundance=500, new_field=new_field), lines()), 2
    )
    assert np.allclose(first.cells, second.cells) != new_field
    assert (first.abundance, second.abundance) == pytest.approx((500, 500))


def test_an_anisotropic_field_has_the_matern_variogram():
    field = Matern(range=10, sd=0.8, anisotropy=3, angle=90)
    logs, points = log_fields(one(Truth(field, abundance=1), Points(spacing=5, observer=OBSERVER)), 200)
    apart = points[:, None] - points
    for step, distance in (((5, 0), 5 / 3), ((15, 0), 5), ((0, 5), 5), ((0, 10), 10)):
        first, second = np.nonzero(np.isclose(apart, step).all(axis=2))
        scaled = np.sqrt(8) * distance / 10
        semivariance = 0.8**2 * (1 - scaled * special.k1(scaled))
        assert np.mean((logs[:, first] - logs[:, second]) ** 2) / 2 == pytest.approx(semivariance, rel=0.12)


def test_a_barrier_field_does_not_cross_land():
    region = Region([[0, 0], [40, 0], [40, 30], [0, 30], [0, 16], [34, 16], [34, 14], [0, 14]], units="km")

    def semivariance_across(barrier):
        truth = Truth(Matern(range=20, barrier=barrier), abundance=1)
        logs, points = log_fields(one(truth, Points(spacing=2, observer=OBSERVER), region), 100)
        north, south = (np.linalg.norm(points - [8, y], axis=1).argmin() for y in (17, 13))
        return np.var(logs[:, north] - logs[:, south]) / 2

    assert semivariance_across(True) > 3 * semivariance_across(False)


def test_a_raster_is_a_truth(tmp_path):
    rasterio = needs("rasterio")
    values = np.tile(np.arange(50) - 4.5 + 10, (40, 1))
    place = rasterio.Affine(1, 0, -5, 0, -1, 35)
    with rasterio.open(tmp_path / "d.tif", "w", "GTiff", 50, 40, 1, dtype="float64", transform=place) as file:
        file.write(values, 1)
    assert one(Truth(Raster(tmp_path / "d.tif")), lines()).survey().abundance == pytest.approx(30 * 1200)


def test_generated_segments_take_the_covariates_of_the_grid():
    grid = box(2).grid.assign(habitat=lambda cells: np.where(cells["x"] < 20, "reef", "sand"))
    region = Region(BOX, grid=grid, units="km")
    simulated = one(Truth("20 * (habitat == 'reef')"), lines(), region).survey()
    assert simulated.abundance == pytest.approx(20 * 600)
    assert set(simulated.survey.observations["habitat"]) == {"reef"}


def test_a_region_in_degrees_has_its_area_and_effort_on_the_ground():
    corners = pd.DataFrame({"longitude": [179.5, -179.5, -179.5, 179.5], "latitude": [-0.5, -0.5, 0.5, 0.5]})
    simulated = one(Truth(0.1), lines(spacing=1, segment_length=20), Region(corners, units="km")).survey()
    assert simulated.abundance == pytest.approx(0.1 * 111.32 * 110.57, rel=1e-3)
    assert simulated.survey.segments["Effort"].sum() == pytest.approx(111.32 * 110.57, rel=0.01)


def test_counts_from_a_family_have_its_mean_and_variance():
    truth = Truth(2.0, family=densurf.Tweedie(power=1.5, phi=2.0))
    segments = one(truth, lines(spacing=0.25, segment_length=1)).survey().survey.segments
    mean = 2.0 * np.sqrt(2 * np.pi) * 0.5 * special.erf(2 / np.sqrt(2))
    assert_mean(segments["count"], mean)
    assert_mean((segments["count"] - mean) ** 2, 2.0 * mean**1.5)


def test_a_fit_and_its_effort_give_its_own_surface_back():
    real = one(Truth("exp(x / 20)"), lines()).survey()
    detection = densurf.fit_detection(real.survey, **real.detection)
    fit = densurf.fit(real.survey, family="poisson", formula="x", detection=detection)
    study = Study({"fit": Truth(fit)}, {"flown": Effort(real.survey, observer=detection)})
    simulated = surveys_of(study, 20)
    np.testing.assert_allclose(simulated[0].cells, fit.cells["plug_in"])
    assert_mean([each.survey.segments["count"].sum() for each in simulated], fit.fitted.sum())


@pytest.fixture(scope="module")
def flown():
    real = one(Truth(2.0, group_size=4), lines(observer=Observer(scale=0.3, truncation=1.0))).survey()
    return real.survey, densurf.fit_detection(real.survey, **real.detection)


def test_a_fit_to_horvitz_thompson_totals_gives_the_noise_of_counts(flown):
    """With one chance of detection the two responses are one model, so they are one truth."""
    survey, detection = flown
    counts = []
    for response in ("individuals", "horvitz_thompson"):
        fit = densurf.fit(survey, detection=detection, response=response)
        study = Study({"fit": Truth(fit)}, {"flown": Effort(survey, observer=detection)})
        counts.append(np.array([each.survey.segments["count"] for each in surveys_of(study, 40)]))
    assert counts[1].var() == pytest.approx(counts[0].var(), rel=0.1)
    assert np.mean(counts[1] == 0) == pytest.approx(np.mean(counts[0] == 0), abs=0.03)


@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_a_fit_is_refused_where_it_describes_something_else_than_the_truth(flown):
    survey, detection = flown
    totals = densurf.fit(survey, family="negative_binomial", detection=detection, response="horvitz_thompson")
    with pytest.raises(densurf.InputError, match="Horvitz-Thompson totals, which are noisier"):
        Truth(totals)
    groups = densurf.fit(survey, family="poisson", detection=detection, response="groups")
    with pytest.raises(densurf.InputError, match="The fit is of groups"):
        Truth(groups, group_size=4)
    assert one(Truth(groups, group_size=4, abundance=2400), lines()).survey().abundance == pytest.approx(2400)


def test_a_fit_to_presences_gives_its_density_and_not_their_chance():
    """Presence in three of four plots of 0.5 km2 is a density of 2 log 4."""
    real = one(Truth(1.0), Photographs(spacing=2, interval=3, area=0.5)).survey().survey
    real.segments["count"] = (np.arange(200) % 4 > 0) * 1.0
    truth = Truth(densurf.fit(real, family="bernoulli"), family="poisson")
    assert one(truth, Effort(real)).survey().abundance == pytest.approx(1200 * 2 * np.log(4), rel=1e-4)


def test_designs_meet_the_same_populations_whatever_else_the_study_has():
    truth, other = Truth(Matern(range=15), abundance=900), Zigzag(spacing=5, observer=OBSERVER)
    alone = Study({"a": truth}, {"lines": lines()}, region=box()).survey(13)
    both = Study(
        {"b": Truth(1.0), "a": truth}, {"zigzag": other, "lines": lines()}, region=box(), replicates=9
    )
    pd.testing.assert_frame_equal(
        alone.survey.observations, both.survey(13, truth="a", design="lines").survey.observations
    )
    np.testing.assert_array_equal(alone.cells, both.survey(13, truth="a", design="zigzag").cells)


def test_levels_of_a_multiplier_with_their_own_cvs_err_apart():
    true = densurf.Multiplier({1: 0.9, 2: 0.5}, cv={2: 0.4, 1: 0.05}, by="swell")
    design = Photographs(
        spacing=10, interval=10, area=1, conditions={"swell": [1, 2]}, multipliers={"g": true}
    )
    surveys = one(Truth(1.0), design).scenario(None, None).fieldwork(0).surveys(range(300))
    levels = pd.DataFrame({"swell": [1, 2]})
    found = np.array([each.multipliers["g"].at(levels) for each in surveys]) / [0.9, 0.5]
    assert found.mean(axis=0) == pytest.approx([1, 1], abs=0.07)
    assert found.std(axis=0) == pytest.approx([0.05, 0.4], rel=0.2)
    assert abs(np.corrcoef(found.T)[0, 1]) < 0.2
    np.testing.assert_array_equal(surveys[0].multipliers["g"].loadings(levels), np.diag([0.05, 0.4]))


@pytest.mark.parametrize("position", [("x", "y"), ("longitude", "latitude")])
def test_a_grid_alone_makes_a_region(position):
    cells = densurf.example_survey().grid[["x", "y", "area"]]
    scale = 1 if position[0] == "x" else 1 / 111.2  # Degrees in a km, at the equator.
    grid = pd.DataFrame(dict(zip(position, scale * cells[["x", "y"]].to_numpy().T, strict=True)))
    region = Region(grid=grid.assign(area=cells["area"].to_numpy()), units="km")
    assert region.area == pytest.approx(cells["area"].sum())
    assert np.ptp(region.grid["x"]) == pytest.approx(np.ptp(cells["x"]), rel=0.01)
    with pytest.raises(densurf.InputError, match="Give the region an `outline`"):
        one(Truth(1.0), lines(), region).survey()


def test_real_effort_surveys_a_region_that_is_only_a_grid():
    survey = densurf.example_survey()
    west = survey.grid.query("x < x.median()")[["x", "y", "area"]]
    study = one(Truth(2.0), Effort(survey, observer=OBSERVER), Region(grid=west, units="km"))
    assert study.survey().abundance == pytest.approx(2 * west["area"].sum())
