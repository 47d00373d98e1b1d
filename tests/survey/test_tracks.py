import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from densurf._support.errors import DensurfWarning, InputError
from densurf.survey.prepare.assign import assign_sightings, perpendicular_distance
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.tracks import cut_segments
from densurf.survey.read import read_survey
from tests.survey.samples import write_layer

GEOD = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2022-06-15 09:00")


def fixes(label="A", y=0.0, length=37, start=START):
    """A fix each km and each minute, eastwards."""
    along = np.arange(length + 1.0)
    times = start + pd.to_timedelta(along, unit="min")
    return pd.DataFrame({"Transect.Label": label, "x": along, "y": y, "time": times})


def cut(tracks, **options):
    return cut_segments(tracks, **({"length": 10, "units": "km"} | options))


@pytest.mark.parametrize(
    ("remainder", "efforts"),
    [("join", [10, 10, 17, 4]), ("nearest", [10, 10, 10, 7, 4]), ("spread", [9.25] * 4 + [4])],
)
def test_a_remainder_joins_its_neighbour_and_a_short_transect_stands_alone(remainder, efforts):
    segments = cut(pd.concat([fixes(), fixes("B", 5, 4)]), remainder=remainder)
    assert_allclose(segments["Effort"], efforts)
    assert_allclose(shapely.length(segments["geometry"]), efforts)
    assert_allclose(segments["x"][:-1], np.cumsum(efforts[:-1]) - np.array(efforts[:-1]) / 2)
    assert list(segments["Sample.Label"].iloc[[0, 1, -1]]) == ["A-1", "A-2", "B-1"]


def test_fixes_are_put_in_order_of_time_and_segments_get_theirs():
    segments = cut(fixes().sample(frac=1, random_state=0), length=12.5)
    assert_allclose(segments["Effort"], [12.5, 24.5])
    assert list(segments["time_start"]) == [START, START + pd.Timedelta("12.5min")]
    assert segments["time_end"].iloc[-1] == START + pd.Timedelta("37min")


def test_a_bent_track_has_its_length_and_its_middle_on_it():
    segments = cut(pd.DataFrame({"Transect.Label": "A", "x": [0, 3, 3], "y": [0, 0, 7]}))
    assert_allclose(segments[["Effort", "x", "y"]], [[10, 3, 2]])


def test_covariates_are_summarised_by_the_length_over_which_they_held():
    track = pd.DataFrame({"Transect.Label": "A", "x": [0, 1, 2, 12, 20], "y": 0, "year": 2022})
    track = track.assign(
        sea=[1, 1, 4, 2, 9], turbid=["yes", "yes", "no", "yes", "no"], glare=[None, 3, None, None, 1]
    )
    segments = cut(track)
    assert_allclose(segments["sea"], [0.2 * 1 + 0.8 * 4, 0.2 * 4 + 0.8 * 2])
    assert (list(segments["turbid"]), list(segments["year"])) == (["no", "yes"], [2022, 2022])
    assert_array_equal(segments["glare"], [3, np.nan])
    for summary, expected in {"record_mean": [2, 3], "max": [4, 4], "first": [1, 4], "mode": [4, 2]}.items():
        assert_allclose(cut(track, summaries={"sea": summary})["sea"], expected)
    with pytest.raises(InputError, match=r"'sea' has text \('4\?'\) .* in row 3"):
        cut(track.assign(sea=[1, 1, "4?", 2, 9]))


def test_breaks_in_effort_are_not_counted_or_bridged():
    track = fixes(length=60)
    off = track.assign(on_effort=~track["x"].between(15, 39))
    assert_allclose(cut(off)[["x", "Effort"]], [[7.5, 15], [45, 10], [55, 10]])
    gapped = track[~track["x"].between(16, 39)]
    assert_allclose(cut(gapped, max_gap=2)[["x", "Effort"]], [[7.5, 15], [45, 10], [55, 10]])
    with pytest.warns(DensurfWarning, match="20 times the usual distance away in row 16"):
        assert cut(gapped)["Effort"].sum() == pytest.approx(60)


@pytest.mark.parametrize("ends", [(179, -17, -179, -16), (0, 89, 180, 89), (-1, -1, 1, 1)])
def test_lines_in_degrees_follow_geodesics_and_have_their_length_on_the_ground(ends, tmp_path):
    line = pd.DataFrame([ends], columns=["longitude", "latitude", "longitude_end", "latitude_end"])
    write_layer(
        tmp_path / "lines.gpkg",
        pd.DataFrame({"id": [1]}),
        [shapely.LineString([ends[:2], ends[2:]])],
        "EPSG:4326",
    )
    bearing, _, metres = GEOD.inv(*ends)
    for source in (line, tmp_path / "lines.gpkg"):
        segments = cut(source, units={"effort": "nmi", "coordinates": "km"})
        assert segments["Effort"].sum() == pytest.approx(metres / 1852, rel=1e-9)
        expected = GEOD.fwd(*ends[:2], bearing, 35 * 1852)[:2]
        assert GEOD.inv(*expected, *segments[["longitude", "latitude"]].iloc[3])[2] < 0.1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"length": 0}, "length: give a positive number"),
        ({}, {"length": 1e-9}, "the limit"),
        ({}, {"units": {"effort": "km"}}, "unit of coordinates is not given"),
        ({"time": "01/02/2024"}, {}, "with the year first"),
        ({"x": 1.0}, {}, "no track on effort"),
        ({"Transect.Label": None}, {}, "'Transect.Label' is missing"),
    ],
)
def test_bad_tracks_are_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        cut(fixes().assign(**change), **options)


def test_sightings_go_to_the_nearest_segment_with_their_perpendicular_distance():
    segments = cut(
        pd.concat([fixes(), fixes("B", 5)]), units={"coordinates": "km", "effort": "km", "distance": "m"}
    )
    sightings = pd.DataFrame({"x": [3, 12, 30, 10], "y": [0.25, 4.5, -1, 0.1]})
    assigned = assign_sightings(sightings, segments)
    assert list(assigned["Sample.Label"]) == ["A-1", "B-2", "A-3", "A-1"]
    assert_allclose(assigned["distance"], [250, 500, 1000, 100])
    own = assign_sightings(sightings.assign(**{"Transect.Label": "A"}), segments)
    assert (own["Sample.Label"].iloc[1], own["distance"].iloc[1]) == ("A-2", pytest.approx(4500))
    with pytest.warns(DensurfWarning, match="on no segment in row 3"):
        assert assign_sightings(sightings, segments, max_distance=600)["Sample.Label"].isna().sum() == 1
    with pytest.warns(DensurfWarning, match="past the end of its segment in row 1"):
        assert assign_sightings(pd.DataFrame({"x": [38], "y": [0.3]}), segments)[
            "distance"
        ].item() == pytest.approx(300)


def test_repeat_visits_are_told_apart_by_time():
    later = START + pd.Timedelta("1D")
    segments = cut(pd.concat([fixes(), fixes("again", start=later)]))
    sightings = pd.DataFrame(
        {"x": [3, 10.5], "y": 0.2, "time": [later + pd.Timedelta("3min"), START + pd.Timedelta("9.5min")]}
    )
    assigned = assign_sightings(sightings, segments)
    assert list(assigned["Sample.Label"]) == ["again-1", "A-1"]
    assert_allclose(assigned["distance"], 0.2)
    with pytest.raises(InputError, match="equally near to segments that overlap in rows 1, 2"):
        assign_sightings(sightings.drop(columns="time"), segments)


def test_positions_that_cannot_give_distances_are_refused():
    segments, on_line = cut(fixes()), pd.DataFrame({"x": np.arange(1.0, 9), "y": 0})
    with pytest.raises(InputError, match="their positions are the observer's"):
        assign_sightings(on_line, segments)
    with pytest.raises(InputError, match="the middles of lines"):
        assign_sightings(on_line.assign(y=0.3), segments.drop(columns="geometry"))
    assert set(assign_sightings(on_line.assign(distance=0.4), segments)["distance"]) == {0.4}


def test_points_give_radial_distances():
    points = pd.DataFrame({"Sample.Label": ["a", "b"], "x": [0, 500], "y": 0, "Effort": 2})
    assigned = assign_sightings(
        pd.DataFrame({"x": [30, 500], "y": [40, -7]}), points, units="m", transect="point"
    )
    assert assigned[["Sample.Label", "distance"]].to_numpy().tolist() == [["a", 50], ["b", 7]]


def test_perpendicular_distances_come_from_ranges_and_from_declinations():
    assert_allclose(perpendicular_distance(radial=[100, 100, 100], angle=[30, -30, 270]), [50, 50, 100])
    radius, height, arc = 6371.0088, 0.32, np.array([0.1, 2.0, 40.0])
    below = radius + height - radius * np.cos(arc / radius)
    declination = np.degrees(np.arctan2(below, radius * np.sin(arc / radius)))
    assert_allclose(
        perpendicular_distance(altitude=height, declination=declination, units="km"), arc, rtol=1e-7
    )
    with pytest.raises(InputError, match="not between the horizon and 90"):
        perpendicular_distance(altitude=height, declination=0.1, units="km")


def test_prepared_tables_carry_their_units_and_plane_into_a_survey():
    units = {"coordinates": "km", "effort": "nmi", "distance": "m", "area": "ha"}
    latitudes = np.tile(np.linspace(-17.2, -16.8, 41), 3)
    tracks = pd.DataFrame(
        {
            "Transect.Label": np.repeat([1, 2, 3], 41),
            "lon": np.repeat([179.9, 180, -179.9], 41),
            "lat": latitudes,
        }
    )
    segments = cut_segments(tracks, length=3, units=units)
    east, north, _ = GEOD.fwd([180, 180], [-17, -16.9], [90, 270], [400, 150])
    sightings = assign_sightings(pd.DataFrame({"longitude": east, "latitude": north}), segments)
    region = shapely.box(179.8, -17.2, 180.2, -16.8)
    survey = read_survey(segments, sightings, grid=make_grid(region, spacing=3, like=segments))
    assert (vars(survey.units), survey.crs) == (units, segments.attrs["crs"])
    assert_allclose(survey.observations["distance"], [400, 150], rtol=1e-5)
    assert survey.segments["Effort"].sum() == pytest.approx(3 * GEOD.inv(0, -17.2, 0, -16.8)[2] / 1852)
    assert survey.strata["Area"].item() == pytest.approx(
        GEOD.geometry_area_perimeter(region)[0] / 1e4, rel=1e-4
    )
    with pytest.raises(InputError, match="prepared with its effort in nmi"):
        read_survey(segments, sightings, units="km")
