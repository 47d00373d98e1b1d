"""Single transects, repeats, species, post-strata and the transect bootstrap, against sums done by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf import DesignBased, InputError

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def plots(counts, areas, **columns):
    """Plots of area 2, with the counts of each stratum. Labels start afresh in each."""
    rows = [(name, str(at), n) for name, own in counts.items() for at, n in enumerate(own)]
    table = pd.DataFrame(rows, columns=["Region.Label", "Sample.Label", "n"]).assign(area=2.0, **columns)
    strata = pd.DataFrame({"Region.Label": list(counts), "Area": areas})
    return densurf.read_survey(table, strata=strata, transect="plot", response="n", units="km")


def lines(seed, count=30, per_line=6.0, copies=1):
    rng = np.random.default_rng(seed)
    segments = pd.DataFrame({"Sample.Label": np.arange(count), "Effort": 10.0})
    on = np.repeat(np.arange(count), rng.poisson(per_line * rng.gamma(5, 1 / 5, count)))
    seen = pd.DataFrame({"Sample.Label": on, "distance": np.abs(rng.normal(0, 0.4, len(on)))})
    seen["species"] = rng.choice(["fin", "sei"], len(on))
    seen = pd.concat([seen] * copies, ignore_index=True)
    return densurf.read_survey(segments, seen, strata=pd.DataFrame({"Area": [5000]}), units="km")


def test_a_single_transect_has_a_variance_only_when_asked():
    survey = plots({"a": [2, 12, 4, 22], "b": [9]}, [100, 50])
    assert np.isnan(densurf.design_based(survey).cv)
    with pytest.warns(densurf.DensurfWarning, match="single transect in stratum 'b', so as asked"):
        poisson = densurf.design_based(survey, single_transect="poisson")
    assert poisson.strata["b"].cv == pytest.approx(1 / 3)
    variance_a = 50**2 * np.var([2, 12, 4, 22], ddof=1) / 4
    assert poisson.cv * poisson.abundance == pytest.approx(np.sqrt(variance_a + 25**2 * 9))
    pooled = densurf.design_based(survey, single_transect="pooled")
    assert pooled.strata["b"].cv == pytest.approx(np.sqrt(np.var([2, 12, 4, 22], ddof=1) / 10 / 9))


def test_repeats_on_the_same_plots_are_one_survey_of_twice_the_effort():
    first, second = np.array([1, 9, 4, 15, 0]), np.array([2, 11, 3, 12, 1])
    survey = plots({"may": first, "june": second}, [100, 100])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = densurf.design_based(survey, strata_are="repeats")
    both = first + second
    assert estimate.abundance == pytest.approx(100 * both.mean() / 4)
    assert estimate.cv == pytest.approx(both.std(ddof=1) / np.sqrt(5) / both.mean())
    assert estimate.total.degrees_of_freedom == pytest.approx(4)
    assert densurf.design_based(survey, strata_are="species").abundance == pytest.approx(
        2 * estimate.abundance
    )
    assert densurf.design_based(survey, strata_are="species").cv == pytest.approx(estimate.cv)


def test_random_repeats_take_the_variance_between_them():
    survey = plots({"1": [1, 3], "2": [5, 7], "3": [9, 15]}, [100] * 3)
    estimate = densurf.design_based(survey, strata_are="random_repeats")
    densities = np.array([1.0, 3.0, 6.0])
    assert estimate.density == pytest.approx(densities.mean())
    assert estimate.cv == pytest.approx(densities.std(ddof=1) / np.sqrt(3) / densities.mean())
    with pytest.raises(InputError, match="areas run from 100 to 200"):
        densurf.design_based(plots({"1": [1, 3], "2": [5, 7]}, [100, 200]), strata_are="repeats")


def test_repeats_in_a_column_keep_their_areas():
    survey = plots({"a": [1, 3, 5, 7], "b": [10, 20, 30, 40]}, [100, 10], year=[1, 1, 2, 2] * 2)
    estimate = densurf.design_based(survey, strata_are="repeats", by="year")
    assert [each.abundance for each in estimate.strata.values()] == pytest.approx([100 + 75, 300 + 175])
    assert estimate.abundance == pytest.approx(325)


def test_species_in_a_column_add_up_to_all_the_sightings():
    survey = lines(1)
    detection = densurf.fit_detection(survey, truncation=1.0, formula="species")
    whole = densurf.design_based(survey, detection)
    split = densurf.design_based(survey, detection, strata_are="species", by="species")
    assert list(split.strata) == ["fin", "sei"]
    assert sum(each.abundance for each in split.strata.values()) == pytest.approx(whole.abundance)
    assert (split.abundance, split.cv) == pytest.approx((whole.abundance, whole.cv))


@pytest.fixture
def field():
    """Ten lines across a 10 by 10 square, in four plots each. The south is ten times as dense."""
    x, y = (each.ravel() for each in np.meshgrid(np.arange(10) + 0.5, [1, 3, 6, 9]))
    n = np.random.default_rng(2).poisson(np.where(y < 2, 40, 4))
    table = pd.DataFrame({"x": x, "y": y, "Transect.Label": x, "area": 0.1, "n": n})
    cx, cy = (each.ravel() for each in np.meshgrid(np.arange(10) + 0.5, np.arange(10) + 0.5))
    grid = pd.DataFrame({"x": cx, "y": cy, "area": 1.0, "zone": np.where(cy < 2, "south", "north")})
    return table, {"grid": grid, "regions": "zone", "transect": "plot", "response": "n", "units": "km"}


def test_post_strata_are_the_strata_of_a_relabelled_survey(field):
    table, options = field
    survey = densurf.read_survey(table, **options)
    boxes = {"south": shapely.box(0, 0, 10, 2), "north": shapely.box(0, 2, 10, 10)}
    labelled = table.assign(**{"Region.Label": np.where(table["y"] < 2, "south", "north")})
    strata = pd.DataFrame({"Region.Label": ["south", "north"], "Area": [20, 80]})
    wanted = densurf.design_based(densurf.read_survey(labelled, strata=strata, **options), variance="R2")
    by_line = (table["n"] / 0.1 * np.where(table["y"] < 2, 20, 80 / 3)).groupby(table["x"]).sum()
    for how in ({"polygons": boxes}, {"regions": True}):
        estimate = densurf.design_based(survey, variance="R2", **how)
        for name, stratum in wanted.strata.items():
            assert (estimate.strata[name].abundance, estimate.strata[name].cv) == pytest.approx(
                (stratum.abundance, stratum.cv)
            )
        # A line that crosses both strata is still one line.
        assert (estimate.abundance, estimate.cv) == pytest.approx(
            (by_line.mean(), by_line.sem() / by_line.mean())
        )


def test_a_post_stratum_keeps_the_weights_of_the_design(field):
    table, options = field
    labelled = table.assign(**{"Region.Label": np.where(table["y"] < 2, "south", "north")})
    strata = pd.DataFrame({"Region.Label": ["south", "north"], "Area": [20, 80]})
    survey = densurf.read_survey(labelled, strata=strata, **options)
    joined = densurf.design_based(survey, polygons={"all": shapely.box(0, 0, 10, 10)})
    assert joined.abundance == pytest.approx(densurf.design_based(survey).abundance)


def test_post_strata_say_what_they_leave_out(field):
    table, options = field
    survey = densurf.read_survey(table, **options)
    boxes = {"west": shapely.box(-5, 0, 5, 10), "gap": shapely.box(5, 4, 10, 5)}
    told = " ".join(densurf.design_based(survey, polygons=boxes).warnings)
    assert "lies in no post-stratum" in told
    assert "No segment lies in 'gap'" in told
    assert "'west' covers 100 km2, and the grid's cells in it only 50" in told
    with pytest.raises(InputError, match="'a' and 'b' overlap"):
        densurf.design_based(survey, polygons={"a": shapely.box(0, 0, 6, 10), "b": shapely.box(4, 0, 10, 10)})


@pytest.mark.slow
def test_the_bootstrap_has_the_spread_of_repeated_surveys():
    def estimate(seed, **options):
        survey = lines(seed)
        return densurf.design_based(survey, densurf.fit_detection(survey, truncation=1.0), **options)

    totals = np.array([estimate(seed).abundance for seed in range(60)])
    cvs = [estimate(seed, replicates=300).bootstrap_table["cv"]["Total"] for seed in range(6)]
    assert np.mean(cvs) == pytest.approx(totals.std() / totals.mean(), rel=0.25)
    unsure = estimate(0, replicates=2000, multipliers={"up": densurf.Multiplier(0.5, cv=0.2)})
    assert unsure.bootstrap_table["cv"]["Total"] == pytest.approx(unsure.cv, rel=0.1)
    assert DesignBased.from_state(unsure.to_state()).summary() == unsure.summary()


def test_a_replicate_is_the_whole_analysis_of_its_transects():
    from densurf._support.streams import stream

    survey, keys = lines(3), [{"key": "half_normal"}, {"key": "hazard_rate"}]
    ranking = densurf.rank_detections(survey, keys, truncation=1.0)
    bootstrap = densurf.design_based(
        survey, ranking["detection"][0], replicates=12, reselect=ranking
    ).bootstrap
    labels, chosen = np.sort(survey.segments["Sample.Label"].to_numpy(str)), []
    for replicate in range(12):
        drawn = pd.DataFrame({"old": labels[stream(1, replicate).integers(np.full(30, 30))]})
        drawn = drawn.assign(**{"Sample.Label": range(30), "Effort": 10.0})
        seen = survey.observations[["Sample.Label", "distance"]].rename(columns={"Sample.Label": "old"})
        again = densurf.read_survey(
            drawn, seen.astype({"old": str}).merge(drawn).drop(columns="Effort"), units="km"
        )
        best = densurf.rank_detections(again, keys, truncation=1.0)["detection"][0]
        chosen.append(best.key)
        assert bootstrap.densities[replicate, 0] == pytest.approx(
            densurf.design_based(again, best).density, rel=1e-3
        )
    assert bootstrap.chosen == pd.Series(chosen).value_counts().to_dict()
    assert len(bootstrap.chosen) == 2


def test_qaic_is_not_misled_by_copies_of_each_distance():
    survey = lines(5, copies=25)
    candidates = [{"adjustments": {"orders": orders}} for orders in ([2], [2, 3], [2, 3, 4])]
    options = {"truncation": 1.0, "bins": np.linspace(0, 1, 13)}
    by_aic = densurf.rank_detections(survey, [{}, *candidates], **options)
    by_qaic = densurf.rank_detections(survey, [{}, *candidates], criterion="qaic", **options)
    assert by_aic["parameters"][0] > 1
    assert by_qaic["model"][0] == "half_normal"
    largest = by_qaic["detection"][by_qaic["parameters"].idxmax()].summary()["goodness_of_fit"]["chi_squared"]
    ratio = largest["statistic"] / largest["degrees_of_freedom"]
    assert list(by_qaic["qaic"]) == pytest.approx(
        -2 * by_qaic["log_likelihood"] / ratio + 2 * by_qaic["parameters"] + 2
    )
    known = densurf.rank_detections(survey, [{}, *candidates], criterion="qaic", overdispersion=25, **options)
    once = densurf.rank_detections(lines(5), [{}, *candidates], **options)
    assert list(known["qaic"] - 2) == pytest.approx(list(once["aic"]), abs=0.01)
    again = densurf.design_based(survey, by_qaic["detection"][0], replicates=10, reselect=by_qaic)
    assert again.bootstrap.chosen["half_normal"] >= 3
