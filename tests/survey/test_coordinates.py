import json
import tomllib

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from densurf._support.errors import DensurfWarning, InputError
from densurf.survey.read import read_survey
from tests.survey.samples import changed, in_degrees, problems, read, tables, write_layer

SEGMENTS, SIGHTINGS, GRID = tables().values()
PLACES = {
    "alaska": (-164, 63),
    "antimeridian": (180, -17),
    "equator": (0, 0),
    "pole": (30, 90),
    "south": (0, -89.9),
}
GEOD = pyproj.Geod(ellps="WGS84")
UTM_KM = "+proj=utm +zone=33 +datum=WGS84 +units=km"


def read_at(longitude, latitude, **options):
    return read(
        **({name: in_degrees(tables()[name], longitude, latitude) for name in ("segments", "grid")} | options)
    )


def scaled(table, factor, columns=("x", "y")):
    return table.assign(**{name: table[name] * factor for name in columns})


def geojson(tmp_path, shape):
    path = tmp_path / "water.geojson"
    path.write_text(json.dumps({"type": "Feature", "geometry": shapely.geometry.mapping(shape)}))
    return path


@pytest.mark.parametrize("place", PLACES)
def test_degrees_anywhere_are_projected_to_an_equal_area_plane(place):
    survey = read_at(*PLACES[place])
    both = pd.concat([survey.segments, survey.grid])
    assert_allclose(pdist(both[["x", "y"]]), pdist(pd.concat([SEGMENTS, GRID])[["x", "y"]]), rtol=1e-4)
    assert np.abs(both[["x", "y"]].mean()).max() < 0.2
    corners = survey.grid.iloc[[0, 9, 79, 70]]
    ground = GEOD.polygon_area_perimeter(corners["longitude"], corners["latitude"])[0]
    assert shapely.Polygon(corners[["x", "y"]]).area == pytest.approx(ground / 1e6, rel=2e-5)
    assert survey.observations["x"].iloc[2] == survey.segments["x"].iloc[3]


@pytest.mark.parametrize("unit", ["m", "nmi", "mi"])
def test_the_plane_is_in_the_unit_of_the_coordinates(unit):
    survey = read_at(15, 55, units={"coordinates": unit, "effort": "km", "distance": "km", "area": "km2"})
    assert pdist(survey.segments[["x", "y"]][:2]) * survey.units.metres("coordinates") == pytest.approx(
        1e4, rel=1e-4
    )


def test_a_given_crs_is_used_in_the_declared_unit():
    survey = read_at(15, 55, crs=32633)
    x, y = pyproj.Proj(UTM_KM)(survey.grid["longitude"], survey.grid["latitude"])
    assert_allclose(survey.grid[["x", "y"]], np.column_stack([x, y]), atol=1e-6)
    mixed = read_at(15, 55, segments=survey.segments.drop(columns=["longitude", "latitude"]), crs=UTM_KM)
    assert mixed.crs == UTM_KM
    assert_allclose(mixed.grid["x"], x, atol=1e-6)
    wrong = problems(segments=survey.segments, grid=survey.grid, crs=UTM_KM.replace("33", "32"))
    assert "from where crs puts longitude and latitude" in wrong[0]


def test_x_and_y_are_degrees_under_a_geographic_crs():
    named = {
        role: in_degrees(tables()[role], 15, 55).rename(columns={"longitude": "x", "latitude": "y"})
        for role in ("segments", "grid")
    }
    assert_allclose(read(**named, crs="EPSG:4326").grid["x"], read_at(15, 55).grid["x"])
    assert all("look like degrees" in problem for problem in problems(**named))
    assert "look like degrees" in problems(segments=named["segments"], grid=None)[0]


def test_tables_on_different_kinds_of_coordinates_are_reconciled_or_refused():
    grid, degrees = in_degrees(GRID, 15, 55), in_degrees(SEGMENTS, 15, 55)
    assert "x and y on an unknown plane" in problems(grid=grid)[0]
    with pytest.warns(DensurfWarning, match="x and y are replaced"):
        survey = read(segments=degrees.assign(x=SEGMENTS["x"], y=SEGMENTS["y"]), grid=grid)
    assert_allclose(survey.segments["x"], read_at(15, 55).segments["x"])
    assert_allclose(survey.observations["x"].iloc[2], survey.segments["x"].iloc[3])
    copied = degrees.assign(x=degrees["longitude"], y=degrees["latitude"])
    assert "the same as longitude and latitude" in problems(segments=copied, grid=None)[0]
    assert (
        "'latitude' is not from -90 to 90 in row 2"
        in problems(segments=changed(degrees, "latitude", [2], 155), grid=grid)[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": scaled(GRID, 1e3)}, "Their coordinates are about 1,000 times the segments'"),
        ({"segments": scaled(SEGMENTS, 1e3)}, "metres are used for the segments and km for the grid"),
        ({"segments": scaled(SEGMENTS, 1e3, ["Effort"])}, "about 1/1,000 times their length apart"),
        ({"segments": scaled(SEGMENTS, 1e3), "grid": None}, "about 1,000 times their length apart"),
        ({"grid": scaled(GRID, 1e6, ["area"])}, "about 1,000,000 times the area that would fit"),
        ({"observations": scaled(SIGHTINGS, 1e3, ["distance"])}, "a typical 'distance' is 400 km"),
        ({"strata": pd.DataFrame({"Area": [2e9]})}, "about 1,000,000 times the grid's"),
        (
            {
                "grid": GRID.assign(x=GRID["y"] + 900, y=GRID["x"]),
                "segments": SEGMENTS.assign(y=SEGMENTS["y"] + 900),
            },
            "swapped",
        ),
        ({"grid": GRID.assign(x=GRID["x"] + 500)}, "the same projection"),
    ],
)
def test_a_wrong_unit_is_refused_with_its_likely_cause(options, message):
    assert message in problems(**options)[0]


def test_shapes_give_positions_lengths_and_true_areas(tmp_path):
    mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True)
    lines = np.array([shapely.LineString([(15, 60 + n / 10), (15, 60.1 + n / 10)]) for n in range(3)])
    boxes = shapely.segmentize([shapely.box(14.9, 60 + n / 10, 15.1, 60.1 + n / 10) for n in range(3)], 0.01)
    write_layer(tmp_path / "s.gpkg", SEGMENTS[["Sample.Label"]][:3], lines, "EPSG:4326", layer="segments")
    cells = shapely.transform(boxes, lambda points: np.column_stack(mercator.transform(*points.T)))
    write_layer(tmp_path / "s.gpkg", GRID[["depth"]][:3], cells, "EPSG:3857", layer="grid")
    survey = read(segments=tmp_path / "s.gpkg", grid=tmp_path / "s.gpkg", observations=SIGHTINGS[:2])
    assert_allclose(
        survey.segments["Effort"], [GEOD.geometry_length(line) / 1e3 for line in lines], rtol=1e-9
    )
    assert_allclose(
        survey.grid["area"], [GEOD.geometry_area_perimeter(box)[0] / 1e6 for box in boxes], rtol=1e-6
    )
    assert_allclose(survey.segments[["x", "y"]], survey.grid[["x", "y"]], atol=0.03)
    assert "geometry" not in survey.grid


def test_a_new_grid_is_projected_and_checked_like_the_surveys_own():
    survey = read_at(180, -17)
    part = in_degrees(GRID, 180, -17)[:30].rename(columns={"depth": "DEPTH"})
    assert_allclose(survey.read_grid(part)[["x", "y", "depth"]], survey.grid[["x", "y", "depth"]][:30])
    with pytest.raises(InputError, match="about 1,000 times the segments'"):
        read().read_grid(scaled(GRID, 1e3))
    with pytest.raises(InputError, match="a survey with no crs"):
        read().read_grid(part)


def test_a_polygon_across_the_antimeridian_is_one_piece_however_it_is_written(tmp_path):
    survey, whole = read_at(180, -17), shapely.box(179, -18, 181, -16)
    area = GEOD.geometry_area_perimeter(shapely.segmentize(whole, 0.01))[0] / 1e6
    jumping = shapely.Polygon([(179, -18), (-179, -18), (-179, -16), (179, -16)])
    split = shapely.MultiPolygon([shapely.box(179, -18, 180, -16), shapely.box(-180, -18, -179, -16)])
    for shape in (whole, jumping, split):
        polygon = survey.read_polygon(geojson(tmp_path, shape))
        assert polygon.geom_type == "Polygon"
        assert polygon.area == pytest.approx(area, rel=1e-5)


def test_a_polygon_may_hold_the_pole(tmp_path):
    longitudes = np.arange(-180, 180, 0.1)
    area = GEOD.polygon_area_perimeter(longitudes, np.full(3600, 89))[0] / 1e6
    for shape in (
        shapely.box(-180, 89, 180, 90),
        shapely.Polygon([(east, 89) for east in longitudes[::300]]),
    ):
        polygon = read_at(30, 90).read_polygon(geojson(tmp_path, shape))
        assert polygon.area == pytest.approx(area, rel=1e-5)
        assert polygon.contains(shapely.Point(0, 0))


def test_planar_geojson_is_taken_as_it_is_even_where_it_could_be_degrees(tmp_path):
    near_origin = {role: tables()[role].eval("y = y - 200") for role in ("segments", "grid")}
    box = shapely.box(100, 0, 150, 40)
    for crs in (None, UTM_KM):
        assert read(**near_origin, crs=crs).read_polygon(geojson(tmp_path, box)).equals(box)


def test_a_polygon_that_cannot_be_placed_is_refused(tmp_path):
    with pytest.raises(InputError, match="If it is in degrees, give the survey's crs"):
        read().read_polygon(geojson(tmp_path, shapely.box(14, 54, 16, 56)))
    with pytest.raises(InputError, match="in metres and the other in km"):
        read().read_polygon(shapely.box(100e3, 200e3, 150e3, 240e3))
    with pytest.raises(InputError, match=r"invalid \(Self-intersection\[125 220\]"):
        read().read_polygon(pd.DataFrame({"x": [100, 150, 150, 100], "y": [200, 240, 200, 240]}))
    with pytest.raises(InputError, match="holds no polygon"):
        read().read_polygon(shapely.Point(120, 220))


@pytest.mark.parametrize("between", ["100,200\n", "NA,NA\n", "\n"])
def test_a_table_of_vertices_may_have_islands(tmp_path, between):
    path = tmp_path / "coast.csv"
    path.write_text(f"x,y\n100,200\n150,200\n150,240\n100,240\n{between}110,210\n120,210\n120,220\n")
    assert read().read_polygon(path).area == 2000 - 50


def test_a_coast_that_touches_itself_keeps_its_area():
    ring = [(100, 200), (125, 200), (120, 210), (130, 210), (125, 200), (150, 200), (150, 240), (100, 240)]
    polygon = read().read_polygon(shapely.Polygon(ring))
    assert (polygon.is_valid, polygon.area) == (True, 2000 - 50)


def test_the_belugas_water_in_degrees_is_their_boundary_in_km(reference_data, monkeypatch):
    monkeypatch.chdir(reference_data / "beluga")
    survey = read_survey(**tomllib.loads((reference_data / "beluga/2022.toml").read_text())["survey"])
    water = survey.read_polygon("water_2022.geojson")
    assert shapely.contains_xy(water, survey.segments["x"], survey.segments["y"]).all()
    in_km = survey.read_polygon("soap_boundary_2022.csv")
    # The soap film's boundary is the outer ring of the water, widened by 1 km.
    widened = shapely.Polygon(water.buffer(1).exterior)
    assert widened.symmetric_difference(in_km).area < 1e-3 * in_km.area
