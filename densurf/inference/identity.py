"""All that decides the refits of a model, in terms that another processor or backend would reproduce."""

from typing import Any

import numpy as np
from scipy import sparse

from densurf._support.state import State
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.model.fit import Fit
from densurf.model.problem import Problem


def problem_identity(problem: Problem) -> State:
    """The data, the detection function and the model.

    A basis's matrices hold eigenvectors, whose signs and rotation are an accident of rounding. So their
    shapes stand for them, with the basis's settings and the lengths of the design's rows.
    """
    detection = problem.counts.detection
    stated = problem.to_state()
    design = problem.model.design
    return {
        "data": problem.survey.to_state(),
        "detection function": None if detection is None else _without_optima(detection),
        "multipliers": stated.pop("multipliers"),
        "model": stated | {"predictor": _shapes(stated["predictor"])},
        "estimates": {
            "design": np.asarray((design**2).sum(axis=1)),
            "detection": None if detection is None else detection.log_likelihood,
        },
    }


def fit_identity(fit: Fit) -> State:
    """A problem's identity, with the optimum that its fit found."""
    identity = problem_identity(fit.problem)
    identity["estimates"] |= {"fitted": fit.fitted, "cells": fit.prediction.corrected}
    return identity


def _without_optima(detection: AnyDetection) -> State:
    """Its state, without the estimates that the log-likelihood stands for."""
    if not isinstance(detection, Platforms):
        return detection.to_state() | {"point": None}
    return {
        name: {
            "detection": platform.detection and _without_optima(platform.detection),
            "transect": platform.transect,
            "window": platform.window and [platform.window.left, platform.window.right],
            "multipliers": {key: each.to_state() for key, each in platform.multipliers.items()},
        }
        for name, platform in detection.members.items()
    }


def _shapes(value: Any) -> Any:
    """A State with shapes for its matrices, and without the figures derived from them."""
    if isinstance(value, dict):
        return {name: _shapes(part) for name, part in value.items() if name != "variance"}
    if isinstance(value, list | tuple):
        return [_shapes(part) for part in value]
    if sparse.issparse(value) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return value.shape
    return value
