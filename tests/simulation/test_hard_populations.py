"""Clusters, edges and heavy-tailed groups against their theory, and the recommended estimate in studies."""

import numpy as np
import pytest

import densurf
from densurf.simulation import Clusters, Edge, Matern, Region, Study, Truth
from tests import surveys
from tests.simulation.cases import BOX, assert_mean, box, lines, quietly, surveys_of


def study_of(truth, region=None, **options):
    return Study({"truth": truth}, {"lines": lines()}, region=region or box(2), **options)


def test_clusters_have_the_variance_of_a_thomas_process():
    region = Region([[0, 0], [100, 0], [100, 100], [0, 100]], units="km", spacing=2)
    study = study_of(Truth(Clusters(count=40, radius=3, share=0.5), abundance=1e4), region)
    densities = np.array([each.cells / 4 for each in surveys_of(study, 12)])
    assert densities.var() == pytest.approx(0.25 * 1e4 / (40 * 4 * np.pi * 9), rel=0.15)
    assert densities.min() == pytest.approx(0.5, rel=0.06)


def test_an_edge_has_its_step_and_its_band():
    edge = Edge(width=1.5, contrast=11, beyond=0.25, angle=0, meander=0)
    simulated = study_of(Truth(edge, abundance=1000), box(1)).survey()
    profile = simulated.survey.grid.assign(density=simulated.cells).groupby("x")["density"].mean().to_numpy()
    assert profile[-1] / profile[0] == pytest.approx(0.25)
    assert np.sum(
        profile / profile[0] - np.where(np.arange(40) <= profile.argmax(), 1, 0.25)
    ) == pytest.approx(10 * 1.5 * np.sqrt(2 * np.pi), abs=0.8)


def test_sizes_have_their_mean_and_their_pareto_tail():
    sizes = Truth(1.0, group_size=5, group_size_tail=2.5).sizes(np.random.default_rng(1), 2_000_000)
    assert sizes.mean() == pytest.approx(5, rel=0.01)
    assert np.mean(sizes > 200) == pytest.approx((1 + 199.5 / 6) ** -2.5, rel=0.2)


@pytest.mark.parametrize("pattern", [Clusters(count=20, radius=1.5), Edge(width=2)], ids=["clusters", "edge"])
def test_the_design_based_and_recommended_estimates_are_unbiased_on_them(pattern):
    study = study_of(
        Truth(pattern, abundance=1500), recommended=True, replicates=60, replicates_per_layout=20
    )
    for _, rows in quietly(study).replicates.groupby("estimator"):
        assert_mean(rows["abundance"], 1500)


@pytest.mark.parametrize("formula", ["1", "depth"])
def test_a_studys_estimate_is_that_of_its_survey_alone(formula):
    grid = box().grid.assign(depth=lambda table: np.sin(table["x"] / 3))
    region, model = (
        Region(BOX, grid=grid, units="km"),
        densurf.Model((densurf.ThinPlate(k=8),), formula=formula),
    )
    truth = Truth(Matern(range=15), abundance=2000, group_size=2)
    study = study_of(truth, region, models={"model": model}, recommended=True, replicates=3)
    row = quietly(study).replicates.query("estimator == 'recommended' and replicate == 2").iloc[0]
    simulated = study.survey(2)
    detection = densurf.fit_detection(simulated.survey, **simulated.detection)
    fit = surveys.fit(simulated.survey, *model.terms, family="tweedie", formula=formula, detection=detection)
    assert (row["low"], row["high"]) == pytest.approx(
        surveys.quietly(densurf.recommended, fit).interval, 1e-3
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Truth(Clusters(count=5, radius=2)), "Give its total"),
        (lambda: Clusters(count=5, radius=2, share=1.5), "up to 1"),
        (lambda: Truth(1.0, group_size=3, group_size_tail=1), "group_size_tail"),
        (lambda: Truth(1.0, group_size_tail=2), "needs a `group_size`"),
        (lambda: study_of(Truth(Edge(width=0.01), abundance=9)).survey(), "too fine for the region"),
    ],
)
def test_impossible_populations_are_refused(make, words):
    with pytest.raises(densurf.InputError, match=words):
        make()
