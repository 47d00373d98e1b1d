"""The checks of a model, in the order that they are shown. They need no simulation, and no refit."""

from densurf.model.check import Check
from densurf.model.checks.basis_size import check_basis_size
from densurf.model.checks.evidence import Evidence
from densurf.model.checks.parameters import check_parameters
from densurf.model.checks.responses import check_outliers


def check_evidence(evidence: Evidence) -> list[Check]:
    """Those of its parameters, terms and families that fail."""
    return [
        *check_parameters(evidence),
        *(check for term in evidence.terms for check in check_basis_size(term)),
        *(check for source in evidence.sources for check in check_outliers(source)),
    ]
