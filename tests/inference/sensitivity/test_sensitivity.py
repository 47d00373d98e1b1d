"""Variants against fits made by hand, and the three checks on cases that should and should not draw them."""

import pickle
import re

import numpy as np
import pytest
import shapely

import densurf
from densurf import SPDE, ThinPlate
from tests.beluga import beluga_fit
from tests.surveys import cells, failed, fit, message, plots, poisson_survey, quietly, survey_of, waves


def sensitivity(result, **options):
    return quietly(densurf.sensitivity, result, **options)


def test_variants_are_the_fits_that_their_names_state():
    survey = poisson_survey()
    found = sensitivity(fit(survey, SPDE(max_edge=20)))
    segments = survey.segments[survey.segments["Transect.Label"].astype(str) != "3"]
    by_hand = {
        "coarser mesh (max_edge = 28)": fit(survey, SPDE(max_edge=28)),
        "finer mesh (max_edge = 14)": fit(survey, SPDE(max_edge=14)),
        "shifted mesh (shift = 1)": fit(survey, SPDE(max_edge=20, shift=1)),
        "tweedie family": fit(survey, SPDE(max_edge=20), family="tweedie"),
        "without the transect '3'": fit(
            survey_of(plots().query("`Transect.Label` != 3"), segments["count"].to_numpy()), SPDE(max_edge=20)
        ),
    }
    for name, other in by_hand.items():
        assert found.table.loc[name, "abundance"] == pytest.approx(other.abundance().abundance, rel=1e-3)
        assert found.table.loc[name, "cv"] == pytest.approx(other.abundance().cv, rel=0.02)
    assert (found.checks, found.left_out) == ((), ())
    assert found.table.index.str.startswith("without the transect").sum() == 10
    assert (found.low, found.high) == (found.table["abundance"].min(), found.table["abundance"].max())
    assert (
        densurf.SensitivityAnalysis.from_state(found.to_state()) == pickle.loads(pickle.dumps(found)) == found
    )


def test_a_shifted_lattice_has_its_nodes_in_the_middles_of_the_triangles():
    survey = poisson_survey()
    first, second = (
        fit(survey, SPDE(max_edge=20, shift=shift)).problem.terms[0].mesh.nodes for shift in (0, 1)
    )
    inner = second[(np.abs(second - 50) < 40).all(axis=1)]
    assert np.linalg.norm(inner[:, None] - first, axis=2).min(axis=1) == pytest.approx(
        20 / np.sqrt(3), rel=1e-4
    )


@pytest.mark.parametrize(
    ("term", "names"),
    [
        (ThinPlate(k=12), ["smaller basis (k = 6)", "larger basis (k = 24)"]),
        (densurf.Tensor(k=4), ["smaller basis (k = [3, 3])", "larger basis (k = [6, 6])"]),
        (densurf.Soap(boundary=shapely.box(-1, -1, 101, 101), k=8, knots=8), ["smaller basis (knots = 4)"]),
        (densurf.By(term=densurf.Cyclic(on="x", period=100, k=8), by="y"), ["larger basis (k = 16)"]),
        (SPDE(cutoff=12, max_edge=40), ["coarser mesh (cutoff = 17, max_edge = 57)"]),
    ],
)
def test_each_basis_offers_other_sizes(term, names):
    assert set(names) <= set(sensitivity(fit(poisson_survey(), term)).table.dropna().index)


def test_one_huge_count_is_named():
    segments = plots()
    counts = np.random.default_rng(1).poisson(waves(segments))
    counts[41] = 200
    found = sensitivity(fit(survey_of(segments, counts)))
    assert f"Without the segment '41', which holds 200 of the {counts.sum()} counted" in message(
        found, "influence"
    )


def test_uneven_effort_explains_its_gap_and_the_remedy_closes_it():
    def bank(table):
        return (0.5 + 6 * np.exp(-((table["y"] - 25) ** 2) / 300)).to_numpy()

    rows = np.tile(np.r_[np.arange(10, 42, 4), 55, 70, 90], 20)
    segments = plots(220).assign(y=rows, **{"Transect.Label": rows})
    fitted = fit(poisson_survey(bank, segments=segments), SPDE(max_edge=12))
    share = re.search(
        r"explains (\d+)% of the gap: it lay on denser", message(sensitivity(fitted), "design_gap")
    )
    assert int(share[1]) > 90
    strata = segments.assign(
        **{"Region.Label": np.where(rows < 42, "near", "far"), "Area": np.where(rows < 42, 4200, 5800)}
    )
    assert "design_gap" not in failed(
        sensitivity(fit(poisson_survey(bank, segments=strata), SPDE(max_edge=12)))
    )


def test_an_unsettled_total_is_further_from_the_truth_than_the_recommended_one():
    segments, rng = plots(seed=1), np.random.default_rng([1, 5])
    survey = survey_of(segments, rng.poisson(5 * waves(segments) * rng.gamma(0.1, 10, 300)))
    fitted, truth = fit(survey, SPDE(max_edge=7)), 5 * waves(cells()) @ cells()["area"]
    assert "unsettled" in failed(sensitivity(fitted))
    assert fitted.abundance().abundance > 2 * truth
    assert quietly(densurf.recommended, fitted).abundance == pytest.approx(truth, rel=0.3)


def test_a_budget_says_what_it_left_out():
    fitted = fit(poisson_survey(), SPDE(max_edge=20))
    found = sensitivity(fitted, budget=0)
    assert found.variants == () and found.low == found.high == fitted.abundance().abundance
    assert "the finer mesh (max_edge = 14); the 11 of 11 omissions" in found.left_out[0]
    with pytest.raises(densurf.InputError, match="budget"):
        densurf.sensitivity(fitted, budget=-1)


def test_the_2022_belugas_draw_all_three_checks_and_the_2017_ones_none(reference_data):
    found = sensitivity(beluga_fit(reference_data, 2022, "spde"))
    assert failed(found) == {"unsettled", "influence", "design_gap"}
    assert "221 of the 781" in message(found, "influence")
    assert "23,675" in message(found, "design_gap")
    assert sensitivity(beluga_fit(reference_data, 2017, "spde")).checks == ()
