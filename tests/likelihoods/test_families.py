from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, special, stats

import densurf
from densurf._support.plugins import plugin_names
from densurf.engine.cpu.backend import CpuBackend
from densurf.likelihoods.conformance import check_family
from densurf.likelihoods.parts import get_family, log_density


def tweedie_theta(phi, power):
    return np.array([np.log(phi), special.logit(power - 1)])


def density(family, y, mean, theta):
    y = np.atleast_1d(y).astype(float)
    return np.exp(log_density(family, y, np.full((1, len(y)), np.log(mean)), np.array([theta]))[0])


@pytest.mark.parametrize("name", plugin_names("families"))
def test_every_registered_family_conforms(name):
    family = get_family(name)
    assert family.name == name
    check_family(family)


@dataclass(frozen=True)
class WrongThird(densurf.Gamma):
    def loss(self, ops, y, eta, theta):
        loss = super().loss(ops, y, eta, theta)
        return loss._replace(third=-loss.third)


@dataclass(frozen=True)
class WrongConstant(densurf.Gamma):
    def normaliser(self, ops, y, theta):
        value, slopes = super().normaliser(ops, y, theta)
        return value + 0.01, slopes


@dataclass(frozen=True)
class WrongDraws(densurf.Gamma):
    def sample(self, rng, eta, theta):
        return 1.1 * super().sample(rng, eta, theta)


@pytest.mark.parametrize(
    ("family", "fault"),
    [(WrongThird(), "derivatives"), (WrongConstant(), "distribution function"), (WrongDraws(), "sampler")],
)
def test_the_suite_names_what_a_family_gets_wrong(family, fault):
    with pytest.raises(AssertionError, match=fault):
        check_family(family)


@pytest.mark.parametrize(
    ("mean", "phi", "power"), [(0.3, 5, 1.4), (8, 0.7, 1.15), (40, 0.2, 1.5), (3, 1, 1.7), (2000, 3, 1.3)]
)
def test_the_tweedie_sums_to_one_with_the_right_mean_and_variance(mean, phi, power):
    theta, variance = tweedie_theta(phi, power), phi * mean**power
    log_y = np.linspace(-60, np.log(mean + 80 * variance**0.5 + 80 * variance / mean), 60_001)
    y = np.exp(log_y)
    mass = density(densurf.Tweedie(), y, mean, theta) * y
    moments = [integrate.trapezoid(mass * y**order, log_y) for order in range(3)]
    moments[0] += density(densurf.Tweedie(), 0, mean, theta)[0]
    assert moments == pytest.approx([1, mean, variance + mean**2], rel=1e-7)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.7, 1.99])
@pytest.mark.parametrize("phi", [0.02, 1, 30])
def test_the_tweedie_series_is_the_whole_poisson_sum_of_gammas(power, phi):
    y, mean, theta = np.array([0.02, 1, 7.5, 300]), 5.0, tweedie_theta(phi, power)
    j = np.arange(1, 40_000)[:, None]
    rate, scale = mean ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mean ** (power - 1)
    terms = stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(y, j * (2 - power) / (power - 1), scale=scale)
    found = log_density(densurf.Tweedie(), y, np.full((1, 4), np.log(mean)), theta[None])[0]
    assert found == pytest.approx(special.logsumexp(terms, axis=0), rel=1e-8, abs=1e-7)


@pytest.mark.parametrize("order", [1, -1])
def test_many_tweedie_responses_of_all_sizes_are_each_as_alone(order):
    y, theta = np.geomspace(0.01, 1e4, 1200)[None, ::order], tweedie_theta(2, 1.4)[None]
    value, slopes = densurf.Tweedie().normaliser(CpuBackend(), y, theta)
    for at in range(0, 1200, 37):
        alone = densurf.Tweedie().normaliser(CpuBackend(), y[:, at : at + 1], theta)
        assert np.ravel([alone[0], *alone[1]]) == pytest.approx(
            np.array([value, *slopes])[:, 0, at], rel=1e-8
        )


def test_the_tweedie_series_does_not_depend_on_its_batch():
    y, theta = np.array([[1.0, 4, 20]]), np.array([tweedie_theta(5, 1.4), tweedie_theta(0.01, 1.6)])
    together = densurf.Tweedie().normaliser(CpuBackend(), y, theta)
    alone = densurf.Tweedie().normaliser(CpuBackend(), y, theta[:1])
    assert together[0][0] == pytest.approx(alone[0][0], rel=1e-12)
    assert np.array(together[1])[:, 0] == pytest.approx(np.array(alone[1])[:, 0], rel=1e-11)


@pytest.mark.parametrize(
    ("family", "theta", "truth"),
    [
        (densurf.Poisson(), [], stats.poisson(3).pmf),
        (densurf.NegativeBinomial(), [np.log(2)], stats.nbinom(2, 2 / 5).pmf),
        (densurf.Gamma(), [np.log(2)], stats.gamma(2, scale=1.5).pdf),
        (densurf.LogNormal(), [np.log(0.5)], stats.lognorm(0.5, scale=3 * np.exp(-0.125)).pdf),
        (densurf.Gaussian(), [np.log(2)], stats.norm(np.log(3), 2).pdf),
    ],
)
def test_densities_are_scipys(family, theta, truth):
    y = np.array([1.0, 2, 5, 11])
    assert density(family, y, 3, theta) == pytest.approx(truth(y), rel=1e-11)


@pytest.mark.parametrize(
    "make",
    [lambda: densurf.Tweedie(power=2), lambda: densurf.Tweedie(phi=0), lambda: densurf.Gamma(shape=-1)],
)
def test_impossible_parameters_are_refused(make):
    with pytest.raises(densurf.InputError):
        make()
