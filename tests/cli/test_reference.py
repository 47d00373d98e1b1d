"""The public surveys' run files, unchanged, give the values of TMB, dsm and Distance."""

import os
import sys

import pytest
from pytest import approx

from tests.beluga import reference
from tests.cli.harness import run, start, summary_in

pytestmark = pytest.mark.usefixtures("brief_report")
TOLERANCES = {"spde": 0.001, "barrier": 0.001, "thin_plate": 0.002, "tensor": 0.002}
SOAP = {"2017": 0.03, "2022": 0.06}


def check_beluga(summary, expected, year):
    assert summary["detection"]["log_likelihood"] == approx(expected["detection"]["log_likelihood"], abs=0.01)
    for name, model in summary["models"].items():
        theirs = expected[year][name]
        for key in ("plug_in", "abundance"):
            assert model[key] == approx(theirs[key], rel=TOLERANCES.get(name, SOAP[year]))
        if name in ("spde", "barrier"):
            assert model["log_likelihood"] == approx(theirs["log_likelihood"], abs=0.01)
            assert (model["se"], model["se_plug_in"]) == approx(
                (theirs["se"], theirs["se_plug_in"]), rel=0.01
            )
        if "in_2017_area" in theirs:
            inside = max(model["regions"].values(), key=lambda region: region["abundance"])
            assert inside["abundance"] == approx(theirs["in_2017_area"]["abundance"], rel=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(("year", "models"), [("2017", "spde,tensor"), ("2022", "spde,barrier")])
def test_belugas(reference_data, tmp_path, year, models):
    summary = run(reference_data / "beluga" / f"{year}.toml", tmp_path, "--models", models, "--replicates", 8)
    check_beluga(summary, reference(reference_data / "beluga"), year)
    for model in summary["models"].values():
        variance = model["se"] ** 2 + model["bootstrap"]["sd"] ** 2 + (0.015 * model["abundance"]) ** 2
        assert model["cv"] == approx(variance**0.5 / model["abundance"])


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory in Linux's units")
@pytest.mark.parametrize("year", ["2017", "2022"])
def test_belugas_in_full_with_flat_memory(reference_data, tmp_path, year):
    peaks = []
    for replicates in (500, 5000):
        with start(
            "run", reference_data / "beluga" / f"{year}.toml", "--out", tmp_path, "--replicates", replicates
        ) as process:
            process.stderr.read()
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        summary = summary_in(tmp_path)
        check_beluga(summary, reference(reference_data / "beluga"), year)
        counts = {name: model["bootstrap"]["converged"] for name, model in summary["models"].items()}
        assert min(counts.values()) >= 0.998 * replicates
        peaks.append(usage.ru_maxrss / 1024)
        print(f"{year}: {peaks[-1]:.0f} MB, {usage.ru_utime + usage.ru_stime:.0f} CPU-s, converged {counts}")
    assert max(peaks) < 1000 and peaks[1] < 1.15 * peaks[0]


@pytest.mark.slow
def test_the_authors_detection_draws(reference_data, tmp_path):
    folder = reference_data / "beluga"
    for path in folder.glob("*.csv"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    text = (folder / "2022.toml").read_text().replace("seed = 1", 'draws = "detection_draws.csv"')
    (tmp_path / "run.toml").write_text(text)
    replicates = run(tmp_path / "run.toml", tmp_path / "out", "--models", "spde")["models"]["spde"][
        "bootstrap"
    ]
    assert replicates["sd"] == approx(reference(folder)["bootstrap_2022_spde"]["sd_of_500"], rel=0.005)


def test_design_based_belugas(reference_data, tmp_path):
    found = run(reference_data / "beluga" / "design_based_2022.toml", tmp_path)["design_based"]
    expected = reference(reference_data / "beluga")["design_based_2022"]
    assert found["abundance"] == approx(expected["abundance"], rel=0.005)
    assert found["cv"] == approx(expected["cv"], rel=0.02)


def test_minke_whales(reference_data, tmp_path):
    found = run(reference_data / "flatfiles" / "minke.toml", tmp_path)["design_based"]
    expected = reference(reference_data / "flatfiles")["minke"]["hazard_rate"]
    for name, stratum in (found["strata"] | {"Total": found}).items():
        assert stratum["abundance"] == approx(expected["abundance"][name], rel=0.005)
        assert stratum["cv"] == approx(expected["cv"][name], rel=0.02)


@pytest.mark.slow
def test_dolphins(reference_data, tmp_path):
    models, expected = (
        run(reference_data / "dolphins" / "run.toml", tmp_path)["models"],
        reference(reference_data / "dolphins"),
    )
    for name in ("xy", "xy_depth", "depth_nb"):
        assert models[name]["plug_in"] == approx(expected[name]["plug_in"], rel=0.01)
        assert models[name]["edf"] == approx(expected[name]["edf"], abs=0.3)


@pytest.mark.slow
def test_hooded_seals(reference_data, tmp_path):
    folder = reference_data / "seals"
    models = run(folder / "hooded.toml", tmp_path, "--models", "homogeneous,thin_plate_nb")["models"]
    for name, model in models.items():
        assert model["plug_in"] == approx(reference(folder)["hooded"][name], rel=0.01)


@pytest.mark.study
def test_hooded_seals_on_a_mesh(reference_data, tmp_path):
    cox = run(reference_data / "seals" / "hooded.toml", tmp_path, "--models", "cox")["models"]["cox"]
    print(f"Cox model: {cox['abundance']:,.0f}")
    # TMB gives 11,032 and 11,378 on two other meshes.
    assert cox["abundance"] == approx(11_200, rel=0.05)
