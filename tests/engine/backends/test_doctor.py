import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import densurf
from densurf.cli.benchmark import Case
from densurf.cli.main import application
from densurf.engine.backends import get_backend
from densurf.engine.cpu.backend import CpuBackend
from tests.engine.backends.devices import emulated
from tests.engine.backends.surveys import plots


@pytest.fixture
def without_extras(monkeypatch):
    """SciPy looks for JAX and CuPy in `sys.modules`, so it is their importers that are made to fail."""
    for module in ("jax", "cuda"):
        monkeypatch.setitem(sys.modules, f"densurf.engine.{module}.backend", None)


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr("densurf.cli.doctor._COMPARED", 4)
    monkeypatch.setattr(CpuBackend, "capacity", lambda self, member_bytes: 8)


@pytest.mark.parametrize(("name", "extra"), [("jax", "jax"), ("cupy", "cuda")])
def test_a_backend_that_cannot_run_says_what_to_install(name, extra, without_extras):
    with pytest.raises(densurf.BackendError, match=rf'pip install "densurf\[{extra}\]"'):
        densurf.fit(plots(densurf.Poisson()), backend=name)


@pytest.mark.parametrize("name", ["cuppy", None, 3])
def test_an_unknown_backend_is_refused(name):
    with pytest.raises(densurf.InputError, match=r"There is no backend.*cupy"):
        get_backend(name)


def test_the_cpu_backend_imports_neither_extra():
    code = "import sys, densurf; densurf.doctor; print([m for m in ('jax', 'cupy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.study
def test_the_doctor_passes_a_sound_backend_on_both_kinds_of_kernel(quickly):
    device = emulated(free_bytes=2**23)
    before = device.counts
    found = densurf.doctor("cupy")
    assert list(found["status"]) == ["ok", "ok"] and set(found["device"]) == {"an emulated GPU"}
    assert (found["difference"] < 1e-5).all() and (found["refits_per_second"] > 0).all()
    assert (device.counts - before)["launches of factorise"] > 0


def test_the_doctor_names_a_backend_that_is_wrong_or_fails(monkeypatch, quickly):
    class Faulty(CpuBackend):
        def fetch(self, values):
            return 1.001 * values if values.dtype.kind == "f" else values

    class Broken(CpuBackend):
        def fetch(self, values):
            raise RuntimeError("the device fell off the bus")

    monkeypatch.setattr("densurf.cli.doctor._MODELS", {"thin_plate": densurf.ThinPlate(k=10)})
    monkeypatch.setattr("densurf.engine.backends._jax", Faulty)
    monkeypatch.setattr("densurf.engine.backends._cupy", Broken)
    found = densurf.doctor().set_index("backend")
    assert found["status"]["cpu"] == "ok" and found["status"]["cupy"] == "failed"
    assert found["status"]["jax"] == "wrong" and "Do not use it" in found["problem"]["jax"]
    assert "fell off the bus" in found["problem"]["cupy"]
    assert CliRunner().invoke(application(), ["doctor"]).exit_code == 2


def test_the_command_lists_what_is_missing_and_fails_only_if_it_was_asked_for(without_extras, quickly):
    listed = CliRunner().invoke(application(), ["doctor"])
    assert listed.exit_code == 0
    assert listed.stdout.count(" ok ") == listed.stdout.count("unavailable") == 2
    assert "densurf[jax]" in listed.stdout and "densurf[cuda]" in listed.stdout
    asked = CliRunner().invoke(application(), ["doctor", "--backend", "cupy"])
    assert asked.exit_code == 2, asked.stderr
    assert "densurf[cuda]" in asked.stderr


def test_the_benchmark_writes_agreement_and_speed_beside_the_cpus(monkeypatch, tmp_path):
    class Card(CpuBackend):
        device = "a card"

    monkeypatch.setattr("densurf.cli.benchmark.CASES", {"small": Case(200, densurf.ThinPlate(k=10), 4)})
    monkeypatch.setattr("densurf.cli.benchmark._MOST_REPLICATES", 16)
    monkeypatch.setattr("densurf.engine.backends._cupy", Card)
    monkeypatch.setattr("densurf.engine.backends._jax", CpuBackend)
    file = tmp_path / "card.json"
    assert CliRunner().invoke(application(), ["doctor", "--benchmark", "--out", str(file)]).exit_code == 0
    report = json.loads(file.read_text())
    assert [(row["device"], row["status"]) for row in report["rows"]] == [("CPU", "ok"), ("a card", "ok")]
    assert report["rows"][1]["difference"] < 1e-9 and report["rows"][1]["refits_per_second"] > 0
    assert [timing["replicates"] for timing in report["rows"][1]["timings"]] == [4, 16]
    refused = CliRunner().invoke(
        application(), ["doctor", "--benchmark", "--out", str(tmp_path / "no" / "x")]
    )
    assert refused.exit_code == 2 and "cannot be written" in refused.stderr
