"""Effects that the data cannot determine, as the design shows them."""

import numpy as np

from densurf._support.errors import InputError
from densurf.joint.estimates import Coefficients
from densurf.joint.problem import JointProblem
from densurf.joint.tables import observed
from densurf.joint.terms import uses
from densurf.joint.tuned import Linear

_ALIASED = 1e-8
"""The singular value, among columns of unit length, below which they stand in for each other."""
_INVOLVED = 0.02
"""The share of a unit direction that names a coefficient as a part of it, well clear of rounding."""


def refuse_empty(problem: JointProblem) -> None:
    """One likelihood may have seen nothing, but not all."""
    counts = [each for each in problem.likelihoods if each.family.support != "real"]
    if len(counts) == len(problem.sources) and not any(np.vdot(*observed(each)) for each in counts):
        raise InputError(
            f"{' and '.join(repr(each.name) for each in counts)} has no response above zero, so there is no "
            "density to estimate. Check the response's column, or pool surveys."
        )


def refuse_aliased(problem: JointProblem) -> None:
    """Refuse effects that others can stand in for, among those of linear predictors alone with no prior."""
    layout, coefficients = problem.layout, Coefficients(problem.layout)
    elsewhere = {
        u.name for u in uses((s.expression, s.table) for s in problem.sources if s.name not in problem.linear)
    }
    outer = [
        at for name, own in layout.outer.items() if name not in elsewhere for at in range(own.start, own.stop)
    ]
    outer = [at for at in outer if not layout.parameters[at].fixed and layout.parameters[at].prior is None]
    flat = [
        own
        for name, own in layout.integrated.items()
        if name not in elsewhere and layout.built[name].transform is not None
    ]
    inner = np.flatnonzero(np.isin(coefficients.positions, np.r_[(slice(0, 0), *flat)]))
    if not len(outer) + len(inner):
        return
    linear = Linear.joined(list(problem.linear.values()), layout)
    counted = (
        np.concatenate([observed(each)[1] for each in problem.likelihoods if each.name in problem.linear]) > 0
    )
    columns = np.hstack([linear.fixed[:, outer], linear.design[:, coefficients.positions[inner]].toarray()])[
        counted
    ]
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.svd(np.linalg.qr(columns / lengths, mode="r"))[1:]
    chosen = [*outer, *(len(layout.parameters) + inner)]
    null = np.zeros((len(coefficients.names), len(chosen) - np.count_nonzero(values > _ALIASED)))
    null[chosen] = (vectors[len(chosen) - null.shape[1] :] / lengths).T
    if null.size:
        names = [
            f"'{name}'" for name in np.array(coefficients.names)[_involved(null, coefficients.transform)]
        ]
        raise InputError(
            f"The model cannot be identified: {', '.join(names)} can change with no change to any predictor, "
            "as an intercept in both effort and intensity can. Leave one out, hold it fixed, or give it a "
            "prior."
        )


def _involved(directions: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Which of the user's coefficients move along some directions (coefficients, any) of the engine's."""
    moved = (transform / np.linalg.norm(transform, axis=1, keepdims=True)) @ np.linalg.qr(directions)[0]
    return np.asarray(np.linalg.norm(moved, axis=1) > _INVOLVED)
