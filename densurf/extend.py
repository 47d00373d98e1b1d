"""All that a plugin needs: the protocols of a basis and a family, their parts, and the conformance suites."""

from densurf._support.state import State
from densurf.bases.conformance import check_basis, example_domain
from densurf.bases.protocol import Basis, Domain, Term
from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives, Sensitivity
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision
from densurf.likelihoods.conformance import check_family
from densurf.likelihoods.protocol import CoupledFamily, Family
from densurf.likelihoods.taylor import Taylor
from densurf.tables.columns import require_columns

__all__ = [
    "Array",
    "Basis",
    "Combination",
    "CoupledFamily",
    "Derivatives",
    "Domain",
    "Family",
    "Mathematics",
    "Parameter",
    "Precision",
    "Sensitivity",
    "State",
    "Taylor",
    "Term",
    "check_basis",
    "check_family",
    "example_domain",
    "require_columns",
]
