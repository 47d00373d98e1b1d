"""Sightings from lines, against the area that the curve searches."""

import math

import numpy as np
import pandas as pd
import pytest

import densurf
from densurf import joint

CELLS = pd.DataFrame({"x": np.repeat(np.arange(60.0), 9), "y": np.tile(np.arange(-4.0, 5), 60), "area": 1.0})
LINE = pd.DataFrame({"x_start": [-9], "y_start": 0, "x_end": 69, "y_end": 0})


def density(seen, **options):
    whales = joint.Effects("whales")
    source = joint.sightings_from_lines("aerial", seen, LINE, CELLS, whales, scale=1.0, **options)
    return joint.fit(source, quantities={"whales": joint.Total(joint.exp(whales), CELLS)})


@pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
def test_groups_keep_the_density_and_widen_its_error_under_the_negative_binomial():
    rng = np.random.default_rng(1)
    groups = pd.DataFrame({"x": rng.uniform(0, 59, 40), "y": rng.normal(0, math.sqrt(0.5), 40)})
    seen = groups.loc[groups.index.repeat(5)]
    plain, wider = density(seen), density(seen, family="negative_binomial")
    estimate, error = plain.coefficients.iloc[0][["estimate", "se"]]
    assert math.exp(estimate) == pytest.approx(200 / (60 * math.sqrt(math.pi)), rel=1e-3)
    assert error == pytest.approx(1 / math.sqrt(200), rel=1e-3)
    assert wider.coefficients.iloc[0]["se"] == pytest.approx(1 / math.sqrt(40), rel=0.4)
    with pytest.raises(densurf.InputError, match="its own `bootstrap`"):
        densurf.bootstrap(plain, 10)
