"""A count that either of two sites could explain, so that the Laplace objective has no minimum."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import densurf
from densurf.workflow.joint_file import run as steps
from tests.requirements import needs

needs("jax")
pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")

RUN = """
tables.sites = "sites.csv"
draws.count = 0
diagnostics.simulations = 0
priors.level = { mean = 2.4, sd = 0.5 }
quantities.animals = { expression = "exp(level + site)", table = "sites" }
sources.calls = { table = "calls.csv", response = "calls", predictor = "log(heard)" }
[terms]
level = { start = 3.5 }
site = { basis = "random_intercept", on = "name", sd = 1 }
heard = { integral = "exp(level + site)", points = "sites" }
"""


def exact_moments(levels, prior):
    """By quadrature: the posterior means and sds of the level, the total and the sites' difference."""
    level, half, log_total = np.meshgrid(
        levels, np.linspace(-5, 5, 101), np.linspace(4, 5.2, 61), indexing="ij"
    )
    middle = log_total - level - np.log(2 * np.cosh(half))
    weights = prior(level) * np.exp(-(middle**2) - half**2) * stats.poisson.pmf(100, np.exp(log_total))
    values = np.array([level, np.exp(log_total), 2 * half]).reshape(3, -1)
    return np.average(values, 1, weights.ravel()), np.sqrt(np.diag(np.cov(values, aweights=weights.ravel())))


@pytest.mark.slow
def test_a_fit_is_held_at_a_fold_and_resumes_there(tmp_path, monkeypatch):
    sites = pd.DataFrame({"name": ["east", "west"], "area": 1.0})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    (tmp_path / "calls.csv").write_text("hydrophone,calls\n1,100\n")
    (tmp_path / "run.toml").write_text(RUN)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(steps, "_examined", lambda *_: 1 / 0)
        densurf.run(tmp_path / "run.toml", tmp_path / "out")
    monkeypatch.setattr("densurf.joint.fitting._searched", None)
    fit = pickle.loads(pickle.dumps(densurf.run(tmp_path / "run.toml", tmp_path / "out").models["joint"]))
    assert "fold" in [check.name for check in fit.checks]

    (level, total, _), (level_sd, total_sd, _) = exact_moments(
        np.linspace(0, 6, 121), stats.norm(2.4, 0.5).pdf
    )
    assert abs(fit.coefficients.loc["level", "estimate"] - level) < level_sd
    assert abs(fit.abundance().abundance - total) < 0.2 * total_sd
    assert fit.abundance().se == pytest.approx(total_sd, rel=0.1)
