"""The seal pups of Jullum, Thorarinsdottir and Bachl, cross-validated against the paper."""

import runpy
import sys
from pathlib import Path

import pytest

import densurf
from densurf.workflow.run_file import RunFile

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")


@pytest.fixture(scope="module")
def hooded(reference_data):
    return RunFile.read(reference_data / "seals" / "hooded.toml")


def assert_the_papers_ranking(comparison):
    crps = comparison.scores["crps"]
    assert crps["homogeneous"] == pytest.approx(0.260, abs=0.003)
    assert comparison.scores["log_score"]["homogeneous"] == pytest.approx(0.770, abs=0.003)
    assert crps["cox"] <= 0.20
    assert crps["cox"] < crps["thin_plate_nb"] < crps["homogeneous"]


@pytest.mark.slow
def test_random_folds_on_a_coarser_mesh(hooded, measured):
    models = hooded.models() | {"cox": densurf.Model(densurf.SPDE(max_edge=2.5), "poisson", "x + y")}
    comparison = densurf.compare(hooded.survey, models, folds=5, draws=200)
    scores = comparison.scores
    rows = [
        [f"`{name}`", f"{scores['crps'][name]:.3f}", published, f"{scores['log_score'][name]:.3f}"]
        for name, published in {"cox": 0.18, "thin_plate_nb": 0.21, "homogeneous": 0.26}.items()
    ]
    measured("seals", ["Model", "CRPS", "The paper's", "Log score"], rows)
    assert_the_papers_ranking(comparison)


@pytest.mark.study
def test_random_folds(hooded):
    comparison = densurf.compare(hooded.survey, hooded.models())
    print(f"\n{comparison}\n{comparison.differences}")
    assert_the_papers_ranking(comparison)


@pytest.mark.study
def test_the_cox_model_covers_held_out_transects(hooded):
    comparison = densurf.compare(hooded.survey, hooded.models(), by="transect")
    print(f"\n{comparison}")
    assert comparison.folds.count == 27
    assert round(27 * comparison.scores["total_coverage_90"]["cox"]) >= 22


@pytest.mark.slow
def test_the_example_covers_the_totals_that_it_simulates(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["seals.py"])
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "seals.py"), run_name="__main__")
    lines = [line.replace(",", "").split() for line in capsys.readouterr().out.splitlines() if line]
    truths = [float(words[3]) for words in lines if words[0] == "Simulated"]
    intervals = [map(float, words[-2:]) for words in lines if words[0] == "cox"]
    assert [low < truth < high for truth, (low, high) in zip(truths, intervals, strict=True)] == [True, True]
