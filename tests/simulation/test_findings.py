"""What the manual reports of the estimators: in brief by default, and in full with `-m study`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from densurf.simulation import Contest, read_study
from densurf.simulation.result import percent
from tests.simulation.beluga import beluga_study
from tests.simulation.cases import quietly
from tests.simulation.test_command import EXAMPLES


def test_the_correction_removes_the_plug_ins_bias(reference_data):
    found = quietly(beluga_study(reference_data, 64, scaled=True)).measures.droplevel([0, 1])
    corrected, plug_in = found.loc["spde"], found.loc["spde plug-in"]
    assert abs(corrected["bias"]) < 2.5 * corrected["bias_error"] < 0.06
    assert 0.05 < corrected["bias"] - plug_in["bias"] < 0.12
    assert corrected["coverage"] > 0.85
    assert corrected["failures"] == 0


@pytest.mark.study
def test_the_belugas_effort_under_the_true_model(reference_data, measured):
    scaled, free = (quietly(beluga_study(reference_data, 2000, scaled=each)) for each in (True, False))
    rows = []
    for name, result in {"Scaled": scaled, "Free": free}.items():
        corrected, plug_in = (result.measures.droplevel([0, 1]).loc[key] for key in ("spde", "spde plug-in"))
        shown = [percent(corrected, measure) for measure in ("bias", "coverage", "small_sample_coverage")]
        rows.append([name, percent(plug_in, "bias"), *shown, f"{100 * corrected['failures']:.1f}"])
        assert abs(corrected["bias"]) < min(0.03, abs(plug_in["bias"]))
        assert 0.92 <= corrected["small_sample_coverage"] <= 0.97
    header = ["Fields", "Plug-in bias", "Corrected bias", "Coverage", "Small-sample coverage", "Failures"]
    measured("true model", header, rows)

    surveys = free.replicates.query("estimator == 'spde' and failure == ''")
    truth = surveys["true_abundance"]
    held = pd.DataFrame(
        {
            "usual": truth.between(surveys["low"], surveys["high"]),
            "wider": truth.between(surveys["small_sample_low"], surveys["small_sample_high"]),
        }
    )
    occupied = pd.cut(surveys["sightings"], [1, 9, 19, np.inf], labels=["2 to 9", "10 to 19", "20 or more"])
    groups = held.groupby(occupied, observed=True)
    measured(
        "few sightings",
        ["Segments with animals, on free fields", "Surveys", "Coverage", "Small-sample coverage"],
        [[name, f"{len(own):,}", *(f"{share:.0%}" for share in own.mean())] for name, own in groups],
    )
    assert 0.92 <= scaled.measures.droplevel([0, 1]).loc["spde", "coverage"] <= 0.97
    assert groups.mean().loc["2 to 9", "usual"] < 0.85
    assert 0.92 <= groups.mean().loc["20 or more", "usual"] <= 0.97


def measures_of(name):
    """Those of a study file, by truth and estimator: the corrected totals', and the plug-ins'."""
    measures = quietly(read_study(EXAMPLES / f"{name}.toml")).measures.droplevel("design")
    plug_in = measures.index.get_level_values("estimator").str.endswith("plug-in")
    return measures[~plug_in], measures[plug_in]


def by_truth(measures, cell):
    """The header and rows of a table with a row for each truth, and a column for each estimator."""
    estimators = measures.index.unique("estimator")
    rows = [
        [truth, *(cell(measures.loc[truth, estimator]) for estimator in estimators)]
        for truth in measures.index.unique("truth")
    ]
    return ["Truth", *(f"`{estimator}`" for estimator in estimators)], rows


@pytest.mark.study
def test_the_recommended_interval_covers_where_a_fields_does_not(measured, measured_figure):
    measures, _ = measures_of("coverage")
    table = by_truth(measures, lambda row: f"{row.coverage:.1%}, {row.interval_score:.2f}")
    measured("coverage study", *table)
    coverage = measures["coverage"].unstack()
    measured_figure("field-coverage", f"{coverage.loc['hot_spots', 'spde']:.1%}")
    assert coverage["recommended"].min() > 0.92
    assert coverage.loc["hot_spots", "spde"] < 0.8


@pytest.mark.study
def test_meshes_on_the_data_give_too_few(measured):
    measures, _ = measures_of("meshes")
    table = by_truth(measures, lambda row: f"{row.bias:+z.0%} ± {row.bias_error:.0%}, {row.rmse:.0%}")
    measured("meshes study", *table)
    bias = measures["bias"].unstack()
    assert bias.filter(like="lattice").abs().max(axis=None) < 0.1
    assert bias.filter(like="on_data").drop("smooth").max(axis=None) < -0.15


@pytest.mark.study
def test_the_contest_of_bases(measured):
    measures, plug_ins = measures_of("bases")
    measures = measures.drop("design_based", level="estimator")
    errors = 100 * measures["map_error"].unstack()
    truths = measures.index.unique("truth")
    bases = dict.fromkeys(name.rpartition("_")[0] for name in measures.index.unique("estimator"))

    def sizes(basis, truth):
        return ", ".join(f"{errors.loc[truth, f'{basis}_{size}']:.1f}" for size in (25, 144))

    rows = [[f"`{basis}`", *(sizes(basis, truth) for truth in truths)] for basis in bases]
    measured("maps", ["Basis", *truths], rows)
    columns = {
        "Bias": measures["bias"],
        "Plug-in bias": plug_ins["bias"],
        "RMSE": measures["rmse"],
        "Coverage": measures["coverage"],
        "Failures": measures["failures"],
    }
    spans = [f"{values.min():z.1%} to {values.max():z.1%}" for values in columns.values()]
    measured("totals", list(columns), [spans])
    assert measures["bias"].abs().max() < 0.02
    assert errors.loc["peninsula"].idxmin() == "barrier_144"
    assert errors.loc["oblique"].idxmin() == "anisotropic_144"


def test_on_the_horseshoe_the_bases_that_know_the_coast_map_best():
    contest = Contest(sizes=[40], bases=["spde", "thin_plate", "barrier", "soap"], family="poisson")
    study = read_study(EXAMPLES / "bases.toml").only("horseshoe")
    errors = quietly(replace(study, contest=contest, replicates=6)).measures["map_error"].droplevel([0, 1])
    assert max(errors["barrier_40"], errors["soap_40"]) < 0.7 * min(
        errors["spde_40"], errors["thin_plate_40"]
    )
