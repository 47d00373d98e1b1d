"""Cross-validation from end to end."""

import json
import warnings
from html import escape

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import densurf
from densurf import SPDE, DensurfWarning, InputError, Model, ThinPlate
from densurf.cli.main import application
from densurf.engine.optimiser import Status
from densurf.inference.validation import jobs, training
from densurf.inference.validation.folds import Folds
from densurf.model.problem import Problem
from tests.jobs.loopback import Loopback
from tests.requirements import needs

PREDICTED = ["mean", "median", "lower_50", "upper_50", "lower_90", "upper_90"]
FLAT = {"flat": Model(family="poisson")}
pytestmark = pytest.mark.filterwarnings("ignore:With only . groups")


def segments(seed=1):
    rng = np.random.default_rng(seed)
    x, y = np.repeat(np.arange(12.0), 8), np.tile(np.arange(8.0), 12)
    table = pd.DataFrame({"Sample.Label": range(96), "Transect.Label": x.astype(int), "x": x, "y": y})
    return table.assign(area=1.0, count=rng.poisson(2 * np.exp(1.3 * np.sin(x / 2) * np.cos(y / 3))))


def plots(table):
    return densurf.read_survey(table, transect="plot", response="count", units="km")


def test_scores_match_the_closed_form_of_homogeneous_counts():
    needs("scoringrules")
    import scoringrules

    found = densurf.compare(plots(segments()), FLAT, folds=4, draws=8000)
    for level, area in (("segments", 1), ("totals", 24)):
        rows = getattr(found, level)
        size = rows["observed"].sum() - rows.groupby("fold")["observed"].transform("sum").to_numpy()
        y, chance = rows["observed"].to_numpy(), 72 / (72 + area)
        exact = stats.nbinom(size, chance)
        support = np.arange(400)[:, None]
        crps = np.sum((exact.cdf(support) - (support >= y)) ** 2, axis=0)
        assert rows["crps"].mean() == pytest.approx(crps.mean(), rel=0.02)
        logs = scoringrules.logs_negbinom(y, size, chance, backend="numpy")
        np.testing.assert_allclose(rows["log_score"], logs, rtol=0.02)
        np.testing.assert_allclose(rows["pit_upper"], exact.cdf(y), atol=0.025)
        np.testing.assert_allclose(rows["upper_90"], exact.ppf(0.95), atol=1)


@pytest.mark.parametrize(
    "model",
    [
        Model(SPDE(max_edge=2)),
        Model(ThinPlate(k=10), "negative_binomial", method="reml"),
        Model((), "delta_gamma", "x"),
    ],
    ids=["spde", "thin_plate", "delta"],
)
def test_a_held_out_count_has_no_effect_on_its_own_folds_prediction(model):
    table = segments()
    before = densurf.compare(plots(table), {"m": model}, folds=3, draws=200)
    held = before.folds.fold == 1
    table.loc[held, "count"] = np.where(table["count"][held] > 0, 0, 40)
    after = densurf.compare(plots(table), {"m": model}, folds=3, draws=200)
    np.testing.assert_allclose(after.segments[held][PREDICTED], before.segments[held][PREDICTED], rtol=1e-9)
    np.testing.assert_allclose(
        after.totals.loc[1, PREDICTED].tolist(), before.totals.loc[1, PREDICTED].tolist(), 1e-9
    )
    assert not np.allclose(after.segments[~held]["mean"], before.segments[~held]["mean"], rtol=0.1)


def lines(extra=0):
    """Extra sightings, far from the line, fall on the first transect."""
    rng, table = np.random.default_rng(2), segments().assign(Effort=1.0).drop(columns="area")
    table["wind"] = rng.uniform(0, 2, len(table))
    on = np.repeat(table.index, table["count"])
    distance = np.abs(rng.normal(0, 0.5 * np.exp(-0.3 * table["wind"][on])))
    on, distance = np.append(on, np.zeros(extra, int)), np.append(distance, np.linspace(0.6, 0.9, extra))
    seen = pd.DataFrame({"object": range(len(on)), "Sample.Label": on, "distance": distance, "size": 1})
    seen["wind"] = table["wind"][on].to_numpy()
    survey = densurf.read_survey(table.drop(columns="count"), seen, units="km")
    return survey, densurf.fit_detection(survey, formula="wind", truncation=1.0)


@pytest.mark.parametrize("response", ["individuals", "horvitz_thompson"])
def test_held_out_sightings_do_not_reach_their_fold_through_detection(response):
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        before, after = (
            densurf.compare(
                survey, {"m": Model(response=response)}, detection=d, by="transect", folds=3, draws=200
            )
            for survey, d in (lines(), lines(40))
        )
    held = before.folds.fold == before.folds.fold[0]
    np.testing.assert_allclose(after.segments[held][PREDICTED], before.segments[held][PREDICTED], rtol=1e-9)


def test_a_detection_function_from_other_sightings_is_refused():
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        survey, detection = lines()[0], lines(3)[1]
    with pytest.raises(InputError, match="another table of sightings"):
        densurf.compare(survey, FLAT, detection=detection)


def test_a_fold_is_the_fit_to_the_other_segments():
    table, model = segments(), Model((), "negative_binomial", "x + y")
    survey = plots(table)
    folds = Folds.deal(survey.segments, 3, None, None, 1)
    found = training.Training(Problem.build(survey, model), folds, None).fit(range(3), "cpu")
    alone = densurf.fit(plots(table[folds.fold != 2]), family="negative_binomial", formula="x + y")
    assert -found["value"][2] == pytest.approx(alone.log_likelihood, abs=1e-7)
    assert found["covariance"][2, -1, -1] == pytest.approx(alone.optimum.covariance[-1, -1], rel=1e-3)


def test_folds_keep_groups_whole_in_any_order_of_rows():
    table = plots(segments()).segments
    shuffled = table.sample(frac=1, random_state=1)
    for count, by, blocks, folds, groups in [
        (None, None, None, 10, 10),
        (None, "transect", None, 12, 12),
        (5, "Transect.Label", None, 5, 12),
        (None, None, 4.0, 6, 6),
    ]:
        dealt = Folds.deal(table, count, by, blocks, 1)
        assert (dealt.count, len(dealt.groups.labels)) == (folds, groups)
        assert (pd.Series(dealt.fold).groupby(dealt.groups.codes).nunique() == 1).all()
        again = pd.Series(Folds.deal(shuffled, count, by, blocks, 1).fold, shuffled.index)
        np.testing.assert_array_equal(again[table.index], dealt.fold)
    strata = table.assign(**{"Region.Label": np.where(table["y"] < 4, "south", "north")})
    assert Folds.deal(strata, None, "transect", None, 1).count == 24


@pytest.fixture(scope="module")
def contest():
    models = FLAT | {"<b>field</b>": Model(SPDE(max_edge=2), "poisson")}
    return models, densurf.compare(plots(segments()), models, folds=4, draws=200, threads=1)


def test_the_true_kind_of_model_wins(contest):
    found = contest[1]
    first = found.differences.iloc[0]
    assert first["difference"] == pytest.approx(found.scores["crps"].iloc[0] - found.scores["crps"].iloc[1])
    assert 0 < first["lower"] < first["difference"] < first["upper"]
    assert found.weights["<b>field</b>"] > 0.9
    assert sum(found.weights.values()) == pytest.approx(1)


def test_an_interrupted_comparison_resumes_to_the_same_scores(contest, tmp_path, monkeypatch):
    (models, whole), score, calls = contest, jobs._score, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return score(*arguments)

    monkeypatch.setattr(jobs, "_score", interrupted)
    options = {"folds": 4, "draws": 200, "checkpoint": tmp_path / "c.h5"}
    with pytest.raises(KeyboardInterrupt):
        densurf.compare(plots(segments()), models, threads=1, **options)
    with pytest.raises(InputError, match="seed"):
        densurf.compare(plots(segments()), models, seed=2, **options)
    resumed = densurf.compare(plots(segments()), models, threads=2, **options)
    pd.testing.assert_frame_equal(resumed.segments, whole.segments)
    assert len(calls) == 9


def test_segments_that_share_a_label_across_strata_are_dealt_and_named_apart():
    table = segments().assign(**{"Region.Label": np.repeat(["A", "B"], 48), "Sample.Label": [*range(48)] * 2})
    found = densurf.compare(plots(table), FLAT, folds=4, draws=200)
    assert found.folds.description.startswith("96 segments")
    assert found.segments["label"].is_unique
    assert found.segments["label"][50] == "B: 2"


@pytest.mark.slow
def test_a_cluster_gives_the_same_scores(contest, tmp_path):
    needs("distributed")
    with Loopback(tmp_path) as cluster:
        cluster.worker()
        found = densurf.compare(plots(segments()), contest[0], folds=4, draws=200, client=cluster.address)
    pd.testing.assert_frame_equal(found.segments, contest[1].segments, rtol=1e-6)


def test_saved_files_hold_the_scores_and_keep_names_as_text(contest, tmp_path):
    densurf.save_comparison(contest[1], tmp_path)
    saved = json.loads((tmp_path / "scores.json").read_text())["models"]["flat"]
    rows = pd.read_csv(tmp_path / "held_out_segments.csv").query("model == 'flat'")
    assert [saved["crps"], saved["log_score"]] == pytest.approx(
        [rows["crps"].mean(), rows["log_score"].mean()]
    )
    page = (tmp_path / "report.html").read_text()
    assert escape("<b>field</b>") in page
    assert "<b>field" not in page
    for name in ("scores.json", "held_out_segments.csv", "held_out_totals.csv"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="report of another analysis"):
        densurf.save_comparison(contest[1], tmp_path)


def test_the_scores_are_saved_though_a_figure_fails(contest, tmp_path, monkeypatch):
    monkeypatch.setattr("densurf.results.comparison.report.draw_intervals", lambda *_, **__: 1 / 0)
    with pytest.warns(RuntimeWarning, match="is incomplete: ZeroDivisionError"):
        densurf.save_comparison(contest[1], tmp_path)
    assert json.loads((tmp_path / "scores.json").read_text())["weights"] == contest[1].weights


def test_the_command_reports_a_failed_fold_and_scores_the_other_models(tmp_path, monkeypatch):
    segments().to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "run.toml").write_text(
        '[survey]\nsegments = "s.csv"\ntransect = "plot"\nresponse = "count"\nunits = "km"\n'
        '[models.flat]\nfamily = "poisson"\npriors = { Intercept = { mean = 0, sd = 3 } }\n'
        '[models.bad]\nfamily = "negative_binomial"\n'
    )
    fit = training.Training.fit

    def failing(self, folds, backend):
        found = fit(self, folds, backend)
        if self.problem.family.name == "negative_binomial":
            found["status"][2] = Status.STALLED
        return found

    monkeypatch.setattr(training.Training, "fit", failing)
    arguments = ["compare", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out"), "--draws", "200"]
    assert CliRunner().invoke(application(), [*arguments, "--by", "nothing"]).exit_code == 2
    assert CliRunner().invoke(application(), [*arguments, "--by", "transect", "--folds", "4"]).exit_code == 1
    saved = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert (list(saved["models"]), saved["weights"]) == (["flat"], {"flat": 1.0, "bad": 0.0})
    assert "without fold 3 did not converge" in saved["failures"]["bad"]
    assert (saved["folds"]["count"], saved["totals"]) == (4, 12)


@pytest.mark.parametrize(
    ("columns", "models", "options", "message"),
    [
        ({}, {}, {}, "one or more models"),
        ({}, FLAT, {"folds": 1}, "from 2 to the 96 segments"),
        ({}, FLAT, {"folds": 13, "by": "transect"}, "from 2 to the 12"),
        ({}, FLAT, {"by": "transect", "blocks": 2}, "not both"),
        ({}, FLAT, {"blocks": 100}, "two or more blocks"),
        ({}, FLAT, {"blocks": -1}, "side of a block"),
        ({"count": lambda t: t["x"] == 3}, FLAT, {"by": "x"}, "without '3', fewer than two segments"),
        ({"ice": lambda t: np.where(t["x"] == 3, "y", "n")}, {"m": Model(formula="ice")}, {"by": "x"}, "ice"),
        ({"count": lambda t: t["count"] / 3}, FLAT | {"t": Model()}, {}, "not all whole numbers"),
    ],
)
def test_an_unfair_or_impossible_contest_is_refused(columns, models, options, message):
    table = segments().assign(**columns).astype({"count": float})
    with pytest.raises(InputError, match=message):
        densurf.compare(plots(table), models, **options)
