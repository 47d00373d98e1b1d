"""A study's estimates against fits made alone, and its measures against their definitions."""

import json
import pickle
import warnings
from dataclasses import dataclass, replace
from typing import ClassVar

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import densurf
from densurf import SPDE, DensurfWarning, InputError, Model, Multiplier, ThinPlate
from densurf._support import plugins
from densurf.simulation import (
    Contest,
    Effort,
    Matern,
    Observer,
    Photographs,
    Points,
    Region,
    Study,
    Truth,
    contest,
    job,
    measures,
    run,
)
from densurf.simulation.detections import fit_detections
from tests.jobs.loopback import Loopback
from tests.requirements import needs
from tests.simulation.cases import BOX, box, lines, quietly, surveys_of

FIELD = Truth(Matern(range=15), abundance=1500, group_size=2)
LEVEL = {"level": Model(family="poisson")}
YEARS = pd.DataFrame({"year": [2020, 2021]})
PLOTS = Photographs(spacing=5, interval=3, area=1)


@pytest.fixture(scope="module")
def study():
    observer = Observer(scale=0.6, truncation=1.0, effects={"beaufort": -0.1})
    design = lines(
        observer=observer, conditions={"beaufort": [0, 2, 4]}, multipliers={"up": Multiplier(0.8, 0.1)}
    )
    models = {
        "spde": Model(SPDE(max_edge=8)),
        "spline": Model(ThinPlate(k=12), "negative_binomial", method="reml"),
    }
    return Study(
        {"field": FIELD}, {"lines": design}, models, region=box(), replicates=6, replicates_per_layout=3
    )


@pytest.fixture(scope="module")
def simulation(study):
    return quietly(study)


def test_each_estimate_is_that_of_the_survey_analysed_alone(study, simulation):
    simulated, rows = study.survey(4), simulation.replicates.query("replicate == 4").set_index("estimator")
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        detection = densurf.fit_detection(simulated.survey, **simulated.detection)
        given = {"detection": detection, "multipliers": simulated.multipliers}
        fits = {
            name: densurf.fit(
                simulated.survey, *model.terms, family=model.family, method=model.method, **given
            )
            for name, model in study.models.items()
        }
        members = fits | {"ensemble": densurf.ensemble(fits)}
    for name, member in members.items():
        total, error = member.abundance(), np.abs(member.cells["abundance"] - simulated.cells).sum() / 1500
        expected = [total.abundance, total.cv, *total.interval, error, *densurf.small_sample_interval(member)]
        np.testing.assert_allclose(
            rows.loc[name, "abundance":"small_sample_high"].astype(float), expected, rtol=1e-4
        )
    assert rows.loc["spde plug-in", "abundance"] == pytest.approx(fits["spde"].abundance().plug_in, rel=1e-4)
    total = densurf.design_based(simulated.survey, **given).total
    found = rows.loc["design_based", ["abundance", "low", "high"]].astype(float)
    np.testing.assert_allclose(found, [total.abundance, *total.interval], rtol=1e-5)


@pytest.mark.parametrize("sd", [0.1, 1.0])
def test_a_pilot_changes_no_estimate_whether_the_field_is_weak_or_strong(monkeypatch, sd):
    truths, models = (
        {"t": Truth(Matern(range=15, sd=sd), abundance=3000)},
        {"spde": Model(SPDE(max_edge=4), "poisson")},
    )
    study = Study(
        truths,
        {"d": PLOTS},
        models,
        region=box(),
        replicates=16,
        replicates_per_layout=16,
        design_based=False,
    )
    cold, pilots = quietly(study), []
    pilot_of = job.pilot_of
    monkeypatch.setattr(job, "_WORTH_A_PILOT", 0)
    monkeypatch.setattr(job, "pilot_of", lambda results: pilots.append(pilot_of(results)) or pilots[-1])
    pd.testing.assert_frame_equal(estimates(quietly(study)), estimates(cold), rtol=1e-3)
    assert (pilots[0] is not None) == (sd == 1)


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize("key", ["half_normal", "hazard_rate"])
def test_detection_functions_fitted_together_are_those_fitted_alone(key, point):
    effects = {"glare": {"no": 0, "yes": -0.3}, "log(size)": 0.2}
    observer = Observer(
        key="hazard_rate", scale=0.4, shape=3, truncation=1, left_truncation=0.05, effects=effects
    )
    options = {
        "observer": observer,
        "conditions": {"glare": ["no", "yes"]},
        "detection": {"key": key, "truncation": 0.9},
    }
    design = Points(spacing=3, **options) if point else lines(**options)
    simulated = surveys_of(Study({"t": FIELD}, {"d": design}, region=box()), 3)
    surveys = [each.survey for each in simulated]
    empty = replace(surveys[0], observations=surveys[0].observations[:0])
    *together, none = fit_detections([*surveys, empty], simulated[0].detection)
    assert none is None
    for survey, found in zip(surveys, together, strict=True):
        with warnings.catch_warnings(action="ignore", category=DensurfWarning):
            alone = densurf.fit_detection(survey, **simulated[0].detection)
        assert type(found.formula) is not type(alone.formula)
        np.testing.assert_allclose(found.estimates, alone.estimates, atol=1e-4)
        np.testing.assert_allclose(found.probability(found.counted(survey)), alone.fitted, rtol=1e-4)


def test_poisson_counts_give_the_error_coverage_and_power_of_theory():
    """1,000 animals with a fifth of the region photographed: the count is Poisson with mean 200."""
    design = Effort(Study({"t": Truth(1.0)}, {"d": replace(PLOTS, area=3)}, region=box()).survey().survey)
    options = {"region": box(10), "replicates": 300, "changes": [0, -0.25], "design_based": False}
    result = quietly(Study({"t": Truth(1.0, abundance=1000)}, {"d": design}, LEVEL, **options))
    found, power = result.measures.loc["t", "d", "level"], result.power.loc["t", "d", "level"]
    for name, expected in {"bias": 0, "rmse": 200**-0.5, "coverage": 0.95, "width": 3.92 / 200**0.5}.items():
        assert abs(found[name] - expected) < 3.5 * found[f"{name}_error"] < 0.06
    assert found["bias_error"] == pytest.approx((200 * 300) ** -0.5, rel=0.15)
    expected = [0.05, stats.norm.cdf(-np.log(0.75) / np.sqrt(1 / 200 + 1 / 150) - 1.96)]
    assert np.all(np.abs(power["power"] - expected) < 3.5 * power["power_error"])


@pytest.mark.parametrize("measure", [measures.mean, measures.median, measures.root_mean_square])
def test_monte_carlo_errors_match_the_spread_between_studies_that_share_layouts(measure):
    rng, layouts = np.random.default_rng(1), np.repeat(np.arange(30), 10)
    found = np.array(
        [measure(rng.normal(size=30)[layouts] + rng.normal(size=300), layouts) for _ in range(400)]
    )
    assert np.sqrt(np.mean(found[:, 1] ** 2)) == pytest.approx(found[:, 0].std(), rel=0.12)


def test_a_paired_difference_is_the_mean_of_the_differences(simulation):
    errors = simulation.replicates.pivot(index="replicate", columns="estimator", values="map_error")
    by_layout = (errors["spde"] - errors["spline"]).to_numpy().reshape(2, 3).mean(axis=1)
    found = simulation.difference("spde", "spline").iloc[0]
    assert (found["map_error"], found["map_error_error"]) == pytest.approx(
        (by_layout.mean(), stats.sem(by_layout))
    )


@pytest.mark.parametrize("design", [lines(), PLOTS])
def test_surveys_that_see_nothing_are_counted(design):
    study = Study(
        {"rare": Truth(1.0, abundance=6)}, {"d": design}, LEVEL, region=box(), replicates=20, changes=[-0.5]
    )
    with pytest.warns(DensurfWarning) as caught:
        result = densurf.simulation.simulate(study, threads=1)
    empty = [number for number, each in enumerate(surveys_of(study, 20)) if each.sightings == 0]
    assert 0 < len(empty) == result.surveys["empty"].item() < 20
    assert any(f"{len(empty)} of 20 surveys saw nothing" in str(each.message) for each in caught)
    rows = result.replicates.query("change.isna() and replicate in @empty").set_index("estimator")
    assert (rows.loc[["design_based"], "abundance"] == 0).all()
    assert set(rows.loc[["level"], "failure"]) == {"fewer than two segments had animals"}
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))["scenarios"][0]["estimators"]
    assert (
        sum(summary["level"]["failure_reasons"].values())
        == round(20 * summary["level"]["failures"])
        >= len(empty)
    )
    assert summary["design_based"]["coverage"] <= 1 - len(empty) / 20


def impossible():
    elsewhere = (
        Study({"t": Truth(1.0)}, {"d": PLOTS}, region=Region(np.add(BOX, 45), units="km")).survey().survey
    )
    by_size = Observer(scale=0.5, truncation=1, effects={"log(size)": 0.2})
    yield "No transect falls inside", Truth(1.0), lines(spacing=4000), LEVEL
    yield "times less than the truncation", Truth(1.0), lines(spacing=0.0008), LEVEL
    yield "0.0008.*too many", Truth(1.0), Photographs(spacing=0.0008, interval=0.0008, area=1e-8), LEVEL
    yield "layout [1-9].*No transect falls inside", Truth(1.0), lines(spacing=50), LEVEL
    yield "no transect lies inside the region", Truth(1.0), Effort(elsewhere), LEVEL
    yield "density is negative", Truth("x - 1"), lines(), LEVEL
    yield "density is negative", Truth(-2.0), lines(), LEVEL
    yield "missing or infinite", Truth(lambda at: at["x"].where(at["x"] > 5)), lines(), LEVEL
    yield "zero all over", Truth(0.0), lines(), LEVEL
    yield "too many to simulate", Truth(1e9), lines(), LEVEL
    yield "too short to simulate", Truth(Matern(range=0.01), abundance=9), lines(), LEVEL
    yield "overlap", Truth(1.0), replace(PLOTS, area=3e4), LEVEL
    yield "'depth'", Truth(1.0), lines(), {"m": Model(formula="depth")}
    yield "'swell'", Truth(1.0), lines(detection={"formula": "swell"}), LEVEL
    yield "Did you mean 'hazard_rate'", Truth(1.0), lines(detection={"key": "hazard"}), LEVEL
    yield "no option 'trunc'", Truth(1.0), lines(detection={"trunc": 1}), LEVEL
    yield "no encounter-rate variance", Truth(1.0), lines(variance="R9"), LEVEL
    yield "horvitz_thompson", FIELD, lines(observer=by_size), LEVEL
    yield "give the truth a `group_size`", Truth(1.0, family="poisson"), lines(observer=by_size), LEVEL
    yield "cannot hold counts", Truth(1.0), lines(), {"m": Model(family="gamma")}


@pytest.mark.parametrize(("message", "truth", "design", "models"), list(impossible()))
def test_an_impossible_study_is_refused_before_any_fit(monkeypatch, message, truth, design, models):
    monkeypatch.setattr(job.StudyJob, "__call__", lambda *given: pytest.fail("A batch was run."))
    truths, designs = {"possible": Truth(1.0, group_size=2), "t": truth}, {"possible": PLOTS, "d": design}
    with pytest.raises(InputError, match=message):
        quietly(Study(truths, designs, models, region=box(), replicates=20, replicates_per_layout=2))


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("needs an `observer`", lambda: lines(observer=None)),
        ("`spacing` is -1", lambda: lines(spacing=-1)),
        ("`abundance`", lambda: Truth(Matern(range=5))),
        ("give its phi", lambda: Truth(1.0, family=densurf.Tweedie(power=1.5))),
        ("`group_size_sd` is 1", lambda: Truth(1.0, group_size=5, group_size_sd=1)),
        ("`shape` is None", lambda: Observer(key="hazard_rate", scale=1, truncation=2)),
        ("unit of coordinates", lambda: Region(BOX)),
        ("cover different", lambda: Region(BOX, grid=box().grid[:20], units="km")),
        ("cells repeat", lambda: Region(BOX, grid=box().grid.merge(YEARS, how="cross"), units="km")),
        ("`changes` is -1", lambda: Study({"t": FIELD}, {"d": PLOTS}, changes=[-1])),
        ("another estimator", lambda: Study({"t": FIELD}, {"d": PLOTS}, {"ensemble": Model()})),
        ("has no region", lambda: Study({"t": FIELD}, {"d": PLOTS}).survey()),
    ],
)
def test_bad_options_are_refused(message, make):
    with pytest.raises(InputError, match=message):
        make()


def estimates(simulation):
    return simulation.replicates.drop(columns=["seconds", "basis_seconds"])


def test_a_stopped_study_resumes_on_other_threads_to_the_same_results(
    study, simulation, tmp_path, monkeypatch
):
    call, checkpoint = job.StudyJob.__call__, tmp_path / "study.h5"

    def stopping(self, items):
        if items.start:
            raise KeyboardInterrupt
        return call(self, items)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(job.StudyJob, "__call__", stopping)
        quietly(study, checkpoint=checkpoint)
    with pytest.raises(InputError, match="truths"):
        quietly(replace(study, truths={"field": replace(FIELD, abundance=1400)}), checkpoint=checkpoint)
    resumed = quietly(study, checkpoint=checkpoint, threads=2)
    assert resumed.resumed == 3
    pd.testing.assert_frame_equal(estimates(resumed), estimates(simulation))


def test_a_checkpoint_is_refused_for_another_mesh_of_the_same_size(tmp_path):
    def on_mesh(middle):
        nodes = np.array([[-1.0, -1], [41, -1], [41, 31], [-1, 31], middle])
        term = SPDE(nodes=nodes, triangles=np.array([[at, (at + 1) % 4, 4] for at in range(4)]), range=30)
        models = {"spde": Model(term, "poisson")}
        return Study({"t": Truth(1.0)}, {"d": PLOTS}, models, region=box(), replicates=2, design_based=False)

    quietly(on_mesh([15, 15]), checkpoint=tmp_path / "study.h5")
    with pytest.raises(InputError, match="another run"):
        quietly(on_mesh([25, 15]), checkpoint=tmp_path / "study.h5")


def test_a_job_that_has_run_can_be_sent_to_a_worker(study):
    ours = run._job_of(replace(study, models=LEVEL), "cpu")[0]
    found = ours(range(3, 5)).rows["abundance"]
    theirs = pickle.loads(cloudpickle.dumps(ours))
    np.testing.assert_array_equal(theirs(range(3, 5)).rows["abundance"], found)


@pytest.mark.slow
def test_a_cluster_gives_the_same_results(tmp_path):
    needs("distributed")
    study = Study({"t": Truth(lambda at: 1 + at["x"] / 40)}, {"d": PLOTS}, region=box(), replicates=20)
    with Loopback(tmp_path) as cluster:
        cluster.worker()
        found = quietly(study, client=cluster.address)
    pd.testing.assert_frame_equal(estimates(found), estimates(quietly(study)))


@dataclass(frozen=True, kw_only=True)
class Rival:
    """Stands for another package's basis."""

    name: ClassVar[str] = "rival"
    k: int
    habitat: object

    def build(self, domain):
        assert self.habitat.area == 1200
        return ThinPlate(k=self.k).build(domain)

    restore = ThinPlate.restore


@dataclass(frozen=True)
class Seasonal(Rival):
    period: float


@pytest.fixture
def rivals(tmp_path, monkeypatch):
    """A package on the path, with two bases among its entry points."""
    (folder := tmp_path / "rivals-1.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: rivals\nVersion: 1.0\n")
    entries = f"[densurf.bases]\nrival = {__name__}:Rival\nseasonal = {__name__}:Seasonal\n"
    (folder / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(tmp_path)
    plugins._registered.cache_clear()
    yield
    plugins._registered.cache_clear()


def test_an_installed_basis_joins_the_contest(rivals, monkeypatch):
    monkeypatch.setattr(contest, "_OWN", ("thin_plate",))
    entrants = Contest(sizes=[12], family="poisson")
    result = quietly(Study({"t": FIELD}, {"d": PLOTS}, contest=entrants, region=box(), replicates=2))
    bias = result.measures["bias"].droplevel([0, 1])
    assert bias["rival_12"] == bias["thin_plate_12"]
    assert not any(name.startswith(("cyclic", "seasonal")) for name in bias.index)
    assert any("'seasonal' needs `period`" in warning for warning in result.warnings)


def test_the_small_sample_interval_is_students():
    survey = Study({"t": Truth(0.1)}, {"d": PLOTS}, region=box()).survey().survey
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        fit = densurf.fit(survey, family="poisson")
    counts = survey.segments["count"]
    reach = stats.t.ppf(0.975, (counts > 0).sum() - 1) * np.sqrt(np.log1p(1 / counts.sum()))
    expected = counts.mean() * 1200 * np.exp([-reach, reach])
    np.testing.assert_allclose(densurf.small_sample_interval(fit), expected, rtol=1e-4)


@pytest.mark.parametrize(("area", "pooled"), [(600, False), (500, True)])
def test_strata_that_do_not_make_up_the_region_are_pooled_with_a_warning(area, pooled):
    """Density is 1 in the west and 3 in the east, which has three times the plots."""
    x = np.repeat([10.0, 30.0], [20, 60])
    plots = pd.DataFrame({"x": x, "y": np.linspace(1, 29, 80), "area": 2.0, "count": 1, "Region.Label": x})
    strata = pd.DataFrame({"Region.Label": [10.0, 30.0], "Area": area})
    survey = densurf.read_survey(plots, strata=strata, transect="plot", response="count", units="km")
    truth = Truth(lambda table: np.where(table["x"] < 20, 1.0, 3.0))
    found = quietly(Study({"t": truth}, {"d": Effort(survey)}, region=box(), replicates=30))
    assert found.measures["bias"].item() == pytest.approx(0.25 * pooled, abs=0.04)
    assert any("strata are pooled" in warning for warning in found.warnings) == pooled


def test_a_misfitted_detection_function_that_counts_cannot_test_is_reported():
    truths = {"counts": Truth(1.0, family="poisson"), "sightings": Truth(1.0)}
    found = quietly(Study(truths, {"d": lines(detection={"key": "hazard_rate"})}, region=box(), replicates=2))
    (warning,) = (each for each in found.warnings if "`detection` has no effect" in each)
    assert warning.startswith("Truth 'counts'")
