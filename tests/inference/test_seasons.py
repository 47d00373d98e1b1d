import pickle

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import plots
from tests.platform_surveys import write_run
from tests.surveys import failed, quietly

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
RISES = {1: -2.0, 2: 0.0, 3: 3.0}


def days(survey):
    return {day: survey.grid.assign(depth=survey.grid["depth"] + rise) for day, rise in RISES.items()}


def fit_of(*terms, **options):
    survey = densurf.example_survey()
    detection = quietly(densurf.fit_detection, survey, truncation=1)
    return quietly(densurf.fit, survey, *terms, formula="depth", detection=detection, **options)


@pytest.fixture(scope="module")
def fitted():
    return fit_of(densurf.SPDE(max_edge=12), family="poisson")


@pytest.mark.parametrize(
    ("term", "options"),
    [
        (densurf.SPDE(max_edge=12), {"family": "poisson"}),
        (densurf.ThinPlate(k=10), {"family": "tweedie", "method": "reml", "propagate": True}),
        (densurf.ThinPlate(k=6), {"family": "delta_gamma"}),
    ],
)
def test_it_is_the_prediction_on_all_the_days_at_once(term, options):
    fit = fit_of(term, **options)
    grids = days(fit.survey)
    mean = densurf.season(fit, iter(grids.values()))
    # The days side by side, each with a third of the area, and moved a little so that they are distinct.
    together = pd.concat(
        grid.assign(area=grid["area"] / 3, x=grid["x"] + 1e-6 * day) for day, grid in grids.items()
    )
    whole = fit.predict(together.reset_index(drop=True), regions="side")
    for region in (None, "west"):
        own, other = mean.abundance(region), whole.abundance(region)
        assert own.abundance == pytest.approx(other.abundance, rel=1e-5)
        assert own.se_plug_in == pytest.approx(other.se_plug_in, rel=1e-3)
        assert own.components == pytest.approx(other.components, rel=0.03)
    one = densurf.season(fit, [fit.survey.grid])
    assert list(one.cells["cv"]) == pytest.approx(list(fit.cells["cv"]), rel=1e-3)


def test_cells_that_the_fit_never_saw():
    fit = fit_of(densurf.SPDE(max_edge=2), densurf.ThinPlate(on="depth", k=4), family="poisson")
    grid = fit.survey.grid.assign(x=fit.survey.grid["x"] + 1.3, y=fit.survey.grid["y"] - 1.1)
    assert list(densurf.season(fit, [grid]).cells["cv"]) == pytest.approx(
        list(fit.predict(grid).cells["cv"]), 1e-3
    )


def test_a_cells_cv_allows_for_the_covariance_of_its_days():
    fit = fit_of(family="poisson")
    grids = days(fit.survey)
    cell = densurf.season(fit, grids).components["model"][5]
    rows = np.array([[1.0, grid["depth"].iloc[5]] for grid in grids.values()])
    design = np.column_stack([np.ones(len(fit.fitted)), fit.survey.segments["depth"]])
    gradient = np.average(rows, axis=0, weights=np.exp(rows @ fit.coefficients["estimate"]))
    variance = gradient @ np.linalg.solve(design.T @ (fit.fitted[:, None] * design), gradient)
    assert cell == pytest.approx(np.sqrt(np.expm1(variance)), rel=1e-3)


def test_any_form_and_order_of_the_grids_gives_one_answer(fitted):
    grids = days(fitted.survey)
    expected = densurf.season(fitted, [grids[1], grids[3]])
    shuffled = grids | {3: grids[3].sample(frac=1, random_state=1)}
    table = pd.concat([grid.assign(day=day) for day, grid in shuffled.items()], ignore_index=True)
    for given in (shuffled, table):
        mean = densurf.season(fitted, given, time="day", times=[1, 3])
        assert list(mean.times) == ["1", "3"]
        assert list(mean.cells["cv"]) == pytest.approx(list(expected.cells["cv"]))
    with pytest.raises(densurf.InputError, match="time '4'"):
        densurf.season(fitted, table, time="day", times=[1, 4])
    with pytest.raises(densurf.InputError, match="tells its times apart"):
        densurf.season(fitted, table)
    with pytest.raises(densurf.InputError, match="cells repeat"):
        densurf.season(fitted, [table])


def test_missing_cells_and_new_conditions_are_reported(fitted):
    grid = fitted.survey.grid
    mean = densurf.season(fitted, [grid.iloc[10:], grid])
    assert "missing_cells" in failed(mean)
    lost = fitted.cells["abundance"].iloc[:10].sum() / 2
    assert mean.abundance().abundance == pytest.approx(fitted.abundance().abundance - lost)
    deep = densurf.season(fitted, [grid, grid.assign(depth=3 * grid["depth"].max())])
    assert any("Over the season" in warning for warning in deep.warnings)


def test_it_is_mapped_and_exported(fitted, tmp_path):
    from pyogrio import raw

    mean = densurf.season(fitted, days(fitted.survey))
    assert plots.density(mean).collections
    assert plots.cv(mean).collections
    densurf.export_cells(mean, tmp_path / "mean.gpkg")
    meta, _, _, columns = raw.read(tmp_path / "mean.gpkg")
    assert columns[list(meta["fields"]).index("abundance")].sum() == pytest.approx(mean.abundance().abundance)


def test_a_run_file_states_seasons_which_are_saved(tmp_path):
    more = '[models.m]\nfamily = "poisson"\nformula = "x"\n[diagnostics]\nsimulations = 0\n'
    run = write_run(tmp_path, more + '[seasons.summer]\ngrids = "day_*.csv"\n')
    grid = pd.read_csv(tmp_path / "grid.csv")
    grid.to_csv(tmp_path / "day_1.csv", index=False)
    grid.iloc[:50].to_csv(tmp_path / "day_2.csv", index=False)
    results = densurf.run(run, tmp_path / "out")
    cells = results.fits["m"].cells["abundance"]
    for copy in (densurf.load(tmp_path / "out"), pickle.loads(pickle.dumps(results))):
        summary = copy.summary()["models"]["m"]["seasons"]["summer"]
        assert summary["abundance"] == pytest.approx((cells.sum() + cells.iloc[:50].sum()) / 2)
    assert "Mean density over each season" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
