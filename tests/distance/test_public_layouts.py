"""Surveys laid out as the well-known public ones are, against estimates worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import densurf
from densurf import DensurfWarning, InputError, design_based, fit_detection, read_survey
from tests.distance.distance_surveys import from_distances, half_normal_quantiles

FLAT = pd.DataFrame(
    {
        "Region.Label": list("aaaabb"),
        "Area": [100, 100, 100, 100, 60, 60],
        "Sample.Label": [1, 1, 1, 2, 1, 2],
        "Effort": [2, 2, 2, 3, 1, 5],
        "distance": [0.1, 0.2, 0.3, np.nan, 0.15, 0.25],
    }
)
STRIP_TOTAL = 100 * 3 / 5 + 60 * 2 / 6


def strip(table=FLAT, multipliers=None, observers=None, **options):
    """The estimate when everything is seen out to half a kilometre."""
    survey = read_survey(flatfile=table, units="km", **options)
    detection = fit_detection(survey, key="uniform", truncation=0.5, observers=observers)
    return design_based(survey, detection, multipliers=multipliers)


def saved(table, path, **constants):
    table.to_csv(path)
    return {"path": path, "constants": constants}


def test_constants_supply_or_replace_a_column(tmp_path):
    source = saved(FLAT[:4].drop(columns="Effort").assign(Area=0), tmp_path / "flat.csv", effort=2, AREA=40)
    assert strip(source).abundance == pytest.approx(40 * 3 / 4)
    with pytest.raises(InputError, match="one number or text"):
        strip(saved(FLAT, tmp_path / "flat.csv", Region={"Label": "a"}))


def test_densities_on_hauls_and_a_grid_with_no_areas(tmp_path):
    grid = pd.DataFrame({"X": 2.0 * (np.arange(25) % 5), "Y": 2.0 * (np.arange(25) // 5)})
    hauls, options = grid[::6].assign(density=[0, 3, 9, 0, 8]), {"response": "density", "units": "km"}
    with pytest.raises(InputError, match=r"(?s)already a density has an area of 1.*grid.*constants"):
        read_survey(hauls, grid=grid, transect="plot", **options)
    hauls, grid = saved(hauls, tmp_path / "hauls.csv", area=1), saved(grid, tmp_path / "grid.csv", area=4)
    survey = read_survey(hauls, grid=grid, transect="plot", **options)
    assert design_based(survey).abundance == pytest.approx(100 * 4)


def test_objects_may_be_numbered_afresh_in_each_stratum_but_not_copied():
    numbered = FLAT.assign(object=[1, 2, 3, None, 1, 2])
    with pytest.warns(DensurfWarning, match="more than one stratum"):
        assert strip(numbered).abundance == pytest.approx(STRIP_TOTAL)
    with pytest.raises(InputError, match="'object' is duplicated"):
        strip(FLAT.assign(object=[1, 2, 3, None, 1, 5]).replace(0.15, 0.1))


def test_an_observer_who_missed_an_object_need_not_have_measured_it():
    first = FLAT.assign(object=[1, 2, 3, None, 4, 5], size=[2, 2, 2, None, 2, 2], observer=1, detected=1)
    second = first.dropna().assign(observer=2, detected=0, distance=np.nan, size=np.nan)
    both = pd.concat([second, first])
    with pytest.warns(DensurfWarning, match="two observers but no multiplier"):
        assert strip(both, observers="independent").abundance == pytest.approx(2 * STRIP_TOTAL)
    assert strip(both, {"g0": 0.5}, observers="independent").abundance == pytest.approx(4 * STRIP_TOTAL)
    assert_array_equal(read_survey(flatfile=both, units="km").observations["size"], [2] * 10)


def test_an_object_that_was_not_detected_is_not_counted():
    with pytest.warns(DensurfWarning, match="'detected' is 0 in row 1"):
        assert strip(FLAT.assign(detected=[0, 1, 1, None, 1, 1])).abundance == pytest.approx(STRIP_TOTAL - 20)


def test_group_sizes_under_another_name_are_pointed_out():
    with pytest.warns(DensurfWarning, match='columns = { size = "GroupSize" }'):
        strip(FLAT.assign(GroupSize=3))
    table = FLAT.assign(GroupSize=3 + 0 * FLAT["distance"])
    assert strip(table, columns={"size": "GroupSize"}).abundance == pytest.approx(3 * STRIP_TOTAL)


@pytest.mark.parametrize("name", ["Defecation.rate", "Decay.rate", "Cue.rate", "repeats"])
def test_a_column_of_factors_is_pointed_out_until_it_is_used(name):
    with pytest.warns(DensurfWarning, match=f"no multiplier has the values of the column '{name}'"):
        strip(FLAT.assign(**{name: 25}))
    assert strip(FLAT.assign(**{name: 25}), {"mine": 25}).abundance == pytest.approx(STRIP_TOTAL / 25)


def test_cues_are_counted_against_the_time_spent_and_not_the_visits():
    cues = FLAT.assign(**{"Search.time": 10})
    with pytest.warns(DensurfWarning, match="'Effort' is not 'Search.time'"):
        strip(cues, transect="point")
    result = strip(cues, {"cue_rate": 1.5}, transect="point", columns={"Effort": "Search.time"})
    assert result.abundance == pytest.approx((100 * 3 + 60 * 2) / (20 * 1.5 * np.pi / 4))


def test_several_visits_under_one_effort_are_pointed_out():
    visits = FLAT.assign(Year=[2020, 2021, 2021, 2020, 2020, 2020])
    with pytest.warns(DensurfWarning, match=r"a transect \('1'\) has more than one 'Year'"):
        strip(visits)
    assert strip(visits, select={"year": 2020}).abundance == pytest.approx(STRIP_TOTAL - 40)
    assert not strip(visits, transect="point").warnings
    for multipliers in ({"passes": 2}, {"repeats": densurf.Multiplier(column="repeats")}):
        assert strip(visits.assign(repeats=2), multipliers).abundance == pytest.approx(STRIP_TOTAL / 2)
    with pytest.warns(DensurfWarning, match="more than one 'Year'"):
        strip(visits, {"defecation": 25})


def test_strata_that_may_be_repeats_of_one_place_are_pointed_out():
    with pytest.warns(DensurfWarning, match="repeated surveys of one place"):
        strip(FLAT.assign(Area=100))


def test_long_watches_at_points_are_not_taken_for_a_wrong_unit():
    snapshots = strip(FLAT.assign(Effort=1e5), transect="point")
    assert snapshots.abundance == pytest.approx((100 * 3 + 60 * 2) / (2e5 * np.pi / 4))
    with pytest.warns(DensurfWarning, match="more than 10 times its 'Area'"):
        strip(FLAT.assign(Area=FLAT["Area"] / 1000), transect="point")


def test_radial_distances_are_not_quietly_fitted_as_lines():
    radial = stats.rayleigh.ppf((np.arange(300) + 0.5) / 300, scale=0.4)
    with pytest.warns(DensurfWarning, match='set transect = "point"'):
        fit_detection(from_distances(radial))
    with pytest.raises(InputError, match='set transect = "point"'):
        read_survey(flatfile=FLAT.assign(distance=1000 * FLAT["distance"]), units="m")


def test_the_middles_of_intervals_are_not_quietly_fitted_as_exact():
    edges = np.linspace(0, 1, 6)
    survey = from_distances(edges[np.searchsorted(edges, half_normal_quantiles(200))] - 0.1)
    with pytest.warns(DensurfWarning, match="take only 5 values"):
        fit_detection(survey, truncation=1)
    assert np.exp(fit_detection(survey, bins=edges).estimates) == pytest.approx([0.4], rel=0.02)
