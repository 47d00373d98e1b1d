"""The likelihood of distances on a device, against the host's."""

import numpy as np
import pytest

from densurf.likelihoods.detection import fitting
from densurf.likelihoods.detection.adjustments import Adjustments
from densurf.likelihoods.detection.curve import Curve
from densurf.likelihoods.detection.device import DeviceLikelihood
from densurf.likelihoods.detection.likelihood import DistanceLikelihood
from tests.engine.backends.devices import make, slow


@pytest.mark.parametrize("name", ["strict", slow("cupy")])
@pytest.mark.parametrize(
    ("key", "left", "point", "binned"),
    [("hazard_rate", 0.0, False, 0), ("half_normal", 0.05, True, 80), ("gamma", 0.0, False, 30)],
)
def test_a_device_refits_a_detection_function_as_the_host_does(name, key, left, point, binned):
    rng, backend = np.random.default_rng(2), make(name)
    lower = left + (1 - left) * rng.beta(1.3, 3, 80)
    upper = lower.copy()
    edges = np.linspace(left, 1, 6)
    bins = np.searchsorted(edges, lower[:binned])
    lower[:binned], upper[:binned] = edges[bins - 1], edges[bins]
    design = np.column_stack([np.ones(80), rng.integers(3, size=80)])
    likelihood = DistanceLikelihood(
        Curve(key, Adjustments("cosine", ()), left, 1.0, point), lower, upper, design
    )
    estimate = fitting.fit(likelihood).point[0]
    weights = rng.poisson(1.0, (5, 80)) * 1.0

    counts, points = likelihood.case_weights(weights), estimate + rng.normal(0, 0.2, (5, len(estimate)))
    found = DeviceLikelihood(likelihood, backend).objective(counts)(np.arange(5), points)
    for values, truth in zip(found, likelihood.objective(points, counts), strict=True):
        np.testing.assert_allclose(values, truth, rtol=1e-9, atol=1e-9)
    on_host, on_device = (fitting.refit(likelihood, estimate, weights, backend=b) for b in (None, backend))
    assert on_device.converged.all()
    np.testing.assert_allclose(on_device.point, on_host.point, atol=1e-6)
