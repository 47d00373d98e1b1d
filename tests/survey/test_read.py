import io
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from densurf._support.errors import DensurfWarning, InputError
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey
from densurf.tables.units import Units
from tests.survey.samples import SEEN_ON, changed, problems, read, tables

SEGMENTS, SIGHTINGS, GRID = tables().values()
FLAT = pd.read_csv(
    io.StringIO(
        """Region.Label,Area,Sample.Label,Effort,object,distance,size,sea,glare
        North,100,1,10,1,0.1,2,calm,1
        North,100,1,10,2,0.2,1,calm,2
        North,100,2,5,,,,rough,
        South,0,1,8,3,0.3,3,rough,1"""
    )
)


def read_flat(table=FLAT, **options):
    return read_survey(flatfile=table, **({"units": "km"} | options))


def test_a_survey_is_joined_and_given_its_defaults():
    survey = read(observations=SIGHTINGS.drop(columns=["size", "object"]))
    assert_array_equal(survey.observations["segment"], SEEN_ON)
    assert_array_equal(survey.observations["depth"], SEGMENTS["depth"][SEEN_ON])
    assert set(survey.observations["size"]) == {1.0}
    assert survey.observations["object"].is_unique
    assert survey.strata.to_numpy().tolist() == [["Total", 2000.0]]
    assert survey.covered_area(0.1, 0.6).sum() == pytest.approx(200.0)
    assert read(segments=SEGMENTS.drop(columns="Transect.Label")).segments["Transect.Label"].is_unique


def test_rows_in_another_order_and_metres_in_the_millions_give_the_same_survey():
    def moved(table):
        return table.assign(x=table["x"] * 1e3 + 3e6, y=table["y"] * 1e3 + 7e6).sample(frac=1, random_state=1)

    units = {"coordinates": "m", "effort": "km", "distance": "km", "area": "km2"}
    survey = read(segments=moved(SEGMENTS), observations=SIGHTINGS[::-1], grid=moved(GRID), units=units)
    assert_array_equal(
        survey.segments["depth"].iloc[survey.observations["segment"][::-1]], SEGMENTS["depth"][SEEN_ON]
    )
    assert survey.covered_area(0, 0.5).sum() == pytest.approx(200.0)


def test_a_survey_is_saved_and_loaded():
    survey = read()
    restored = Survey.from_state(survey.to_state())
    assert (restored.units, restored.warnings, restored.checksums) == (Units("km", "km", "km", "km2"), (), {})
    assert restored.observations.equals(survey.observations)


def test_every_problem_is_reported_at_once(tmp_path):
    segments = changed(changed(SEGMENTS, "Effort", [2], "ten"), "x", [5], None)
    sightings = changed(changed(SIGHTINGS, "distance", [1], -0.1), "Sample.Label", [3], "T0-33")
    found = problems(segments=segments, observations=sightings, grid=tmp_path / "absent.csv", units="kms")
    expected = [
        "no such file",
        "'kms' is not a unit",
        "'distance' is negative in row 1",
        "('ten')",
        "matches no segment",
        "'x' is missing in row 5",
    ]
    assert len(found) == len(expected)
    assert all(part in problem for part, problem in zip(expected, found, strict=True))


@pytest.mark.parametrize(
    ("role", "column", "value", "message"),
    [
        ("segments", "Effort", -1, "segments: 'Effort' is negative in row 4."),
        ("segments", "Effort", None, "segments: 'Effort' is missing in row 4."),
        ("segments", "Effort", 0, "segments: 'Effort' is zero, but something was seen, in row 4."),
        ("segments", "Effort", np.inf, "segments: 'Effort' is infinite in row 4."),
        ("segments", "Sample.Label", "T0-0", "segments: 'Sample.Label' is duplicated ('T0-0') in rows 1, 4."),
        ("segments", "Transect.Label", None, "segments: 'Transect.Label' is missing in row 4."),
        ("observations", "distance", -1, "observations: 'distance' is negative in row 4."),
        ("observations", "distance", None, "observations: a sighting has no distance in row 4."),
        ("observations", "distance", "far", "'distance' has text ('far') where a number belongs in row 4."),
        ("observations", "size", -2, "observations: 'size' is negative in row 4."),
        ("observations", "size", None, "observations: 'size' is missing in row 4."),
        ("observations", "object", 1, "observations: 'object' is duplicated ('1') in rows 1, 4."),
        ("observations", "Sample.Label", "t1-2", "in row 4. For 't1-2', did you mean 'T1-2'?"),
        ("grid", "area", -1, "grid: 'area' is negative in row 4."),
        ("grid", "x", 102.5, "would be counted twice, in row 4."),
        ("grid", "y", None, "grid: 'y' is missing in row 4."),
    ],
)
def test_a_bad_value_is_refused_by_table_column_and_row(role, column, value, message):
    assert message in problems(**{role: changed(tables()[role], column, [4], value)})[0]


@pytest.mark.parametrize(
    ("role", "column"),
    [
        ("segments", "Effort"),
        ("segments", "Sample.Label"),
        ("observations", "Sample.Label"),
        ("observations", "distance"),
        ("grid", "area"),
        ("grid", "y"),
    ],
)
def test_a_missing_column_is_refused(role, column):
    (problem,) = problems(**{role: tables()[role].drop(columns=column)})
    assert problem.startswith(f"{role}: there is no column '{column}'")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transect": "lines"}, "Did you mean 'line'?"),
        ({"observations": None}, "Give observations, or name"),
        ({"response": "depth"}, "Give one or the other"),
        ({"flatfile": FLAT}, "Give it alone"),
        ({"units": None}, "is never guessed"),
        (
            {"units": {"coordinates": "km", "effort": "km", "area": "km2"}},
            "the unit of distance is not given",
        ),
        ({"units": {"area": "km"}}, "'km' is not a unit of area"),
        ({"crs": "EPSG:0"}, "is not a projected or geographic system"),
        ({"regions": "dept"}, "Did you mean 'depth'?"),
        ({"select": {"size": 9}}, "which no sighting has"),
        ({"columns": {"Effort": "lenght"}}, "no table has a column 'lenght'"),
        ({"segments": [1, 2]}, "give a path, a pandas data frame"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    assert message in problems(**options)[0]


def test_a_covariate_that_nobody_uses_may_be_anything():
    survey = read(segments=changed(changed(SEGMENTS, "depth", [1], "deep"), "depth", [2], None))
    assert survey.segments["depth"].iloc[0] == "deep"


def test_an_unmatched_sighting_can_be_kept_for_the_detection_function_alone():
    with pytest.warns(
        DensurfWarning, match="'nowhere'.* in row 2. Those sightings are left out of the counts"
    ):
        survey = read(observations=changed(SIGHTINGS, "Sample.Label", [2], "nowhere"), unmatched="drop")
    assert_array_equal(survey.observations["segment"], [0, -1, *SEEN_ON[2:]])
    assert len(survey.warnings) == 1


def test_a_sighting_with_no_distance_can_be_dropped():
    with pytest.warns(DensurfWarning, match="no distance in row 1"):
        survey = read(observations=changed(SIGHTINGS, "distance", [1], None), missing_distance="drop")
    assert_array_equal(survey.observations["segment"], SEEN_ON[1:])


def test_an_empty_segment_of_zero_effort_is_dropped_and_the_rest_keep_their_sightings():
    with pytest.warns(DensurfWarning, match="'Effort' is zero in row 2"):
        survey = read(segments=changed(SEGMENTS, "Effort", [2], 0))
    assert len(survey.segments) == 19
    assert list(survey.segments["Sample.Label"].iloc[survey.observations["segment"]]) == list(
        SIGHTINGS["Sample.Label"]
    )


def test_select_counts_some_sightings_and_keeps_all():
    sightings = changed(SIGHTINGS.assign(year=[2017, 2022] * 4), "Sample.Label", [1], "of another survey")
    survey = read(segments=SEGMENTS.assign(year=2022), observations=sightings, select={"year": 2022})
    assert_array_equal(survey.observations["segment"], np.where(np.arange(8) % 2, SEEN_ON, -1))
    assert_array_equal(survey.observations["depth"].isna(), [True, False] * 4)
    with pytest.warns(DensurfWarning, match="count as searched and empty"):
        read(
            segments=SEGMENTS.assign(year=[2017, 2022] * 10), observations=sightings, select={"year": [2022]}
        )


@pytest.mark.parametrize(
    ("count", "message"), [(0, "there are no sightings"), (1, "there is only one sighting")]
)
def test_no_sightings_or_one_is_said_plainly(count, message):
    with pytest.warns(DensurfWarning, match=message):
        assert len(read(observations=SIGHTINGS[:count]).observations) == count


def test_double_observers_are_not_duplicates():
    pairs = pd.concat(
        [SIGHTINGS.assign(observer=1, detected=True), SIGHTINGS.assign(observer=2, detected=False)]
    )
    assert_array_equal(read(observations=pairs).observations["detected"], [1] * 8 + [0] * 8)
    assert "'object' is duplicated" in problems(observations=pairs.assign(observer=1))[0]


def test_binned_distances_stand_in_for_exact_ones():
    binned = SIGHTINGS.assign(distance=np.nan, distbegin=0.0, distend=0.5)
    assert "distance" not in read(observations=binned).observations
    assert "'distend' is not beyond" in problems(observations=binned.assign(distend=0.0))[0]


def test_plots_take_a_response_and_need_no_effort():
    plots = SEGMENTS.drop(columns="Effort").assign(AREA=0.5, Pups=np.arange(20))
    units = {"coordinates": "km", "area": "km2"}
    survey = read(segments=plots, observations=None, transect="plot", response="pups", units=units)
    assert (survey.covered_area().sum(), survey.segments["pups"].sum()) == (10.0, 190.0)


def test_dsm_grids_and_its_separate_distances_are_taken():
    grid = GRID.rename(columns={"x": "X", "y": "Y", "area": "off.set", "depth": "Depth"})
    distances = SIGHTINGS.drop(columns="Sample.Label").assign(glare=np.arange(8.0))[::-1]
    with pytest.warns(DensurfWarning) as caught:
        survey = read(grid=grid, observations=SIGHTINGS[["object", "Sample.Label"]][1:], distances=distances)
    assert "not in the observations in row 8" in str(caught[0].message)
    assert "'off.set' is taken as each cell's area" in str(caught[1].message)
    assert list(survey.grid) == ["x", "y", "area", "depth"]
    assert_array_equal(survey.observations.sort_values("glare")["segment"], [-1, *SEEN_ON[1:]])


def test_a_grid_may_repeat_its_cells_and_counts_their_area_once():
    survey = read(grid=pd.concat([GRID.assign(year=2017), GRID.assign(year=2022)]), regions="Year")
    assert (survey.regions, survey.strata["Area"].item()) == ("year", 2000.0)
    assert list(survey.grid["year"].cat.categories) == ["2017", "2022"]


def test_strata_take_their_areas_from_a_table_or_the_grid():
    def with_strata(table):
        return table.assign(**{"Region.Label": np.where(table["y"] < 210, "South", "North")})

    survey = read(segments=with_strata(SEGMENTS), grid=with_strata(GRID))
    assert survey.strata.to_numpy().tolist() == [["South", 500.0], ["North", 1500.0]]
    assert list(survey.observations["Region.Label"]) == ["South"] * 3 + ["North"] * 5
    strata = pd.DataFrame({"Region.Label": ["North", "South", "West"], "Area": [900, 0, 5]})
    with pytest.warns(DensurfWarning, match=r"no segments \('West'\)"):
        assert_array_equal(read(segments=with_strata(SEGMENTS), strata=strata).strata["Area"], [900, np.nan])
    assert "('South') matches no stratum" in problems(segments=with_strata(SEGMENTS), strata=strata[:1])[0]
    assert set(read(strata=strata[:1]).observations["Region.Label"]) == {"North"}


def test_labels_reused_across_strata_are_joined_on_both():
    segments = pd.DataFrame({"Region.Label": ["A", "B"], "Sample.Label": 1, "Effort": [5, 6]})
    sightings = pd.DataFrame({"Region.Label": ["B", "A", "B"], "Sample.Label": 1, "distance": 0.1})
    assert_array_equal(
        read(segments=segments, observations=sightings, grid=None).observations["segment"], [1, 0, 1]
    )
    found = problems(segments=segments, observations=sightings.drop(columns="Region.Label"), grid=None)
    assert "the sightings need a 'Region.Label'" in found[0]


def test_a_flatfile_counts_transects_without_sightings():
    survey = read_flat()
    columns = ["Region.Label", "Sample.Label", "Effort", "sea"]
    assert survey.segments[columns].to_numpy().tolist() == [
        ["North", "1", 10, "calm"],
        ["North", "2", 5, "rough"],
        ["South", "1", 8, "rough"],
    ]
    assert not {"glare", "size", "distance"} & set(survey.segments)
    assert_array_equal(survey.observations["segment"], [0, 0, 2])
    assert_array_equal(survey.strata["Area"], [100, np.nan])


def test_a_flatfile_warns_of_a_sighting_that_has_no_distance():
    with pytest.warns(DensurfWarning, match="looks like a sighting has no distance in row 2"):
        assert len(read_flat(changed(FLAT, "distance", [2], None)).observations) == 2


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("Effort", 2, 11, "'Effort' differs from the first row of the same transect .* in row 2"),
        ("Area", 3, 101, "'Area' differs from the first row of the same stratum .* in row 3"),
        ("Region.Label", 3, "NORTH", "'Region.Label' has look-alikes .* in row 3"),
        ("Sample.Label", 4, "Total", "there are totals.* in row 4"),
        ("Effort", 3, None, "'Effort' is missing in row 3"),
    ],
)
def test_a_flatfile_that_contradicts_itself_is_refused(column, row, value, message):
    with pytest.raises(InputError, match=message):
        read_flat(changed(FLAT, column, [row], value))


def test_points_with_no_area_need_only_the_unit_of_distance():
    survey = read_flat(
        FLAT.assign(Area=0, distance=FLAT["distance"] * 100), transect="point", units={"distance": "m"}
    )
    assert survey.units.area == "m2"
    assert_allclose(survey.covered_area(0, 50), np.pi * 2500 * np.array([10, 5, 8]))


@pytest.mark.parametrize(
    ("file", "segments", "sightings", "counted"),
    [
        ("beluga/2017.toml", 604, 842, 598),
        ("beluga/2022.toml", 317, 842, 241),
        ("beluga/design_based_2022.toml", 41, 245, 245),
        ("dolphins/run.toml", 387, 47, 47),
        ("flatfiles/minke.toml", 25, 90, 90),
        ("seals/hooded.toml", 2792, 0, 0),
    ],
)
def test_the_reference_surveys_are_read_as_they_are(
    reference_data, monkeypatch, file, segments, sightings, counted
):
    path = reference_data / file
    monkeypatch.chdir(path.parent)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DensurfWarning)
        survey = read_survey(**tomllib.loads(path.read_text())["survey"])
    on = np.empty(0) if survey.observations is None else survey.observations["segment"]
    assert (len(survey.segments), len(on), (on >= 0).sum()) == (segments, sightings, counted)
    assert len(survey.warnings) == ("2017" in file)
