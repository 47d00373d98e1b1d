import numpy as np
import pytest
from scipy import special

from densurf.engine.cpu import gamma


@pytest.mark.parametrize("name", ["gammaln", "digamma"])
def test_the_gamma_functions_are_scipys(name):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2000), np.linspace(0.01, 30, 3000)]).reshape(50, 100).T
    np.testing.assert_allclose(getattr(gamma, name)(x), getattr(special, name)(x), rtol=2e-15, atol=2e-14)
    assert not np.isfinite(getattr(gamma, name)(np.array([0.0, -1.5, -np.inf, np.inf, np.nan]))).any()
