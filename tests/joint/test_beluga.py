"""The beluga model, written as a joint density in JAX, against the tuned path."""

import numpy as np
import pytest

from densurf import Tweedie, joint
from tests.beluga import beluga_basis, beluga_fit
from tests.joint.small import disguised
from tests.requirements import needs

needs("jax")


@pytest.mark.parametrize(
    ("year", "name"),
    [
        pytest.param(2022, "spde", marks=pytest.mark.slow),
        *(pytest.param(2017, name, marks=pytest.mark.study) for name in ("spde", "thin_plate_k30")),
    ],
)
def test_a_joint_density_gives_the_tuned_abundance(reference_data, year, name):
    tuned, basis = beluga_fit(reference_data, year, name), beluga_basis(reference_data, year, name)
    data = tuned.problem.counts.batch
    segments = tuned.survey.segments.assign(seen=data.response[0], searched=np.exp(data.offset[0]))
    density = joint.Effects("density") + joint.Latent("field", basis)
    predictor = disguised(density + joint.log(joint.Column("searched")))
    fit = joint.fit(
        joint.Likelihood("belugas", segments, "seen", predictor, Tweedie()),
        {"belugas": joint.Total(joint.exp(density), tuned.survey.grid)},
    )
    found, expected = fit.quantities["belugas"].totals.iloc[0], tuned.abundance()
    print(
        f"\n{year} {name}: {found['estimate']:.3f} ({found['se']:.3f}), tuned {expected.abundance:.3f} "
        f"({expected.se:.3f})"
    )
    assert fit.path == "jax"
    assert fit.log_likelihood == pytest.approx(tuned.log_likelihood, abs=1e-6)
    for key, value in (("estimate", expected.abundance), ("plug_in", expected.plug_in), ("se", expected.se)):
        assert found[key] == pytest.approx(value, rel=1e-4)
