import numpy as np
import pytest

import densurf
from densurf.simulation import Fleet, Observer, Photographs, Points, Study, Truth, read_study, write_replicate
from tests.platform_surveys import write_run
from tests.simulation.cases import assert_mean, box, lines, quietly

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
FLEET = Fleet(
    {
        "ship": lines(spacing=10),
        "buoy": Points(spacing=8, observer=Observer(scale=0.8, truncation=2.0)),
        "drone": Photographs(
            spacing=8, interval=4, area=2.0, multipliers={"availability": densurf.Multiplier(0.5, cv=0.1)}
        ),
    }
)
MODELS = {"plain": densurf.Model((), "poisson"), "propagated": densurf.Model((), "poisson", propagate=True)}


def study_of(**truth):
    truths = {"even": Truth(1.0, **truth)}
    return Study(
        truths, {"all": FLEET}, MODELS, region=box(), recommended=True, replicates=12, ensemble=False
    )


@pytest.mark.parametrize("truth", [{}, {"family": densurf.Poisson()}])
def test_every_estimator_is_unbiased_and_a_replicate_can_be_run(truth, tmp_path):
    study = study_of(**truth)
    rows = quietly(study).replicates.reset_index()
    for _, own in rows.groupby("estimator"):
        assert_mean(own["abundance"].to_numpy(), 1200)
    run = write_replicate(study, tmp_path)
    run.write_text(run.read_text() + "[diagnostics]\nsimulations = 0\n")
    first = rows[rows["replicate"] == 0].set_index("estimator")
    assert first["cv"]["propagated plug-in"] == pytest.approx(first["cv"]["propagated"], rel=0.02)
    for name, fit in densurf.run(run).fits.items():
        assert fit.abundance().abundance == pytest.approx(first["abundance"][name], rel=1e-3)
        assert fit.abundance().cv == pytest.approx(first["cv"][name], rel=1e-2)


def test_a_study_file_takes_a_real_surveys_platforms_or_its_own(tmp_path):
    write_run(tmp_path, "")
    (tmp_path / "study.toml").write_text(
        """
[region]
outline = [[0, 0], [100, 0], [100, 100], [0, 100]]
units = "km"
[truths.even]
density = 1.0
[designs.real]
kind = "effort"
run = "run.toml"
[designs.new]
kind = "fleet"
platforms.ship = { kind = "lines", spacing = 20, observer = { scale = 0.5, truncation = 1 } }
platforms.drone = { kind = "photographs", spacing = 20, interval = 5, area = 1.0 }
"""
    )
    study = read_study(tmp_path / "study.toml")
    for design, names in (("real", {"ship", "plane", "buoy"}), ("new", {"ship", "drone"})):
        simulated = study.survey(design=design)
        platforms = densurf.fit_platforms(simulated.survey, simulated.platforms)
        assert set(platforms.members) == names
        estimate = densurf.design_based(simulated.survey, platforms)
        assert abs(np.log(estimate.abundance / simulated.abundance)) < 3 * estimate.cv < 0.4
