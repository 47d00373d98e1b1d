"""Covariances of the parameters and of totals.

With V the inverse outer Hessian, the plug-in N has variance g'H^-1 g + d'Vd (Kass and Steffey 1989), and the
corrected N has -d2L/deps2 + c'Vc, where d and c are their total derivatives in the outer parameters.
The Hessian, d and c are central differences of exact quantities. A large model has its `Linearisation`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from densurf.engine.backend import Factor
from densurf.engine.contracts import BatchT, Evaluation, ModeT
from densurf.engine.mode import EXACT
from densurf.engine.solver import BaseSolver

_DIFFERENCE = 1e-3


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Derivatives in the outer parameters at an optimum, each (batch, parameters, ...).

    `hessian` is the outer Hessian. `latent` is the mode's, and `plug_in` and `corrected` are the cells'.
    """

    hessian: np.ndarray
    latent: np.ndarray
    plug_in: np.ndarray
    corrected: np.ndarray


def sensitivities(
    solver: BaseSolver[BatchT, ModeT],
    batch: BatchT,
    theta: np.ndarray,
    latent: np.ndarray,
    preconditioner: Factor | None = None,
) -> Sensitivities:
    """Differentiate at `theta` (batch, parameters), whose modes are `latent`. Fixed parameters get zeros."""
    if solver.information is None:
        return _differenced(solver, batch, theta, latent, preconditioner)
    members = []
    for member in range(len(theta)):
        own = slice(member, member + 1)
        linearisation = solver.linearisation(batch[own], theta[member], latent[member])
        if linearisation is not None and linearisation.usable:
            members.append([values[None] for values in linearisation.derivatives()])
        else:
            differenced = _differenced(solver, batch[own], theta[own], latent[own], preconditioner)
            members.append(list(vars(differenced).values()))
    return Sensitivities(
        *(members[0] if len(members) == 1 else map(np.concatenate, zip(*members, strict=True)))
    )


@np.errstate(over="ignore", invalid="ignore")  # A total that overflows is reported by the checks.
def _differenced(
    solver: BaseSolver[BatchT, ModeT],
    batch: BatchT,
    theta: np.ndarray,
    latent: np.ndarray,
    preconditioner: Factor | None,
) -> Sensitivities:
    size, count = theta.shape
    free = np.flatnonzero(solver.model.bounds.lower < solver.model.bounds.upper)
    members, moved, signs = (
        a.ravel() for a in np.meshgrid(np.arange(size), free, [-1.0, 1.0], indexing="ij")
    )
    probes = theta[members] + _DIFFERENCE * signs[:, None] * np.eye(count)[moved]
    cells = solver.correction.cell_count
    slopes = [np.zeros((size, count, width)) for width in (count, latent.shape[1], cells, cells)]

    def add_differences(rows: slice) -> None:
        evaluation = _evaluate(solver, batch, members[rows], probes[rows], latent, preconditioner)
        taken = len(evaluation.value)
        surface = solver.correction(evaluation.mode, taken)
        found = (evaluation.gradient, solver.backend.fetch(evaluation.mode.latent)[:taken], *surface[:2])
        weights = np.where(np.isfinite(evaluation.value), signs[rows], np.nan) / (2 * _DIFFERENCE)
        for slope, values in zip(slopes, found, strict=True):
            for member, parameter, weight, row in zip(
                members[rows], moved[rows], weights, values, strict=True
            ):
                slope[member, parameter] += weight * row

    solver.in_parts(len(members), add_differences)
    return Sensitivities((slopes[0] + slopes[0].transpose(0, 2, 1)) / 2, *slopes[1:])


def latent_covariances(
    solver: BaseSolver[BatchT, ModeT],
    batch: BatchT,
    theta: np.ndarray,
    latent: np.ndarray,
    regions: sparse.csr_array,
) -> np.ndarray:
    """The covariances of totals given theta, plug-in and corrected: (2, batch, regions, regions).

    `regions` (regions, cells) holds the share of each cell that a total counts.
    """
    size, count = len(theta), regions.shape[0]
    found = np.zeros((2, size, count, count))
    if solver.model.latent == 0 or count == 0:
        return found
    left = np.ones(size, dtype=bool)
    for member in range(0 if solver.information is None else size):
        linearisation = solver.linearisation(batch[member : member + 1], theta[member], latent[member])
        if linearisation is not None and linearisation.usable:
            found[:, member] = linearisation.covariances(regions)
            left[member] = False
    members, tilted = np.nonzero(np.repeat(left[:, None], count, axis=1))

    def fill(rows: slice) -> None:
        mode = _evaluate(solver, batch, members[rows], theta[members[rows]], latent, None).mode
        cells = solver.tilt.covariances(mode, regions[tilted[rows]].toarray())
        found[:, members[rows], tilted[rows]] = [(regions @ each.T).T for each in cells]

    solver.in_parts(len(members), fill)
    return (found + found.transpose(0, 1, 3, 2)) / 2


def outer_covariances(slopes: Sensitivities, covariance: np.ndarray, regions: sparse.csr_array) -> np.ndarray:
    """What the outer parameters add to `latent_covariances`, in the same shape."""
    totals = np.array(
        [[regions @ member.T for member in cells] for cells in (slopes.plug_in, slopes.corrected)]
    )
    return np.asarray(totals @ covariance @ totals.transpose(0, 1, 3, 2))


def _evaluate(
    solver: BaseSolver[BatchT, ModeT],
    batch: BatchT,
    members: np.ndarray,
    theta: np.ndarray,
    latent: np.ndarray,
    preconditioner: Factor | None,
) -> Evaluation[ModeT]:
    laplace = solver.laplace
    data, start = laplace.load(batch[members]), solver.backend.send(laplace.pad(latent[members]))
    return laplace.evaluate(
        data, np.arange(len(theta)), theta, start, preconditioner=preconditioner, tolerance=EXACT
    )
