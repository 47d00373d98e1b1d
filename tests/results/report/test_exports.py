"""Exports, read back by GDAL's own programs."""

import json
import subprocess

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
from typer.testing import CliRunner

import densurf
from densurf._support.storage import write_state
from densurf.cli.main import application
from tests.requirements import needs, needs_program
from tests.results.report.surveys import CRS, HOSTILE, hexagons, plot_survey, quietly, scattered, squares

SUFFIXES = [".gpkg", ".tif", ".nc"]


@pytest.fixture(autouse=True)
def _raster_extra():
    needs("rasterio")


def fitted(grid, formula="depth", time=None, **options):
    with quietly():
        return densurf.fit(plot_survey(grid, **options), family="poisson", formula=formula, time=time)


def gdal(program, *arguments):
    return subprocess.run(
        [needs_program(program), *map(str, arguments)], check=True, capture_output=True, text=True
    ).stdout


def read_back(path, variable="abundance", band=1):
    """The system, and each cell's or pixel's x, y and value."""
    if path.suffix == ".gpkg":
        wkt = gdal("gdalsrsinfo", "-o", "wkt2", "--single-line", path)
        meta, _, shapes, fields = pyogrio.raw.read(path)
        centres = shapely.get_coordinates(shapely.centroid(shapely.from_wkb(shapes)))
        return pyproj.CRS(wkt), np.column_stack([centres, fields[list(meta["fields"]).index(variable)]])
    source = f'NETCDF:"{path}":{variable}' if path.suffix == ".nc" else path
    about = json.loads(gdal("gdalinfo", "-json", source))
    gdal("gdal_translate", "-of", "ENVI", "-b", band, source, raw := path.with_suffix(".raw"))
    (west, width, _, north, _, height), (columns, rows) = about["geoTransform"], about["size"]
    x, y = np.meshgrid(west + width * (np.arange(columns) + 0.5), north + height * (np.arange(rows) + 0.5))
    table = np.column_stack([x.ravel(), y.ravel(), np.fromfile(raw)])
    return pyproj.CRS(about["coordinateSystem"]["wkt"]), table[np.isfinite(table[:, 2])]


def centre_on_earth(crs, table):
    """The abundance-weighted mean position, in degrees."""
    x, y = np.average(table[:, :2], axis=0, weights=table[:, 2])
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(float(x), float(y))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("grid", "degrees"), [(squares(), 1e-8), (hexagons(), 2e-3), (scattered(), 1e-2)])
def test_cells_sum_to_the_total_and_lie_where_they_should(tmp_path, suffix, grid, degrees):
    fit = fitted(grid)
    densurf.export_cells(fit, path := tmp_path / f"cells{suffix}")
    crs, table = read_back(path)
    assert table[:, 2].sum() == pytest.approx(fit.abundance().abundance, rel=1e-12)
    wanted = centre_on_earth(CRS, fit.cells[["x", "y", "abundance"]].to_numpy())
    assert centre_on_earth(crs, table) == pytest.approx(wanted, abs=degrees)
    assert [each.name for each in tmp_path.glob(".*")] == []


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_a_pixel_has_its_cells_density_and_cv(tmp_path, suffix):
    fit = fitted(hexagons())
    densurf.export_cells(fit, path := tmp_path / f"cells{suffix}")
    for band, name in ((2, "density"), (3, "cv")):
        table = read_back(path, name, band if suffix == ".tif" else 1)[1]
        nearest = [
            np.hypot(*(table[:, :2] - centre).T).argmin() for centre in fit.cells[["x", "y"]].to_numpy()
        ]
        np.testing.assert_allclose(table[nearest, 2], fit.cells[name], rtol=1e-10)


@pytest.mark.parametrize(("suffix", "bands"), [(".tif", (1, 5)), (".nc", (1, 2))])
def test_each_time_sums_to_its_own_total(tmp_path, suffix, bands):
    fit = fitted(squares(5), "depth + factor(year)", time="year")
    densurf.export_cells(fit, path := tmp_path / f"cells{suffix}")
    for year, band in zip((2020, 2023), bands, strict=True):
        assert read_back(path, band=band)[1][:, 2].sum() == pytest.approx(fit.abundance(time=year).abundance)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_grid_in_degrees_lies_on_the_earth(reference_data, tmp_path, suffix):
    files = [reference_data / "dolphins" / f"{name}.csv" for name in ("segments", "observations", "grid")]
    with quietly():
        survey = densurf.read_survey(*files[:2], grid=files[2], units="m")
        detection = densurf.fit_detection(survey, key="half_normal", truncation=8000)
        fit = densurf.fit(survey, formula="depth", detection=detection)
    densurf.export_cells(fit, path := tmp_path / f"cells{suffix}")
    crs, table = read_back(path)
    wanted = np.average(fit.cells[["longitude", "latitude"]], axis=0, weights=fit.cells["abundance"])
    assert (len(table), table[:, 2].sum()) == (1374, pytest.approx(fit.abundance().abundance))
    assert centre_on_earth(crs, table) == pytest.approx(wanted, abs=1e-4)


def test_a_survey_without_a_system_is_flagged_or_given_one(tmp_path):
    fit, path = fitted(squares(5), crs=None), tmp_path / "cells.tif"
    for suffix in SUFFIXES:
        with pytest.warns(densurf.DensurfWarning, match="no coordinate system"):
            densurf.export_cells(fit, path.with_suffix(suffix))
    densurf.export_cells(fit, path, crs="EPSG:32630")
    metres = fit.cells[["x", "y", "abundance"]].to_numpy() * 1000
    assert centre_on_earth(*read_back(path)) == pytest.approx(centre_on_earth("EPSG:32630", metres))


def test_netcdf_in_kilometres_is_placed_alike_by_cf_and_by_rasterio(tmp_path):
    fit = fitted(squares(5), crs=None)
    densurf.export_cells(fit, path := tmp_path / "cells.nc", crs="EPSG:32630")
    wanted = centre_on_earth("EPSG:32630", fit.cells[["x", "y", "abundance"]].to_numpy() * 1000)
    assert centre_on_earth(*read_back(path)) == pytest.approx(wanted)
    with needs("rasterio").open(f'NETCDF:"{path}":abundance') as file:
        assert (file.tags()["x#units"], float(file.tags()["crs#false_easting"])) == ("km", 500)
        rows, columns = np.indices(file.shape).reshape(2, -1)
        table = np.column_stack([*file.xy(rows, columns), file.read(1).ravel()])
        assert centre_on_earth(file.crs.to_wkt(), table) == pytest.approx(wanted)


def test_awkward_column_names_survive(tmp_path):
    grid = squares(5).assign(fid=0.5, geom="=1+1", Abundance_prey=3.0)
    densurf.export_cells(fit := fitted(grid), path := tmp_path / "cells.gpkg")
    meta, _, _, fields = pyogrio.raw.read(path)
    table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)))
    assert table.loc[0, ["fid", "geom", "Abundance_prey"]].tolist() == [0.5, "=1+1", 3.0]
    assert table["abundance"].sum() == pytest.approx(fit.abundance().abundance)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_command_exports_the_ensemble_or_one_model(hostile, tmp_path, suffix):
    write_state(tmp_path / "results.h5", hostile.to_state(), kind="results")
    command = ["export", str(tmp_path), str(path := tmp_path / f"cells{suffix}")]
    for more, source in (([], hostile.ensemble), (["--model", HOSTILE], hostile.models[HOSTILE])):
        assert CliRunner().invoke(application(), [*command, *more]).exit_code == 0
        assert read_back(path)[1][:, 2].sum() == pytest.approx(source.abundance().abundance)


def test_a_wrong_request_is_explained_and_writes_nothing(hostile, tmp_path):
    for source, name, options, message in [
        (hostile, "cells.shp", {}, "must end in .gpkg"),
        (hostile, "cells.tif", {"crs": "EPSG:32630"}, "already has another"),
        (hostile.survey, "cells.tif", {}, "not a Survey"),
        (fitted(None), "cells.nc", {}, "no cells"),
    ]:
        with pytest.raises(densurf.InputError, match=message):
            densurf.export_cells(source, tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_disk_without_room_is_named_as_the_cause(tmp_path, suffix, share):
    resource = pytest.importorskip("resource", reason="needs a limit on the size of files")
    fit, path = fitted(squares()), tmp_path / f"cells{suffix}"
    densurf.export_cells(fit, path)
    earlier = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(earlier)), limits[1]))
    try:
        with pytest.raises(densurf.InputError, match="larger than this disk or account allows"):
            densurf.export_cells(fit, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (earlier, [path])
