"""Whatever takes the name of a column accepts the same spellings of it."""

import numpy as np
import pytest

import densurf
from densurf import By, Cyclic, Multiplier, OverTime, RandomIntercept, Tensor, ThinPlate, joint, plots
from tests import surveys


@pytest.fixture(scope="module")
def survey():
    def described(table):
        shore = np.where(table["x"] < 50, "near", "far")
        return table.assign(**{"Sea.Depth": 1 + table["y"] + table["x"] / 7, "Shore Side": shore})

    segments = described(surveys.plots(120)).assign(**{"Survey.Year": 2020 + np.arange(120) // 60})
    return surveys.poisson_survey(segments=segments, grid=described(surveys.cells(6)))


MODELS = {
    "formula": lambda depth, side, year: ((), {"formula": f"`{depth}` + `{side}`"}),
    "thin plate": lambda depth, side, year: ((ThinPlate(on=depth, k=5),), {}),
    "cyclic": lambda depth, side, year: ((Cyclic(on=depth, period=120, k=5),), {}),
    "tensor": lambda depth, side, year: ((Tensor(on=("x", depth), k=3),), {}),
    "by": lambda depth, side, year: ((By(term=ThinPlate(on="y", k=4), by=side),), {}),
    "random intercept": lambda depth, side, year: ((RandomIntercept(on=side),), {}),
    "time": lambda depth, side, year: ((OverTime(term=ThinPlate(k=5), time=year),), {"time": year}),
    "multiplier": lambda depth, side, year: (
        (),
        {"multipliers": {"a": Multiplier(column=depth), "b": Multiplier({"near": 0.5, "far": 1}, by=side)}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_one_total_under_any_spelling(survey, name):
    totals = []
    for names in (("Sea.Depth", "Shore Side", "Survey.Year"), ("sea_depth", "SHORE.SIDE", "surveyyear")):
        terms, options = MODELS[name](*names)
        totals.append(surveys.fit(survey, *terms, **options).abundance().abundance)
    assert totals[1] == pytest.approx(totals[0], rel=1e-9)


def test_a_joint_model_reads_tables_that_spell_a_column_differently(survey):
    def log_likelihood(header, name):
        first, second = survey.segments[:60], survey.segments[60:].rename(columns={"Sea.Depth": header})
        density = joint.Effects("mean", "y") + joint.Latent("depth", ThinPlate(on=name, k=4))
        predictor = density + joint.Column(name) / 1000
        sources = [joint.Likelihood(n, t, "COUNT", predictor) for n, t in (("a", first), ("b", second))]
        return surveys.quietly(joint.fit, sources).log_likelihood

    assert log_likelihood("SEA DEPTH", "sea_depth") == pytest.approx(log_likelihood("Sea.Depth", "Sea.Depth"))


def test_a_plot_finds_a_covariate_under_another_spelling(survey):
    fit = surveys.fit(survey, ThinPlate(on="sea_depth", k=5))
    assert plots.smooth(fit, "SEA.DEPTH").get_xlabel() == "Sea.Depth"


@pytest.mark.parametrize("name", ["formula", "thin plate", "multiplier"])
def test_two_columns_that_could_be_meant_are_refused(name):
    segments = surveys.plots(60).assign(**{"Sea.Depth": np.arange(1.0, 61), "SeaDepth": 2.0, "side": "near"})
    terms, options = MODELS[name]("sea_depth", "x", "year")
    with pytest.raises(densurf.InputError, match="could each be 'sea_depth'"):
        surveys.fit(surveys.poisson_survey(segments=segments), *terms, **options)
