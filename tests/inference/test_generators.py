"""Bootstraps whose replicates share random streams in blocks."""

import numpy as np
import pytest

import densurf
from densurf._support.streams import integers_below
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.bootstrap.schemes import DetectionDraws, InBlocks, NewCounts
from densurf.inference.bootstrap.transects import Reweighted
from tests.engine.backends.surveys import plots

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")
SCHEMES = {
    "detection": lambda fit, block: DetectionDraws(fit, 1, None, block),
    "parametric": lambda fit, block: NewCounts(fit, 1, True, block),
    "weighted": lambda fit, block: Reweighted(fit, "weighted", 0, 1, block),
    "nonparametric": lambda fit, block: Reweighted(fit, "nonparametric", 0, 1, block),
}


@pytest.fixture(scope="module")
def fit():
    return densurf.example_fit()


def rows(resample):
    batch = resample.batch
    return np.hstack(np.broadcast_arrays(batch.response, batch.offset, batch.weights))


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_replicate_is_the_same_in_any_batch_and_like_no_other(fit, kind):
    scheme = InBlocks(SCHEMES[kind](fit, 64))
    whole = rows(scheme(range(150)))
    np.testing.assert_allclose(rows(scheme(range(60, 131))), whole[60:131], rtol=1e-12)
    assert len(np.unique(whole, axis=0)) == 150


def test_a_family_of_two_parts_keeps_each_rows_mean():
    family = densurf.DeltaGamma()
    fitted = densurf.fit(plots(family), densurf.ThinPlate(k=12), family=family)
    one, other = (NewCounts(fitted, 1, False, block)(range(1024)).batch.response for block in (1, 64))
    errors = (one.mean(axis=0) - other.mean(axis=0)) / np.sqrt((one.var(axis=0) + other.var(axis=0)) / 1024)
    assert errors.std() == pytest.approx(1, abs=0.2)


def test_the_generator_is_recorded_and_guards_a_checkpoint(fit, tmp_path):
    found = densurf.bootstrap(fit, 4, generator="blocks", checkpoint=tmp_path / "kept")
    assert found.summary()["bootstrap"]["generator"] == "blocks"
    assert Bootstrap.from_state(found.to_state(), fit).generator == "blocks"
    with pytest.raises(densurf.InputError, match="generator"):
        densurf.bootstrap(fit, 4, checkpoint=tmp_path / "kept")
    with pytest.raises(densurf.InputError, match='Give "streams" or "blocks"'):
        densurf.bootstrap(fit, 4, generator="philox")


@pytest.mark.parametrize("count", [1, 64])
def test_the_tweedies_quicker_draws_are_its_own(count):
    family, eta, theta = densurf.Tweedie(), np.linspace(-8, 6, 40), np.array([0.3, -0.5])
    quick, plain = np.random.default_rng(1), np.random.default_rng(1)
    for _ in range(2):
        truth = family.sample(plain, np.tile(eta, count), theta).reshape(count, -1)
        np.testing.assert_array_equal(family.sampler(eta, theta)(quick, count), truth)


@pytest.mark.parametrize(
    "limits", [[58, 58, 601], [1, 7, 7], [3, 2**23 + 1, 2**24 + 1], [2, 2**31 + 1, 2**40]]
)
def test_the_quicker_integers_are_numpys_even_where_some_are_rejected(limits):
    quick, plain = np.random.default_rng(1), np.random.default_rng(1)
    for _ in range(200):
        truth = plain.integers(limits, size=(21, 3))
        np.testing.assert_array_equal(integers_below(quick, np.array(limits), 21), truth)
