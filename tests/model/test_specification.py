"""A fit remembers its model, so that others like it can be built, even from a stored fit."""

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf._support.storage import read_state, write_state
from densurf.model.fitting import fit_problem
from densurf.model.specification import BuiltBasis
from tests.surveys import fit, poisson_survey


def stored(fitted, folder, without=()):
    state = {key: value for key, value in fitted.to_state().items() if key not in without}
    write_state(folder / "fit.h5", state, kind="fit")
    return densurf.Fit.from_state(read_state(folder / "fit.h5", kind="fit"), fitted.survey, None)


def total(problem):
    return fit_problem(problem).abundance().abundance


def test_a_changed_model_is_the_one_that_fit_gives():
    survey, field, curve = poisson_survey(), densurf.SPDE(max_edge=20), densurf.ThinPlate(on="x", k=5)
    problem = fit(survey, field, family="tweedie", priors={"logit_power": 0.0, "log_sd": 0.0}).problem
    assert problem.bases == (field,)
    changed = problem.with_model(terms=(field, curve), family="poisson")
    assert changed.predictor.terms[0] is problem.predictor.terms[0]
    assert changed.priors == {"spde(x, y) log_sd": 0.0}
    direct = fit(survey, field, curve, priors={"log_sd": 0.0})
    assert total(changed) == pytest.approx(direct.abundance().abundance, rel=1e-9)


def test_a_stored_fit_builds_its_bases_again_without_their_files(tmp_path):
    water = tmp_path / "water.csv"
    pd.DataFrame({"x": [-5, 105, 105, -5], "y": [-5, -5, 105, 105]}).to_csv(water, index=False)
    fitted = fit(poisson_survey(), densurf.Barrier(habitat=water, max_edge=20, sd_prior=(2, 0.05)))
    water.unlink()
    problem = stored(fitted, tmp_path).problem
    (basis,) = problem.bases
    again = densurf.Barrier(habitat=basis.habitat, max_edge=basis.max_edge, sd_prior=basis.sd_prior)
    assert total(problem.with_model(terms=(again,))) == pytest.approx(fitted.abundance().abundance, rel=1e-9)
    assert str(tmp_path).encode() not in (tmp_path / "fit.h5").read_bytes()


def test_a_fit_stored_without_its_bases_keeps_its_terms(tmp_path):
    fitted = fit(poisson_survey(), densurf.ThinPlate(k=10), family="negative_binomial", formula="x")
    problem = stored(fitted, tmp_path, without=["specification"]).problem
    assert isinstance(problem.bases[0], BuiltBasis)
    direct = fit(fitted.survey, densurf.ThinPlate(k=10), formula="x")
    np.testing.assert_allclose(total(problem.with_model(family="poisson")), direct.abundance().abundance)


def test_terms_may_come_in_a_list():
    survey, terms = poisson_survey(), [densurf.ThinPlate(on=name, k=5) for name in ("x", "y")]
    assert fit(survey, terms).log_likelihood == fit(survey, *terms).log_likelihood
    with pytest.raises(densurf.InputError, match="'spde', which is not a basis"):
        fit(survey, ["spde"])
