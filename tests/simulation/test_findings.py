"""What the manual reports of the estimators: in brief by default, and in full with `-m study`."""

from dataclasses import replace

import pandas as pd
import pytest

from densurf.simulation import Contest, read_study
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
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("scaled", [True, False])
def test_a_thousand_beluga_surveys(reference_data, scaled, seed):
    result = quietly(beluga_study(reference_data, 1000, scaled=scaled, seed=seed))
    rows = result.replicates.query("estimator == 'spde' and failure == ''")
    true, occupied = rows["true_abundance"], pd.cut(rows["sightings"], [1, 9, 19, 1000])
    held = {
        kind or "usual": true.between(rows[f"{kind}low"], rows[f"{kind}high"])
        for kind in ("", "small_sample_")
    }
    print(result, pd.DataFrame(held).groupby(occupied, observed=True).agg(["mean", "size"]), sep="\n")
    corrected, plug_in = (result.measures.droplevel([0, 1]).loc[name] for name in ("spde", "spde plug-in"))
    assert abs(corrected["bias"]) < min(0.03, abs(plug_in["bias"]))
    assert 0.92 <= corrected["small_sample_coverage"] <= 0.97
    if scaled:
        assert 0.92 <= corrected["coverage"] <= 0.97
    else:  # The usual interval falls short, through the surveys that saw little.
        assert held["usual"][rows["sightings"] < 10].mean() < 0.85
        assert 0.92 <= held["usual"][rows["sightings"] >= 20].mean() <= 0.97


def test_on_the_horseshoe_the_bases_that_know_the_coast_map_best():
    contest = Contest(sizes=[40], bases=["spde", "thin_plate", "barrier", "soap"], family="poisson")
    study = read_study(EXAMPLES / "bases.toml").only("horseshoe")
    errors = quietly(replace(study, contest=contest, replicates=6)).measures["map_error"].droplevel([0, 1])
    assert max(errors["barrier_40"], errors["soap_40"]) < 0.7 * min(
        errors["spde_40"], errors["thin_plate_40"]
    )
