import pickle

import numpy as np
import pytest

import densurf
from densurf.workflow.run_file import RunFile
from tests.platform_surveys import STATED, TOTAL, read, tables, write_run
from tests.surveys import quietly

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


@pytest.fixture(scope="module")
def fitted():
    survey = read(*tables())
    platforms = quietly(densurf.fit_platforms, survey, STATED)
    return quietly(densurf.fit, survey, family="poisson", formula="x", detection=platforms)


def test_each_platform_is_fitted_as_it_would_be_alone(fitted):
    segments, sightings, _ = tables()
    for name, transect in (("ship", "line"), ("buoy", "point")):
        own = segments[segments["platform"] == name]
        seen = sightings[sightings["Sample.Label"].isin(own["Sample.Label"])]
        survey = densurf.read_survey(own.drop(columns="platform"), seen, transect=transect, units="km")
        alone = densurf.fit_detection(survey, **STATED[name].detection)
        assert fitted.detection[name].aic == pytest.approx(alone.aic, abs=1e-6)
        offset = np.log(survey.covered_area(0, alone.right) * alone.probability(survey.segments))
        assert fitted.problem.counts.batch.offset[0, own.index] == pytest.approx(offset)


def test_every_estimator_finds_the_total(fitted):
    design = densurf.design_based(fitted.survey, fitted.detection, replicates=200)
    for estimate in (fitted.abundance(), design, densurf.recommended(fitted)):
        assert estimate.interval[0] < TOTAL < estimate.interval[1]
        assert 0.03 < estimate.cv < 0.12
    assert design.bootstrap_table["cv"].iloc[0] == pytest.approx(design.cv, rel=0.2)


@pytest.mark.parametrize("kind", ["detection", "parametric", "nonparametric", "weighted", "jackknife"])
def test_every_bootstrap_agrees_with_the_delta_method(fitted, kind):
    result = densurf.bootstrap(fitted, replicates=150, kind=kind, seed=1, threads=1)
    assert result.converged.all()
    assert result.abundance().cv == pytest.approx(fitted.abundance().cv, rel=0.2)


def test_cross_validation_refits_each_platform(fitted):
    models = {"level": densurf.Model((), "poisson"), "trend": densurf.Model((), "poisson", "x")}
    comparison = densurf.compare(fitted.survey, models, detection=fitted.detection, threads=1)
    assert comparison.weights["trend"] > comparison.weights["level"]


def test_a_run_is_saved_reported_and_pickled(fitted, tmp_path):
    more = '[models.trend]\nfamily = "poisson"\nformula = "x"\n[diagnostics]\nsimulations = 0\n'
    results = densurf.run(write_run(tmp_path, more), tmp_path / "out")
    for copy in (densurf.load(tmp_path / "out"), pickle.loads(pickle.dumps(results))):
        assert copy.summary()["platforms"] == results.summary()["platforms"]
        assert copy.fits["trend"].fitted == pytest.approx(fitted.fitted, rel=1e-6)
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(text in report for text in ("Platform ship", "Platform buoy", "plane: availability"))


def test_faults_name_their_platform():
    segments, sightings, grid = tables()
    survey = read(segments, sightings, grid)
    with pytest.raises(densurf.InputError, match=r"'buoy'.*\[platforms.buoy\]"):
        densurf.fit_platforms(survey, {name: STATED[name] for name in ("ship", "plane")})
    with pytest.raises(densurf.InputError, match=r"'drone': no segment"):
        densurf.fit_platforms(survey, STATED | {"drone": STATED["plane"]})
    on_ship = segments["platform"].to_numpy()[sightings["Sample.Label"]] == "ship"
    with pytest.raises(densurf.InputError, match=r"'ship': it has no sightings"):
        densurf.fit_platforms(read(segments, sightings[~on_ship], grid), STATED)
    segments.loc[7, "platform"] = None
    with pytest.raises(densurf.InputError, match=r"platform.*row 8"):
        read(segments, sightings, grid)


def test_a_species_in_the_detection_function_of_a_count_model():
    rng = np.random.default_rng(2)
    segments, _, grid = tables()
    species = rng.choice(["fin", "sei"], 400)
    sightings = segments.sample(400, replace=True, random_state=1)[["Sample.Label"]].assign(
        species=species, distance=np.abs(rng.normal(0, np.where(species == "fin", 0.8, 0.3)))
    )
    survey = densurf.read_survey(
        segments.drop(columns="platform"), sightings, grid=grid, select={"species": "sei"}, units="km"
    )
    detection = densurf.fit_detection(survey, formula="species", truncation=2)
    fit = densurf.fit(survey, family="poisson", detection=detection)
    weighted = densurf.design_based(survey, detection)
    assert fit.abundance().abundance == pytest.approx(weighted.abundance, rel=1e-4)


def test_the_fin_whales_detection_functions_are_those_of_mrds(reference_data):
    platforms = RunFile.read(reference_data / "fin_whales" / "run.toml").detection
    assert platforms["ship"].aic == pytest.approx(718.9825, abs=0.02)
    assert platforms["ship"].average_p == pytest.approx(0.195817, rel=0.002)
    assert platforms["ship"].trackline == pytest.approx(0.663173, rel=0.002)
    assert platforms["plane"].aic == pytest.approx(-32.5401, abs=0.02)
    assert platforms["plane"].average_p == pytest.approx(0.398092, rel=0.002)
