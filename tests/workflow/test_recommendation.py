"""The recommended estimate and the sensitivity analysis in a run, its files and its report."""

import pandas as pd
import pytest

import densurf
from tests.cli.harness import DETECTION, FLAT, SMOOTH, SURVEY, invoke, refusal, run, summary_in, write_example

CHECKED = (
    SURVEY + 'regions = "side"\n[diagnostics]\nsimulations = 19\n[detection]\ntruncation = 1.0\n' + SMOOTH
)
pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")


def test_it_leads_the_terminal_the_summary_and_the_report_and_is_saved(tmp_path):
    file, out = write_example(tmp_path, CHECKED + '[bootstrap]\nkind = "jackknife"\n'), tmp_path / "out"
    output = invoke("run", file, "--out", out).stdout
    summary, loaded, page = summary_in(out), densurf.load(out), (out / "report.html").read_text()
    expected = densurf.recommended(loaded.fits["smooth"])
    assert list(summary)[:2] == ["format", "recommended"]
    assert summary["recommended"]["interval"] == pytest.approx(expected.interval)
    assert summary["recommended"]["regions"]["west"]["cv"] == pytest.approx(expected.regions["west"].cv, 1e-3)
    assert output.strip().splitlines()[1] == f"Recommended estimate: {expected.total}"
    assert f'<p class="value">{expected.abundance:,.0f}</p>' in page and ">Sensitivity</h2>" in page
    assert loaded.summary() == summary
    variants = summary["models"]["smooth"]["sensitivity"]["variants"]
    assert {"smaller basis (k = 10)", "without the transect 'T05'"} <= {each["name"] for each in variants}
    assert summary["models"]["smooth"]["bootstrap"]["replicates"] == 25


def test_no_simulations_skips_every_refit(tmp_path):
    file = write_example(tmp_path, SURVEY + 'regions = "side"\n' + DETECTION + SMOOTH)
    summary = densurf.run(file).summary()
    assert "sensitivity" not in summary["models"]["smooth"]
    assert "The model as fitted gives the division among regions" in summary["recommended"]["method"]


def test_without_a_model_it_is_the_design_based_estimate(tmp_path):
    summary = densurf.run(write_example(tmp_path, SURVEY + DETECTION)).summary()
    assert summary["recommended"]["interval"] == summary["design_based"]["interval"]


def test_a_withheld_estimate_is_null_with_its_reason(tmp_path):
    file = write_example(tmp_path, SURVEY + DETECTION + FLAT)
    segments = pd.read_csv(tmp_path / "segments.csv")
    segments.assign(**{"Transect.Label": "one"}).to_csv(tmp_path / "segments.csv", index=False)
    summary = run(file, tmp_path / "out")
    assert summary["recommended"] is None
    assert "All the effort is on one transect" in summary["warnings"][0]
    assert '<p class="value">Withheld</p>' in (tmp_path / "out" / "report.html").read_text()


def test_the_budget_is_read_and_checked(tmp_path):
    results = densurf.run(write_example(tmp_path, CHECKED + "[sensitivity]\nbudget = 0\n"))
    assert results.sensitivity["smooth"].variants == ()
    assert "budget" in refusal("check", write_example(tmp_path, CHECKED + "[sensitivity]\nbudget = -1\n"))
