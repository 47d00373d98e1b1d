"""One view of every family, whether it has one predictor, two independent ones, or coupled ones."""

from dataclasses import asdict
from typing import Any, TypeAlias, cast

import numpy as np

from densurf._support.errors import InputError
from densurf._support.plugins import load_plugin
from densurf._support.state import State
from densurf.engine.cells import HurdleLink, Link, LogLink
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.family import Density
from densurf.engine.model import Batch, Block
from densurf.likelihoods.coupled import CoupledDensity, directions, link_of
from densurf.likelihoods.delta import Delta, Encounter, PoissonLink
from densurf.likelihoods.protocol import CoupledFamily, Coupling, Family
from densurf.likelihoods.taylor import Taylor

AnyFamily: TypeAlias = Family | CoupledFamily | Delta


def get_family(family: AnyFamily | str) -> AnyFamily:
    """A family, from itself or its registered name."""
    found = load_plugin("families", family)() if isinstance(family, str) else family
    if isinstance(found, type) or not isinstance(found, Family | CoupledFamily | Delta):
        raise InputError(f"{found!r} is not a family. Give one such as densurf.Tweedie(), or its name.")
    return found


def family_state(family: AnyFamily) -> State:
    return {"name": family.name, "options": asdict(cast(Any, family))}


def restore_family(state: State) -> AnyFamily:
    return get_family(load_plugin("families", state["name"])(**state["options"]))


def part_names(family: AnyFamily) -> tuple[str, ...]:
    """The name of each predictor. A family's only one has none."""
    return cast(Coupling, family).predictors if _is_coupled(family) or isinstance(family, Delta) else ("",)


def part_count(family: AnyFamily) -> int:
    return len(part_names(family))


def coupling_of(family: AnyFamily) -> Coupling | None:
    """None where the density is a product of one factor for each predictor."""
    if isinstance(family, Delta):
        return PoissonLink(family.amount) if family.link == "poisson" else None
    return cast(Coupling, family) if _is_coupled(family) else None


def offset_part(family: AnyFamily) -> int:
    """The predictor that takes the offset."""
    coupling = coupling_of(family)
    return part_count(family) - 1 if coupling is None else coupling.offset_in


def row_directions(family: AnyFamily) -> np.ndarray:
    """(any, parts): the engine has all the segments for each of these combinations of the predictors."""
    return directions(part_count(family), 1 if coupling_of(family) is None else 3)


def cell_link(family: AnyFamily) -> tuple[Link, np.ndarray]:
    """How a cell's density follows from the combinations (any, parts) of the predictors that it reads."""
    if (coupling := coupling_of(family)) is not None:
        return link_of(coupling)
    return HurdleLink() if isinstance(family, Delta) else LogLink(), directions(part_count(family), 2)


def levels(family: AnyFamily, y: np.ndarray, exposure: np.ndarray) -> list[float]:
    """About each predictor's value in a model with an intercept alone."""
    if (coupling := coupling_of(family)) is not None:
        return coupling.levels(y, exposure)
    if not isinstance(family, Delta):
        return [np.log((y.sum() or 1.0) / exposure.sum())]
    caught = np.count_nonzero(y)
    return [np.log((caught + 0.5) / (len(y) - caught + 0.5)), np.log(y.sum() / exposure[y > 0].sum())]


def blocks(family: AnyFamily, y: np.ndarray, segments: int | None = None) -> tuple[Block, ...]:
    """The engine's blocks, with starts that suit the responses `y`. `segments` defaults to their number."""
    rows = segments or len(y)
    parameters = family.parameters(y)
    if (coupling := coupling_of(family)) is not None:
        density = CoupledDensity(coupling)
        return (Block(density, density.copies * rows, parameters, convex=False),)
    if isinstance(family, Delta):
        return Block(Encounter(), rows, ()), Block(family.amount, rows, parameters)
    return (Block(cast(Family, family), rows, parameters),)


def stacked(family: AnyFamily, batch: Batch) -> Batch:
    """A batch with a row for each segment, as one with the engine's rows."""
    if part_count(family) == 1 and coupling_of(family) is None:
        return batch
    shares = row_directions(family)[:, offset_part(family)]
    offset = np.hstack([share * batch.offset for share in shares])
    if coupling_of(family) is not None:
        return Batch(np.tile(batch.response, len(shares)), offset, np.tile(batch.weights, len(shares)))
    caught = batch.response > 0
    return Batch(
        np.hstack([caught * 1.0, np.where(caught, batch.response, 1.0)]),
        offset,
        np.hstack(np.broadcast_arrays(batch.weights, batch.weights * caught)),
    )


def log_density(family: AnyFamily, y: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(batch, rows), for `y` (rows,), `eta` (batch, parts * rows) and `theta` (batch or 1, parameters)."""
    ops = CpuBackend()
    if (coupling := coupling_of(family)) is not None:
        etas = [Taylor.constant(ops, part) for part in np.split(eta, part_count(family), axis=1)]
        parameters = [Taylor.constant(ops, column[:, None]) for column in theta.T]
        with np.errstate(all="ignore"):  # A branch that `where` leaves out may overflow.
            loss = coupling.joint_loss(Taylor.constant(ops, y[None]), etas, parameters).value
        return np.asarray(-loss - _normaliser(coupling, y, theta))
    if not isinstance(family, Delta):
        density = cast(Family, family)
        return np.asarray(-density.loss(ops, y[None], eta, theta).value - _normaliser(density, y, theta))
    logit, log_amount = np.split(eta, 2, axis=1)
    amount = log_density(family.amount, np.where(y > 0, y, 1.0), log_amount, theta)
    return np.asarray((y > 0) * amount - Encounter().loss(ops, (y > 0) * 1.0, logit, theta).value)


def _normaliser(density: Density | Coupling, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    distinct, back = np.unique(y, return_inverse=True)
    return np.asarray(density.normaliser(CpuBackend(), distinct[None], theta)[0][:, back.ravel()])


def _is_coupled(family: AnyFamily) -> bool:
    """As `isinstance(family, CoupledFamily)` for a family that has been checked, and far quicker."""
    return hasattr(family, "joint_loss")
