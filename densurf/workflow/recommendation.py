"""Which of a run's models the recommended estimate comes from."""

import math
from collections.abc import Mapping

from densurf.inference.ensemble import Ensemble
from densurf.inference.recommended.recommend import Candidate, from_design, recommend
from densurf.inference.recommended.result import Recommended
from densurf.model.fit import Fit
from densurf.workflow.plan import Plan


def recommended_of(
    plan: Plan, fits: Mapping[str, Fit], ensemble: Ensemble | None, backend: str
) -> Recommended | None:
    """That of the ensemble, or else of the first model, or else of the design.

    A model of animals goes before one of groups, and one that converged before one that did not. A run that
    has neither a grid nor areas estimates only density, and recommends nothing.
    """
    if not plan.problems or plan.file.survey.grid is None:
        design = plan.design_based
        return from_design(design) if design and math.isfinite(design.total.area) else None

    def rank(name: str) -> tuple[bool, bool, bool]:
        of_groups = plan.problems[name].counts.response.endswith("groups")
        return of_groups, name not in plan.weights.of_model, name not in fits

    weights = {min(plan.problems, key=rank): 1.0} if ensemble is None else ensemble.weights
    candidates = [Candidate(plan.problems[name], fits.get(name), weight) for name, weight in weights.items()]
    return recommend(candidates, refit=plan.diagnostics is not None, backend=backend)
