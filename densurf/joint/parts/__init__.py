"""The parts of a joint model, as the user states them: terms, likelihoods and quantities to estimate."""

from densurf.joint.parts.arguments import as_table, column_names
from densurf.joint.parts.quantities import Total, Values
from densurf.joint.parts.sources import Likelihood, LogDensity, Process, SharedFamily, Source
from densurf.joint.parts.terms import Effects, Integral, Latent, States

__all__ = [
    "Effects",
    "Integral",
    "Latent",
    "Likelihood",
    "LogDensity",
    "Process",
    "SharedFamily",
    "Source",
    "States",
    "Total",
    "Values",
    "as_table",
    "column_names",
]
