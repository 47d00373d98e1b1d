"""Effort from tracks and stations, against geometry and sums done by other means."""

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf._support.errors import DensurfWarning, InputError
from densurf.joint import first_sightings, mesh_cells, search_effort

SEA = shapely.box(0, 0, 400, 300)
WATER = SEA - shapely.Point(200, 150).buffer(12)


@pytest.fixture(scope="module")
def cells():
    return mesh_cells(WATER, max_edge=40, units="km").cells


def station(**columns):
    given = {"x": 100, "y": 100, "time_start": "2024-06-01 09:00", "time_end": "2024-06-01 11:00"}
    return pd.DataFrame([given | columns])


def track(times, x=(100, 160), y=100, **columns):
    return pd.DataFrame({"Transect.Label": "a", "time": times, "x": x, "y": y, **columns})


def hours(found, radius=10, by=None):
    """The hours of a whole circle's view that the cells hold."""
    share = found["effort"] * found["area"] / (np.pi * radius**2)
    return share.sum() if by is None else share.groupby([found[name] for name in by]).sum().to_dict()


@pytest.mark.parametrize("radius", [0.01, 15, 90])
def test_a_view_is_its_overlap_with_each_cell(cells, radius):
    found = search_effort(cells, stations=station(x=213, y=151), radius=radius)
    overlap = shapely.area(
        shapely.intersection(cells["geometry"], shapely.Point(213, 151).buffer(radius, 512))
    )
    np.testing.assert_allclose(found["effort"] * found["area"], 2 * overlap, atol=1e-5 * radius**2)
    assert ((found["effort"] == 0) == (overlap == 0)).all()


@pytest.mark.parametrize(("bearing", "angle"), [(0, 360), (70, 100), (200, 300)])
def test_a_falling_view_in_a_sector_matches_quadrature(cells, bearing, angle):
    spell = station(x=180, y=150, bearing=bearing, angle=angle)
    found = search_effort(cells, stations=spell, radius=60, falloff="linear")
    reach, turn = np.meshgrid((np.arange(300) + 0.5) / 300, (np.arange(600) + 0.5) / 600 - 0.5)
    towards = np.radians(bearing + angle * turn)
    x, y = 180 + 60 * reach * np.sin(towards), 150 + 60 * reach * np.cos(towards)
    weights = 2 * (1 - reach) * reach * 60**2 * np.radians(angle) / reach.size
    near = cells["geometry"].to_numpy()[np.hypot(cells["x"] - 180, cells["y"] - 150) < 100]
    truth = [weights[shapely.contains_xy(shape, x, y)].sum() for shape in near]
    own = (found["effort"] * found["area"])[np.hypot(cells["x"] - 180, cells["y"] - 150) < 100]
    np.testing.assert_allclose(own, truth, atol=2e-3 * weights.sum())


def test_an_observer_on_the_corner_of_four_cells_of_a_plain_grid():
    grid = densurf.make_grid(SEA, spacing=20, shape="square", units="km")
    found = search_effort(grid, stations=station(), radius=10)
    np.testing.assert_allclose(found["effort"][found["effort"] > 0], np.full(4, 2 * 25 * np.pi / 400))


def test_a_straight_track_leaves_the_chord_over_the_speed():
    x, y = (each.ravel() for each in np.meshgrid(np.arange(128.25, 131, 0.5), np.arange(88.25, 112, 0.5)))
    grid = pd.DataFrame({"x": x, "y": y, "area": 0.25})
    found = search_effort(grid, tracks=track(["09:00", "12:00"]), radius=10, units="km")
    chord = 2 * np.sqrt(np.maximum(100 - (y - 100) ** 2, 0))
    np.testing.assert_allclose(found["effort"], chord / 20, atol=0.035)
    assert found["effort"].sum() == pytest.approx(chord.sum() / 20, rel=0.01)


def test_efficiency_radius_and_off_effort_hold_until_the_next_fix(cells):
    fixes = track(
        ["09:00", "10:00", "12:00", "15:00"],
        x=[60, 80, 80, 120],
        efficiency=[2, np.nan, 0.5, np.nan],
        radius=[10, np.nan, 20, np.nan],
        on_effort=[1, 0, 1, 0],
    )
    assert hours(search_effort(cells, tracks=fixes)) == pytest.approx(2 * 1 + 0.5 * 3 * 4)


def test_the_search_ends_at_each_marks_first_sighting_of_the_day(cells):
    fixes = track(["2024-06-01 09:00", "2024-06-01 15:00"], month="June")
    days = station(time_start="2024-06-30 18:00", time_end="2024-07-03 06:00", month="July")
    times = ["06-01 13:00", "06-01 10:30", "06-01 08:00", "06-30 20:00", "07-02 01:00", "07-09 01:00"]
    seen = pd.DataFrame({"time": [f"2024-{time}" for time in times], "pod": list("JJKJJL")})
    found = search_effort(
        cells, tracks=fixes, stations=days, radius=10, by="month", until=seen, mark="pod", timezone="UTC"
    )
    truth = {("J", "June"): 1.5, ("K", "June"): 0, ("L", "June"): 6}
    truth |= {("J", "July"): 2 + 24 + 1 + 6, ("K", "July"): 60, ("L", "July"): 60}
    assert hours(found, by=["pod", "month"]) == pytest.approx(truth)
    searched = found[(found["pod"] == "J") & (found["month"] == "June")]
    assert np.average(searched["x"], weights=searched["effort"]) < 120
    assert list(first_sightings(seen, mark="pod").index) == [2, 3, 4, 5, 6]
    dated = seen.assign(time=pd.to_datetime(seen["time"]))
    assert first_sightings(dated)["time"].dt.hour.to_dict() == {3: 8, 4: 20, 5: 1, 6: 1}


def test_a_day_is_the_local_one(cells):
    fixes = track(["2024-06-01T14:00-07:00", "2024-06-01T20:00-07:00"])
    seen = pd.DataFrame({"time": ["2024-06-01T15:00-07:00", "2024-06-01T19:00-07:00"]})
    local = {"timezone": "America/Vancouver"}
    assert hours(search_effort(cells, tracks=fixes, radius=10, until=seen, **local)) == pytest.approx(1)
    assert len(first_sightings(seen, **local)) == 1
    with pytest.warns(DensurfWarning, match="over midnight UTC in row 1"):
        assert hours(search_effort(cells, tracks=fixes, radius=10, until=seen)) == pytest.approx(3)


def test_days_may_be_labels_and_times_plain_numbers(cells):
    spells = pd.DataFrame({"x": 100, "y": 100, "time_start": 0, "time_end": 50, "day": [1, 2, 3]})
    seen = pd.DataFrame({"day": ["3", "1", "1"], "time": [7, 30, 20]})
    assert hours(search_effort(cells, stations=spells, radius=10, until=seen)) == pytest.approx(20 + 50 + 7)


def test_a_pause_is_flagged_or_left_out(cells):
    fixes = track(["09:00", "09:06", "09:12", "15:12", "15:18"], x=100)
    with pytest.warns(DensurfWarning, match="usual interval later in row 3"):
        assert hours(search_effort(cells, tracks=fixes, radius=10)) == pytest.approx(6.3)
    assert hours(search_effort(cells, tracks=fixes, radius=10, max_interval=1)) == pytest.approx(0.3)


def test_degrees_in_a_file_are_put_on_the_cells_plane(tmp_path):
    region = shapely.box(179.0, 57.0, 179.9, 57.5)
    grid = densurf.make_grid(region, spacing=2, units="km", crs="EPSG:4326")
    path = tmp_path / "tracks.csv"
    path.write_text("trip;Time;lon;lat\na;09:00;179,3;57,2\na;11:00;179,5;57,2\n")
    found = search_effort(grid, tracks=path, radius=3, columns={"Transect.Label": "trip"})
    assert hours(found, 3) == pytest.approx(2, rel=1e-3)
    assert np.average(found["longitude"], weights=found["effort"]) == pytest.approx(179.4, abs=0.002)
    assert found.attrs["crs"] == grid.attrs["crs"]


TIMES = ["2024-06-01 09:00", "2024-06-01 10:00"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "no observers"),
        ({"stations": station(), "radius": None}, "Set radius"),
        ({"stations": station(radius=-1)}, "'radius' is not above zero in row 1"),
        ({"stations": station(efficiency=-1)}, "'efficiency' is negative in row 1"),
        ({"stations": station(bearing=10)}, "no column 'angle'"),
        ({"stations": station(bearing=10, angle=0)}, "'angle' is not above 0"),
        ({"stations": station(time_end="2024-06-01 08:00")}, "before 'time_start' in row 1"),
        ({"stations": station(time_end="11:00")}, "in the same way"),
        ({"stations": station(x=1e5, y=1e5)}, "is ever in view"),
        ({"stations": station(x=np.nan)}, "row 1"),
        ({"stations": station().rename(columns={"x": "lon", "y": "lat"})}, "unknown plane"),
        ({"stations": station(), "falloff": "liner"}, "Did you mean 'linear'"),
        ({"stations": station(), "by": "month"}, "no column 'month'"),
        ({"stations": station(), "by": "node"}, "two columns 'node'"),
        ({"stations": station(), "mark": "pod"}, "Give them as `until`"),
        ({"stations": station(), "tracks": track([0, 1])}, "cannot be compared"),
        ({"tracks": track(TIMES).drop(columns="time")}, "no column 'time'"),
        ({"tracks": track(["01/06/2024 09:00", TIMES[1]])}, "not a time"),
        ({"tracks": track(TIMES, on_effort=0)}, "no time on effort"),
        ({"tracks": track(TIMES), "until": pd.DataFrame({"time": ["09:30"]})}, "has no dates"),
        ({"tracks": track(TIMES), "until": pd.DataFrame({"time": TIMES, "day": 1})}, "no column 'day'"),
        (
            {"tracks": track(TIMES), "until": pd.DataFrame({"time": TIMES}), "timezone": "Sea"},
            "'Sea' is unknown",
        ),
    ],
)
def test_bad_input_is_refused(cells, given, message):
    with pytest.raises(InputError, match=message):
        search_effort(cells, **{"radius": 10} | given)
