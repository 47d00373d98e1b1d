"""A joint run file: its results, its resumption, its limits, and its parser under random damage."""

import json
import random
import re

import pytest
from typer.testing import CliRunner

import densurf
from densurf.cli.main import application
from densurf.workflow.joint_file import run as steps
from densurf.workflow.joint_file.expressions import read_expression
from densurf.workflow.run import plan_of
from tests.joint.small import plot
from tests.requirements import needs

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")

TEXT = """
units = "km"
tables.cells = "cells.csv"
draws.count = 200
diagnostics.simulations = 19
[terms]
habitat = { formula = "depth" }
field = { basis = "exponential", range = 3 }
density = "habitat + field"
[sources.counts]
table = "cells"
response = "count"
predictor = "density + log(effort)"
[quantities]
animals = { expression = "exp(density)", table = "cells", by = "half" }
"""


def written(folder, text=TEXT):
    plot()[0].to_csv(folder / "cells.csv", index=False)
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


def command(*arguments):
    return CliRunner().invoke(application(), list(map(str, arguments)))


def test_a_stopped_run_resumes_and_its_store_rebuilds_the_report(tmp_path, monkeypatch):
    file, out = written(tmp_path), tmp_path / "out"
    assert "64 rows" in command("check", file).output
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(steps, "diagnose", lambda *_, **__: 1 / 0)
        densurf.run(file, out)
    with monkeypatch.context() as patch:
        patch.setattr("densurf.joint.fitting.verified", None)
        patch.setattr(densurf.joint.JointFit, "posterior", None)
        results = densurf.run(file, out)
    assert not (out / "checkpoints").exists()
    total = results.models["joint"].abundance()
    assert abs(total.abundance - plot()[0]["truth"].sum()) < 3 * total.se
    assert json.loads((out / "summary.json").read_text())["models"]["joint"]["abundance"] == total.abundance
    assert densurf.load(out).cells["abundance"].sum() == pytest.approx(total.abundance)
    report = (out / "report.html").read_bytes()
    assert command("report", out).exit_code == 0
    assert (out / "report.html").read_bytes() == report
    assert command("export", out, tmp_path / "cells.gpkg").exit_code == 0
    assert command("compare", file, "--out", tmp_path / "scores", "--folds", 2, "--draws", 200).exit_code == 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ('density = "habitat + density"', "made from itself"),
        ("density = \"__import__('os')\"", "no function '__import__'"),
        ('density = "habitat > 1"', "no meaning"),
        ('density = "t0"\n' + "".join(f't{n} = "t{n + 1} + t{n + 1}"\n' for n in range(15)), "2,000 parts"),
        ('density = "t0"\n' + "".join(f't{n} = "t{n + 1}"\n' for n in range(30)), "each name the next"),
        ("".join(f"t{n} = 1\n" for n in range(300)), "limit of 200"),
    ],
    ids=["circle", "code", "operator", "doubling", "chain", "many"],
)
def test_the_limits(tmp_path, terms, message):
    with pytest.raises(densurf.InputError, match=message):
        plan_of(written(tmp_path, TEXT.replace('density = "habitat + field"', terms)))


def test_random_text_is_an_expression_or_is_refused():
    rng, read = random.Random(1), 0
    words = [*"+-*/^(),=~:`'ab12", "exp(", "at(", "column(", "1e999", "**", " ", "\0"]
    for _ in range(20_000):
        try:
            read_expression("".join(rng.choices(words, k=rng.randint(0, 9))), lambda _: None)
            read += 1
        except densurf.InputError:
            pass
    assert 100 < read < 10_000


def test_a_damaged_file_is_read_or_refused(tmp_path):
    rng, file, refused = random.Random(1), written(tmp_path), 0
    values = [
        "0",
        "-1",
        "nan",
        "true",
        '""',
        '"x"',
        '"cells"',
        '"field"',
        "[]",
        "[1]",
        "{}",
        "{ a = 1 }",
        "2020-01-01",
    ]
    places = [found.span(1) for found in re.finditer(r'= ("[^"]*"|\d+|\{.*\})', TEXT)]
    places += [found.span(1) for found in re.finditer(r'= ("[^"]*"|\d+)', TEXT)]
    for start, end in rng.choices(places, k=120):
        file.write_text(TEXT[:start] + rng.choice(values) + TEXT[end:])
        try:
            plan_of(file)
        except densurf.InputError:
            refused += 1
    assert 60 < refused < 120


@pytest.mark.parametrize("kind", ["point_process", "prey", "dynamics"])
def test_the_examples_have_no_problems(tmp_path, kind):
    needs("jax")
    assert command("example", tmp_path, "--kind", kind).exit_code == 0
    assert "has no problems" in command("check", tmp_path / "run.toml").output
