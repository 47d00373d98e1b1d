import pytest

import densurf
from tests.surveys import cells, fit, plots, poisson_survey, sided

SHARED = {"availability": densurf.Multiplier(0.5, cv=0.2)}


@pytest.fixture(scope="session")
def survey():
    return poisson_survey(segments=sided(plots()), grid=sided(cells()), regions="side")


@pytest.fixture(scope="session")
def fits(survey):
    return {
        "sides": fit(survey, formula="side", multipliers=SHARED),
        "smooth": fit(survey, densurf.ThinPlate(k=20), multipliers=SHARED),
        "field": fit(survey, densurf.SPDE(max_edge=12), multipliers=SHARED),
    }
