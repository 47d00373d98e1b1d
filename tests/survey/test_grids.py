import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from densurf._support.errors import BackendError, DensurfWarning, InputError
from densurf.survey.prepare.grids import make_grid
from densurf.survey.prepare.rasters import sample_raster
from tests.requirements import needs
from tests.survey.samples import read, write_layer

GEOD = pyproj.Geod(ellps="WGS84")
BAY = shapely.Point(0, 0).buffer(30)
LAND = shapely.union_all(
    [shapely.box(-0.2, -40, 0.2, 10), shapely.Point(12, 5).buffer(4), shapely.Point(-9, 9).buffer(0.1)]
)


@pytest.mark.parametrize(("shape", "whole"), [("hexagon", 9 * np.sqrt(3) / 2), ("square", 9)])
def test_cells_tile_the_water_exactly(shape, whole):
    grid, water = make_grid(BAY, spacing=3, shape=shape, land=LAND, units="km"), BAY.difference(LAND)
    assert grid["area"].sum() == pytest.approx(water.area, rel=1e-9)
    assert grid["area"].max() == pytest.approx(whole)
    assert shapely.contains_xy(water, grid["x"], grid["y"]).all()
    full = grid[np.isclose(grid["area"], whole)][["x", "y"]]
    assert np.median(KDTree(full).query(full, k=[2])[0]) == pytest.approx(3)


@pytest.mark.parametrize("shape", ["hexagon", "square"])
def test_a_clipped_cell_is_at_its_centroid_where_that_is_in_the_water(shape):
    convex = shapely.Polygon([(0, 0), (31, 4), (8, 23)])
    grid = make_grid(convex, spacing=3, shape=shape, units="km")
    assert_allclose(np.average(grid[["x", "y"]], axis=0, weights=grid["area"]), [13, 9], rtol=1e-9)


def ground_area(polygon):
    return GEOD.geometry_area_perimeter(shapely.segmentize(polygon, 0.01))[0] / 1e6


@pytest.mark.parametrize(("unit", "spacing"), [("km", 10), ("m", 10_000), ("nmi", 5)])
@pytest.mark.parametrize("crs", [None, "EPSG:3857", "EPSG:32633"])
def test_areas_are_on_the_ground_whatever_the_projection(crs, unit, spacing, tmp_path):
    region = shapely.box(14, 70, 18, 71)
    write_layer(tmp_path / "region.geojson", pd.DataFrame({"id": [1]}), [region], "EPSG:4326")
    units = {"coordinates": unit, "area": "km2"}
    grid = make_grid(tmp_path / "region.geojson", spacing=spacing, units=units, crs=crs)
    assert grid["area"].sum() == pytest.approx(ground_area(region), rel=1e-5)


def test_land_from_a_map_of_the_world_is_taken_out(tmp_path):
    land = [shapely.box(-180, -17, -170, 0), shapely.box(-20, -30, 40, 30)]
    write_layer(tmp_path / "land.shp", pd.DataFrame({"id": [1, 2]}), land, "EPSG:4326")
    region = shapely.box(179, -18, 181, -16)
    grid = make_grid(region, spacing=20, land=tmp_path / "land.shp", units="km", crs="EPSG:4326")
    assert grid["area"].sum() == pytest.approx(
        ground_area(region) - ground_area(shapely.box(180, -17, 181, -16)), rel=1e-4
    )


def test_cells_are_split_between_strata_on_a_surveys_plane():
    strata = pd.DataFrame(
        {
            "Region.Label": ["west", "east"],
            "geometry": [shapely.box(100, 200, 121, 240), shapely.box(121, 200, 150, 240)],
        }
    )
    grid = make_grid(strata, spacing=4, by="Region.Label", like=read())
    assert grid.groupby("Region.Label")["area"].sum().to_dict() == pytest.approx({"west": 840, "east": 1160})
    assert len(read().read_grid(grid)) == len(grid)
    with pytest.raises(InputError, match="overlap"):
        make_grid(
            strata.assign(geometry=shapely.buffer(strata["geometry"], 2)),
            spacing=4,
            by="Region.Label",
            units="km",
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": 1e-4}, "the limit"),
        ({"shape": "hex"}, "'hexagon'"),
        ({"land": BAY}, "no water is left"),
        ({"units": None}, "never guessed"),
    ],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_grid(BAY, **({"spacing": 3, "units": "km"} | options))


def write_geotiff(path, values, west, north, step, crs, **options):
    rasterio = needs("rasterio")
    layout = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    affine = rasterio.Affine(step, 0, west, 0, -step, north)
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=affine, **layout, **options) as file:
        file.write(values, 1)
        if values.dtype == np.int16:
            file.scales, file.offsets = [0.5], [100]
    return path


def test_bilinear_sampling_is_exact_on_a_plane_in_another_projection(tmp_path):
    east, north = np.meshgrid(400e3 + 100 * (np.arange(1500) + 0.5), 6200e3 - 100 * (np.arange(1200) + 0.5))
    path = write_geotiff(tmp_path / "depth.tif", 2e-3 * east - 1e-3 * north, 400e3, 6200e3, 100, "EPSG:32633")
    grid = make_grid(shapely.box(14, 55, 15.5, 55.8), spacing=5, units="km", crs="EPSG:4326")
    x, y = pyproj.Proj("EPSG:32633")(grid["longitude"], grid["latitude"])
    sampled = sample_raster(grid, path, "depth")
    assert_allclose(sampled["depth"], 2e-3 * x - 1e-3 * y, atol=1e-5)
    assert sampled.attrs == grid.attrs


def test_packed_values_no_data_and_the_edge_are_handled(tmp_path):
    values = np.array([[2, 4, -1], [6, 8, -1]], np.int16)
    path = write_geotiff(tmp_path / "coast.tif", values, 10, 52, 1, "EPSG:4326", nodata=-1)
    table = pd.DataFrame({"longitude": [11, 11.9, 12.4, 14], "latitude": [51, 51.5, 50.5, 51]})
    with pytest.warns(DensurfWarning) as caught:
        assert_array_equal(sample_raster(table, path, "z")["z"], [102.5, 102, np.nan, np.nan])
    assert "outside coast.tif in row 3" in str(caught[0].message)
    assert "no data in row 2" in str(caught[1].message)
    assert_array_equal(sample_raster(table[1:3], path, "z", method="nearest", reach=1)["z"], [102, 104])
    with pytest.raises(InputError, match="covers no row"):
        sample_raster(table[3:], path, "z")


@pytest.fixture
def write_netcdf(tmp_path):
    xarray = needs("xarray")

    def write(variables, coordinates):
        xarray.Dataset(variables, coordinates).to_netcdf(tmp_path / "ocean.nc", engine="scipy")
        return tmp_path / "ocean.nc"

    return write


def test_netcdf_is_sampled_round_the_globe_at_each_rows_time(write_netcdf):
    longitude, latitude = np.arange(0.5, 360), np.array([70, 62, 60, 50.0])
    days = pd.date_range("2022-06-01", periods=3)
    values = 100 * np.arange(3)[:, None, None] + latitude + np.cos(np.radians(longitude))[:, None]
    layered = np.stack([values, -values], axis=1)
    coordinates = {"time": days, "depth": [0.0, 50], "lon": longitude, "lat": latitude}
    path = write_netcdf({"sst": (("time", "depth", "lon", "lat"), layered)}, coordinates)
    table = pd.DataFrame(
        {
            "longitude": [-164, -0.1, 180],
            "latitude": [63, 55, 61],
            "time": days[[2, 0, 1]] + pd.Timedelta("9h"),
        }
    )
    surface = table["latitude"] + np.cos(np.radians(table["longitude"]))
    assert_allclose(
        sample_raster(table, path, "t", select={"depth": 0})["t"],
        surface + np.array([200, 0, 100]),
        atol=1e-4,
    )
    deep = sample_raster(table, path, "t", select={"depth": 45, "time": "2022-06-02"})
    assert_allclose(deep["t"], -surface - 100, atol=1e-4)
    with pytest.raises(InputError, match="does not cover '2017-06-02'"):
        sample_raster(table, path, "t", select={"depth": 0, "time": "2017-06-02"})
    # A segment's depth is the sea floor's, and must not choose a layer of the water column.
    with pytest.raises(InputError, match="has 2 layers of 'depth'"):
        sample_raster(table.assign(depth=40), path, "t")
    with pytest.raises(InputError, match="Did you mean 'sst'"):
        sample_raster(table, path, "t", variable="st")


def test_projected_and_curvilinear_netcdf_grids_are_sampled(write_netcdf):
    x, y = np.arange(400.0, 600, 10), np.arange(6000.0, 6200, 10)
    utm, values = pyproj.Proj("EPSG:32633"), x + 2 * y[:, None]
    table = pd.DataFrame(
        np.column_stack(utm([452e3, 531e3], [6101e3, 6058e3], inverse=True)),
        columns=["longitude", "latitude"],
    )
    variables = {
        "ice": (("y", "x"), values, {"grid_mapping": "crs"}),
        "crs": ((), 0, pyproj.CRS(32633).to_cf()),
    }
    path = write_netcdf(variables, {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})})
    assert_allclose(sample_raster(table, path, "ice")["ice"], [452 + 12202, 531 + 12116])
    longitude, latitude = utm(*np.meshgrid(x * 1e3, y * 1e3), inverse=True)
    path = write_netcdf(
        {"ice": (("j", "i"), values)}, {"lon": (("j", "i"), longitude), "lat": (("j", "i"), latitude)}
    )
    assert_allclose(sample_raster(table, path, "ice")["ice"], [450 + 12200, 530 + 12120])


def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "a.tif").write_bytes(b"II*\0")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(BackendError, match=r"densurf\[raster\]"):
        sample_raster(pd.DataFrame({"x": [1], "y": [1]}), tmp_path / "a.tif", "z")
