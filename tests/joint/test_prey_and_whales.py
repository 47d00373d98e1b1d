"""The example of whales and their prey: its parts, its answers on simulated bays, and its draws."""

import json
import math
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import densurf
from densurf import joint
from densurf.joint.prey.hydrophones import chance_heard
from densurf.joint.prey.lines import ENDS, chance_seen
from densurf.simulation.bay import AT_SURFACE, CAPE_COD, FROM_THE_AIR, UPCALLS, BayTruth, simulate_bay
from examples import prey_and_whales as example
from tests.joint.nuts import against_nuts, draws_gap, manual_table
from tests.requirements import needs

needs("jax")

quiet = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


def small_fit(scales=()):
    bay, expected = simulate_bay(seed=1, cell=7.0, tows=20)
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


@pytest.mark.parametrize("slip", ["Oblique", "oblique."])
def test_a_gear_spelt_in_two_ways_is_refused(slip):
    tows = pd.DataFrame({"net": ["oblique", "surface", slip], "catch": 9.0})
    with pytest.raises(densurf.InputError, match="Spell each gear in one way"):
        joint.calibrated_tows(
            "tows", tows, joint.Effects("prey"), response="catch", gear="net", reference="oblique"
        )


def test_a_small_survey_recovers_its_whales_and_scaling_the_prey_scales_them():
    fit, expected = small_fit([0.5])
    effect, whales = fit.coefficients.loc["prey effect"], fit.quantities["whales"].totals
    assert abs(effect["estimate"] - 1.5) < 3 * effect["se"] < 1.5
    assert ((whales["estimate"] - expected[whales.index]).abs() < 3 * whales["se"]).all()
    halved = fit.quantities["whales with prey x 0.5"].totals
    np.testing.assert_allclose(halved["estimate"], whales["estimate"] * 0.5 ** effect["estimate"])
    assert (halved["cv"] > whales["cv"]).all()


def fit_of(bay):
    likelihoods, terms = example.state_model(bay)
    return joint.fit(
        likelihoods, {"whales": example.quantities(bay, terms, [])["whales"]}, priors=example.PRIORS
    )


@pytest.mark.study
def test_the_authors_survey(reference_data, tmp_path, capsys, measured):
    folder = reference_data / "cape_cod"
    whales = json.loads((folder / "truth.json").read_text())["expected_whales"]
    truths = [1.5, *whales.values()]
    columns = [["Prey effect", *(f"Whales, day {day}" for day in whales)], [f"{true:.1f}" for true in truths]]
    for model in ("i", "ii"):
        example.main([str(folder), "--model", model, "--out", str(tmp_path / model)])
        found = json.loads(capsys.readouterr().out.splitlines()[-1])
        estimates = pd.DataFrame([found["prey_effect"], *(found["whales"][day] for day in whales)])
        assert ((estimates["estimate"] - truths).abs() < 3 * estimates["se"]).all()
        assert (estimates["se"] < 0.35 * estimates["estimate"]).all()
        assert (tmp_path / model / "maps.png").stat().st_size > 0
        effect, *totals = estimates.to_numpy()
        columns.append(
            ["{:.2f} ({:.2f})".format(*effect), *("{:.1f} ({:.1f})".format(*each) for each in totals)]
        )
    measured("cape cod", ["", "Truth", "Model (i) (SE)", "Model (ii) (SE)"], list(zip(*columns, strict=True)))


@pytest.mark.study
@quiet
def test_bays_at_the_real_estimates_converge(measured):
    fits = []
    for seed in range(201, 221):
        with suppress(densurf.ConvergenceError):
            fits.append(fit_of(simulate_bay(seed, truth=CAPE_COD)[0]).summary())
            print(seed, [check["name"] for check in fits[-1]["checks"]], flush=True)
    effects = [fit["coefficients"]["prey effect"]["estimate"] for fit in fits]
    totals = pd.DataFrame([total for fit in fits for total in fit["totals"]["whales"].values()], dtype=float)
    covered = np.log(totals["estimate"] / CAPE_COD.whales).abs() < 1.96 * totals["se"] / totals["estimate"]
    row = [f"{len(fits)} of 20", f"{np.median(effects):.2f}", f"{covered.sum()} of {len(covered)}"]
    measured("bays", ["Converged", "Median prey effect", "95% intervals that cover a day's whales"], [row])
    assert len(fits) >= 19
    assert covered.mean() > 0.85


@pytest.mark.study
@quiet
def test_the_draws_agree_with_the_fit_or_warn(measured):
    rows = []
    for truth in (CAPE_COD, BayTruth()):
        drawn = densurf.predictive(fit_of(simulate_bay(1, truth=truth)[0]), 1000)
        table, warned = drawn.diagnostics["whales"], "draws" in [check.name for check in drawn.checks]
        print(table.to_string(), drawn.sampler, drawn.warnings, flush=True)
        assert warned != ((table["shift"].abs() < 0.5) & table["ratio"].between(0.85, 1.15)).all()
        assert not (warned and truth.effect < 2)
        shifts, ratios = (", ".join(f"{value:z.2f}" for value in table[key]) for key in ("shift", "ratio"))
        rows.append([truth.effect, shifts, ratios, "Yes" if warned else "No"])
    measured("prey draws", ["Prey effect", "Mean less estimate, in SEs", "sd over SE", "Warns"], rows)


@pytest.mark.study
def test_against_nuts(measured):
    table = against_nuts(small_fit()[0], draws=4000)
    days = [f"whales {day}" for day in AT_SURFACE]
    measured(
        "prey NUTS",
        *manual_table(
            table, {"Prey effect": "prey effect", "Whales, day 55": days[0], "Whales, day 119": days[2]}
        ),
    )
    whales = table.loc[days]
    assert (table["ess"] > 200).all()
    assert (whales["shift"].abs() < 0.1).all()
    assert whales["ratio"].between(0.9, 1.1).all()
    assert (draws_gap(whales) < 0.3).all()
    # The prey effect is the furthest: its estimate is a mode, about half an sd below the mean.
    assert (table["shift"].abs() < 0.75).all()
    assert table["ratio"].between(0.8, 1.2).all()
