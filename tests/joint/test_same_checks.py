"""The same data and model fail the same checks, as gravely, through `fit` and `joint.fit`."""

import numpy as np
import pytest

import densurf
from densurf import joint
from tests.surveys import cells, fit, plots, quietly, survey_of, waves

SEGMENTS = plots().assign(zone=lambda table: np.where(table["x"] < 30, "a", "b"))
GRID = cells().assign(zone=lambda table: np.where(table["x"] < 30, "a", "b"))
FIELD = densurf.SPDE(max_edge=12)


def counts(means, size=None):
    rng, means = np.random.default_rng(4), np.broadcast_to(means, 300)
    return rng.poisson(means) if size is None else rng.negative_binomial(size, size / (size + means))


CASES = {
    "sound": (counts(2 * waves(SEGMENTS)), densurf.ThinPlate(k=30), {}, set()),
    "overdispersed": (counts(5.0, 0.3), None, {}, {"family"}),
    "false peak": (counts(2.0), None, {"family": "tweedie"}, {"bound"}),
    "held on spikes": (counts(2.0), None, {"family": densurf.Tweedie(power=1.02)}, {"false_peak"}),
    "no dispersion": (np.arange(300) % 4, None, {"family": "negative_binomial"}, {"bound"}),
    "no variance": (np.full(300, 3), FIELD, {}, {"variance"}),
    "no smooth": (np.full(300, 3), densurf.ThinPlate(on="x", shrink=True), {"method": "reml"}, {"variance"}),
    "short range": (counts(3.0, 2.0), FIELD, {}, {"short_range"}),
    "long range": (counts(np.exp(SEGMENTS["x"] / 50)), FIELD, {}, {"long_range"}),
    "small basis": (
        counts(3 * np.exp(np.sin(SEGMENTS["x"] / 7))),
        densurf.ThinPlate(on="x", k=5),
        {"family": "negative_binomial"},
        {"basis_size"},
    ),
    "few": (1 * (np.arange(300) < 12), None, {}, {"few_sightings"}),
    "empty level": (counts(2.0 * (SEGMENTS["zone"] == "b")), None, {"formula": "zone"}, {"separation"}),
    "wild": (counts(4.0, 0.05), densurf.SPDE(max_edge=6), {}, {"short_range", "correction"}),
}


@pytest.mark.parametrize("case", CASES)
def test_both_kinds_of_fit_fail_the_same_checks(case):
    observed, basis, options, expected = CASES[case]
    plain = fit(survey_of(SEGMENTS, observed, GRID), *filter(None, [basis]), **options)
    density = joint.Effects("density", options.get("formula", "1"))
    density = density + joint.Latent("term", basis) if basis else density
    table = SEGMENTS.assign(count=observed)
    likelihood = joint.Likelihood("plots", table, "count", density, options.get("family", "poisson"))
    total = {"animals": joint.Total(joint.exp(density), GRID)}
    other = quietly(joint.fit, likelihood, total, method=options.get("method", "ml"))
    # Only a survey says how far its effort reaches.
    ours = [(check.name, check.severity) for check in plain.checks if check.name != "extrapolation"]
    assert ours == [(check.name, check.severity) for check in other.checks]
    assert {name for name, _ in ours} >= expected
    assert bool(ours) == bool(expected)
