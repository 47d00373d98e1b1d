import numpy as np
import pytest
import scipy.special

from densurf.engine.cpu import special


@pytest.mark.parametrize("name", ["gammaln", "digamma"])
def test_the_gamma_functions_are_scipys(name):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2000), np.linspace(0.01, 30, 3000)]).reshape(50, 100).T
    np.testing.assert_allclose(
        getattr(special, name)(x), getattr(scipy.special, name)(x), rtol=2e-15, atol=2e-14
    )
    assert not np.isfinite(getattr(special, name)(np.array([0.0, -1.5, -np.inf, np.inf, np.nan]))).any()


def test_the_exponential_is_numpys_to_the_last_place_or_two():
    x = np.concatenate([np.linspace(-760, 720, 100_001), [0.0, np.inf, -np.inf, np.nan, 1e300, -1e-300]])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(special.exp(x), np.exp(x), rtol=5e-16, atol=1e-323)
    assert special.exp(np.array([1j * np.pi])) == pytest.approx(-1)
