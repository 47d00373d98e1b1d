"""The example plugin, installed as a third party's would be."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import densurf
from densurf._support import plugins
from densurf.cli.example.files import example_files
from densurf.extend import Parameter, check_basis, check_family
from tests.engine.backends.devices import named
from tests.requirements import needs
from tests.surveys import fit, plots, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

RUN_FILE = """
[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
units = "km"

[detection]
truncation = 1.0

[bootstrap]
replicates = 8

[models.theirs]
family = "geometric"
terms = [{ basis = "bumps", across = 6 }]
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    needs("hatchling")
    folder, package = tmp_path_factory.mktemp("site"), Path(__file__).parents[1] / "examples" / "plugin"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*install, "--target", folder, package], check=True, capture_output=True)
    broken = folder / "broken-1.0.dist-info"
    broken.mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text("[densurf.bases]\nbroken = no_such_module:Basis\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        plugins._registered.cache_clear()
        yield folder
    plugins._registered.cache_clear()


@pytest.fixture(scope="module")
def example(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    for name, text in example_files().items():
        (folder / Path(name).name).write_text(text)
    (folder / "run.toml").write_text(RUN_FILE)
    return folder


@pytest.fixture(scope="module")
def results(example):
    return densurf.run(example / "run.toml", example / "out")


def test_they_conform(site):
    check_basis(plugins.load_plugin("bases", "bumps")())
    check_family(plugins.load_plugin("families", "geometric")())


def test_a_run_file_uses_them_and_its_results_load(example, results):
    estimate, truth = results.models["theirs"].abundance(), json.loads((example / "truth.json").read_text())
    assert estimate.interval[0] < truth["abundance"] < estimate.interval[1]
    again = densurf.load(example / "out").fits["theirs"].predict(example / "grid.csv")
    assert again.abundance().abundance == pytest.approx(estimate.abundance, rel=1e-8)


def test_the_geometric_is_the_negative_binomial_of_size_one(results):
    fit = results.fits["theirs"]
    term = plugins.load_plugin("bases", "bumps")(across=6)
    same = densurf.fit(fit.survey, term, family=densurf.NegativeBinomial(theta=1), detection=fit.detection)
    assert fit.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-6)
    assert fit.abundance().abundance == pytest.approx(same.abundance().abundance, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "cupy"])
def test_a_bootstrap_on_each_backend(results, backend, monkeypatch):
    found = densurf.bootstrap(results.fits["theirs"], 8, backend=named(backend, monkeypatch))
    expected = results.bootstraps["theirs"].replicates["abundance"]
    assert list(found.replicates["abundance"]) == pytest.approx(list(expected), rel=1e-4)


def test_a_renamed_parameter_is_checked_by_its_role(site, monkeypatch):
    survey, bumps = survey_of(plots(), np.full(300, 3)), plugins.load_plugin("bases", "bumps")
    before = fit(survey, bumps(across=4))

    def renamed(name, **options):
        return Parameter("height", **options)

    monkeypatch.setattr(sys.modules[bumps.__module__], "Parameter", renamed)
    after = fit(survey, bumps(across=4))
    assert after.problem.parameter_names[-1] == "bumps(x, y) height"
    assert [check.name for check in before.checks] == ["variance", "basis_size"]
    assert after.checks == before.checks


def test_a_broken_plugin_is_named(example):
    (example / "broken.toml").write_text(RUN_FILE.replace('"bumps", across = 6', '"broken"'))
    with pytest.raises(densurf.InputError, match=r"'broken' \(no_such_module:Basis\) failed to load"):
        densurf.run(example / "broken.toml")
