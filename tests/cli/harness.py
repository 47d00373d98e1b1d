"""Run the command in this process or in its own, on a copy of the example survey."""

import json
import subprocess
import sys
from functools import cache

from typer.testing import CliRunner

from densurf.cli.example.files import example_files
from densurf.cli.main import application

SURVEY = """
[survey]
segments = "segments.csv"
observations = "observations.csv"
grid = "grid.csv"
units = "km"
"""
DETECTION = "[diagnostics]\nsimulations = 0\n[detection]\ntruncation = 1.0\n"
SMOOTH = '[models.smooth]\nterms = [{ basis = "thin_plate", k = 20 }]\n'
FLAT = "[models.flat]\n"
QUICK = SURVEY + DETECTION + SMOOTH

_example_files = cache(example_files)


def write_example(folder, run=None):
    """The path of the run file, which holds `run` if that is given."""
    for name, text in (_example_files() | ({} if run is None else {"run.toml": run})).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return folder / "run.toml"


def invoke(*arguments, status=0):
    result = CliRunner().invoke(application(), [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output
    return result


def refusal(*arguments):
    return invoke(*arguments, status=2).stderr


def run(file, out, *options, status=0):
    invoke("run", file, "--out", out, *options, status=status)
    return summary_in(out)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=_not_json)


def start(*arguments, **options):
    command = [sys.executable, "-m", "densurf", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def _not_json(word):
    raise AssertionError(f"{word} is not JSON")
