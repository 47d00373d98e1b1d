import pytest
import shapely

import densurf
from tests.results.report.surveys import HOSTILE, line_survey, quietly, squares


@pytest.fixture(scope="session")
def hostile():
    """Results with every section, whose title, model, region, level and multiplier have a hostile name."""
    grid = squares().assign(side=lambda cells: cells["x"].map(lambda x: HOSTILE if x < 20 else "W" * 150))
    with quietly():
        survey = line_survey(grid, levels=(HOSTILE, "$y_$"), regions="side")
        detection = densurf.fit_detection(survey, key="half_normal", formula="sea", truncation=1.0)
        shared = {"detection": detection, "multipliers": {HOSTILE: densurf.Multiplier(0.8, cv=0.1)}}
        field = densurf.fit(survey, densurf.SPDE(max_edge=7), family="poisson", **shared)
        smooth = densurf.fit(survey, densurf.ThinPlate(on="depth", k=6), family="poisson", **shared)
        models = {HOSTILE: densurf.bootstrap(field, 20, threads=1), "_depth": smooth}
        return densurf.Results(
            survey,
            models,
            title=HOSTILE,
            design_based=densurf.design_based(survey, **shared),
            ensemble=densurf.ensemble(models),
            diagnostics={HOSTILE: densurf.diagnose(field, simulations=39)},
            failures={"</td>failed": f"It did not converge. {HOSTILE}"},
            coast=shapely.box(-20, 31, 60, 60),
        )
