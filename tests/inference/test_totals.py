"""Totals in polygons, and their differences."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import densurf
from tests.surveys import (
    cells,
    fit,
    plots,
    poisson_survey,
    quietly,
    sided,
)

WEST, EAST = shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)


def test_totals_of_independent_poisson_strata_are_exact(survey, fits):
    by_side = survey.segments.groupby("side", observed=True)["count"]
    sizes = 5000 * by_side.mean() / 0.5
    variances = sizes**2 / by_side.sum()
    found = densurf.totals(fits["sides"], {"east": EAST, "west": WEST})
    assert found.table["abundance"].to_numpy() == pytest.approx(sizes, rel=1e-4)
    assert found.covariance.to_numpy() == pytest.approx(
        np.diag(variances) + 0.04 * np.outer(sizes, sizes), rel=1e-3
    )
    gap, difference = sizes["west"] - sizes["east"], found.difference("west", "east")
    assert difference.estimate == pytest.approx(gap, rel=1e-3)
    assert difference.se == pytest.approx(np.sqrt(variances.sum() + 0.04 * gap**2), rel=1e-3)
    assert difference.interval == pytest.approx(stats.norm(difference.estimate, difference.se).interval(0.95))


@pytest.mark.parametrize("name", ["smooth", "field"])
def test_polygons_agree_with_regions_and_add_up_to_the_whole(fits, name):
    fitted, whole = fits[name], fits[name].abundance()
    drawn, named = densurf.totals(fitted, {"east": EAST, "west": WEST}), densurf.totals(fitted)
    pd.testing.assert_frame_equal(drawn.covariance, named.covariance, rtol=1e-5)
    assert named.covariance.to_numpy().sum() == pytest.approx((whole.abundance * whole.cv) ** 2, rel=1e-5)
    assert named["west"] == fitted.abundance("west")


def test_a_difference_has_the_spread_of_refits(survey):
    fitted = fit(survey, densurf.ThinPlate(k=20))
    replicates = quietly(densurf.bootstrap, fitted, replicates=300, kind="parametric", seed=1)
    gaps = np.diff(replicates.arrays["abundance"][replicates.converged, 1:3], axis=1)
    assert densurf.totals(replicates).difference("east", "west").se == pytest.approx(gaps.std(ddof=1))
    assert densurf.totals(fitted).difference("east", "west").se == pytest.approx(gaps.std(), rel=0.15)
    with pytest.warns(densurf.DensurfWarning, match="delta method"):
        densurf.totals(replicates, WEST)


def test_an_ensembles_totals_keep_its_variances(fits):
    averaged = densurf.ensemble(fits)
    found, west = densurf.totals(averaged, {"west": WEST, "east": EAST}), averaged.abundance("west")
    assert found.covariance.loc["west", "west"] == pytest.approx((west.abundance * west.cv) ** 2, rel=1e-5)
    members = [densurf.totals(each).difference("west", "east") for each in fits.values()]
    mixture = np.mean([each.se**2 for each in members]) + np.var([each.estimate for each in members])
    assert found.difference("west", "east").se == pytest.approx(np.sqrt(mixture), rel=0.03)


def test_a_centre_on_a_shared_border_is_counted_once(fits):
    halves = {
        "below": shapely.Polygon([(0, 0), (100, 0), (100, 100)]),
        "above": shapely.Polygon([(0, 0), (100, 100), (0, 100)]),
    }
    total = densurf.totals(fits["field"], halves).table["abundance"].sum()
    assert total == pytest.approx(fits["field"].abundance().abundance)


def test_polygons_come_from_a_file_by_a_column(fits, tmp_path):
    features = [
        {"type": "Feature", "properties": {"unit": unit}, "geometry": shapely.geometry.mapping(shape)}
        for unit, shape in [(7, WEST), (8, EAST)]
    ]
    (tmp_path / "units.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    found = densurf.totals(fits["field"], tmp_path / "units.geojson", by="unit")
    assert found[7].abundance == pytest.approx(fits["field"].abundance("west").abundance)


def test_a_polygon_that_the_cells_do_not_match_is_reported(fits):
    with pytest.warns(densurf.DensurfWarning, match="covers 10,000 km2, and the cells centred in it 5,000"):
        densurf.totals(fits["field"], shapely.box(50, 0, 150, 100))
    with pytest.raises(densurf.InputError, match="holds no cell's centre"):
        densurf.totals(fits["field"], shapely.box(3, 3, 7, 7))


def test_totals_over_time():
    segments = plots().assign(year=2020 + np.arange(300) // 150)
    survey = poisson_survey(
        lambda table: 1 + table["year"] - 2020, 0, segments, sided(cells()), regions="side"
    )
    fitted = fit(survey, formula="factor(year)", time="year")
    counts = survey.segments.groupby("year")["count"].sum() * 1e4 / 150
    change = densurf.totals(fitted, by="time").difference(2021, 2020)
    assert change.estimate == pytest.approx(counts[2021] - counts[2020], rel=1e-3)
    assert change.se == pytest.approx(np.sqrt(counts.sum() * 1e4 / 150), rel=1e-3)
    assert densurf.totals(fitted, WEST)["polygon"].abundance == pytest.approx(counts.mean() / 2, rel=1e-4)
    assert densurf.totals(fitted, time=2021)["west"].abundance == pytest.approx(counts[2021] / 2, rel=1e-4)
    with pytest.raises(densurf.InputError, match="not both"):
        densurf.totals(fitted, by="time", time=2021)
