"""A model in a sound form: its covariates, with a field that the data can support."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from densurf._support.errors import ConvergenceError, InputError
from densurf.bases.barrier import Barrier
from densurf.bases.meshing import default_edge, extent_of
from densurf.bases.over_time import OverTime
from densurf.bases.protocol import Basis
from densurf.bases.soap import Soap
from densurf.bases.spde import SPDE
from densurf.bases.traits import innermost, traits
from densurf.inference.recommended.surfaces import is_spatial, varies_in_time
from densurf.model.checks.remedies import whole_numbers
from densurf.model.fit import Fit
from densurf.model.fitting import fit_problem
from densurf.model.places import points_of
from densurf.model.problem import Problem

_SEGMENTS_A_NODE = 2
"""With fewer, a node can follow one segment's count, and the field takes the place of the noise."""
_FEWEST_NODES, _MOST_NODES = 100, 500
_NODES_AT_DEFAULT_EDGE = 200
_UNLIKELY = 0.05
_SHORT_RANGE = 0.1
"""As a share of the extent. Fuglstad et al. (2019) take a range below it to be unlikely."""
_LARGE_SD = 2.0
"""A field with this sd spans a factor of 2,500 in density."""


def is_sound(fit: Fit) -> bool:
    """A family that misjudges the scatter spoils a model's interval, but not the shape of its surface."""
    return not any(check.grave and check.name not in ("family", "extrapolation") for check in fit.checks)


def stands(fit: Fit) -> bool:
    """Whether a fit can be used as it is."""
    failed = any(check.grave and check.name != "extrapolation" for check in fit.checks)
    return not failed and needs_no_other_form(fit.problem)


def needs_no_other_form(problem: Problem) -> bool:
    """Without positions a model has no field to mend.

    With several times its fields are settled by several surveys, so that weak priors would change nothing,
    and a refit would cost as much as the fit.
    """
    spatial = [term for term in problem.terms if is_spatial(term)]
    fields_alone = bool(spatial) and all(traits(term).mesh is not None for term in spatial)
    return _places(problem) is None or (len(problem.grid.times) > 1 and fields_alone)


def sound_fit(problem: Problem, backend: str) -> Fit | None:
    """The first of the sound forms that converges without a grave failure."""
    for form in sound_forms(problem):
        with suppress(ConvergenceError, InputError):
            if is_sound(fit := fit_problem(form, backend)):
                return fit
    return None


def sound_forms(problem: Problem) -> Iterator[Problem]:
    """With the model's coast and then without, in families that allow for any scatter."""
    coasts = [coast for basis in problem.bases if (coast := _coast(basis)) is not None]
    for family in _families(problem):
        for coast in (*coasts[:1], None):
            with suppress(InputError):  # A coast may be too intricate for so coarse a mesh.
                yield problem.with_model(terms=_terms(problem, coast), family=family, share_range=False)


def _families(problem: Problem) -> list[Any]:
    if problem.parts > 1 or problem.family.support in ("binary", "positive"):
        return [problem.family]
    response = problem.counts.batch.response
    return ["tweedie", *["negative_binomial"] * whole_numbers(response)]


def _terms(problem: Problem, coast: Any) -> tuple[Basis, ...]:
    places = _places(problem)
    if places is None:
        return problem.bases
    pairs = list(zip(problem.bases, problem.predictor.terms, strict=True))
    segments = len(problem.survey.segments) / max(len(problem.grid.times), 1)
    nodes = np.clip(segments / _SEGMENTS_A_NODE, _FEWEST_NODES, _MOST_NODES)
    options: dict[str, Any] = {
        "max_edge": default_edge(places, _NODES_AT_DEFAULT_EDGE) * math.sqrt(_NODES_AT_DEFAULT_EDGE / nodes),
        "range_prior": (_SHORT_RANGE * extent_of(places), _UNLIKELY),
        "sd_prior": (_LARGE_SD, _UNLIKELY),
    }
    field: Any = SPDE(**options) if coast is None else Barrier(habitat=coast, **options)
    terms = [*(basis for basis, term in pairs if not is_spatial(term)), field]
    if any(is_spatial(term) and varies_in_time(term, problem) for _, term in pairs):
        terms.append(OverTime(term=field, time=str(problem.grid.time_column)))
    return tuple(terms)


def _coast(basis: Basis) -> Any:
    inner = innermost(basis)
    if isinstance(inner, Barrier):
        return inner.habitat
    return inner.boundary if isinstance(inner, Soap) else None


def _places(problem: Problem) -> np.ndarray | None:
    points, centres = points_of(problem.survey.segments), points_of(problem.grid.table)
    return None if points is None or centres is None else np.vstack([points, centres])
