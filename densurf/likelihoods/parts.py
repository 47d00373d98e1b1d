"""One view of every family, whether it has one predictor or a delta family's two."""

from dataclasses import asdict
from typing import Any, TypeAlias, cast

import numpy as np

from densurf._support.errors import InputError
from densurf._support.plugins import load_plugin
from densurf._support.state import State
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.family import Density
from densurf.engine.model import Batch, Block, spans
from densurf.likelihoods.delta import Delta, Encounter
from densurf.likelihoods.protocol import Family

AnyFamily: TypeAlias = Family | Delta


def get_family(family: AnyFamily | str) -> AnyFamily:
    """A family, from itself or its registered name."""
    found = load_plugin("families", family)() if isinstance(family, str) else family
    if isinstance(found, type) or not isinstance(found, Family | Delta):
        raise InputError(f"{found!r} is not a family. Give one such as densurf.Tweedie(), or its name.")
    return found


def family_state(family: AnyFamily) -> State:
    return {"name": family.name, "options": asdict(cast(Any, family))}


def restore_family(state: State) -> AnyFamily:
    return get_family(load_plugin("families", state["name"])(**state["options"]))


def part_count(family: AnyFamily) -> int:
    return 2 if isinstance(family, Delta) else 1


def blocks(family: AnyFamily, y: np.ndarray) -> tuple[Block, ...]:
    """The engine's blocks for responses (rows,)."""
    if isinstance(family, Delta):
        return Block(Encounter(), len(y), ()), Block(family.amount, len(y), family.parameters(y))
    return (Block(family, len(y), family.parameters(y)),)


def stacked(family: AnyFamily, batch: Batch) -> Batch:
    """A batch with a row for each segment, as one with the engine's rows."""
    if not isinstance(family, Delta):
        return batch
    caught = batch.response > 0
    return Batch(
        np.hstack([caught * 1.0, np.where(caught, batch.response, 1.0)]),
        np.hstack([np.zeros_like(batch.offset), batch.offset]),
        np.hstack(np.broadcast_arrays(batch.weights, batch.weights * caught)),
    )


def log_density(family: AnyFamily, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(batch, rows), for `y` (rows,), `eta` (batch, parts * rows) and `theta` (batch or 1, parameters)."""
    ops, ones = CpuBackend(), np.ones((1, len(y)))
    data = stacked(family, Batch(y[None], ones, ones))
    parts: list[tuple[Density, np.ndarray]] = (
        [(Encounter(), theta[:, :0]), (family.amount, theta)]
        if isinstance(family, Delta)
        else [(family, theta)]
    )
    total = np.zeros((len(eta), len(y)))
    for (density, own), rows in zip(parts, spans([len(y)] * len(parts)), strict=True):
        response = data.response[:, rows]
        distinct, back = np.unique(response, return_inverse=True)
        constant = density.normaliser(ops, distinct[None], own)[0][:, back.ravel()]
        total -= data.weights[:, rows] * (density.loss(ops, response, eta[:, rows], own).value + constant)
    return total
