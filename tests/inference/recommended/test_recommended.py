"""The recommended estimate against known truths, under wrong models, and on the public surveys."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import SPDE, ThinPlate
from densurf.inference.recommended import cautions
from densurf.inference.recommended.observed import Observed
from densurf.inference.recommended.occasions import occasions_of
from densurf.inference.recommended.recommend import weighted_totals
from tests.beluga import beluga_fit
from tests.surveys import (
    beluga,
    cells,
    failed,
    fit,
    message,
    plots,
    poisson_survey,
    quietly,
    sided,
    survey_of,
    waves,
)


def recommended(result, **options):
    return quietly(densurf.recommended, result, **options)


def total_of(density, grid):
    return float(density(grid) @ grid["area"])


def repeated(fitted, responses):
    """The whole total for each of some responses on one layout, without a model."""
    problem, counts = fitted.problem, fitted.problem.counts
    occasions = occasions_of(problem.survey, problem.grid, Observed(counts).exposure)
    for response in responses:
        survey = replace(counts.survey, segments=counts.survey.segments.assign(count=response.astype(float)))
        yield weighted_totals(problem, occasions, Observed(replace(counts, survey=survey)), None)


def test_a_census_gives_the_count():
    grid = cells(10)
    counts = np.random.default_rng(1).poisson(30 * waves(grid))
    survey = survey_of(grid.assign(**{"Sample.Label": range(100)}), counts, grid)
    assert recommended(fit(survey)).abundance == pytest.approx(counts.sum(), rel=0.005)


def test_no_mesh_basis_or_family_decides_the_total():
    survey = poisson_survey()
    models = [fit(survey), fit(survey, SPDE(max_edge=25), family="tweedie"), fit(survey, ThinPlate(k=8))]
    totals = [recommended(each) for each in (*models, densurf.bootstrap(models[0], 5))]
    assert all(each.interval == pytest.approx(totals[0].interval) for each in totals)
    assert totals[0].interval[0] < total_of(waves, cells()) < totals[0].interval[1]


@pytest.mark.parametrize("change", ["metres", "turned", "shuffled"])
def test_units_axes_and_order_leave_it_alone(change):
    segments, grid = plots(120), cells(12)
    segments["count"] = np.random.default_rng(2).poisson(waves(segments))
    before, units = recommended(fit(survey_of(segments, segments["count"], grid))), "km"
    if change == "metres":
        segments, grid = (
            t.assign(x=1e3 * t["x"] + 5e5, y=1e3 * t["y"], area=1e6 * t["area"]) for t in (segments, grid)
        )
        units = "m"
    elif change == "turned":
        segments, grid = (
            t.assign(x=0.6 * t["x"] - 0.8 * t["y"], y=0.8 * t["x"] + 0.6 * t["y"]) for t in (segments, grid)
        )
    else:
        segments, grid = (table.sample(frac=1, random_state=3) for table in (segments, grid))
    survey = densurf.read_survey(segments, grid=grid, transect="plot", response="count", units=units)
    assert recommended(fit(survey)).interval == pytest.approx(before.interval, rel=1e-6)


def test_effort_that_follows_the_animals_adds_little_bias():
    def bank(table):
        return (0.5 + 6 * np.exp(-((table["y"] - 25) ** 2) / 300)).to_numpy()

    rows = np.r_[np.arange(10, 42, 4), 55, 70, 90]
    segments = plots(220).assign(y=np.tile(rows, 20), **{"Transect.Label": np.tile(rows, 20)})
    rng, truth = np.random.default_rng(4), total_of(bank, cells())
    responses = rng.poisson(bank(segments), (100, 220))
    totals = [each.whole.total() for each in repeated(fit(survey_of(segments, responses[0])), responses)]
    assert responses.mean() * 1e4 > 1.6 * truth
    # Straight lines between the true densities on the transects are 7% too high, so no weighting does better.
    lines = segments.drop_duplicates("y").sort_values("y")
    joined = 1e4 * np.interp(np.arange(0.5, 100), lines["y"], bank(lines)).mean()
    assert np.mean([each.abundance for each in totals]) == pytest.approx(joined, rel=0.03)
    assert np.mean([each.interval[0] < joined < each.interval[1] for each in totals]) >= 0.93


def test_the_interval_holds_on_hot_spots_and_a_twofold_error_is_called_grave():
    segments, fine, rng = plots(200), cells(100), np.random.default_rng(5)

    def spots(table, centres):
        gaps = table[["x", "y"]].to_numpy()[:, None] - centres
        return 0.3 + 60 * np.exp(-(gaps**2).sum(axis=2) / 8).sum(axis=1)

    populations = rng.uniform(0, 100, (300, 4, 2))
    truths = np.array([spots(fine, each) @ fine["area"] for each in populations])
    responses = [rng.poisson(spots(segments, each)) for each in populations]
    totals = [each.whole.total() for each in repeated(fit(survey_of(segments, responses[0])), responses)]
    ratios = np.array([each.abundance for each in totals]) / truths
    low, high = np.array([each.interval for each in totals]).T
    assert ratios.mean() == pytest.approx(1, abs=0.08)
    assert np.mean((low < truths) & (truths < high)) > 0.85
    too_high = [
        any(cautions.check_precision(each)) for each, ratio in zip(totals, ratios, strict=True) if ratio > 2
    ]
    assert too_high and all(too_high)


def test_regions_add_up_and_hold_their_truths():
    grid = sided(cells())
    found = recommended(fit(poisson_survey(grid=grid, regions="side")))
    assert sum(each.abundance for each in found.regions.values()) == pytest.approx(found.abundance)
    for side, total in found.regions.items():
        assert total.interval[0] < total_of(waves, grid[grid["side"] == side]) < total.interval[1]
    assert list(found.table["region"].dropna()) == ["east", "west"]


def test_a_covariate_corrects_effort_that_avoids_a_habitat():
    def reef(table):
        return np.where(table["reef"] == "yes", 8.0, 1.0)

    rng = np.random.default_rng(6)
    segments = plots().assign(reef=np.where(rng.random(300) < 0.1, "yes", "no"))
    grid = cells().assign(reef=np.where(rng.random(400) < 0.5, "yes", "no"))
    survey, truth = poisson_survey(reef, segments=segments, grid=grid), total_of(reef, grid)
    blind, informed = fit(survey), fit(survey, formula="reef")
    found = recommended(informed)
    assert found.interval[0] < truth < found.interval[1] < 1.4 * truth
    assert "the effects of reef" in found.method
    both = recommended(quietly(densurf.ensemble, {"blind": blind, "informed": informed}))
    assert both.abundance == pytest.approx((recommended(blind).abundance + found.abundance) / 2)
    assert both.total.components["between_models"] > 0.3


def test_each_time_has_its_own_total_and_an_unsurveyed_one_is_the_models():
    levels = {2001: 1.0, 2002: 3.0, 2004: 2.0}
    segments = plots(450).assign(year=np.repeat(list(levels), 150))
    grid = pd.concat([cells(10).assign(year=year) for year in (2001, 2002, 2003, 2004)])
    survey = poisson_survey(
        lambda table: waves(table) * table["year"].map(levels), segments=segments, grid=grid
    )
    found = recommended(fit(survey, SPDE(max_edge=20), densurf.RandomWalk(on="year"), time="year"))
    for year, level in levels.items():
        low, high = found.times[str(year)].interval
        assert low < level * total_of(waves, cells()) < high < 1.5 * low
    assert found.times["2003"].cv > 2 * found.times["2002"].cv
    assert "no effort at 'year' = 2003" in message(found, "extrapolation")
    assert np.mean([each.abundance for each in found.times.values()]) == pytest.approx(found.abundance)


def test_detection_and_multipliers_add_their_errors():
    plain = densurf.example_fit()
    half = {"availability": densurf.Multiplier(0.5, cv=0.2)}
    before = recommended(plain)
    after = recommended(
        fit(plain.survey, detection=plain.detection, multipliers=half, response="horvitz_thompson")
    )
    assert after.abundance == pytest.approx(2 * before.abundance)
    assert after.total.components == pytest.approx(before.total.components | {"multipliers": 0.2}, rel=0.02)
    assert before.total.components["detection"] == pytest.approx(plain.detection.average_p_cv, rel=0.02)
    assert before.interval[0] < 3000 < before.interval[1]


def test_ground_beyond_the_effort_is_grave():
    found = recommended(fit(poisson_survey(segments=plots().assign(x=lambda table: table["x"] / 2))))
    assert found.grave and "beyond the surveyed area" in found.warnings[0]


def test_one_transect_is_withheld_with_its_reason():
    survey = poisson_survey(segments=plots().assign(**{"Transect.Label": 1}))
    with pytest.warns(densurf.DensurfWarning, match="All the effort is on one transect"):
        found = densurf.recommended(fit(survey))
    assert found.withheld and found.summary() is None
    assert np.isnan([found.abundance, found.cv, *found.interval]).all()


def test_without_positions_it_is_the_design_based_estimate():
    segments, grid = plots().drop(columns=["x", "y"]), cells().drop(columns=["x", "y"])
    survey = survey_of(segments, np.random.default_rng(7).negative_binomial(1, 0.2, 300), grid)
    found, design = recommended(fit(survey)), densurf.design_based(survey, variance="R2")
    assert (found.abundance, found.cv) == pytest.approx((design.abundance, design.cv))


def test_it_is_stored_whole():
    found = recommended(fit(poisson_survey(grid=sided(cells()), regions="side")))
    assert densurf.Recommended.from_state(found.to_state()) == pickle.loads(pickle.dumps(found)) == found


def test_other_things_are_refused():
    with pytest.raises(densurf.InputError, match="needs a fit"):
        densurf.recommended(poisson_survey())


def test_the_2022_belugas_have_one_total_on_every_mesh(reference_data):
    authors = recommended(beluga_fit(reference_data, 2022, "spde"))
    others = [recommended(beluga(reference_data, SPDE(max_edge=edge), 2022)) for edge in (12, 80)]
    assert [each.abundance for each in others] == pytest.approx([authors.abundance] * 2)
    assert failed(authors) == {"influence", "precision"}
    assert "holds 221 of the 781" in message(authors, "influence")


def test_the_2017_belugas_are_near_the_papers(reference_data):
    found = recommended(beluga_fit(reference_data, 2017, "spde"))
    assert found.abundance == pytest.approx(11_597, rel=0.03)
    assert found.warnings == ()
