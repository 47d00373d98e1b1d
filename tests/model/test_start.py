"""Fits that start from an earlier one, show their steps, and say how long they will take."""

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf.model.duration import fit_seconds, roughly
from densurf.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def survey(years=4, waves=1.0, unit=1.0):
    rng = np.random.default_rng(2)
    plots = pd.DataFrame(rng.uniform(0, 10, (400, 2)), columns=["x", "y"])
    plots = plots.assign(year=np.arange(400) // 100, area=1.0)
    plots["n"] = rng.poisson(np.exp(1 + plots.year / 4 + waves * np.sin(plots.x / 1.5 + plots.year / 2)))
    plots[["x", "y", "area"]] *= [unit, unit, unit**2]
    plots = plots[plots.year < years]
    return densurf.read_survey(plots, grid=plots, transect="plot", response="n", units="km")


def fit(data, max_edge=2.0, **options):
    field = densurf.OverTime(term=densurf.SPDE(max_edge=max_edge), time="year", correlation="ar1")
    steps = []
    options = {"family": "poisson", "formula": "0 + factor(year)", "progress": steps.append, **options}
    return densurf.fit(data, field, **options), steps


@pytest.fixture(scope="module")
def cold():
    return fit(survey())


def assert_same(found, truth):
    assert found.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-6)
    assert found.abundance().abundance == pytest.approx(truth.abundance().abundance, rel=1e-5)
    assert found.abundance().se == pytest.approx(truth.abundance().se, rel=1e-3)


@pytest.mark.parametrize(
    ("years", "options"),
    [(4, {}), (3, {}), (4, {"max_edge": 2.5}), (4, {"family": "negative_binomial"})],
    ids=["the same", "fewer years", "another mesh", "another family"],
)
def test_an_earlier_fit_gives_a_nearer_start_and_the_same_answer(cold, years, options):
    warm, steps = fit(survey(), start=fit(survey(years), **options)[0])
    assert_same(warm, cold[0])
    gaps = [cold[0].log_likelihood - each[0].log_likelihood for each in (steps, cold[1])]
    assert gaps[0] < gaps[1] / 4
    assert steps[-1].step < cold[1][-1].step


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({"waves": 0.0}, {}),
        ({"unit": 1000.0}, {"max_edge": 2000.0}),
        ({}, {"method": "reml", "formula": "x"}),
    ],
    ids=["a field that vanished", "other units", "other effects"],
)
def test_a_misleading_start_does_not_change_the_answer(cold, data, options):
    assert_same(fit(survey(), start=fit(survey(**data), **options)[0])[0], cold[0])


def test_the_steps_climb_to_the_fit(cold):
    fitted, steps = cold
    search = [step for step in steps if step.stage == "search"]
    assert [step.step for step in search] == list(range(len(search)))
    assert np.all(np.diff([step.log_likelihood for step in search]) > -1e-8)
    assert steps[-1].stage == "standard errors"
    assert steps[-1].log_likelihood == pytest.approx(fitted.log_likelihood)
    assert steps[-1].gradient < 0.01 < steps[0].gradient


def test_progress_goes_to_the_terminal_only_when_asked(capsys):
    densurf.fit(survey(), family="poisson")
    assert capsys.readouterr().err == ""
    densurf.fit(survey(), family="poisson", progress=True)
    assert "gradient" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"start": [1.0]}, {"progress": "yes"}, {"threads": 0}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(densurf.InputError, match=next(iter(options))):
        densurf.fit(survey(), family="poisson", **options)


def test_the_estimate_of_time_follows_the_mesh():
    def seconds(max_edge):
        field = densurf.OverTime(term=densurf.SPDE(max_edge=max_edge), time="year", correlation="ar1")
        return fit_seconds(Problem.build(survey(), densurf.Model((field,), "poisson")))

    assert seconds(0.4) > 5 * seconds(2.0)
    assert list(map(roughly, [0.2, 34, 400, 2e4])) == [
        "a second or less",
        "about 30 seconds",
        "about 7 minutes",
        "about 6 hours",
    ]
