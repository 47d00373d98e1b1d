"""The example of whales and their prey on the authors' survey, beside release 0.1.0's own."""

import json
import subprocess

import pytest

from benchmarks.manual import ROOT
from benchmarks.release import RELEASE, script

EXAMPLE = "examples/prey_and_whales.py"


def test_the_authors_survey(benchmark, figures, reference_data, tmp_path):
    arguments = (reference_data / "cape_cod", "--out", tmp_path)
    old = subprocess.check_output(["git", "-C", ROOT, "show", f"{RELEASE}:{EXAMPLE}"], text=True)
    # On its first run, each version also compiles its kernels.
    theirs = script(old, *arguments, release=True)
    ours = benchmark.pedantic(script, ((ROOT / EXAMPLE).read_text(), *arguments))
    figures["CPU seconds"] = ours.cpu_seconds
    figures["share of the release's"] = ours.cpu_seconds / theirs.cpu_seconds
    found, expected = (json.loads(run.printed.splitlines()[-1]) for run in (ours, theirs))
    assert found["prey_effect"] == pytest.approx(expected["prey_effect"], rel=0.01)
    for day, whales in expected["whales"].items():
        assert found["whales"][day] == pytest.approx(whales, rel=0.01)
