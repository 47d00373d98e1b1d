"""What a check found."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

from densurf._support.state import State

CHECKS = {
    "few_sightings": "Enough segments have animals for the interval to hold",
    "hessian": "The optimum is a true minimum, and the data determine every parameter",
    "bound": "No parameter is at a bound",
    "separation": "Every fixed effect has a finite estimate",
    "variance": "No field's variance has gone to zero",
    "short_range": "The mesh is fine enough for the field's range",
    "long_range": "The area is large enough for the field's range",
    "basis_size": "Each basis is large enough",
    "absent_term": "No random intercept that matters is left out of the total",
    "family": "The family allows for the counts that were seen",
    "correction": "The bias correction is small enough to trust",
    "precision": "The total has a usable CV",
    "concentration": "The total does not rest on a few cells",
    "extrapolation": "The total does not rest on extrapolation",
}
"""The checks made on every fit, by name, each with what it means to pass."""


@dataclass(frozen=True)
class Check:
    """A check that failed. Its `name` is a stable key, and the other three are whole sentences."""

    name: str
    symptom: str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.symptom} {self.cause} {self.remedy}"


def checks_state(checks: Iterable[Check]) -> list[State]:
    """Checks as they are stored, and as they stand in a summary."""
    return [asdict(check) for check in checks]


def restore_checks(state: Iterable[State]) -> tuple[Check, ...]:
    return tuple(Check(**each) for each in state)
