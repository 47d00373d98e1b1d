"""Figures, read back from their artists and their pixels."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from matplotlib.figure import Figure

import densurf
from densurf import plots
from densurf._support.display import Displayed
from densurf._support.reporting import text_table
from densurf.results.plots.smooths import smooths_of
from densurf.survey.tiling import Tiling
from tests.results.report.surveys import CRS, HOSTILE, hexagons, plot_survey, quietly, scattered, squares


def colours_at(ax, places):
    ax.figure.set_dpi(200)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    columns, rows = ax.transData.transform(places).astype(int).T
    return image[rows, columns]


def band_of(ax, places):
    """The half-width of the first band on the axes."""
    corners = pd.DataFrame(ax.collections[-1].get_paths()[0].vertices).groupby(0)[1]
    return np.interp(places, corners.max().index, (corners.max() - corners.min()) / 2)


@pytest.mark.parametrize("grid", [squares(), hexagons(), scattered(), squares(0.4), hexagons(0.4)])
def test_each_cell_is_drawn_where_it_lies_in_its_own_colour(grid):
    ax = plots.cells(grid, "depth", scale=plots.Scale("amount", 0, 120))
    wanted = matplotlib.colormaps["viridis"](grid["depth"] / 120)
    assert np.quantile(np.abs(colours_at(ax, grid[["x", "y"]]) - wanted).max(axis=1), 0.98) < 0.03


@pytest.mark.parametrize("grid", [squares(), hexagons()])
@pytest.mark.parametrize("angle", [0, 0.4])
def test_outlines_tile_the_grid_at_any_angle(grid, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    outlines = Tiling(grid[["x", "y"]].to_numpy() @ turn + 4e6, grid["area"].to_numpy()).polygons
    np.testing.assert_allclose(shapely.area(outlines), grid["area"], rtol=1e-5)
    assert shapely.union_all(outlines).area == pytest.approx(grid["area"].sum(), rel=1e-5)


def test_the_scale_bar_and_the_graticule_are_true():
    ax = plots.cells(squares() * 1000, "depth", unit="m", crs=CRS.replace("=km", "=m"))
    bar = next(line for line in ax.lines if line.get_gid() == "scale_bar")
    assert ax.texts[0].get_text() == f"{np.ptp(bar.get_xdata()) / 1000:g} km"
    to_degrees = pyproj.Transformer.from_crs(CRS.replace("=km", "=m"), "EPSG:4326", always_xy=True)
    assert len(ax.get_xticks()) > 1
    for place, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        longitude = to_degrees.transform(float(place), float(ax.get_ylim()[0]))[0]
        assert -float(label.get_text().removesuffix("°W")) == pytest.approx(longitude, abs=1e-4)


@pytest.mark.parametrize("coast", [shapely.box(-99, 30, 99, 99), shapely.box(-99, -99, 99, 30)])
def test_the_side_of_the_coast_without_data_is_land(coast):
    land, sea = colours_at(plots.cells(squares(), "depth", coast=coast), [[20, 30.6], [30, -1]])
    assert land[2] < 0.9
    assert sea.tolist() == [1, 1, 1, 1]


def test_one_wild_map_does_not_flatten_the_others():
    usual = np.linspace(0, 2, 100)
    assert plots.Scale.over([usual, usual, usual * 1e6, [np.nan, np.inf]]).high < 10
    assert plots.Scale.over([usual, -3 * usual], "difference") == plots.Scale("difference", -6, 6)


@pytest.mark.parametrize("values", [0.0, 5.0, -5.0, np.nan, np.inf, 1e-300, 1e300])
@pytest.mark.parametrize("kind", ["amount", "spread"])
def test_a_constant_has_a_scale(values, kind):
    scale = plots.Scale.over([[values]], kind)
    assert scale.low < scale.high
    assert np.isfinite(scale.paint([values])).all()


def test_the_histogram_and_the_detection_curve_have_one_area(hostile):
    detection = hostile.detection
    ax = plots.detection(detection)
    distances, chances = ax.lines[0].get_data()
    assert chances[0] == pytest.approx(1)
    assert np.trapezoid(chances, distances) == pytest.approx(detection.average_p, rel=1e-4)
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(detection.average_p)


def test_variance_shares_are_squared_cvs(hostile):
    estimate = hostile.fits["_depth"].abundance()
    widths = [bar.get_width() for bar in plots.variance({"a": estimate}).patches]
    assert widths == pytest.approx([(cv / estimate.cv) ** 2 for cv in estimate.components.values()])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_linear_effect_has_its_coefficients_slope_and_band(method):
    with quietly():
        survey = plot_survey(squares(5))
        fit = densurf.fit(
            survey, densurf.ThinPlate(on="y", k=5), family="poisson", formula="depth", method=method
        )
    ax = plots.smooth(fit, "depth")
    depths, effects = ax.lines[0].get_data()
    centred, (slope, se) = depths - survey.segments["depth"].mean(), fit.coefficients.loc["depth"]
    np.testing.assert_allclose(effects, slope * centred, atol=1e-9)
    np.testing.assert_allclose(band_of(ax, depths), 1.959964 * se * np.abs(centred), rtol=1e-5)


def test_a_smooth_is_its_terms_own_table(hostile):
    fit = hostile.fits["_depth"]
    ax = plots.smooth(fit, "depth")
    depths, effects = ax.lines[0].get_data()
    table = fit.smooth("thin_plate(depth)", pd.DataFrame({"depth": depths}))
    np.testing.assert_allclose(effects, table["effect"], atol=1e-7)
    np.testing.assert_allclose(band_of(ax, depths), (table["upper"] - table["lower"]) / 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "options", "lines"),
    [
        (densurf.By(term=densurf.ThinPlate(on="depth", k=5), by="year"), {"family": "poisson"}, 2),
        (densurf.ThinPlate(on="depth", k=5), {"family": "delta_gamma"}, 2),
        (densurf.RandomIntercept(on="year"), {"family": "poisson"}, 1),
        (densurf.Tensor(on=("depth", "y"), k=4), {"family": "poisson"}, 0),
    ],
)
def test_every_kind_of_term_has_a_figure(term, options, lines):
    with quietly():
        fit = densurf.fit(plot_survey(None), term, **options)
    (on,) = smooths_of(fit)
    ax = plots.smooth(fit, on)
    assert len([line for line in ax.lines if line.get_zorder() > 0]) == lines
    assert ax.collections


def test_figures_draw_on_given_axes_and_keep_names_as_text(hostile):
    model, checks = hostile.models[HOSTILE], hostile.diagnostics[HOSTILE]
    before = dict(matplotlib.rcParams)
    figure = Figure(figsize=(12, 8))
    axes = iter(figure.subplots(2, 2).ravel())
    for function, arguments in [
        (plots.density, [model]),
        (plots.residuals, [checks, "sea"]),
        (plots.replicates, [model]),
        (plots.detection_by, [hostile.detection, hostile.survey, "sea"]),
    ]:
        assert function(*arguments, title="$x^$", ax=(ax := next(axes))) is ax
        assert ax.get_title() == "$x^$"
    figure.draw_without_rendering()
    assert plots.estimates({"$x^$": model})._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams) == before


def test_figures_need_no_display():
    code = "import sys, densurf.plots; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: plots.cells(squares(), "dept"), "Did you mean 'depth'"),
        (lambda r: plots.cells(squares(), [1, 2]), "300 rows"),
        (lambda r: plots.density(r), "not a Results"),
        (lambda r: plots.density(r.ensemble, time=1999), "no time '1999'"),
        (lambda r: plots.smooth(r.fits["_depth"], "dept"), "Did you mean 'depth'"),
        (lambda r: plots.mesh(r.fits["_depth"]), "no mesh"),
        (lambda r: plots.trend(r.ensemble), "no times"),
        (lambda r: plots.difference(r.ensemble, "_depth", "other"), "two different members"),
        (lambda r: plots.Scale("amount", 0, 1, spacing="log"), "above 0"),
    ],
)
def test_a_wrong_request_is_explained(hostile, draw, message):
    with pytest.raises(densurf.InputError, match=message):
        draw(hostile)


def test_a_notebook_gets_tables_and_no_markup():
    class Record(Displayed):
        def __str__(self):
            rows = [["<b>long name</b>", 1234.5, 0.25], ["$x^$", 7, None]]
            return "\n".join(["A title", *text_table(["", "estimate", "se"], rows), "Warning: <script>"])

    html = Record()._repr_html_()
    cells = [
        [cell.partition(">")[2].partition("<")[0] for cell in row.split("<t")[1:4]]
        for row in html.split("<tr>")[1:]
    ]
    assert cells == [
        ["", "estimate", "se"],
        ["&lt;b&gt;long name&lt;/b&gt;", "1,234", "0.25"],
        ["$x^$", "7", "unknown"],
    ]
    assert "Warning: &lt;script&gt;" in html
