"""The properties that every family must have. `check_family` runs them on a plugin."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import scipy

from densurf._support.properties import require, require_all, require_close
from densurf.engine.cpu.backend import CpuBackend
from densurf.likelihoods import parts
from densurf.likelihoods.parts import AnyFamily
from densurf.likelihoods.protocol import Coupling
from densurf.likelihoods.taylor import Taylor

_STEP = 1e-5
_DRAWS = 20_000
_EXAMPLES = {
    "binary": [0, 1, 0, 0, 1, 0],
    "counts": [0, 1, 0, 4, 9, 2],
    "non-negative": [0, 1.2, 0, 4.5, 9.1, 2],
    "positive": [0.6, 1.2, 0.9, 4.5, 7.1, 2],
    "real": [-0.6, 1.2, 0.9, -2.5, 3.1, 2],
}


def check_family(family: AnyFamily) -> None:
    """Test a family as densurf's own are tested.

    Its derivatives, distribution function, moments and sampler must all belong to the density that it states,
    and members of a batch must not affect each other.

    Parameters
    ----------
    family : Family or CoupledFamily
        The family.

    Raises
    ------
    AssertionError
        It lists each property that is lacking.

    Examples
    --------
    >>> densurf.extend.check_family(densurf.Poisson())
    """
    family = parts.get_family(family)
    require(family.support in _EXAMPLES, f"its support must be one of {', '.join(_EXAMPLES)}")
    y = np.array(_EXAMPLES[family.support], dtype=float)
    theta = np.array([parameter.start for parameter in family.parameters(y)])
    checks = {
        "options": partial(_options, family),
        "parameters": partial(_parameters, family, y, theta),
        "derivatives": partial(_derivatives, family, y),
        "mean": partial(_mean, family, theta),
        "distribution function": partial(_distribution, family, y, theta),
        "sampler": partial(_sampler, family, theta),
        "deviance": partial(_deviance, family, y, theta),
    }
    require_all(family, checks)


def _etas(family: AnyFamily, values: np.ndarray) -> np.ndarray:
    return np.tile(values, parts.part_count(family))


def _options(family: Any) -> None:
    require(dataclasses.is_dataclass(family), "it must be a dataclass")
    options = dataclasses.asdict(family)
    require(all(isinstance(v, int | float | str | None) for v in options.values()), "a field is not plain")
    require(hash(type(family)(**options)) == hash(family), "it must be frozen, and rebuilt from its fields")


def _parameters(family: AnyFamily, y: np.ndarray, theta: np.ndarray) -> None:
    for each in family.parameters(y):
        require(each.lower <= each.start <= each.upper, f"'{each.name}' starts outside its bounds")
    require(np.isfinite(list(family.describe(theta).values())).all(), "`describe` is not finite at the start")


def _coupled_derivatives(coupling: Coupling, y: np.ndarray, theta: np.ndarray) -> None:
    """The loss's are exact if those of any family that it uses are. So only the normaliser can be wrong."""
    normaliser = partial(coupling.normaliser, CpuBackend(), y[None])
    slopes = normaliser(theta[None])[1]
    require(len(slopes) == len(theta), "each parameter needs a slope")
    for slope, step in zip(slopes, _STEP * np.eye(len(theta))[:, None], strict=True):
        wanted = (normaliser(theta + step)[0] - normaliser(theta - step)[0]) / (2 * _STEP)
        require_close(slope, wanted, 1e-6, "a slope of the normaliser is wrong")


def _mean(family: AnyFamily, theta: np.ndarray) -> None:
    if (coupling := parts.coupling_of(family)) is None:
        return
    etas = np.random.default_rng(0).normal(size=(parts.part_count(family), 1, 6))
    mean = family.moments(etas.ravel(), theta)[0]
    stated = coupling.log_mean([Taylor.constant(CpuBackend(), eta) for eta in etas]).value[0]
    require_close(stated, np.log(mean), 1e-9, "`log_mean` disagrees with `moments`")
    etas[coupling.offset_in] += 1
    wider = family.moments(etas.ravel(), theta)[0]
    require_close(wider / mean, np.full(6, np.exp(1)), 1e-9, "it must go as exp of the predictor `offset_in`")


def _derivatives(family: AnyFamily, y: np.ndarray) -> None:
    if (coupling := parts.coupling_of(family)) is not None:
        _coupled_derivatives(coupling, y, np.array([each.start for each in family.parameters(y)]))
        return
    ops = CpuBackend()
    block = parts.blocks(family, y)[-1]
    response = (y if parts.part_count(family) == 1 else y[y > 0])[None]
    eta = np.linspace(-1.5, 2, 2 * response.size).reshape(2, -1)
    theta = np.array([[each.start + shift for each in block.parameters] for shift in (0, 0.2)])
    loss, normaliser = (
        partial(block.density.loss, ops, response),
        partial(block.density.normaliser, ops, response),
    )

    at = np.array(loss(eta, theta))
    slopes = np.array(loss(eta + _STEP, theta)) - loss(eta - _STEP, theta)
    require(at.shape == (4, *eta.shape), "each part of the loss must have the shape of eta")
    require_close(at[1:], slopes[:3] / (2 * _STEP), 1e-6, "a derivative in eta is wrong")
    require((at[2] >= 0).all(), "the loss must be convex in eta")
    require_close(
        np.array(loss(eta[1:], theta[1:])), at[:, 1:], 1e-12, "members of a batch affect each other"
    )

    moved = block.density.sensitivities(ops, response, eta, theta)
    changes = normaliser(theta)[1]
    require(len(moved) == len(changes) == theta.shape[1], "each parameter needs a sensitivity and a slope")
    for index, step in enumerate(_STEP * np.eye(theta.shape[1])):
        name = block.parameters[index].name
        wanted = (np.array(loss(eta, theta + step)) - loss(eta, theta - step))[:3] / (2 * _STEP)
        require_close(np.array(moved[index]), wanted, 1e-6, f"the sensitivity to '{name}' is wrong")
        wanted = (normaliser(theta + step)[0] - normaliser(theta - step)[0]) / (2 * _STEP)
        require_close(changes[index], wanted, 1e-6, f"the normaliser's slope in '{name}' is wrong")


def _distribution(family: AnyFamily, y: np.ndarray, theta: np.ndarray) -> None:
    """The density is the distribution function's jump where it has one, and its slope elsewhere."""
    eta = _etas(family, np.linspace(-0.3, 1.5, len(y)))
    below, upto = family.cdf(y, eta, theta)
    slope = (family.cdf(y + _STEP, eta, theta)[1] - family.cdf(y - _STEP, eta, theta)[1]) / (2 * _STEP)
    density = np.exp(parts.log_density(family, y, eta[None], theta[None])[0])
    require_close(density, np.where(upto > below, upto - below, slope), 1e-6, "it disagrees with the density")
    far = family.cdf(np.full(len(y), 1e4), eta, theta)[1]
    require_close(far, np.ones(len(y)), 1e-6, "it does not rise to one")


def _sampler(family: AnyFamily, theta: np.ndarray) -> None:
    random = np.random.default_rng(0)
    eta = _etas(family, np.full(_DRAWS, 0.4))
    draws = family.sample(random, eta, theta)
    below, upto = family.cdf(draws, eta, theta)
    uniform = scipy.stats.kstest(below + random.random(_DRAWS) * (upto - below), "uniform").pvalue
    require(uniform > 1e-4, "its draws do not follow the distribution function")
    mean, variance = (each[0] for each in family.moments(eta, theta))
    for name, values, wanted in (("mean", draws, mean), ("variance", (draws - mean) ** 2, variance)):
        require(abs(values.mean() - wanted) < 5 * scipy.stats.sem(values), f"its draws have another {name}")
    if family.support not in ("binary", "real") and parts.part_count(family) == 1:
        require(np.isclose(mean, np.exp(0.4)), "the mean must be exp(eta)")


def _deviance(family: AnyFamily, y: np.ndarray, theta: np.ndarray) -> None:
    deviance = family.deviance(y, _etas(family, np.linspace(-1, 2, len(y))), theta)
    require(deviance.shape == y.shape and (deviance >= 0).all(), "it must be at least 0 for each observation")
