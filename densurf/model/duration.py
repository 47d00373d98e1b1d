"""Roughly how long a model will take on this machine, from its count of operations and without fitting it."""

import time
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from densurf.engine.elimination import cheapest_elimination
from densurf.engine.model import LatentModel
from densurf.engine.prior import placed_matrices
from densurf.engine.structure import hessian_structure
from densurf.model.problem import Problem

# Each constant is in the time of one operation of a large matrix product. They are rough:
# `benchmarks/test_large_models.py` sets the times that they give beside the true ones.
_A_FACTOR_OPERATION = 5.0
"""A factorisation, its inverse at twice that, and the solves."""

_A_FACTOR_ENTRY = 2e3
"""Small panels are bound by memory and by overheads."""

_A_ROW = 3e4
"""An observation's density, at each of an evaluation's steps."""

_AN_EVALUATION = 1e8
"""The interpreter's share."""

_A_CELL = 6e5
"""Building a cell's design, and the passes over it."""

_A_LAUNCHED_EVALUATION = 1e9
"""The host's share of an evaluation on the cupy backend, for a batch of any size."""

_STRAGGLING = 4
"""The rounds that a batch takes, over the mean of its members' evaluations."""

_SEARCH_STEPS = 16
_EVALUATIONS_A_PARAMETER = 2
"""For each parameter that is not a fixed effect."""


def fit_seconds(problem: Problem) -> float:
    """The time of a cold fit with its standard errors, on one core, once the kernels are compiled."""
    return fit_operations(problem) / _product_rate()


def fit_operations(problem: Problem) -> float:
    """That time in operations of a large matrix product, which is the same on every machine."""
    model = problem.model
    differenced = len(model.parameters) - len(model.effects)
    evaluations = len(model.starts) * _SEARCH_STEPS + _EVALUATIONS_A_PARAMETER * differenced
    evaluation = _AN_EVALUATION + _member_operations(model)
    return float(evaluations * evaluation + _A_CELL * len(problem.grid.table))


def gpu_cautions(problem: Problem, backend: str, fits: int, cores: int) -> list[str]:
    """A warning if `cores` would end so many fits before the host had even launched a GPU's kernels."""
    if backend != "cupy":
        return []
    rounds = 1 if fits == 1 else _STRAGGLING
    on_cpu = _AN_EVALUATION + _member_operations(problem.model) * fits / min(cores, fits)
    if on_cpu > rounds * _A_LAUNCHED_EVALUATION:
        return []
    work = "One fit of this model is" if fits == 1 else f"{fits:,} refits of this model are"
    return [
        f"{work} too little work for a GPU, so the CPU would probably be quicker. The answers are the same. "
        'Use backend = "cpu", and keep the GPU for larger models or more replicates.'
    ]


def _member_operations(model: LatentModel) -> float:
    """Those of one member's evaluation."""
    structure = hessian_structure(placed_matrices(model), model.design, ())
    evaluation = _A_ROW * model.rows
    if structure.pattern is None:
        evaluation += _A_FACTOR_OPERATION * (model.latent / 3 + model.rows) * model.latent**2
    else:
        elimination = cheapest_elimination(structure.pattern)
        evaluation += _A_FACTOR_OPERATION * elimination.operations + _A_FACTOR_ENTRY * elimination.below.sum()
    return float(evaluation)


def roughly(seconds: float) -> str:
    """To one significant figure, in the unit that suits it."""
    if seconds < 1.5:
        return "a second or less"
    unit, size = ("seconds", 1) if seconds < 90 else ("minutes", 60) if seconds < 5400 else ("hours", 3600)
    return f"about {float(f'{seconds / size:.1g}'):,.0f} {unit}"


@cache
def _product_rate(size: int = 256, tries: int = 30) -> float:
    """The operations a second of one core."""
    matrix = np.ones((size, size))
    quickest = np.inf
    with threadpool_limits(1, "blas"):
        for _ in range(tries):
            began = time.perf_counter()
            np.dot(matrix, matrix)
            quickest = min(quickest, time.perf_counter() - began)
    return float(2 * size**3 / quickest)
