"""The fit without each transect, its fullest segment or its largest sighting, in batches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from densurf._support.reporting import shown
from densurf.engine.model import Batch
from densurf.engine.uncertainty import latent_covariances
from densurf.inference.sensitivity.result import Variant
from densurf.likelihoods.parts import stacked
from densurf.model.fit import Fit
from densurf.survey.segments import transect_codes


@dataclass(frozen=True, eq=False)
class Omission:
    """Some `rows` of the segments are left out, or else only `counted` is taken from the one row's response.

    `subject` names what goes, such as "the transect '7'", and `counted` is its part of the responses.
    """

    subject: str
    rows: np.ndarray
    counted: float
    keeps_effort: bool = False

    @property
    def name(self) -> str:
        return f"without {self.subject}"


def omissions_of(fit: Fit) -> list[Omission]:
    """Those most likely to matter first: the transects go by the animals on them."""
    segments, observed = fit.survey.segments, fit.observed
    codes = transect_codes(segments)
    on_transects = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    on_transects.sort(key=lambda rows: -observed[rows].sum())
    recurring = segments["Transect.Label"].nunique() < len(on_transects)

    def segment(row: int) -> Omission:
        return Omission(f"the segment '{segments['Sample.Label'].iloc[row]}'", np.array([row]), observed[row])

    def transect(rows: np.ndarray) -> Omission:
        if len(rows) == 1:
            return segment(rows[0])
        first = segments.iloc[rows[0]]
        stratum = f" of '{first['Region.Label']}'" if recurring else ""
        return Omission(f"the transect '{first['Transect.Label']}'{stratum}", rows, observed[rows].sum())

    omissions = [*_largest_sighting(fit), segment(int(np.argmax(observed)))]
    omissions += map(transect, on_transects if len(on_transects) > 1 else [])
    return list({omission.subject: omission for omission in omissions}.values())


def _largest_sighting(fit: Fit) -> list[Omission]:
    counts = fit.problem.counts
    if fit.survey.response is not None or counts.response.endswith("groups"):
        return []
    seen = counts.sightings
    largest = seen.iloc[int(np.argmax(seen["size"].to_numpy()))]
    row = int(largest["segment"])
    share = largest["size"] / seen["size"][seen["segment"] == row].sum()
    subject = f"the sighting '{largest['object']}' of {shown(largest['size'])}"
    omission = Omission(subject, np.array([row]), share * fit.observed[row], keeps_effort=True)
    return [omission] if largest["size"] > 1 else []


def refitted(fit: Fit, omissions: Sequence[Omission], backend: str) -> list[Variant]:
    """Each CV has the refit's own error in the terms. The parameters and detection add what they did."""
    if not omissions:
        return []
    problem = fit.problem
    solver = fit.problem.solver(backend)
    whole = fit.problem.grid.shares[[0]]

    def variances(batch: Batch, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return np.asarray(latent_covariances(solver, batch, theta, latent, whole)[1, :, 0, 0])

    estimate = fit.abundance()
    approximation = fit.approximation(backend)
    own = variances(problem.batch, fit.optimum.theta[None], fit.optimum.latent[None])[0]
    others = estimate.cv**2 - own / estimate.abundance**2
    variants = {each.name: Variant(each.name, "data", failure="did not converge") for each in omissions}
    for start in range(0, len(omissions), solver.capacity):
        members = omissions[start : start + solver.capacity]
        batch = stacked(problem.family, _data(fit, members))
        solution = solver.solve(batch, approximation.warm_start(len(members)))
        with np.errstate(all="ignore"):
            totals = (whole @ solution.surface.corrected.T)[0]
            rows = np.flatnonzero(solution.converged & (totals > 0) & np.isfinite(totals))
            if rows.size == 0:
                continue
            in_terms = variances(batch[rows], solution.theta[rows], solution.latent[rows])
            cvs = np.sqrt(in_terms / totals[rows] ** 2 + others)
        for row, cv in zip(rows.tolist(), cvs, strict=True):
            name = members[row].name
            variants[name] = Variant(name, "data", float(totals[row]), float(cv))
    return list(variants.values())


def _data(fit: Fit, omissions: Sequence[Omission]) -> Batch:
    data = fit.problem.counts.batch
    response = np.repeat(data.response, len(omissions), axis=0)
    weights = np.ones_like(response)
    for member, omission in enumerate(omissions):
        if omission.keeps_effort:
            response[member, omission.rows] = np.round(response[member, omission.rows] - omission.counted, 9)
        else:
            weights[member, omission.rows] = 0.0
    return Batch(response, data.offset, weights)
