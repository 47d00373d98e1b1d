"""Detection error inside the fit: `propagate`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf.simulation import Effort, Fleet, Observer, Region, Study, Truth, simulate
from densurf.workflow.run_file import RunFile
from tests.platform_surveys import SIDE, STATED, read, tables, write_run
from tests.surveys import failed, quietly

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def fit_of(survey, *terms, stated=STATED, **options):
    platforms = quietly(densurf.fit_platforms, survey, stated)
    options = {"family": "poisson", "formula": "x", "propagate": True} | options
    return quietly(densurf.fit, survey, *terms, detection=platforms, **options)


@pytest.fixture(scope="module")
def carried():
    return fit_of(read(*tables()))


def test_it_is_the_posterior_of_the_counts_and_the_distances_together(carried):
    """By Newton's method on the joint density, with the loadings as they come from each source."""
    counts, x = carried.problem.counts, carried.survey.segments["x"].to_numpy()
    loadings = np.vstack([offset for _, offset in counts.errors.values()]).T
    design = np.column_stack([np.ones(len(x)), x / SIDE, loadings])
    prior, point = np.diag([0.0, 0.0, *np.ones(loadings.shape[1])]), np.zeros(design.shape[1])
    for _ in range(30):
        mean = np.exp(counts.batch.offset[0] + design @ point)
        hessian = design.T @ (mean[:, None] * design) + prior
        point += np.linalg.solve(hessian, design.T @ (carried.observed - mean) - prior @ point)
    grid = carried.survey.grid
    cells = np.pad(np.column_stack([np.ones(len(grid)), grid["x"] / SIDE]), ((0, 0), (0, loadings.shape[1])))
    abundance = grid["area"].to_numpy() * np.exp(cells @ point)
    gradient = abundance @ cells
    estimate = fit_of(carried.survey, method="reml").abundance()
    assert estimate.plug_in == pytest.approx(abundance.sum(), rel=1e-6)
    assert estimate.se_plug_in == pytest.approx(
        np.sqrt(gradient @ np.linalg.solve(hessian, gradient)), rel=1e-4
    )
    assert estimate.cv == pytest.approx(estimate.se / estimate.abundance)


@pytest.mark.parametrize("family", ["tweedie", "negative_binomial", "delta_gamma", "zero_inflated_poisson"])
def test_an_error_that_the_counts_cannot_see_is_counted_once(family):
    survey = densurf.example_survey()
    options = {
        "detection": densurf.fit_detection(survey, truncation=1),
        "multipliers": {"availability": densurf.Multiplier(0.5, cv=0.3)},
        "family": family,
    }
    term = densurf.ThinPlate(k=8)
    plain, inside = (densurf.fit(survey, term, propagate=each, **options) for each in (False, True))
    assert inside.abundance().abundance == pytest.approx(plain.abundance().abundance, rel=0.01)
    assert inside.abundance().components == pytest.approx(plain.abundance().components, rel=0.02)
    assert inside.abundance().se > 1.02 * plain.abundance().se
    assert densurf.recommended(inside).cv == pytest.approx(densurf.recommended(plain).cv, rel=0.01)


@pytest.mark.parametrize("kind", ["detection", "parametric", "weighted"])
def test_a_bootstrap_does_not_count_it_twice(carried, kind):
    result = densurf.bootstrap(carried, replicates=300, kind=kind, seed=1, threads=1)
    assert result.abundance().cv == pytest.approx(carried.abundance().cv, rel=0.12)


def test_totals_and_draws_have_the_fits_error(carried):
    cv = carried.abundance().cv
    totals = densurf.totals(carried, {"all": shapely.box(0, 0, SIDE, SIDE)})
    drawn = densurf.predictive(carried, 1000).abundance()
    assert drawn.sd / drawn.mean == pytest.approx(cv, rel=0.1)
    assert totals.table["cv"].iloc[0] == pytest.approx(cv, rel=1e-3)
    assert np.sqrt(totals.covariance.iloc[0, 0]) == pytest.approx(carried.abundance().se, rel=1e-3)
    assert densurf.season(carried, [carried.survey.grid]).abundance().components == pytest.approx(
        carried.abundance().components, rel=0.01
    )


def test_counts_that_contradict_a_multiplier_are_reported(carried):
    assert "detection_shift" not in failed(carried)
    plane = densurf.Platform(STATED["plane"].detection, {"availability": densurf.Multiplier(0.95, cv=0.1)})
    wrong = fit_of(carried.survey, stated=STATED | {"plane": plane})
    row = wrong.detection_shifts.set_index("source").loc["plane: availability"]
    assert row["before"] == pytest.approx(0.95)
    assert 0.5 < row["after"] < 0.75
    assert any("plane: availability" in check.symptom for check in wrong.checks)


def test_it_is_saved_and_reported(carried, tmp_path):
    more = '[models.trend]\nfamily = "poisson"\nformula = "x"\npropagate = true\n'
    more += "[diagnostics]\nsimulations = 0\n"
    results = densurf.run(write_run(tmp_path, more), tmp_path / "out")
    for copy in (densurf.load(tmp_path / "out"), pickle.loads(pickle.dumps(results))):
        fit = copy.fits["trend"]
        assert fit.abundance().components == pytest.approx(carried.abundance().components, rel=1e-3)
        assert list(fit.detection_shifts["after"]) == pytest.approx(
            list(carried.detection_shifts["after"]), 1e-4
        )
    assert "Detection before and after" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_weighted_response_is_refused():
    with pytest.raises(densurf.InputError, match="Horvitz-Thompson"):
        densurf.Model(response="horvitz_thompson", propagate=True)


def test_the_fin_whales_are_as_in_dsm(reference_data):
    file = RunFile.read(reference_data / "fin_whales" / "run.toml")
    terms = file.model("habitat").terms
    plain, inside = (
        densurf.fit(file.survey, *terms, method="reml", detection=file.detection, propagate=each)
        for each in (False, True)
    )
    estimate, tests = plain.abundance(), plain.term_tests
    assert estimate.plug_in == pytest.approx(3954.29, rel=0.005)
    assert estimate.se_plug_in / estimate.plug_in == pytest.approx(0.1357, rel=0.03)
    assert plain.deviance_explained == pytest.approx(0.353, abs=0.005)
    assert list(tests["edf"]) == pytest.approx([1.019, 0.967, 1.058, 0.791], abs=0.05)
    assert list(tests["concurvity"]) == pytest.approx([0.762, 0.906, 0.906, 0.655], abs=0.02)
    assert list(np.digitize(tests["p_value"], [0.01, 0.05])) == [0, 0, 0, 1]
    assert inside.abundance().plug_in == pytest.approx(3935.79, rel=0.01)
    assert inside.abundance().se_plug_in == pytest.approx(713.02, rel=0.05)


def confounded_study(replicates):
    """A ship in the west and a plane in the east, overlapping. Sea state and density rise eastwards."""
    rng = np.random.default_rng(1)
    x, y = (np.array(np.divmod(np.arange(100), 10)) + 0.5) * SIDE / 10
    grid = pd.DataFrame({"x": x, "y": y, "area": SIDE**2 / 100})
    designs = {}
    for name, west, reach, multipliers in (
        ("ship", 0, 2.0, None),
        ("plane", 30, 0.8, {"availability": densurf.Multiplier(0.5, cv=0.15)}),
    ):
        x, y = rng.uniform(west, west + 70, 150), rng.uniform(0, SIDE, 150)
        sea = np.clip(np.round(x / 20 + rng.normal(0, 0.6, 150)), 0, 5)
        segments = pd.DataFrame({"Sample.Label": range(150), "x": x, "y": y, "sea": sea, "Effort": 8 / reach})
        observer = Observer(truncation=reach, scale=0.7 * reach, effects={"sea": -0.25})
        survey = densurf.read_survey(segments.assign(n=0), response="n", grid=grid, units="km")
        designs[name] = Effort(survey, observer=observer, multipliers=multipliers)
    models = {"propagated": densurf.Model((), "poisson", "x", "reml", propagate=True)}
    truths = {"slope": Truth("exp(x / 60)", abundance=1500)}
    options = {"region": Region(like=survey), "design_based": False, "replicates": replicates}
    return Study(truths, {"both": Fleet(designs)}, models, **options)


@pytest.mark.study
def test_intervals_cover_where_sea_state_is_confounded_with_density(measured_figure):
    coverage = simulate(confounded_study(500), threads=1).measures["coverage"]["slope", "both", "propagated"]
    measured_figure("propagated-coverage", f"{coverage:.1%}")
    assert 0.92 <= coverage <= 0.97
