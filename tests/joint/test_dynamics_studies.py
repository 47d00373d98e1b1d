"""The simulation designs of Nadeem et al. (2016), the example, and a small model against NUTS."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import joint
from densurf._support.errors import DensurfWarning
from examples import population_dynamics as example
from tests.joint import nuts
from tests.joint.dynamics_designs import A, B, Design
from tests.requirements import needs

needs("jax")

TRUTH = pd.Series({"n rate Intercept": A, "n density dependence": B})


def ricker(design, **options):
    return joint.Population("n", design.table, **{"start": 100, "noise": densurf.Exponential()} | options)


def refitted(design, population, count, quantities=None, **options):
    """The first data set is only the batch's start, so its warnings are of no account."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DensurfWarning)
        fit = design.fit(population, design.draw(0)[1], quantities)
        return fit.refit(lambda each: design.columns(design.draw(each)[1]), count, **options)


@pytest.mark.slow
def test_a_small_ricker_survey_is_recovered_from_a_start_ten_times_off():
    design = Design.first(sites=8, sd=0.4)
    animals, (truth, counts) = ricker(design, rate="z", start=10), design.draw(0)
    fit = design.fit(animals, counts)
    found = fit.coefficients.loc[TRUTH.index]
    assert ((found["estimate"] - TRUTH).abs() < 3 * found["se"]).all()
    assert (found["se"] < 0.3 * TRUTH.abs()).all()
    cells = design.table[["year"]].assign(site=design.table["site"].astype(str), truth=np.exp(truth))
    cells = cells.merge(animals.trajectory(fit, draws=400).cells)
    assert cells["truth"].between(cells["lower"], cells["upper"]).mean() > 0.85
    again = fit.refit(lambda _: design.columns(counts), 1, threads=1)
    assert again.log_likelihood[0] == pytest.approx(fit.log_likelihood, abs=1e-5)
    with pytest.warns(UserWarning, match="'n first log_sd' ended at a bound"):
        replicates = fit.refit(animals.simulator(fit), 12, threads=1).coefficients[TRUTH.index]
    assert (replicates.std() / found["se"]).between(0.4, 2.5).all()


@pytest.mark.study
def test_the_first_design(measured):
    rows = []
    for variance in (1, 0.1):
        design = Design.first(sd=variance**0.5)
        refits = refitted(design, ricker(design, rate="z"), 100, standard_errors=True)
        found, errors = refits.coefficients[TRUTH.index], refits.coefficient_errors[TRUTH.index]
        bias, covered = found.mean() / TRUTH - 1, ((found - TRUTH).abs() < 1.96 * errors).sum()
        assert (bias.abs() < 0.1).all()
        assert (covered >= 88).all()
        rows.append(
            [
                variance,
                refits.converged.sum(),
                ", ".join(map("{:+.1%}".format, bias)),
                ", ".join(map(str, covered)),
            ]
        )
    measured(
        "first design", ["Noise variance", "Converged", "Bias of a, b", "95% intervals that cover a, b"], rows
    )


def errors_at_missed_sites(variance):
    """For each data set that both models fit, the RMSE of their log densities where there was no survey."""
    design, errors = Design.second(variance**0.5), {}
    missed = ~design.table["surveyed"].to_numpy()
    truth = np.array([design.draw(each)[0][missed] for each in range(100)])
    field = joint.Effects("n rate") + joint.Latent("field", densurf.Exponential())
    for name, animals in {
        "correlated": ricker(design, rate=field, tied={"log_range": "field log_range"}),
        "independent": ricker(design, noise=None),
    }.items():
        refits = refitted(
            design, animals, 100, {"x": joint.Values(animals.log_density, design.table[missed])}
        )
        errors[name] = np.sqrt(np.mean((refits.cells["x"] - truth) ** 2, axis=1))
    return pd.DataFrame(errors).dropna()


@pytest.mark.study
def test_the_second_design(measured):
    rows = []
    for variance in (1, 0.1):
        errors = errors_at_missed_sites(variance)
        better = (errors["correlated"] < errors["independent"]).sum()
        assert better > 60
        assert errors["correlated"].median() < errors["independent"].median()
        rows.append([variance, *map("{:.2f}".format, errors.median()), f"{better} of {len(errors)}"])
    measured(
        "second design", ["Noise variance", "With spatial correlation", "Without", "Better with it"], rows
    )


@pytest.mark.study
def test_against_nuts(measured):
    """Eight sites and ten years, of which two years and most of one site have no survey."""
    design = Design.first(sites=8, sd=0.3)
    design.table["surveyed"] = design.table.eval("year not in (4, 5) and (site > 0 or year == 0)")
    animals = ricker(design, rate="z")
    priors = {"n noise log_range": densurf.Normal(0, 1)}
    total = joint.Total(joint.exp(animals.log_density), design.table.query("year in (0, 5, 9)"), by="year")
    fit = design.fit(animals, design.draw(0)[1], {"N": total}, priors=priors)
    sampled = nuts.sample(fit, 4000, 500, 1)
    table = nuts.against_nuts(fit, sampled=sampled)
    rows = {
        "b": "n density dependence",
        "Log sd of the noise": "n noise log_sd",
        "Abundance, surveyed": "N 9",
        "Abundance, unsurveyed": "N 5",
    }
    measured("dynamics NUTS", *nuts.manual_table(table, rows))
    states = sampled[1][:, fit.live().problem.layout.latent[animals.log_density.name]]
    exact = np.quantile(np.exp(states).reshape(-1, 10, 8).sum(axis=2), 0.2, axis=0)
    ratio = animals.trajectory(fit).totals["percentile_20"] / exact
    print(f"20th percentile / NUTS: {ratio.round(3).tolist()}")
    chosen = table.loc[[*TRUTH.index, "N 0", "N 5", "N 9"]]
    assert (chosen["ess"] > 200).all()
    assert (chosen["shift"].abs() < 0.5).all()
    assert chosen["ratio"].between(0.7, 1.2).all()
    assert (nuts.draws_gap(chosen) < 0.5).all()
    assert ratio.between(0.95, 1.05).all()


@pytest.mark.study
def test_the_example(tmp_path, capsys):
    example.main(["--replicates", "19", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    print(printed)
    found = json.loads(printed.splitlines()[-1])
    whales = found["whales"]
    assert abs(whales["estimate"] - whales["truth"]) < 3 * whales["se"]
    assert whales["percentile_20"] == pytest.approx(whales["estimate"] - 0.84 * whales["se"], rel=0.03)
    assert found["p_value"] == 0.05
    assert (tmp_path / "maps.png").stat().st_size > 0
