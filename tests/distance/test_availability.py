"""Availability and full independence, against simulated dives and observers."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import densurf
from densurf.distance.availability import availability


def test_availability_is_the_share_of_passes_that_find_an_animal_up():
    rng = np.random.default_rng(1)
    edges = np.cumsum(np.column_stack([rng.gamma(4, 5, 50_000), rng.exponential(80, 50_000)]).ravel())
    starts = rng.uniform(0, edges[-1] - 100, 200_000)
    first, last = np.searchsorted(edges, starts), np.searchsorted(edges, starts + 16)
    assert availability(20, 80, 16).value == pytest.approx(
        np.mean((first % 2 == 0) | (last > first)), abs=0.004
    )
    assert availability(20, 80).value == pytest.approx(0.2)


@pytest.mark.parametrize("paired", [False, True])
def test_the_cv_is_that_of_repeated_tagging(paired):
    rng = np.random.default_rng(2)
    shared = rng.lognormal(0, 0.3 * paired, (600, 1, 25))
    times = shared * rng.gamma(12, np.array([20, 80])[:, None] / 12, (600, 2, 25))
    estimates = [availability(surface, dive, 16, paired=paired) for surface, dive in times]
    values = np.array([each.value for each in estimates])
    assert np.mean([each.cv for each in estimates]) == pytest.approx(values.std() / values.mean(), rel=0.08)


def test_stated_cvs_go_through_the_exact_derivatives():
    for name, times in (
        ("surface", (20.02, 80, 16)),
        ("dive", (20, 80.08, 16)),
        ("in_view", (20, 80, 16.016)),
    ):
        elasticity = abs(np.log(availability(*times).value / availability(20, 80, 16).value)) / 1e-3
        assert availability(20, 80, 16, **{f"{name}_cv": 0.1}).cv == pytest.approx(0.1 * elasticity, rel=2e-3)
    with pytest.raises(densurf.InputError, match="`dive` is 0"):
        availability(20, 0)


@pytest.mark.parametrize("transect", ["line", "point"])
@pytest.mark.parametrize("observers", ["independent", "trial"])
def test_full_independence_recovers_what_both_observers_missed(transect, observers):
    rng, count = np.random.default_rng(3), 4000
    distance = rng.random(count) ** (0.5 if transect == "point" else 1)
    logits = np.array([1.2, 0.4]) - 3 * distance[:, None]
    seen = pd.DataFrame({"object": np.repeat(np.arange(count), 2), "observer": [1, 2] * count})
    seen = seen.assign(
        distance=np.repeat(distance, 2), detected=(rng.random((count, 2)) < special.expit(logits)).ravel()
    )
    seen = seen[seen.groupby("object")["detected"].transform("any")].assign(
        **{"Sample.Label": seen["object"] % 20}
    )
    segments = pd.DataFrame({"Sample.Label": range(20), "Effort": 1.0})
    survey = densurf.read_survey(
        segments, seen, strata=pd.DataFrame({"Area": [1e3]}), transect=transect, units="km"
    )
    strip = densurf.fit_detection(survey, key="uniform", truncation=1.0, observers=observers)
    formula = "distance + observer" if observers == "independent" else "distance"
    both = densurf.fit_double_observer(survey, strip, formula=formula, independence="full")

    def seen_at(x):
        intercept, slope, *second = both.model.estimates
        return 1 - np.prod([special.expit(-intercept - slope * x - shift) for shift in (0, *second)])

    mean = integrate.quad(lambda x: seen_at(x) * (2 * x if transect == "point" else 1), 0, 1)[0]
    assert both.value == pytest.approx(mean, rel=1e-8)
    assert strip.n / both.value == pytest.approx(count, rel=3 * both.cv)
    assert 0.005 < both.cv < 0.06
    point = densurf.fit_double_observer(survey, strip, formula=formula)
    of_distances = sum(np.log(seen_at(x) / mean) for x in strip.distances)
    assert both.model.log_likelihood == pytest.approx(point.model.log_likelihood + of_distances)
    assert densurf.Multiplier.from_state(both.to_state()).at(survey.segments) == pytest.approx(both.value)
    curved = densurf.fit_detection(survey, truncation=1.0, observers=observers)
    with pytest.raises(densurf.InputError, match="count it twice"):
        densurf.fit_double_observer(survey, curved, independence="full")
