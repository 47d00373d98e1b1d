import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from densurf._support.errors import DensurfWarning, InputError
from densurf.distance.design_based import DesignBased, design_based
from densurf.distance.design_based.encounter import ESTIMATORS
from densurf.distance.detection import fit_detection
from densurf.distance.multipliers import Multiplier
from densurf.survey.read import read_survey
from tests.distance.distance_surveys import (
    AREA,
    as_survey,
    from_distances,
    half_normal_quantiles,
    population,
    simulated,
)


def strips(counts, strata="a", area=100.0, **options):
    """Plots of unit area, with a count each."""
    table = pd.DataFrame({"count": counts, "area": 1.0, "Region.Label": strata, **options})
    areas = pd.DataFrame({"Region.Label": table["Region.Label"].unique(), "Area": area})
    return read_survey(table, strata=areas, transect="plot", response="count", units="km")


@pytest.mark.slow
@pytest.mark.parametrize("transect", ["line", "point"])
def test_left_truncation_recovers_a_simulated_density_with_an_honest_cv(transect):
    def hidden_near(animals):
        return np.exp(-(animals["distance"] ** 2) / (2 * 0.45**2)) * np.where(
            animals["distance"] < 0.2, 0.3, 1
        )

    density, results = {"line": 2.0, "point": 8.0}[transect], []
    for seed in range(60):
        survey = simulated(seed, density, hidden_near, transect=transect)
        results.append(design_based(survey, fit_detection(survey, left_truncation=0.2, truncation=0.9)))
    ratios = np.array([result.abundance for result in results]) / (density * AREA)
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / np.sqrt(60)
    assert np.mean([result.cv for result in results]) == pytest.approx(ratios.std(), rel=0.25)
    assert np.mean([low < density * AREA < high for low, high in (r.total.interval for r in results)]) > 0.86


def test_groups_and_individuals_when_large_groups_are_easier_to_see():
    rng = np.random.default_rng(0)
    segments, animals = population(rng, 30)
    animals["size"] = rng.choice([1.0, 9.0], len(animals))
    seen = rng.random(len(animals)) < np.exp(
        -((animals["distance"] / (0.2 * animals["size"] ** 0.5)) ** 2) / 2
    )
    survey = as_survey(segments, animals[seen])
    result = design_based(survey, fit_detection(survey, formula="log(size)", truncation=1))
    assert result.density == pytest.approx(150, rel=3 * result.cv)
    assert result.groups.density == pytest.approx(30, rel=3 * result.groups.cv)
    assert result.mean_group_size == pytest.approx(5, rel=0.04)
    assert survey.observations["size"].mean() > 6.5
    again = DesignBased.from_state(result.to_state())
    assert (again.summary(), str(again)) == (result.summary(), str(result))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("R2", (5 / 4 * (4 + 25 + 0 + 36 + 9), 4)),
        ("R3", (7 / 4 * (4 + 25 + 0 + 36 / 2 + 9 / 2), 4)),
        ("S2", (7**2 + 3 / 2 * (0.6**2 + 4.8**2 + 4.2**2), 3)),
        ("O2", (10 / 4 * (3.5**2 + 2.5**2 + 2**2 + 4.5**2), 4)),
        ("kingsley", (5 / 8 * (7**2 + 5**2 + 6**2 + 9**2), 4)),
    ],
)
def test_encounter_variances_on_a_worked_example(name, expected):
    counts, efforts = np.array([1.0, 8, 3, 0, 9]), np.array([1.0, 1, 1, 2, 2])
    assert ESTIMATORS[name](counts, efforts) == pytest.approx(expected)


def test_points_default_to_p2_the_variance_of_their_mean_rate():
    counts, visits = np.array([1, 8, 3, 2, 9]), np.array([1, 1, 3, 2, 4])
    points = np.repeat(np.arange(5), counts)
    table = pd.DataFrame({"Sample.Label": points, "Effort": visits[points], "Area": 100})
    table["distance"] = np.linspace(0.1, 1, 23)
    survey = read_survey(flatfile=table, transect="point", units="km")
    result = design_based(survey, fit_detection(survey, key="uniform", truncation=1))
    rate = 23 / 11
    p2 = np.var(counts / visits, ddof=1) / 5
    assert result.variance == "P2"
    assert (result.density, result.cv) == pytest.approx((rate / np.pi, np.sqrt(p2) / rate))


@pytest.mark.parametrize("name", ["S2", "O2", "kingsley"])
def test_systematic_variances_match_the_spread_of_systematic_surveys_over_a_trend(name):
    rng = np.random.default_rng(0)
    places = (np.arange(30) + rng.random((1000, 1))) / 30
    efforts = 1 + 0.3 * np.sin(np.pi * places)
    counts = rng.poisson(efforts * (2 + 30 * places))
    truth = np.var(counts.sum(axis=1) / efforts.sum(axis=1)) * efforts.sum(axis=1).mean() ** 2
    own, random = (np.mean([v for v, _ in map(ESTIMATORS[each], counts, efforts)]) for each in (name, "R2"))
    assert own == pytest.approx(truth, rel=0.2)
    assert random > 3 * truth


@pytest.mark.parametrize("name", ESTIMATORS)
def test_encounter_variances_are_unbiased_for_poisson_counts(name):
    rng = np.random.default_rng(0)
    efforts = rng.uniform(1, 1.5, 21)
    variances = [ESTIMATORS[name](rng.poisson(5 * efforts), efforts)[0] for _ in range(600)]
    assert np.mean(variances) == pytest.approx(5 * efforts.sum(), rel=0.06)


@pytest.mark.parametrize("name", ["S2", "O2", "kingsley"])
def test_systematic_variances_ignore_a_trend_whatever_the_rows_and_labels(name):
    counts, shuffle = np.arange(21.0) ** 1.5, np.random.default_rng(0).permutation(21)
    ordered = design_based(strips(counts), variance=name)
    assert ordered.cv < 0.2 * design_based(strips(counts), variance="R2").cv
    labelled = strips(counts[shuffle], **{"Sample.Label": [f"line {n}" for n in shuffle]})
    assert design_based(labelled, variance=name).cv == pytest.approx(ordered.cv)
    along, across = np.tile([0, 50], 21), np.repeat(shuffle, 2)
    placed = strips(
        counts[across], area=200, x=along + across, y=along - across, **{"Transect.Label": np.arange(42) // 2}
    )
    assert design_based(placed, variance=name).cv == pytest.approx(
        ordered.cv, rel=0.1 if name == "S2" else 1e-9
    )


def test_kingsleys_variance_vanishes_in_a_census_but_for_what_is_missed():
    census = strips([3, 9, 4, 9], area=4.0)
    assert design_based(census, variance="kingsley").cv == 0
    assert design_based(census, variance="kingsley", multipliers={"seen": 0.6}).cv == pytest.approx(
        np.sqrt(0.4 / 25)
    )


def test_the_total_of_two_strata_has_welchs_degrees_of_freedom():
    first, second = [3.0, 9, 4, 7], [20.0, 1, 5, 12, 8, 30]
    result = design_based(strips(first + second, ["a"] * 4 + ["b"] * 6))
    assert result.abundance == pytest.approx(100 * (np.mean(first) + np.mean(second)))
    assert result.cv * result.abundance == pytest.approx(100 * np.hypot(stats.sem(first), stats.sem(second)))
    assert result.total.degrees_of_freedom == pytest.approx(
        stats.ttest_ind(first, second, equal_var=False).df
    )


def test_empty_transects_count_and_labels_may_be_reused_across_strata():
    table = pd.DataFrame(
        {
            "Region.Label": ["a", "a", "a", "b", "b"],
            "Area": [100, 100, 100, 60, 60],
            "Sample.Label": [1, 1, 2, 1, 2],
            "Effort": [2, 2, 3, 1, 5],
            "distance": [100, 300, np.nan, 200, 900],
        }
    )
    survey = read_survey(flatfile=table, units={"effort": "km", "distance": "m", "area": "km2"})
    result = design_based(survey, fit_detection(survey, key="uniform", truncation=500))
    assert [stratum.abundance for stratum in result.strata.values()] == pytest.approx([100 * 2 / 5, 60 / 6])
    assert result.groups is None


def test_an_unmatched_sighting_informs_detection_but_is_not_counted():
    segments, animals = population(np.random.default_rng(0), 1)
    animals = animals.iloc[:100].assign(distance=half_normal_quantiles(100))
    animals.loc[:9, "Sample.Label"] = "lost"
    with pytest.warns(DensurfWarning, match="left out of the counts"):
        survey = as_survey(segments, animals, unmatched="drop")
    detection = fit_detection(survey)
    assert (detection.n, design_based(survey, detection).total.seen) == (100, 90)


def test_multipliers_by_segment_and_their_cv():
    survey = strips([8.0, 8, 4, 4], sea=[1, 1, 2, 2])
    by_sea = Multiplier({1: 0.8, 2: 0.4}, {1: 0.06, 2: 0.08}, by="sea")
    result = design_based(survey, multipliers={"trackline": by_sea, "cue_rate": 5})
    assert (result.density, result.cv) == pytest.approx((2, 0.05))


def test_without_an_area_there_is_density_alone():
    with pytest.warns(DensurfWarning, match="density alone"):
        summary = design_based(strips([2.0, 4, 9, 11, 10], list("aabbb"), area=0)).summary()
    assert summary["density"] == pytest.approx(36 / 5)
    assert summary["abundance"] is summary["interval"] is summary["strata"]["a"]["abundance"] is None
    assert summary["density_interval"][0] < 36 / 5 < summary["density_interval"][1]


def test_a_single_transect_is_named_and_has_no_cv():
    with pytest.warns(DensurfWarning, match="single transect in stratum 'b'"):
        summary = design_based(strips([2.0, 4, 9], list("aab"))).summary()
    assert summary["abundance"] == pytest.approx(1200)
    assert summary["cv"] is summary["interval"] is summary["strata"]["b"]["cv"] is None
    assert summary["strata"]["a"]["cv"] == pytest.approx(1 / 3)
    json.dumps(summary, allow_nan=False)


def test_nothing_counted_is_said_plainly():
    with pytest.warns(DensurfWarning, match="Nothing was counted in stratum 'b'"):
        result = design_based(strips([2.0, 4, 0, 0], list("aabb")))
    assert (result.strata["b"].abundance, result.cv) == pytest.approx((0, 1 / 3))
    with pytest.warns(DensurfWarning, match="Nothing was counted, so"):
        summary = design_based(strips([0.0, 0])).summary()
    assert (summary["abundance"], summary["cv"]) == (0, None)


def test_bad_input_is_refused():
    survey = simulated(0)
    with pytest.raises(InputError, match="needs a detection function"):
        design_based(survey)
    with pytest.raises(InputError, match="Did you mean 'kingsley'"):
        design_based(survey, variance="kingsly")
    with pytest.raises(InputError, match="distances in m, and this is a line survey with distances in km"):
        design_based(survey, fit_detection(from_distances(1000 * half_normal_quantiles(50), units="m")))
