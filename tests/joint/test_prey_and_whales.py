"""The example of whales and their prey: its parts, its answer on the authors' survey, and NUTS's on a small
one.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from densurf import joint
from densurf.joint.prey.hydrophones import chance_heard
from densurf.joint.prey.lines import ENDS, chance_seen
from densurf.simulation.bay import FROM_THE_AIR, UPCALLS
from examples import prey_and_whales as example
from tests.joint.nuts import against_nuts
from tests.requirements import needs

needs("jax")


def small_fit(scales=()):
    bay, expected = example.simulate_bay(seed=1, cell=7.0, tows=20)
    likelihoods, terms = example.state_model(bay)
    wanted = example.quantities(bay, terms, scales)
    del wanted["whales by region"]
    return joint.fit(likelihoods, wanted, priors=example.PRIORS), expected


def test_the_priors_are_the_papers():
    logs = np.array([-1.0, 0.3])
    on_variance = stats.invgamma.logpdf(np.exp(2 * logs), 2, scale=2) + math.log(2) + 2 * logs
    np.testing.assert_allclose(example.PRIORS["prey field log_sd"](logs), -on_variance)
    rate = stats.gamma(9 / 4, scale=10 / 7.5)
    np.testing.assert_allclose(joint.RatePrior(3, 2)(logs), -rate.logpdf(np.exp(logs)) - logs)


def test_detection_is_the_papers():
    cells = pd.DataFrame({"x": 0.0, "y": [0.5, 10.0, 1.75], "area": 2.0})
    line = pd.DataFrame([(-5.0, 0.0, 5.0, 0.0)], columns=ENDS)
    np.testing.assert_allclose(chance_seen(cells, line, **FROM_THE_AIR)[:, 0], [1, 0, 1 / math.e], atol=1e-12)
    heard = chance_heard(pd.DataFrame({"x": [0.0], "y": 0.0, "noise_db": 99.0}), cells, 1000, **UPCALLS)
    assert heard[0, 1] == pytest.approx((197 - 58 - 99 - 26) / 56)


def test_a_small_survey_recovers_its_whales_and_scaling_the_prey_scales_them():
    fit, expected = small_fit([0.5])
    effect, whales = fit.coefficients.loc["prey effect"], fit.quantities["whales"].totals
    assert abs(effect["estimate"] - 1.5) < 3 * effect["se"] < 1.5
    assert ((whales["estimate"] - expected[whales.index]).abs() < 3 * whales["se"]).all()
    halved = fit.quantities["whales with prey x 0.5"].totals
    np.testing.assert_allclose(halved["estimate"], whales["estimate"] * 0.5 ** effect["estimate"])
    assert (halved["cv"] > whales["cv"]).all()


@pytest.mark.study
@pytest.mark.parametrize("model", ["i", "ii"])
def test_the_authors_survey(reference_data, tmp_path, capsys, model):
    folder = reference_data / "cape_cod"
    example.main([str(folder), "--model", model, "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    print(printed)
    found, truth = json.loads(printed.splitlines()[-1]), json.loads((folder / "truth.json").read_text())
    pairs = [(found["whales"][day], value) for day, value in truth["expected_whales"].items()]
    for each, true in [(found["prey_effect"], 1.5), *pairs]:
        assert abs(each["estimate"] - true) < 3 * each["se"]
        assert each["se"] < 0.35 * each["estimate"]
    assert (tmp_path / "maps.png").stat().st_size > 0


@pytest.mark.study
def test_against_nuts():
    table = against_nuts(small_fit()[0], draws=4000)
    print(f"\n{table.round(3).to_string()}\n{table.attrs}")
    whales = table.loc[[f"whales {day}" for day in example.AT_SURFACE]]
    assert (table["ess"] > 200).all()
    assert (whales["shift"].abs() < 0.1).all()
    assert whales["ratio"].between(0.9, 1.1).all()
    # The prey effect is the furthest: its estimate is a mode, about half an sd below the mean.
    assert (table["shift"].abs() < 0.75).all()
    assert table["ratio"].between(0.8, 1.2).all()
